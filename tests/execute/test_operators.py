"""Whole queries: exact counts against pyoxigraph and the standard, and what a sample promises."""

import itertools
import statistics
from contextlib import nullcontext, suppress

import pytest

from gnce.bgp.probe.effort import Budget
from gnce.errors import QueryError
from gnce.execute import counting
from gnce.execute.counting import as_inequalities, count_rows
from gnce.execute.evaluation import Effort
from gnce.execute.sampling import sample_rows
from gnce.execute.translation import Translation
from gnce.logical_plan.lowering import lower
from gnce.sparql.parsing import parse_whole
from tests.helpers import oxigraph_store
from tests.plain_graph import plain_graph
from tests.random_queries import NODES, QueryDrawer, random_graph

PREFIXES = {"": "urn:"}
LARGER = random_graph(0, 900, [*NODES, *(f"<urn:m{number}>" for number in range(150))])


@pytest.fixture(scope="module")
def larger():
    return plain_graph(LARGER).opened


def plan_of(text):
    return lower(parse_whole(text, PREFIXES), rows=True)


def true_rows(store, text):
    return sum(1 for _ in store.query(f"PREFIX : <urn:> {text}"))


@pytest.mark.parametrize("seed", range(8))
def test_nested_queries_are_counted_as_pyoxigraph_does_and_sampled_within_bounds(seed):
    triples = random_graph(seed)
    graph, store = plain_graph(triples).opened, oxigraph_store(triples)
    for number in range(100 * seed, 100 * seed + 100):
        text = QueryDrawer(number).select(1 + number % 3)
        expected, sample = true_rows(store, text), sample_rows(graph, plan_of(text), Budget(1))
        least, most = (sample.window.kept_of(n) for n in (sample.lower_bound, sample.upper_bound))
        assert count_rows(graph, plan_of(text)) == expected, text
        assert least <= expected <= most, text
        assert not sample.is_exact or least == most, text


@pytest.mark.parametrize(
    ("where", "expected"),
    [
        (":a :p|:q ?o", 2),  # An alternative is a UNION, and keeps duplicates.
        (":a (:p|:q)+ ?o", 2),
        (":a !:r ?o", 2),
        (":nowhere :p* ?o", 1),  # An empty path starts at any constant,
        ("VALUES ?s { :nowhere } ?s :p* ?o", 0),  # but between variables only at a node.
        ("?s :p* ?o", 6),
        ("?s :p ?o { FILTER(BOUND(?s)) }", 0),
        ("?s :p ?o { SELECT ?x { ?x :q ?y FILTER(!BOUND(?s)) } }", 2),
        ("?s :p ?o MINUS { ?x :p ?y }", 2),
    ],
)
def test_the_standards_corners(where, expected):
    triples = {("<urn:a>", "<urn:p>", "<urn:b>"), ("<urn:a>", "<urn:q>", "<urn:b>"), ("<urn:b>", "<urn:p>", "<urn:c>")}
    assert count_rows(plain_graph(triples).opened, plan_of(f"SELECT * {{ {where} }}")) == expected


def test_a_count_beyond_a_float_is_exact(larger):
    crossed = " ".join(f"?s{number} ?p{number} ?o{number} ." for number in range(7))
    query = plan_of(f"SELECT * {{ {crossed} OPTIONAL {{ ?s0 :absent ?x }} }}")
    assert count_rows(larger, query) == len(LARGER) ** 7
    sample = sample_rows(larger, query, Budget(64))
    assert (sample.is_exact, sample.upper_bound >= len(LARGER) ** 7) == (False, True)


