import re

import pytest

from gnce import QueryError
from gnce.sparql.dialects import WELL_KNOWN_PREFIXES
from gnce.sparql.parsing import parse_any, parse_query, parse_whole
from gnce.sparql.query import Query
from tests.sparql.oracles import assert_the_lanes_agree, assert_written_back

LABELS = "SERVICE wikibase:label { bd:serviceParam wikibase:language 'en' }"


def test_a_prefix_comes_from_the_query_then_the_settings_then_the_well_known_ones():
    text = "PREFIX wd: <urn:own:> SELECT * { wd:a wdt:b foaf:c . ?s geo:lat geo:asWKT }"
    given = {"wd": "urn:unused:", "wdt": "urn:given:"}
    atoms = parse_query(text, given).atoms
    assert atoms[:3] == ["<urn:own:a>", "<urn:given:b>", "<http://xmlns.com/foaf/0.1/c>"]
    assert ("wgs84" in atoms[4], "geosparql" in atoms[5]) == (True, True)
    assert assert_the_lanes_agree(text, given)


def test_hints_are_dropped():
    expected = Query(["?a", "<urn:p>", "?b"], ("hints",))
    assert parse_any("SELECT * { ?a <urn:p> ?b . hint:Prior hint:runFirst true }", rows=True) == expected
    assert parse_any([("?a", "<urn:p>", "?b"), ("?a", f"<{WELL_KNOWN_PREFIXES['hint']}x>", "?b")]) == expected


@pytest.mark.parametrize("name", ["bif:contains", "bds:search", "text:query", "apf:strSplit", "list:member", "luc:i"])
def test_a_magic_predicate_is_refused_by_name(name):
    prefix, _, local = name.partition(":")
    iri = f"<{WELL_KNOWN_PREFIXES[prefix]}{local}>"
    texts = [f"SELECT * {{ ?a {path} 'x' }}" for path in (name, iri, f"a|{name}+")]
    for source in (*texts, [("?a", iri, "?b")]):
        with pytest.raises(QueryError, match=f"{name}.* is a magic predicate"):
            parse_any(source)
    assert parse_whole(
        f"CONSTRUCT {{ ?a {name} 1 }} {{ {name} a ?a SERVICE <urn:s> {{ ?a {name} 1 }} FILTER {name}(?a) }}"
    )


@pytest.mark.parametrize(
    ("text", "standard"),
    [
        ("DEFINE input:inference 'x' PREFIX : <urn:> DEFINE a:b <c> ASK {}", "ASK {}"),
        ("SELECT ?a, ?b {} ORDER BY ?a, ?b", "SELECT ?a ?b {} ORDER BY ?a ?b"),
        ("PREFIX: <urn:> ASK { :a a :b }", "ASK { <urn:a> a <urn:b> }"),
        ("SELECT DISTINCT(?a) {}", "SELECT DISTINCT ?a {}"),
        ("SELECT COUNT(*) { ?callret_0 ?b ?c }", "SELECT (COUNT(*) AS ?callret_1) { ?callret_0 ?b ?c }"),
        ("SELECT ?a count(?b) AS ?n { ?a ?b ?c }", "SELECT ?a (COUNT(?b) AS ?n) { ?a ?b ?c } GROUP BY ?a"),
        ("SELECT (MAX(?b)) AS ?n { ?a ?b ?c } GROUP BY ?c", "SELECT (MAX(?b) AS ?n) { ?a ?b ?c } GROUP BY ?c"),
        (
            "ASK WITH { SELECT * { INCLUDE %b } } AS %a WITH { SELECT * { _:x a ?c } } AS %b { INCLUDE %a INCLUDE %b }",
            "ASK { { SELECT * { SELECT * { [] a ?c } } } { SELECT * { [] a ?c } } }",
        ),
        (f"SELECT * {{ ?a a ?b {LABELS} }}", "SELECT * { ?a a ?b }"),
        (
            f"SELECT ?aLabel ?zLabel {{ {LABELS} ?a a ?b }} ORDER BY ?bAltLabel",
            "SELECT ?aLabel ?zLabel { ?a a ?b BIND(?a AS ?aLabel) BIND(?b AS ?bAltLabel) } ORDER BY ?bAltLabel",
        ),
        (f"SELECT ?aLabel {{ ?a a ?aLabel {LABELS} }}", "SELECT ?aLabel { ?a a ?aLabel }"),
        (f"SELECT (1 AS ?aLabel) {{ ?a a ?b {LABELS} }}", "SELECT (1 AS ?aLabel) { ?a a ?b }"),
        (f"SELECT ?aLabel {{ ?a a ?b {{ {LABELS} }} }}", "SELECT ?aLabel { ?a a ?b {} BIND(?a AS ?aLabel) }"),
        (
            f"SELECT ?aLabel {{ {{ ?a a 1 {LABELS} }} UNION {{ ?a a 2 {LABELS} }} {LABELS} }}",
            "SELECT ?aLabel { { ?a a 1 BIND(?a AS ?aLabel) } UNION { ?a a 2 BIND(?a AS ?aLabel) } }",
        ),
        (
            "SELECT ?l { ?a a ?b SERVICE wikibase:label { ?a rdfs:label ?l } } GROUP BY ?l",
            "SELECT ?l { ?a a ?b BIND(?a AS ?l) } GROUP BY ?l",
        ),
    ],
)
def test_a_dialect_means_what_the_standard_says_otherwise(text, standard):
    assert parse_whole(text).select == parse_whole(standard).select
    assert_written_back(text)


def test_labels_leave_a_query_one_pattern():
    text = f"SELECT DISTINCT ?aLabel {{ ?a <urn:p> ?b {LABELS} }}"
    assert parse_any(text) == Query(["?a", "<urn:p>", "?b"], ("DISTINCT", "the label service"))
    assert parse_any(text, rows=True) == parse_whole(text)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("ASK { INCLUDE %a }", "INCLUDE %a names no subquery"),
        ("ASK WITH { SELECT * { INCLUDE %a } } AS %a { INCLUDE %a }", "includes itself"),
        ("ASK WITH { SELECT * {} } AS %a WITH { SELECT * {} } AS %a {}", "two subqueries"),
        ("ASK WITH { SELECT * { ?a } } AS %unused {}", "syntax error"),
        ("ASK WITH { SELECT * {", "syntax error"),
        ("ASK { ?a hint:x* ?b }", "stands in a property path"),
        ("SELECT COUNT(*) {}", "Write (COUNT(*) AS ?name)"),
        ("SELECT (?a + 1) { ?a ?b ?c }", "expected AS"),
        ("SELECT ?a, { ?a ?b ?c }", "syntax error"),
    ],
)
def test_leniency_has_its_limits(text, message):
    with pytest.raises(QueryError, match=re.escape(message)):
        parse_whole(text)


def test_a_filter_on_the_services_label_is_refused():
    with pytest.raises(QueryError, match=r"filters on \?aLabel, which SERVICE wikibase:label binds"):
        parse_any(f"SELECT ?aLabel {{ ?a a ?b {LABELS} FILTER(CONTAINS(?aLabel, 'x')) }}")
