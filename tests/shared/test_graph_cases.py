"""The graph sources in cases/ that are files, and lubm1 from real servers."""

import json

import pytest

from gnce.cli import main
from tests.ingest.test_real_endpoints import ENGINES, disagreements, ingest_from
from tests.servers import SERVERS
from tests.shared.test_real_data import SHARED
from tests.shared.test_real_formats import ask

pytestmark = pytest.mark.shared
CASES = SHARED / "cases"
TRIPLES = {
    "neo4j-rels.csv": 3,
    "kgtk-edges.tsv": 4,
    "results.csv": 3,
    "grouped.txt": 6,
    "people.rj": 2,
    "openke": 5,
    "split.tar.gz": 4,
    "links_en.ttl.bz2": 150,
    "places.ttl --set=ingest.skip_bad_statements=true": 120,
    "facts.ntx": 120,
    "bakery.jsonld": 2,
    "card.ttl": 2,
    "yago-facts.tsv --set=ingest.columns=2,3,4": 3,
    "kin.txt": 3,
    "kge": 2,
    "nicknames.tsv": 3,
    "select.tsv": 3,
    "labelled.graph": 12,
    "inputs/sparse-header.csv": 12,
    "inputs/some-graphs.csv --set=ingest.columns=subject,predicate,object": 16,
    "inputs/quads.cottas --set=ingest.graphs=http://shop.example/live": 1,
}
REFUSALS = {"towns.hdt": "HDT", "entities.json": "not JSON-LD", "same.n3": "N3", "triples.xlsx": "as CSV"}


@pytest.mark.parametrize("arguments", TRIPLES)
def test_a_case_has_its_triples_and_its_count(arguments, tmp_path, capsys):
    name, *flags = arguments.split()
    assert ask(capsys, "ingest", CASES / name, *flags, "--workdir", tmp_path)[0]["triples"] == TRIPLES[arguments]
    for case in json.loads((CASES / "cases.json").read_text())["cases"]:
        if f" {name} " in case["command"] and (check := case.get("check")):
            assert ask(capsys, "count", "--workdir", tmp_path, check["query"])[0]["count"] == check["count"]


@pytest.mark.parametrize("name", REFUSALS)
def test_a_case_is_refused_by_name(name, tmp_path, capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["ingest", str(CASES / name), "--workdir", str(tmp_path)])
    assert REFUSALS[name] in capsys.readouterr().err.replace(name, "")


@pytest.mark.parametrize("engine", ENGINES)
def test_lubm1_is_read_from_a_server(engine, tmp_path, capsys):
    clauses = ["?s ?p ?o", "?s a ?c . ?s ?p ?o . ?o a ?d", '?s ?p "Course7"']
    with SERVERS[engine](SHARED / "graphs/lubm1.nt.gz", tmp_path / "store") as server:
        ingest_from(server, tmp_path / "work")
        assert disagreements(server, tmp_path / "work", clauses, capsys) == {}