@pytest.mark.parametrize("more", ["", "OPTIONAL { ?a :p2 ?e } FILTER NOT EXISTS { ?a :p1 ?d }"])
def test_inclusion_and_exclusion_counts_injective_matches(larger, monkeypatch, more):
    monkeypatch.setattr(counting, "_WORK_BEFORE_EXCLUSION", 1)
    tests = " ".join(f"FILTER(?{a} != ?{b})" for a, b in itertools.combinations("abcd", 2))
    text = f"SELECT * {{ ?a :p0 ?b . ?c :p0 ?b . ?b :p1 ?a2 . ?d :p2 ?c {more} {tests} }}"
    assert len(as_inequalities(plan_of(text).root).pairs) == 6
    assert count_rows(larger, plan_of(text)) == true_rows(oxigraph_store(LARGER), text) > 0


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * { ?a :p0 ?b . ?b :p1 ?c FILTER(STR(?a) < STR(?c)) }",
        "SELECT * { ?a :p0 ?b OPTIONAL { ?b :p1 ?c . ?c :p2 ?d } }",
        "SELECT * { ?a :p0 ?b FILTER NOT EXISTS { ?b :p1 ?c . ?c :p2 ?d } }",
        "SELECT * { ?a :p0 ?b . ?b ?p ?c FILTER EXISTS { ?a :p1 :n1 } }",
        "SELECT * { ?a :p0 ?b MINUS { ?b :p1 ?c } }",
        "SELECT * { { ?a :p0 ?b } UNION { ?b :p1 ?a } ?b :p2 ?c }",
        "SELECT * { ?a :p2 ?b . ?b :p0+ ?c }",
        "SELECT DISTINCT ?a ?c { ?a :p0 ?b . ?b ?p ?c OPTIONAL { ?c :p1 ?d } }",
    ],
)
@pytest.mark.parametrize("allowance", [0, 20_000])
def test_small_samples_average_to_the_count(larger, text, allowance):
    def estimate(seed):
        with Translation(larger, plan_of(text)) as query:
            effort = Effort(16, allowance, 1e12, Budget(2), seed)
            return sum(table.weights.sum() for table in query.sample(effort)[1])

    expected = true_rows(oxigraph_store(LARGER), text)
    assert count_rows(larger, plan_of(text)) == expected
    estimates = [estimate(seed) for seed in range(400)]
    assert statistics.mean(estimates) == pytest.approx(expected, abs=3.5 * statistics.stdev(estimates) / 20 + 1e-6)


HARD = {
    "regex": f'?s ?p ?o FILTER REGEX(CONCAT("{"a" * 200}", STR(?s)), "^(a+)+(a*)*b$")',
    "path": "?a (!:x|!^:x)* ?b . ?b (!:x|!^:x)* ?c . ?c (!:x|!^:x)* ?d . ?d (!:x)+ ?a",
    "values": " ".join(f"VALUES ?v{n} {{ {' '.join(map(str, range(999)))} }}" for n in range(4))
    + " FILTER(?v0 + ?v1 + ?v2 + ?v3 = 5)",
    "optionals": "?v0 ?p ?v1 " + "".join(f"OPTIONAL {{ ?v{n} ?p{n} ?v{n + 1} " for n in range(1, 30)) + "}" * 29,
    "negations": "?v0 ?p ?v1 "
    + "".join(f"FILTER NOT EXISTS {{ ?v{n} ?p{n} ?v{n + 1} " for n in range(1, 30))
    + "}" * 29,
    "groups": "".join(f"{{ SELECT DISTINCT ?v{n} ?w {{ ?v{n} ?p ?v{n + 1} . " for n in range(20))
    + "?v20 ?q ?w "
    + "}}" * 20,
}


@pytest.mark.parametrize("name", HARD)
def test_a_hard_query_gets_an_answer(larger, name):
    sample = sample_rows(larger, plan_of(f"SELECT * {{ {HARD[name]} }}"), Budget(64))
    assert sample.lower_bound <= sample.estimate <= sample.upper_bound


def test_a_count_stops_at_its_work_limit(larger):
    assert count_rows(larger, plan_of(f"SELECT * {{ {HARD['values']} }}"), work_limit=100_000) is None


