"""The methods that keep a whole query cheap and close, each on a graph that is skewed enough to need it."""

import collections
import itertools
import random
import re
import statistics

import numpy as np
import pytest

from gnce.bgp.candidates.weights import uses_of
from gnce.bgp.probe.effort import Budget
from gnce.bgp.probe.solutions import draw_from_run
from gnce.errors import QueryError
from gnce.execute import counting
from gnce.execute.counting import count_rows
from gnce.execute.evaluation import Effort
from gnce.execute.operators import existence
from gnce.execute.sampling import sample_rows
from gnce.execute.translation import Translation
from gnce.logical_plan.lowering import lower
from gnce.sparql.parsing import parse_whole
from gnce.sparql.query import Query
from tests.helpers import oxigraph_store
from tests.plain_graph import plain_graph
from tests.random_queries import CornerDrawer, timed_graph

PEOPLE, CLASSES = 3000, 300
XSD = "http://www.w3.org/2001/XMLSchema#"


def skewed_triples():
    """People in a tree of classes. One has 600 papers, one class has half of all people, and few names repeat."""
    draw = random.Random(0)
    triples = {(f"<urn:c{number}>", "<urn:under>", f"<urn:c{(number - 1) // 3}>") for number in range(1, CLASSES)}
    for number in range(PEOPLE):
        person, name = f"<urn:n{number}>", f"Name{number % 2990}"
        triples |= {
            (person, "<urn:is>", f"<urn:c{draw.choice((7, draw.randrange(CLASSES)))}>"),
            (person, "<urn:name>", f'"{name}"' if number < 2995 else f'"{name.upper()}"@en'),
            (
                person,
                "<urn:size>",
                f'"{number // 3}"^^<{XSD}integer>' if number % 2 else f'"{number // 3}.5"^^<{XSD}decimal>',
            ),
            (person, "<urn:next>", f"<urn:n{(number + 1) % PEOPLE}>"),
        }
        papers = 600 if number == 1234 else draw.randrange(3)
        triples |= {(person, "<urn:wrote>", f"<urn:w{draw.randrange(2000)}>") for _ in range(papers)}
    links = ((draw.randrange(60), draw.randrange(60)) for _ in range(900))
    return triples | {(f"<urn:n{one}>", "<urn:knows>", f"<urn:n{other}>") for one, other in links}


TRIPLES = skewed_triples()


@pytest.fixture(scope="module")
def graph():
    return plain_graph(TRIPLES).opened


@pytest.fixture(scope="module")
def true_rows():
    store = oxigraph_store(TRIPLES)
    return lambda text: int(next(store.query(f"PREFIX : <urn:> SELECT (COUNT(*) AS ?n) {{ {{ {text} }} }}"))[0].value)


def plan_of(text):
    return lower(parse_whole(text, {"": "urn:"}), rows=True)


def rounds_of(graph, text, rows, allowance, seeds):
    """The estimates of single rounds, with no attempt to count all of the query."""
    estimates = []
    for seed in range(seeds):
        with Translation(graph, plan_of(text)) as query:
            tables = query.sample(Effort(rows, allowance, 1e12, Budget(4), seed))[1]
        estimates.append(sum(table.weights.sum() for table in tables))
    return estimates


@pytest.mark.parametrize(
    "operator",
    [
        "FILTER(CONTAINS(STR(?b), '12'))",
        "VALUES ?b { :n1234 :n5 :n5 :nobody }",
        "OPTIONAL { ?b :wrote ?w OPTIONAL { ?other :wrote ?w } }",
        "OPTIONAL { ?b :wrote ?w } FILTER(!BOUND(?w))",
        "FILTER EXISTS { ?b :size ?s FILTER(?s < 100) }",
        "MINUS { ?b :knows ?k }",
        "{ ?b :wrote ?w } UNION { ?w :knows ?b }",
        "?c :under* :c2",
        "?c :under+ ?above",
        "{ SELECT ?b { ?b :wrote ?w } GROUP BY ?b HAVING(COUNT(*) > 1) }",
    ],
)
def test_an_operator_on_one_variable_is_counted_without_listing_the_solutions(graph, true_rows, operator):
    """Its patterns have two million solutions, and the work would not pay for one unit each."""
    count = count_rows(graph, plan_of(f"SELECT * {{ ?a :is ?c . ?b :is ?c . {operator} }}"), work_limit=1_500_000)
    of_class = collections.Counter(target for _, predicate, target in TRIPLES if predicate == "<urn:is>")
    sizes = " ".join(f"({term} {size})" for term, size in of_class.items())
    text = f"SELECT (SUM(?size) AS ?n) {{ {{ ?b :is ?c . {operator} }} VALUES (?c ?size) {{ {sizes} }} }}"
    assert count == int(next(oxigraph_store(TRIPLES).query(f"PREFIX : <urn:> {text}"))[0].value) > 0


