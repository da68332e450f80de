"""Whole queries from a summary, against pyoxigraph."""

import math

import pytest

from gnce import QueryError
from gnce.logical_plan.lowering import lower
from gnce.sparql.parsing import parse_whole
from gnce.summary.whole.spreading import estimate_whole
from tests.helpers import oxigraph_store
from tests.plain_graph import plain_graph
from tests.random_queries import QueryDrawer, random_graph
from tests.summaries import summarized

_INTEGER = "<http://www.w3.org/2001/XMLSchema#integer>"
PEOPLE = [
    (f"<urn:person{number}>", predicate, target)
    for number in range(1200)
    for predicate, target, step in (
        ("<urn:age>", f'"{number % 80}"^^{_INTEGER}', 1),
        ("<urn:name>", f'"{"Smith" if number % 10 == 0 else "Jones"} {number}"@{"de" if number % 4 else "en"}', 1),
        ("<urn:mail>", f'"m{number}"', 3),
        ("<urn:knows>", f"<urn:person{(number * 7 + 1) % 1200}>", 2),
        ("<urn:in>", f"<urn:town{number % 30}>", 1),
    )
    if number % step == 0
]


@pytest.fixture(scope="module")
def people():
    return summarized(plain_graph(PEOPLE)), oxigraph_store(PEOPLE)


def reckoned_and_true(coloured, store, text):
    sample = estimate_whole(coloured, lower(parse_whole(text, {"": "urn:"}), True), False)
    return sample, sum(1 for _ in store.query(f"PREFIX : <urn:> {text}"))


@pytest.mark.parametrize("seed", range(6))
def test_nested_queries_lie_within_their_bounds(seed):
    triples = random_graph(seed)
    coloured, store = summarized(plain_graph(triples)), oxigraph_store(triples)
    for number in range(100 * seed, 100 * seed + 100):
        text = QueryDrawer(number).select(1 + number % 3)
        sample, expected = reckoned_and_true(coloured, store, text)
        least, most = (min(max(n - sample.offset, 0), sample.limit) for n in (sample.lower_bound, sample.upper_bound))
        assert least <= expected <= most and math.isfinite(sample.estimate), text
        assert not sample.is_exact or least == most, text


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * { ?p :age ?a FILTER(?a >= 20 && ?a < 30) }",
        "SELECT * { ?p :name ?n FILTER(LANG(?n) = 'en') }",
        "SELECT * { ?p :name ?n FILTER(CONTAINS(?n, 'mit')) }",
        "SELECT * { ?p :age ?a OPTIONAL { ?p :mail ?m } }",
        "SELECT * { ?p :age ?a MINUS { ?p :mail ?m } }",
        "SELECT * { ?p :age ?a FILTER EXISTS { ?p :knows ?q } }",
        "SELECT * { { ?p :mail ?m } UNION { ?p :knows/:in ?t } }",
        "SELECT * { VALUES ?t { :town1 :town2 :nowhere } ?p :in ?t }",
        "SELECT DISTINCT ?t { ?p :in ?t ; :age ?a }",
        "SELECT * { { SELECT ?t (COUNT(*) AS ?n) { ?p :in ?t } GROUP BY ?t } ?q :in ?t }",
    ],
)
def test_each_operator_is_about_right(people, text):
    sample, expected = reckoned_and_true(*people, text)
    assert sample.estimate == pytest.approx(expected, rel=0.35)


def test_service_is_refused(people):
    with pytest.raises(QueryError, match="SERVICE"):
        estimate_whole(people[0], lower(parse_whole("SELECT * { SERVICE <urn:far> { ?s ?p ?o } }", {}), True), False)
