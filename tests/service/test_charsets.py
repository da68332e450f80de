"""The gateway reads a body in the client's charset, and the store gets it in that charset."""

from itertools import product
from urllib.parse import urlencode

import httpx
import pytest

from tests.any_order import plan_at_random
from tests.endpoints import stand_in
from tests.servers import Blazegraph, rows_of
from tests.service.test_conformance import JSON, eager_gateway

FORM, DIRECT = "application/x-www-form-urlencoded", "application/sparql-query"
KINDS = [(kind, charset) for kind in (FORM, DIRECT) for charset in ("utf-8", "ISO-8859-1", "windows-1252")]
JOIN = 'SELECT * { ?a <urn:p> ?b . ?c <urn:p> ?d . ?d <urn:name> "café" }'


def post(kind, charset, query):
    body = urlencode({"query": query}, encoding=charset or "utf-8") if kind == FORM else query
    label = f"{kind}; charset={charset}" if charset else kind
    return {"content": body.encode(charset or "utf-8"), "headers": JSON | {"Content-Type": label}}


def test_a_body_arrives_as_it_was_sent_and_gnce_reads_the_same_text(released):
    query = r'SELECT * { VALUES ?x { "café" "tea" } FILTER(?x = "caf\u00e9") }'
    with stand_in(lambda request: request.reply(200)) as store, eager_gateway(released, "jena", store) as gateway:
        for kind, charset in [*KINDS, (FORM, None), (DIRECT, None)]:
            asked = post(kind, charset, query)
            assert gateway.post("/sparql", **asked).headers["Gnce-Estimate"] == "1"
            arrived = store.requests.pop()
            assert (arrived.headers["Content-Type"], arrived.body) == (
                asked["headers"]["Content-Type"],
                asked["content"],
            )
        for charset in ("utf-16", "utf-7", "cp037"):
            reply = gateway.post("/sparql", **post(DIRECT, charset, "DROP ALL"))
            assert (reply.status_code, charset in reply.json()["error"], store.requests) == (415, True, [])


def test_a_rewritten_query_keeps_the_charset_and_so_does_what_that_cannot_spell(released, monkeypatch):
    plan_at_random(monkeypatch)
    with stand_in(lambda request: request.reply(200)) as store, eager_gateway(released, "jena", store) as gateway:
        for kind, charset in KINDS:
            assert gateway.post("/sparql", **post(kind, charset, JOIN)).headers["Gnce-Plan"] == "rewritten"
            gateway.post("/sparql", **post(kind, charset, JOIN.replace("é", r"\u8336")))
            rewritten, escaped = store.requests[-2:]
            assert (rewritten.headers.get_content_charset(), '"café"' in rewritten.query) == (charset.lower(), True)
            assert r'"caf\u8336"' in escaped.query


@pytest.mark.long
def test_blazegraph_gives_the_same_rows_through_the_gateway(released, tmp_path, monkeypatch):
    plan_at_random(monkeypatch)
    (graph := tmp_path / "graph.nt").write_text('<urn:a> <urn:p> <urn:b> .\n<urn:b> <urn:name> "café" .\n', "utf-8")
    plans = {'SELECT * { ?b <urn:name> "café" }': "untouched", JOIN: "rewritten"}
    with Blazegraph(graph, tmp_path / "store") as store, eager_gateway(released, "blazegraph", store) as gateway:
        for (kind, charset), (query, plan) in product(KINDS, plans.items()):
            asked = post(kind, charset, query)
            direct, reply = rows_of(httpx.post(store.url, **asked).json()), gateway.post("/sparql", **asked)
            assert (rows_of(reply.json()), direct.total(), reply.headers["Gnce-Plan"]) == (direct, 1, plan)
