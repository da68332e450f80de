"""Damaged input gives an answer or gnce's own error, and a fast path never says what the complete parser does not."""

import json
import os
import random
from contextlib import suppress
from urllib.parse import quote_plus

import pyarrow as pa
import pytest

from gnce import GnceError, QueryError
from gnce.ingest.formats.cells import _row, parse_rows
from gnce.ingest.formats.layouts import Layout
from gnce.ingest.formats.ntriples import parse_line, parse_lines
from gnce.sparql.outlines import outline_of
from gnce.sparql.parsing import parse_prefixes
from gnce.workload.files import read_workload
from tests.graph_files import FORMATS, read_graph
from tests.ingest.test_graph_formats import TRIPLES
from tests.sparql.oracles import assert_the_lanes_agree, assert_written_back, disagreement
from tests.sparql.random_queries import random_query

ROUNDS = int(os.environ.get("GNCE_FUZZ_ROUNDS", 200))
PIECES = [
    *"<>\"'\\{}[]().;,#@^?$_:%+-/|= \t\r\n\0aé0",
    "\\u0041",
    "\\uD800",
    "%zz",
    "^^",
    '"""',
    "null",
    "-1",
    "9" * 30,
    "\ufeff",
]
QUERIES = [
    'PREFIX e: <http://e.org/> SELECT DISTINCT * {?a e:p "x"@en, 1.5 ; a e:C . $b <urn:q> "1"^^e:t . ?b f:g ?a }',
    "BASE <http://e.org/a> SELECT (COUNT(?a) AS ?n) { ?a <p>/^<q> [ <r> (1 2) ] OPTIONAL { ?a ?b ?c FILTER NOT EXISTS "
    "{ ?c ?d 'x' } } VALUES (?a ?b) { (1 UNDEF) } BIND(1 AS ?z) { SELECT ?a { ?a ?b _:x } } } GROUP BY ?b",
    "DEFINE a:b 1 SELECT ?a, ?aLabel, COUNT(*) AS ?n FROM <g> WITH { SELECT ?a { ?a wdt:P1* [] } } AS %x { INCLUDE %x "
    "hint:Prior hint:runFirst true SERVICE wikibase:label { ?a rdfs:label ?l } SERVICE ?s { ?a bif:contains 'x' } }",
]


def mutants(seeds, rounds=ROUNDS):
    chance = random.Random(0)
    for _ in range(rounds):
        text = chance.choice(seeds)
        for _ in range(chance.randint(1, 3)):
            place, other = chance.randrange(len(text) + 1), chance.randrange(len(text) + 1)
            inserted = chance.choice([chance.choice(PIECES), chance.choice(PIECES), "", text[other : other + 9]])
            text = text[:place] + inserted + text[place + chance.choice([0, 0, 1, 1, 5]) :]
        yield text


def test_the_sparql_parsers():
    taken = 0
    for text in mutants(QUERIES, 10 * ROUNDS):
        with suppress(QueryError):
            outline_of(text, {"f": "urn:f"})
            assert_written_back(text, {"f": "urn:f"})
        taken += assert_the_lanes_agree(text, {"f": "urn:f"})
    assert taken


def test_the_sparql_parser_against_two_others():
    seeds = [random_query(seed, depth=1 + seed % 2) for seed in range(ROUNDS)]
    assert [found for text in mutants(seeds, 5 * ROUNDS) if (found := disagreement(text))] == []


def as_tuples(table):
    return sorted((tuple(row.values()) for row in table.to_pylist()), key=lambda row: row[0])


def test_the_vectorised_lane_for_n_quads():
    seeds = [*FORMATS["nq"](TRIPLES).splitlines(), *FORMATS["nt"](TRIPLES).splitlines()]
    lines = [line for text in mutants(seeds, 100 * ROUNDS) for line in text.encode().splitlines()]
    for graphs in ((), ("urn:g",)):
        expected = [(row, *parsed) for row, line in enumerate(lines) for parsed in parse_line(line, True, graphs)]
        assert as_tuples(parse_lines(pa.array(lines), True, graphs)) == expected


def test_the_vectorised_lane_for_tables():
    seeds, layout = ["Ada,/p/q,0", "<urn:a>,<http://e.org/p#x>,<urn:b>"], Layout(",", positions=(0, 2, 1))
    lines = [line for text in mutants(seeds, 100 * ROUNDS) for line in text.encode().splitlines()]
    expected = [(row, *parsed) for row, line in enumerate(lines) for parsed in _row(line, layout)]
    assert as_tuples(parse_rows(pa.array(lines), layout)) == expected


@pytest.mark.parametrize("kind", [*FORMATS, "gcare"])
def test_the_graph_readers(tmp_path, kind):
    read = 0
    for text in mutants([FORMATS[kind](TRIPLES) if kind in FORMATS else "t # 1\nv 0 1\nv 1 2 3\ne 0 1 7\n"]):
        (tmp_path / "graph").write_bytes(text.encode())
        with suppress(GnceError):
            read += bool(read_graph(tmp_path / "graph").triples)
    assert read


def test_the_workload_and_prefix_readers(tmp_path):
    record = {"query": ["SELECT * { ?s ?p 1 }"], "triples": [["?s", "urn:p", '"a', 'b"']], "y": 3}
    seeds = [json.dumps([record]), json.dumps(record), "t # s 1\nv 0 -1 -1\nv 1 3 1\ne 0 1 7", quote_plus(QUERIES[0])]
    seeds += ["1,?s <urn:p>+ ?o .", 'a - "GET /s?query=ASK+{} HTTP/1.1" 200\na - "GET / HTTP/1.1" 200']
    read = 0
    for text in mutants([*seeds, "PREFIX a: <urn:a>", '{"a": "urn:a"}'], 5 * ROUNDS):
        (tmp_path / "w").write_bytes(text.encode())
        with suppress(GnceError):
            read += len(read_workload(tmp_path / "w"))
        with suppress(GnceError):
            parse_prefixes(text, "w")
    assert read