@pytest.mark.parametrize("test", ["FILTER NOT EXISTS", "FILTER EXISTS"])
def test_others_are_counted_by_subtraction(graph, test):
    members = collections.Counter(target for _, predicate, target in TRIPLES if predicate == "<urn:is>")
    expected = sum(size for size in members.values() if (size > 1) == (test == "FILTER EXISTS"))
    text = f"SELECT * {{ ?a :is ?c {test} {{ ?b :is ?c ; :name ?n FILTER(?a != ?b) }} }}"
    assert count_rows(graph, plan_of(text), work_limit=1_500_000) == expected > 0


@pytest.mark.parametrize(
    ("join", "key", "other_key"),
    [
        ("?a :name ?v . ?b :name ?w FILTER(LCASE(STR(?v)) = LCASE(STR(?w)))", str.lower, str.lower),
        ("?a :name ?v BIND(STR(?v) AS ?w) ?b :name ?w", str, None),
        ("?a :size ?v . ?b :size ?w FILTER(?v + 0.5 = ?w)", lambda text: float(text) + 0.5, float),
    ],
)
def test_a_join_by_value_is_no_cross_product(graph, join, key, other_key):
    values = [target for _, predicate, target in TRIPLES if predicate == f"<urn:{join[4:8]}>"]
    others = collections.Counter(other_key(own.split('"')[1]) if other_key else own[1:-1] for own in values)
    expected = sum(others[key(own.split('"')[1])] for own in values)
    assert count_rows(graph, plan_of(f"SELECT * {{ {join} }}"), work_limit=PEOPLE**2) == expected > 0


@pytest.mark.parametrize(
    "text",
    [
        "SELECT ?c { ?a :is ?c } GROUP BY ?c HAVING(COUNT(*) < 5)",
        "SELECT ?a ?b { ?a :wrote ?w . ?b :wrote ?w } GROUP BY ?a ?b HAVING(COUNT(*) = 1)",
        "SELECT ?c { ?a :is ?c . ?a :wrote ?w } GROUP BY ?c HAVING(COUNT(DISTINCT ?w) > 4)",
        "SELECT ?k { ?a :next ?b . ?b :size ?s } GROUP BY (FLOOR(?s) AS ?k) HAVING(COUNT(*) = 3)",
        "SELECT ?c ?k { ?a :is ?c . ?a :size ?s } GROUP BY ?c (FLOOR(?s / 2) AS ?k) HAVING(COUNT(*) > 2)",
        "SELECT DISTINCT ?c { ?a :is ?c . ?a :wrote ?w }",
        "SELECT DISTINCT ?w { ?a :name ?n OPTIONAL { ?a :wrote ?w } }",
        "SELECT DISTINCT (LCASE(STR(?n)) AS ?k) { ?a :name ?n . ?a :wrote ?w }",
    ],
)
def test_samples_of_groups_average_to_their_number(graph, true_rows, text):
    assert statistics.mean(rounds_of(graph, text, 64, 60_000, 40)) == pytest.approx(true_rows(text), rel=0.2)


def test_a_cut_group_does_not_look_as_large_as_all_that_it_stands_for(graph, true_rows):
    text = "SELECT ?k { ?a :name ?n . ?a :is ?c } GROUP BY (CONCAT(?n, STR(?c)) AS ?k) HAVING(COUNT(*) > 4)"
    assert true_rows(text) == 0
    assert statistics.median(rounds_of(graph, text, 64, 60_000, 9)) == 0


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("SELECT DISTINCT ?b { ?a :is :c7 . ?a :next+ ?b }", PEOPLE),
        ("SELECT DISTINCT ?c { ?a :is :c7 . ?a :next* ?c . ?b :knows :n1 . ?b :next+ ?c FILTER(?c = :n5) }", 1),
        (
            "SELECT ?c { ?a :is ?c . ?b :is ?c } GROUP BY ?c HAVING(COUNT(DISTINCT ?a) + COUNT(DISTINCT ?b) > 2000)",
            1,
        ),
    ],
)
def test_duplicates_that_nothing_counts_are_not_listed(graph, text, expected):
    """Each has millions of solutions."""
    assert count_rows(graph, plan_of(text), work_limit=3_000_000) == expected


