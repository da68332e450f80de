"""One test for every adapter: a real server gives the same rows through the gateway as directly."""

import random
from contextlib import contextmanager
from dataclasses import replace

import httpx
import pytest
from fastapi.testclient import TestClient

from gnce.optimizer.adapters import ENGINE_NAMES, adapter_named
from gnce.service.app import build_app
from gnce.service.gateway.decisions import Decisions
from gnce.service.gateway.route import Gateway
from gnce.service.gateway.upstream import Upstream
from gnce.service.live_model import LiveModel
from tests.any_order import JoinDrawer, plan_at_random
from tests.random_queries import random_graph
from tests.servers import SERVERS, rows_of

ENGINES = [pytest.param(name, marks=[] if name == "oxigraph" else [pytest.mark.long]) for name in ENGINE_NAMES]
JSON = {"Accept": "application/sparql-results+json"}


@contextmanager
def eager_gateway(workdir, engine, server):
    """One that rewrites every query that it may, whatever that gains."""
    model, adapter = LiveModel(workdir, None, {}), replace(adapter_named(engine), least_gain=0, least_seconds=0)
    gateway = Gateway(Upstream(server.url, 60), Decisions(model, adapter, False))
    with TestClient(build_app(model, None, 1 << 20, 1, False, gateway)) as client:
        yield client


def check_conformance(workdir, engine, server, texts):
    """Returns the share of the queries that were rewritten, among those that the server answers."""
    rewritten, differing = [], []
    with eager_gateway(workdir, engine, server) as gateway, httpx.Client(timeout=60) as direct:
        for text in texts:
            asked = {"data": server.parameters | {"query": text}, "headers": JSON}
            if (expected := server.rows_or_none(direct, asked)) is None:
                continue
            reply = gateway.post("/sparql", **asked)
            rewritten.append(reply.headers["Gnce-Plan"] == "rewritten")
            if reply.status_code != 200 or rows_of(reply.json()) != expected:
                # Virtuoso and Blazegraph do not always give one text the same answer.
                again = (server.rows_or_none(direct, asked) for _ in range(0 if rewritten[-1] else 20))
                differing += [text] * all(rows == expected for rows in again)
    assert sorted(differing, key=len) == []
    return sum(rewritten) / len(rewritten)


@pytest.mark.parametrize("engine", ENGINES)
def test_random_nested_queries_keep_their_rows_in_any_order(engine, released, tmp_path, monkeypatch):
    """The model is of another graph, and the planner's sizes are drawn at random."""
    plan_at_random(monkeypatch)
    graph, draw = tmp_path / "random.nt", random.Random(engine)
    graph.write_text("".join(f"{' '.join(triple)} .\n" for triple in sorted(random_graph(1, triples=45))))
    texts = [JoinDrawer(draw.random()).query(depth=number % 3) for number in range(300)]
    texts += [
        f"SELECT * {{ ?a <urn:p0>*/<urn:p1>?/<urn:p2>{last} <urn:n{end}> }}" for end in (0, 1, 9) for last in "*?+"
    ]
    with SERVERS[engine](graph, tmp_path / "store") as server:
        assert check_conformance(released, engine, server, texts) > 0.15