@pytest.mark.parametrize(
    ("opening", "must_be_answered"),
    [
        *((own, True) for own in ("{", "OPTIONAL { ?s ?p ?o", "FILTER EXISTS {", "{ SELECT * {", "MINUS { ?s ?p ?o")),
        *((f"{own} FILTER(RAND() < 2)", False) for own in ("{", "OPTIONAL { ?s ?p ?o", "FILTER EXISTS {")),
    ],
)
def test_any_depth_is_answered_or_refused(larger, opening, must_be_answered):
    def nested(depth):
        return plan_of(f"SELECT * {{ ?s ?p ?o {f'{opening} ' * depth}{'}' * depth * opening.count('{')} }}")

    with pytest.raises(QueryError, match="nest"):
        nested(1000)
    deepest = 1
    while True:
        try:
            query, deepest = nested(deepest), deepest + 1
        except QueryError:
            break
    with nullcontext() if must_be_answered else suppress(QueryError):
        assert sample_rows(larger, query, Budget(64)).upper_bound >= 0


def test_repeated_variables_count_towards_the_limit(larger):
    with pytest.raises(QueryError, match="more variables than the limit"):
        count_rows(larger, plan_of(f"SELECT * {{ {'?a :p0 ?a . ' * 2500} }}"))


_NESTED_DISTINCT = (
    "".join(f"{{ SELECT DISTINCT ?a ?v{level} {{ " for level in range(14))
    + "?a :p ?b"
    + "".join(f" OPTIONAL {{ ?a :q ?v{level} }} }} }}" for level in reversed(range(14)))
)


def _triples(text):
    return {tuple(f"<urn:{name}>" for name in triple.split()) for triple in text.split(";")}


@pytest.mark.parametrize(
    ("triples", "text", "expected"),
    [
        (  # The innermost OPTIONAL does not see the outer ?a.
            "a p x; b p x; c s a; c t z",
            "SELECT * { ?a :p ?x OPTIONAL { ?a :p ?v OPTIONAL { ?c :t ?z OPTIONAL { ?c :s ?a } } FILTER(BOUND(?z)) }"
            " FILTER(!BOUND(?v)) }",
            1,
        ),
        (
            ";".join(["a1 r v", *(f"a{number} p b{number}" for number in range(3000))]),
            "SELECT * { ?a :p ?b OPTIONAL { ?a :r ?v } } VALUES (?a ?v) { (:a1 :v) }",
            1,
        ),
        (
            ";".join(["x r y", *(f"a{one} p a{other}" for one in range(70) for other in range(70))]),
            "SELECT * { ?s ?a ?o FILTER EXISTS { ?a :r* ?z } }",
            4901,
        ),
        ("a p b", r"SELECT * { ?a :p ?b FILTER(?a != ?b) FILTER(REGEX(STR(?a), '^\\p{L}{1,100}$')) }", 0),
        (
            "a p x; b p x; c p x; a q y; c q y",
            "SELECT DISTINCT ?a ?v { { SELECT ?a { ?a :p ?x } ORDER BY RAND() LIMIT 1 } OPTIONAL { ?a :q ?v } }",
            1,
        ),
        ("a p b", f"SELECT * {{ {_NESTED_DISTINCT} }}", 1),
    ],
    ids=["nested optional", "optional before values", "empty path", "costly pattern", "random row", "nested distinct"],
)
def test_no_shortcut_is_taken_where_it_does_not_hold(triples, text, expected):
    assert count_rows(plain_graph(_triples(triples)).opened, plan_of(text)) == expected


def test_a_closure_that_nearly_fills_the_memory_is_searched_to_its_end(monkeypatch):
    monkeypatch.setattr(counting, "MEMORY_LIMIT", 48 * 100_000)
    chain, leaves = (f"c{n} r c{n + 1}" for n in range(40_000)), (f"c{20_000 + n} p b{n}" for n in range(14_000))
    graph = plain_graph(_triples(";".join([*chain, *leaves]))).opened
    assert count_rows(graph, plan_of("SELECT * { :c0 :r+ ?a . ?a :p ?b FILTER(!sameTerm(?a, ?b)) }")) == 14_000