def test_minus_on_a_computed_term_is_no_cross_product(graph):
    text = "SELECT * { ?a :name ?v BIND(UCASE(STR(?v)) AS ?k) MINUS { ?b :name ?w BIND(STR(?w) AS ?k) } }"
    names = [target.split('"')[1] for _, predicate, target in TRIPLES if predicate == "<urn:name>"]
    expected = len(names) - sum(map(set(names).__contains__, map(str.upper, names)))
    assert count_rows(graph, plan_of(text), work_limit=PEOPLE**2) == expected < PEOPLE


def test_exists_needs_only_one_of_very_many_matches(graph):
    text = "SELECT * { ?a :is :c7 FILTER EXISTS { ?b :is :c7 FILTER(STRLEN(CONCAT(STR(?a), STR(?b))) > 0) } }"
    members = sum(triple[1:] == ("<urn:is>", "<urn:c7>") for triple in TRIPLES)
    assert count_rows(graph, plan_of(text), work_limit=20 * members**2) == members


@pytest.mark.parametrize("seed", range(3))
def test_matches_that_samples_find_give_the_counts_of_listing_them(seed, monkeypatch):
    small = plain_graph(timed_graph(seed, 60)).opened
    drawers = [CornerDrawer(100 * seed + number) for number in range(100)]
    texts = [(drawer.select(3), drawer) for drawer in drawers]
    plans = [plan_of(text) for text, drawer in texts if not drawer.unordered and re.search("EXISTS|MINUS", text)]
    expected = [count_rows(small, plan) for plan in plans]
    for name, value in ("_LISTING_WORK", 0), ("_LISTING_WORK_A_ROW", 0), ("_FEWEST_SEARCHED", 1), ("_GROWTH", 2):
        monkeypatch.setattr(existence, name, value)
    assert [count_rows(small, plan) for plan in plans] == expected
    assert any(expected)


def test_every_sample_meets_the_hub_of_an_optional(graph, true_rows):
    text = "SELECT * { ?a :next ?b OPTIONAL { ?b :wrote ?w . ?b :wrote ?other } }"
    assert rounds_of(graph, text, 32, 0, 10) == pytest.approx([true_rows(text)] * 10, rel=0.2)


@pytest.mark.parametrize("test", ["isIRI(?a)", "?a != ?c", "STR(?a) < STR(?d)"])
def test_a_hard_pattern_with_a_filter_is_sampled_by_the_probe(graph, true_rows, test):
    edges = " ".join(f"?{one} :knows ?{other} ." for one, other in itertools.combinations("abcde", 2))
    text = f"SELECT * {{ {edges} FILTER({test}) }}"
    expected, sample = true_rows(text), sample_rows(graph, plan_of(text), Budget(4))
    assert count_rows(graph, plan_of(text)) == expected
    assert sample.lower_bound <= expected <= sample.upper_bound
    assert sample.estimate == pytest.approx(expected, rel=0.5)


def test_drawn_solutions_are_solutions_and_equally_likely(graph):
    links = {(graph.term_id(s), graph.term_id(o)) for s, p, o in TRIPLES if p == "<urn:knows>"}
    patterns = graph.encode(Query(["?a", "<urn:knows>", "?b", "?b", "<urn:knows>", "?a"]))
    uses, state = uses_of(patterns, np.arange(2)), np.zeros(1, np.int64)
    outcome, solutions = draw_from_run(graph.index, graph.statistics, patterns, uses, 0, 1000, 20_000, state)
    drawn = collections.Counter(map(tuple, solutions.tolist()))
    assert drawn.keys() == {pair for pair in links if pair[::-1] in links}
    assert outcome.estimate == len(drawn)
    assert max(drawn.values()) < 2 * min(drawn.values())


def test_a_closure_that_is_too_large_to_list_is_met_halfway(graph):
    assert rounds_of(graph, "SELECT * { :n0 :next+ ?b }", 16, 1000, 3) == pytest.approx([PEOPLE] * 3, rel=0.1)
    estimates = rounds_of(graph, "SELECT * { ?c :under* :c0 }", 16, 100, 3)
    assert estimates == pytest.approx([CLASSES] * 3, rel=0.1)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT DISTINCT ?a ?b { ?a :is ?c . ?b :is ?c }",
        "SELECT DISTINCT (CONCAT(STR(?a), STR(?w)) AS ?k) { ?a :knows ?b . ?c :wrote ?w }",
    ],
)
def test_a_count_past_its_memory_is_refused_and_the_estimate_is_not(graph, monkeypatch, text):
    monkeypatch.setattr(counting, "MEMORY_LIMIT", 4 << 20)
    with pytest.raises(QueryError, match="more memory than the limit of 4 MiB"):
        count_rows(graph, plan_of(text))
    assert sample_rows(graph, plan_of(text), Budget(4)).estimate > 10_000
