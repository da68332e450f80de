import gzip
from contextlib import nullcontext

import pytest

from gnce import GnceError, QueryError
from gnce.rdf.terms import RDF
from gnce.sparql.outlines import outline_of
from gnce.sparql.parsing import parse_any, parse_query, parse_whole
from gnce.sparql.writer import write_query
from gnce.workload.files import read_workload
from tests.graph_files import read_graph

_ENTITIES = '<!ENTITY e0 "aaaaaaaaaa">' + "".join(f'<!ENTITY e{n + 1} "{f"&e{n};" * 10}">' for n in range(9))
_XML = f'<rdf:RDF xmlns:rdf="{RDF}" xmlns:e="urn:"><rdf:Description><e:p>%s</e:p></rdf:Description></rdf:RDF>'
_DOUBLING = "".join(f"WITH {{ SELECT * {{ INCLUDE %{n} INCLUDE %{n} }} }} AS %{n + 1} " for n in range(30))
PAST_A_LIMIT = {
    "characters": ("query", lambda: "ASK { ?s ?p '" + "a" * 1_000_000 + "' }", "limit is 1,000,000"),
    "tokens": ("query", lambda: "ASK { " + "?s ?p ?o . " * 80_000 + "}", "100,000 tokens"),
    "arithmetic": ("query", lambda: "ASK { FILTER(1" + "+1" * 40_000 + ") }", "100 arithmetic operators"),
    "includes": ("query", lambda: "ASK WITH { SELECT * {} } AS %0 " + _DOUBLING + "{ INCLUDE %30 }", "200,000"),
    "a path's objects": ("query", lambda: "ASK { ?s a" + "/a" * 20_000 + " 1" + ",1" * 20_000 + "}", "200,000"),
    "a long prefix": ("query", lambda: f"PREFIX : <{'a' * 500_000}> ASK {{ {': ' * 50_000} }}", "100,000,000"),
    "digits": ("query", lambda: "SELECT * {} LIMIT " + "9" * 900_000, "limit is 100"),
    "open strings": ("query", lambda: "ASK { " + '\\"' * 400_000, "syntax error"),
    "open IRIs": ("query", lambda: "ASK { " + "<a" * 400_000, "syntax error|tokens"),
    "one name": ("query", lambda: "ASK { " + "a." * 400_000, "syntax error"),
    "patterns": ("query", lambda: "SELECT * { " + "?s ?p ?o . " * 65 + "}", "limit is 64"),
    "nesting": ("query", lambda: "ASK { FILTER" + "(" * 40_000, "limit of 100"),
    "a line": ("graph", lambda: gzip.compress(b"<urn:s> <urn:p> '" + b"a" * (1 << 25), 1), "line longer than"),
    "a Turtle literal": ("graph", lambda: "@prefix : <urn:> . :s :p '" + "a" * (1 << 25) + "' .", "cannot be read"),
    "JSON nesting": ("graph", lambda: '{"urn:p":' * 100_000 + "1" + "}" * 100_000, "more than 100 deep"),
    "XML entities": ("graph", lambda: f"<!DOCTYPE r [{_ENTITIES}]>" + _XML % "&e9;", "entit"),
    "XML entities, unused": ("graph", lambda: f"<!DOCTYPE r [{_ENTITIES}]>" + _XML % "", "entit"),
    "a workload": ("workload", lambda: gzip.compress(b" " * (1 << 24)) * 70, "more than the limit of"),
}
READERS = {"query": lambda path: parse_query(path.read_text()), "graph": read_graph, "workload": read_workload}


@pytest.mark.parametrize("limit", PAST_A_LIMIT)
def test_input_past_a_limit_is_refused(tmp_path, limit, monkeypatch):
    monkeypatch.setattr("gnce.rdf.files.MAX_TEXT_BYTES", 1 << 22)
    reader, make, message = PAST_A_LIMIT[limit]
    content = make()
    (tmp_path / "input").write_bytes(content.encode() if isinstance(content, str) else content)
    with pytest.raises(GnceError, match=message):
        READERS[reader](tmp_path / "input")


def with_frames(number, function):
    return with_frames(number - 1, function) if number else function()


@pytest.mark.parametrize(
    ("start", "opening", "middle", "closing", "most"),
    [
        ("", "{", "?s ?p ?o", "}", 99),
        ("", "?s ?p ?o OPTIONAL {", "", "}", 74),
        ("", "{} UNION {", "", "}", 74),
        ("", "SERVICE wikibase:label {", "", "}", 99),
        ("", "FILTER EXISTS {", "", "}", 74),
        ("", "{ SELECT * {", "", "} }", 49),
        ("", "{ SELECT ?s {} ORDER BY EXISTS {", "", "} }", 37),
        ("", "SELECT ?s {} ORDER BY ?s EXISTS {", "", "}", 37),
        ("", "SELECT (EXISTS {", "", "} AS ?s) {}", 37),
        ("", "SELECT COUNT(*) + EXISTS {", "", "} { ?s ?p ?o }", 29),
        ("FILTER", "(", "?o", ")", 99),
        ("FILTER", "(?o || ", "?o", ")", 99),
        ("FILTER ", "STR(", "?o", ")", 99),
        ("FILTER ", "<urn:f>(", "?o", ")", 99),
        ("FILTER", "(1 || 1 && 1 = 1 + 1 * -", "?o", ")", 24),
        ("?s ?p", "[ ?p ", "?o", "]", 99),
        ("?s ?p", "(", "?o", ")", 99),
    ],
)
def test_no_nesting_overflows_the_stack(start, opening, middle, closing, most):
    def read(levels):
        query = parse_whole(f"ASK {{ {start}{opening * levels}{middle}{closing * levels} }}")
        return outline_of(query), parse_any(query), parse_whole(write_query(query))

    for levels in (most, most + 1, 99, 500):
        with pytest.raises(QueryError, match="nested deeper") if levels > most else nullcontext():
            with_frames(200, lambda levels=levels: read(levels))


def test_input_at_the_limits_is_taken():
    assert len(parse_query("ASK { " + "?s ?p [] . " * 64 + "}").patterns) == 64
    assert len(outline_of("ASK { " + "?s ?p ?o . " * 9000 + "}").blocks[0].atoms) == 3 * 9000
    assert parse_whole("ASK { FILTER(1" + "+1" * 100 + ") }")
    assert len(parse_whole("ASK {} VALUES ?s {" + " 123" * 240_000 + "}").select.values.rows) == 240_000


def test_long_chains_are_flat():
    path, condition = "|".join(["a/a"] * 2000), "||".join(["?a&&?b"] * 2000)
    where = parse_whole(f"ASK {{ ?a {path} ?b {'UNION'.join(['{}'] * 2000)} FILTER({condition}) }}").select.where
    triple, union = where.parts
    assert len(triple.predicate.paths) == len(union.branches) == len(where.filters[0].arguments) == 2000
