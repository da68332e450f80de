"""What gnce does not implement is refused wherever it stands, and however it is asked. The rest is counted rightly."""

import pyoxigraph
import pytest

import gnce
from gnce.errors import QueryError

PREFIXES = "PREFIX : <http://example.org/> PREFIX xsd: <http://www.w3.org/2001/XMLSchema#> "
UNSUPPORTED = {
    'REGEX(STR(?o), "a(?!b)")': "look-around",
    'REGEX(STR(?o), CONCAT("(?<", "=a)b"))': "look-around",
    'REPLACE(STR(?o), "a", "$")': "replacement",
    "xsd:integer(?o, ?o)": "of 2 arguments",
}
PLACES = [
    "SELECT * { ?s ?p ?o FILTER(%s) }",
    "SELECT * { ?s :unknown ?o FILTER(!%s) }",
    "SELECT * { ?s ?p ?o FILTER(true || %s) }",
    "SELECT * { ?s ?p ?o FILTER(COALESCE(true, %s)) }",
    "SELECT * { ?s ?p ?o FILTER(IF(false, %s, true)) }",
    "SELECT * { ?s ?p ?o FILTER(EXISTS { ?s ?p ?o } || %s) }",
    "SELECT * { ?s ?p ?o BIND(%s AS ?b) FILTER(BOUND(?b)) }",
    "SELECT * { ?s ?p ?o OPTIONAL { ?o :unknown ?x FILTER NOT EXISTS { FILTER(%s) } } }",
    "SELECT ?s { ?s ?p ?o } GROUP BY ?s HAVING(COUNT(%s) > 0)",
    "SELECT (MAX(%s) AS ?m) { ?s ?p ?o }",
    "SELECT * { { SELECT ?s { ?s ?p ?o } ORDER BY (%s) LIMIT 1 } ?s ?p ?o }",
]


def test_every_way_of_asking_refuses(released_format2):
    compact, probe = (gnce.load(released_format2 / f"models/00000{version}") for version in (3, 4))
    for expression, name in UNSUPPORTED.items():
        for place in PLACES:
            for ask in probe.estimate, probe.count, compact.estimate:
                with pytest.raises(QueryError, match=name):
                    ask(PREFIXES + place % expression, rows=True)
    per_row = 'SELECT * { VALUES ?r { "a" "a(?!b)" } ?s ?p ?o FILTER(COALESCE(REGEX(STR(?o), ?r), false)) }'
    for ask in probe.estimate, probe.count, compact.estimate:
        with pytest.raises(QueryError, match="look-around"):
            ask(per_row)


def test_an_expression_that_cannot_change_the_answer_is_not_refused(released_format2):
    for version in 3, 4:
        model, unsupported = gnce.load(released_format2 / f"models/00000{version}"), next(iter(UNSUPPORTED))
        assert model.estimate(f"SELECT ({unsupported} AS ?b) {{ ?s ?p ?o }}").value > 1
        assert model.estimate(f"SELECT * {{ ?s ?p ?o }} ORDER BY ({unsupported}) LIMIT 1", rows=True).value == 1


def test_patterns_and_durations_are_counted_as_pyoxigraph_counts_them(released_format2):
    model, store = gnce.load(released_format2 / "models/000004"), pyoxigraph.Store()
    store.load(path=released_format2.parent / "graph.nt")
    day = 'xsd:dateTime(CONCAT(STR(?o), "-01-31T00:00:00Z"))'
    for condition in (
        r'REGEX(STR(?o), "(?iu)\\AHTTP.*(?<last>[[:digit:]&&[^0-4]])\\z")',
        r'REGEX(CONCAT(STR(?o), "é"), "\\p{Digit}\\Bé\\b")',
        'REGEX(STR(?o), CONCAT("(?s)", SUBSTR(STR(?s), STRLEN(STR(?s))), "$"))',
        f'{day} < "2020-01-01T00:00:00Z"^^xsd:dateTime - "P1Y"^^xsd:yearMonthDuration',
        f'DAY({day} - "-P1M"^^xsd:yearMonthDuration) = 29',
        f'xsd:gMonthDay({day}) = "--01-31Z"^^xsd:gMonthDay',
    ):
        query = f"{PREFIXES} SELECT * {{ ?s ?p ?o FILTER({condition}) }}"
        expected, estimate = len(list(store.query(query))), model.estimate(query)
        assert 0 < expected == model.count(query) <= estimate.upper_bound, condition
        assert estimate.value == expected or not estimate.exact
