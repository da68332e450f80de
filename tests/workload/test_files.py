import json
from urllib.parse import quote, quote_plus

import pytest

from gnce import GnceError, QueryError
from gnce.rdf.terms import RDF_TYPE
from gnce.sparql.parsing import parse_query, parse_whole
from gnce.workload.files import read_workload
from gnce.workload.writing import WRITERS, CountedQuery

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


@pytest.mark.parametrize("kind", WRITERS)
def test_whole_queries_are_written_and_read_back(tmp_path, kind):
    query = parse_whole("SELECT DISTINCT ?s { ?s <urn:p>+ [] OPTIONAL { ?s a ?c } FILTER(?c != '{\\n') }")
    WRITERS[kind]([CountedQuery(query, 3)] * 2, tmp_path / "w")
    assert [entry.query for entry in read_workload(tmp_path / "w")] == [query] * 2


def test_with_rows_a_modifier_makes_a_whole_query(tmp_path):
    (tmp_path / "w").write_text(f"{TEXT}\n{TEXT} LIMIT 1\n")
    assert [entry.query for entry in read_workload(tmp_path / "w", rows=True)] == [
        QUERY,
        parse_whole(f"{TEXT} LIMIT 1"),
    ]


def request(target, referrer="-"):
    return f'192.0.2.1 - - [1/May/2024:10:00:00 +0000] "{target}" 200 5 "{referrer}" "client"'


def test_other_requests_in_an_access_log_are_skipped_with_one_notice(read, caplog):
    asked = f"/sparql?query={quote_plus(TEXT)}"
    others = ["GET / HTTP/1.1", "POST /sparql HTTP/2.0", "OPTIONS * HTTP/1.0", "-", "\\x16\\x03"]
    lines = [*map(request, others), request(f"GET {asked} HTTP/1.1"), request("GET /a.css HTTP/1.1", asked)]
    assert read("\n".join(lines)) == [(QUERY, None)]
    assert ["skipped 6 of 7" in record.getMessage() for record in caplog.records] == [True]
    with pytest.raises(GnceError, match="holds no queries"):
        read("\n".join(lines[:3]))


@pytest.mark.parametrize(
    "line",
    [
        request(f"GET /sparql?query={quote_plus(TEXT, safe='{}*?<>')}&format=json HTTP/1.1"),
        request("GET /sparql?query=" + quote(TEXT, safe='{} "').replace('"', "\\x22") + " HTTP/1.1"),
        request("GET /sparql?query=" + quote_plus(TEXT, safe='{}"').replace('"', '\\"') + " HTTP/1.1"),
        f"http://example.org/sparql?query={quote(TEXT, safe='{}')}",
        f"2024-05-01 GET /sparql query={quote_plus(TEXT)} 80",
        quote_plus(TEXT, safe="{}"),
    ],
)
def test_a_client_may_leave_characters_raw(read, line):
    assert read(line) == [(QUERY, None)]


def test_a_plain_query_is_no_request(read):
    texts = ['SELECT * { ?s ?p "GET /?query=x HTTP/1.1" }', "DESCRIBE <http://example.org/?query=x>"]
    assert read("\n".join(texts)) == [(parse_query(texts[0]), None), (parse_whole(texts[1]), None)]


def test_numbered_patterns_and_paths(read):
    bodies = ["?a <urn:p> ?b . ", "<urn:a> (<urn:p>/<urn:q>)* ?b", "?a <urn:p> ?b OPTIONAL { ?b <urn:q> ?c . } "]
    entries = read("".join(f"{number},{body}\n" for number, body in enumerate(bodies, 8)))
    assert [parse_whole(query) for query, _ in entries] == [parse_whole(f"SELECT * {{ {body} }}") for body in bodies]
