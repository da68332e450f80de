import json
from urllib.parse import quote, quote_plus

import pytest

from gnce import GnceError, QueryError
from gnce.rdf.terms import RDF_TYPE
from gnce.sparql.parsing import parse_query
from gnce.sparql.workload_writing import WRITERS, CountedQuery
from gnce.sparql.workloads import read_workload

TEXT = 'SELECT * { ?s <urn:p> "a+b é %41 & #" . ?s <urn:q> ?o }'
QUERY = parse_query(TEXT)


@pytest.fixture
def read(tmp_path):
    def read(text):
        (tmp_path / "w").write_text(text)
        return [(entry.query, entry.count) for entry in read_workload(tmp_path / "w")]

    return read


@pytest.mark.parametrize("kind", WRITERS)
def test_what_is_written_is_read_back(tmp_path, kind):
    with_blank = parse_query("SELECT * { ?b0 <urn:p> [] }")
    WRITERS[kind]([CountedQuery(QUERY, 2**70), CountedQuery(with_blank, None)] * 6, tmp_path / "w")
    entries = read_workload(tmp_path / "w")
    assert [entry.query.atoms for entry in entries] == [QUERY.atoms, ["?b0", "<urn:p>", "?b1"]] * 6
    assert [entry.count for entry in entries] == [None if kind == "log" else 2**70, None] * 6


def test_the_papers_json_is_read_with_its_quirks(read):
    records = [
        {"x": ["urn:p"], "y": 2, "query": ["SELECT"], "triples": [["?s", "urn:p?x", "<urn:o>", "."]]},
        {"y": -1, "query": "broken", "triples": [["?s", "<urn:p>", '"two', 'words"@en']]},
    ]
    (first, count), (second, none) = read(json.dumps(records, indent=2))
    assert (first.atoms, count) == (["?s", "<urn:p?x>", "<urn:o>"], 2)
    assert (second.atoms[2], none) == ('"two words"@en', None)
    with pytest.raises(GnceError, match="cut off"):
        read(json.dumps(records)[:-9])


def test_a_log_has_a_query_a_line_encoded_or_not(read):
    request = f'10.0.0.1 - - [1/May/2014] "GET /sparql?format=json&query={quote_plus(TEXT)}&x=1 HTTP/1.1" 200 5'
    lines = ["# a note", TEXT, quote(TEXT), quote_plus(TEXT) + "\t2014-05-01\trobotic", request, "nonsense"]
    *queries, (bad, _) = read("\n".join(lines))
    assert queries == [(QUERY, None)] * 4
    assert isinstance(bad, QueryError)
    assert read(TEXT.replace(" . ", " .\n")) == [(QUERY, None)]


def test_g_care_queries_take_their_counts_from_a_parallel_folder(tmp_path):
    files = {"queryset/star/q.txt": "t # s 1\nv 0 -1 -1\nv 1 3 4 1\ne 0 1 7\n", "true_homo/star/q.txt": "2\n0.5\n"}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True)
        (tmp_path / name).write_text(text)
    [entry] = read_workload(tmp_path)
    labels = [("<gcare:v1>", RDF_TYPE, f"<gcare:c{label}>") for label in (3, 4)]
    assert (entry.query.patterns, entry.count) == ([*labels, ("?v0", "<gcare:e7>", "<gcare:v1>")], 2)
