"""A graph that is read from a real server counts as that server does."""

import json
from contextlib import closing

import pytest

from gnce.cli import main
from gnce.config.settings import EndpointSettings
from gnce.ingest.endpoint.client import Endpoint
from gnce.ingest.endpoint.download import Downloader
from gnce.rdf.terms import XSD
from tests.endpoints import proxy
from tests.graph_files import ntriples, read_graph
from tests.servers import SERVERS, Virtuoso

ENGINES = ["oxigraph", *(pytest.param(name, marks=pytest.mark.long) for name in ("jena", "virtuoso"))]
LEXICAL_FORMS = {
    "boolean": ["true", "1", "false"],
    "integer": ["7", "007", "+7", "-3", "12"],
    "int": ["7", "13"],
    "decimal": ["7.0", "1.5", "01.5", "2.50"],
    "double": ["1.5", "15e-1", "52.5200066", "52.5200123", "7e0"],
    "float": ["3.50"],
    "dateTime": ["2001-02-03T04:05:06Z", "2001-02-03T04:05:06.000+00:00", "2001-02-03T05:05:06+01:00"],
    "date": ["2001-02-03"],
}
LITERALS = [f'"{text}"^^<{XSD}{name}>' for name, texts in LEXICAL_FORMS.items() for text in texts]


def ingest_from(server, workdir):
    graphs = ["--set", f"ingest.graphs={Virtuoso.GRAPH}"] * isinstance(server, Virtuoso)
    main(["ingest", server.url, "--workdir", str(workdir), *graphs])


def disagreements(server, workdir, clauses, capsys):
    (workload := workdir.with_name("w.jsonl")).write_text(
        "".join(json.dumps({"query": f"SELECT * {{ {where} }}"}) + "\n" for where in clauses)
    )
    capsys.readouterr()
    main(["count", "--workdir", str(workdir), "--queries", str(workload), "--json"])
    counts = [json.loads(line)["count"] for line in capsys.readouterr().out.splitlines()]
    both = zip(clauses, counts, map(server.count, clauses), strict=True)
    return {where: (own, theirs) for where, own, theirs in both if own != theirs}


@pytest.mark.parametrize("engine", ENGINES)
def test_counts_through_typed_literals_and_many_blank_nodes_are_the_servers(engine, tmp_path, capsys):
    nodes = 12_000 if engine != "oxigraph" else 300
    triples = [(f"<urn:s{n}>", "<urn:value>", term) for n, term in enumerate(LITERALS)]
    triples += [(f"<urn:s{n % 50}>", "<urn:has>", f"_:b{n}") for n in range(nodes)]
    triples += [(f"_:b{n}", "<urn:next>", f"_:b{n + 1}") for n in range(0, nodes - 1, 2)]
    triples += [(f"_:b{n}", "<urn:size>", LITERALS[n % len(LITERALS)]) for n in range(0, nodes, 7)]
    (tmp_path / "graph.nt").write_text(ntriples(triples))
    constants = [*LITERALS, "true", "7", "1.5", "0013", "99"]
    constants += ["1.500", "7.00"] * (engine != "jena")  # TDB2 tells these from 1.5 and 7.0, but never shows it.
    clauses = [f"?s {predicate} {term}" for term in constants for predicate in ("<urn:value>", "<urn:size>")]
    clauses += [
        "?s ?p ?o",
        "?s <urn:has> ?b . ?b <urn:next> ?c . ?t <urn:has> ?c",
        "?s <urn:value> ?v FILTER(isNumeric(?v) && ?v > 5)",
    ]
    clauses += [
        "?s <urn:value> ?v . ?b <urn:size> ?v",
        "?s <urn:has> ?b OPTIONAL { ?b <urn:size> true } ?s <urn:value> 7",
    ]
    with SERVERS[engine](tmp_path / "graph.nt", tmp_path / "store") as server:
        ingest_from(server, tmp_path / "work")
        assert disagreements(server, tmp_path / "work", clauses, capsys) == {}


@pytest.mark.long
def test_virtuoso_is_read_sorted_past_its_limit_on_rows(tmp_path):
    triples = {(f"<urn:s{n % 997}>", "<urn:p>", f'"{n}"' if n % 2 else f"<urn:o{n}>") for n in range(23_000)}
    (tmp_path / "graph.nt").write_text(ntriples(triples))

    def spoil_unsorted(query):
        return query if "ORDER BY" in query else query.replace("OFFSET 10000", "OFFSET 0")

    with (
        Virtuoso(tmp_path / "graph.nt", tmp_path / "store") as server,
        proxy(server.url, rewrite=spoil_unsorted) as (url, _),
        closing(Endpoint(url, EndpointSettings(), [Virtuoso.GRAPH])) as endpoint,
    ):
        Downloader(endpoint, tmp_path / "pages", 10_000, print).run(tmp_path / "read.nt")
    assert read_graph(tmp_path / "read.nt").triples == triples
