import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import pytest

from gnce import QueryError
from gnce.rdf.terms import number
from gnce.sparql.algebra import Call, Group, Optional, Repetition, Select, Triple, WholeQuery
from gnce.sparql.outlines import left_out, outline_of
from gnce.sparql.parsing import parse_any, parse_query, parse_whole
from gnce.sparql.query import Query
from tests.sparql.random_queries import random_query


def where(text):
    return parse_whole(f"SELECT * {{ {text} }}").select.where


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("?a - ?b - ?c", Call("-", (Call("-", ("?a", "?b")), "?c"))),
        ("?a -1*?b", Call("-", ("?a", Call("*", (number("1"), "?b"))))),
        ("?a / ?b * -?c", Call("*", (Call("/", ("?a", "?b")), Call("-", ("?c",))))),
        ("(?a || ?b) || ?c && (?d && ?e)", Call("||", ("?a", "?b", Call("&&", ("?c", "?d", "?e"))))),
        ("!?a = ?b", Call("=", (Call("!", ("?a",)), "?b"))),
        ("?a not in (?b)", Call("NOT IN", ("?a", "?b"))),
        ("isURI(uri($a))", Call("ISIRI", (Call("IRI", ("?a",)),))),
    ],
)
def test_expressions(text, expected):
    assert where(f"FILTER({text})").filters == (expected,)


def test_sequences_and_inverses_become_triples():
    assert where("?a ^(<p>/<q> *) ?b").parts == (
        Triple("?b", "<p>", "?_:0"),
        Triple("?_:0", Repetition("<q>", "*"), "?a"),
    )


def test_a_subquery_is_a_part():
    assert where("{ SELECT * {} } OPTIONAL { SELECT * {} }").parts == (
        Select(Group()),
        Optional(Group((Select(Group()),))),
    )


def test_an_escape_may_stand_for_syntax():
    assert where("\\u003Fa <p> ?\\u00e9").parts == (Triple("?a", "<p>", "?é"),)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ASK { FILTER(COUNT(*) > 1) }", "COUNT may stand only"),
        ("SELECT (SUM(MAX(?a)) AS ?n) {}", "MAX may stand only"),
        ("SELECT (EXISTS { BIND(MIN(?a) AS ?b) } AS ?n) {}", "MIN may stand only"),
        ("SELECT ?a {} GROUP BY ?a AVG(?b)", "AVG may stand only"),
        ("ASK { FILTER REGEX(?a) }", "REGEX is 1, but it must be 2 or 3"),
        ("ASK { FILTER BOUND(1) }", "expected a variable"),
        ("ASK { ?a ?b ?c OPTIONAL { ?d ?b ?c } BIND(1 AS ?d) }", "BIND gives a value to ?d"),
        ("SELECT (1 AS ?a) { { SELECT * { ?a ?b ?c } } }", "AS ?a names a variable"),
        ("SELECT (?a AS ?a) { ?a ?b ?c }", "AS ?a names a variable"),
        ("SELECT * { ?a ?b ?c } GROUP BY ?a", "SELECT * cannot"),
        ("SELECT ?b (COUNT(*) AS ?n) { ?a ?b ?c }", "?b is selected"),
        ("ASK { _:a ?b ?c OPTIONAL {} _:a ?b ?c }", "two basic graph patterns"),
        ("ASK { VALUES (?a ?b) { (1) } }", "a row of VALUES"),
        ("ASK { VALUES (?a ?a) {} }", "twice"),
        ("ASK { ?a ?b '\\x' }", "names no character"),
        ("ASK {\n # why\n ?a ?b 'open }", "line 3, column 8"),
        ("ASK { ?a ?b ?c", "at its end: expected '.' or '}'"),
        ("ASK {} \0", "the end of the query"),
    ],
)
def test_invalid_queries_are_refused(text, message):
    with pytest.raises(QueryError, match=re.escape(message)):
        parse_whole(text)


def test_what_is_out_of_scope_may_be_bound():
    assert where("MINUS { ?a ?b ?c } FILTER EXISTS { ?a ?b ?c } { SELECT ?b { ?a ?b ?c } } BIND(1 AS ?a)")
    assert where("_:a ?b ?c FILTER EXISTS { ?a ?b ?c } _:a ?b ?c")


@pytest.mark.parametrize(
    ("text", "is_pattern", "is_pattern_with_rows", "names", "names_with_rows"),
    [
        ("SELECT ?a { { ?a <p>/^<q> ?c } } ORDER BY ?a", True, True, "", ""),
        ("SELECT DISTINCT * { ?a ?b ?c } LIMIT 1", True, False, "DISTINCT,LIMIT", ""),
        ("SELECT (COUNT(*) AS ?n) { ?a ?b ?c } HAVING (true) OFFSET 1", True, False, "aggregates,HAVING,OFFSET", ""),
        ("ASK { ?a ?b ?c }", True, False, "ASK", ""),
        ("CONSTRUCT WHERE { ?a ?b ?c }", True, True, "CONSTRUCT", "CONSTRUCT"),
        ("DESCRIBE <a>", False, False, "DESCRIBE", "DESCRIBE"),
        ("DEFINE a:b 1 SELECT * { ?a ?b ?c }", True, True, "DEFINE", "DEFINE"),
        ("SELECT * FROM <g> { FILTER EXISTS { GRAPH ?g {} } }", False, False, "GRAPH,FROM", "GRAPH,FROM"),
        ("SELECT * { ?a ?b ?c } VALUES ?a { 1 }", False, False, "", ""),
        ("SELECT ?a { ?a ?b ?c } GROUP BY ?a VALUES ?a { 1 }", False, False, "GROUP BY,VALUES", ""),
        ("SELECT * { " + "?a ?b ?c . " * 65 + "}", False, False, "", ""),
    ],
)
def test_what_is_one_pattern_and_what_is_left_out(text, is_pattern, is_pattern_with_rows, names, names_with_rows):
    tree = parse_whole(text)
    for rows, kind, expected in ((False, is_pattern, names), (True, is_pattern_with_rows, names_with_rows)):
        query = parse_any(text, rows=rows)
        assert type(query) is (Query if kind else WholeQuery)
        assert parse_any(tree, rows=rows) == query
        assert ",".join(left_out(tree, rows)) == ",".join(left_out(replace(tree, notes=None), rows)) == expected
        assert ",".join(left_out(parse_whole(query), rows)) == expected


def test_an_outline_follows_the_written_order():
    outline = outline_of(
        "SELECT * { ?a <p> ?b FILTER NOT EXISTS { ?b <q> 1 } { ?a <r> ?c } OPTIONAL { ?a <s>/<t>* ?d } } LIMIT 1"
    )
    blocks = [(block.within, block.atoms[1::3]) for block in outline.blocks]
    assert blocks == [((), ["<p>", "<r>"]), (("NOT EXISTS",), ["<q>"]), (("OPTIONAL",), ["<s>"])]
    assert outline[1:] == (("FILTER", "OPTIONAL", "the property path operator *"), ("LIMIT",))
    assert outline_of(parse_query([("?a", "?b", "?c")])).blocks == [((), ["?a", "?b", "?c"])]


def test_threads_share_nothing():
    texts = [random_query(seed) for seed in range(200)]
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(parse_whole, texts)) == list(map(parse_whole, texts))
