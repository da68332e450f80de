"""Joins on an order, a band or one of several equalities: the lookups lose no row, and a sample stays unbiased."""

import random
import statistics

import pytest

from gnce.bgp.probe.effort import Budget
from gnce.execute.counting import count_rows, count_translated
from gnce.execute.evaluation import Effort
from gnce.execute.operators import ranges
from gnce.execute.translation import Translation
from gnce.metering import Meter
from tests.helpers import oxigraph_store
from tests.logical_plan.shapes import plan_of
from tests.plain_graph import plain_graph

XSD = "http://www.w3.org/2001/XMLSchema#"
PAIRS = "?x :left ?v . ?x :other ?u . ?y :right ?w"
CONDITIONS = [
    "?w > ?v && ?w <= ?v + 3",
    "?v - 2 <= ?w && ?v >= ?w",
    "?w >= ?v && ?w <= ?v",
    "ABS(?v - ?w) < 1.5",
    f'ABS(?w - ?v) <= "0"^^<{XSD}float>',
    f'?w + "0"^^<{XSD}float> <= ?v && ?w + "0"^^<{XSD}float> >= ?v',
    "2 >= ABS(-?w + ?v - ?u)",
    "ABS(?w) <= ?v && ABS(?w) >= ?v",
    "ABS(?w - ?v) > 30",
    "?w > ?v && ?w < ?u",
    "?u - ?w >= ?v && ?v + ?w >= ?u",
    "?w * 2 >= ?v && ?w * 2 < ?v / 2 + 4",
    "YEAR(?w) <= YEAR(?v) && DAY(?w) > DAY(?v)",
    f'?w >= ?v && ?w < ?v + "P2D"^^<{XSD}dayTimeDuration>',
    f'?w - ?v <= "P1D"^^<{XSD}dayTimeDuration> && ?v <= ?w',
    "STR(?w) < STR(?v) && ?w <= COALESCE(?v + 1, ?u)",
    "?w = ?v || ?w = ?u",
    "?w IN (?v, ?u, ?v + 1)",
    "(sameTerm(?v, ?w) || ?u + 1 = ?w) && ?w != ?u + ?v",
]
FORMS = [
    PAIRS + " FILTER(%s)",
    "?x :left ?v . ?x :other ?u OPTIONAL { ?y :right ?w FILTER(%s) }",
    "?x :left ?v . ?x :other ?u FILTER NOT EXISTS { ?y :right ?w FILTER(%s) }",
]


def typed(lexical, datatype):
    return f'"{lexical}"^^<{XSD}{datatype}>'


def mixed_term(draw):
    """Near ties of all kinds: a float rounds 2**24 + 1, and a double rounds 2**53 + 1."""
    small, zone = draw.randint(-20, 20), draw.choice(["", "Z", "+09:00", "-05:00"])
    day = f"2020-01-{draw.randint(1, 9):02}"
    number = draw.choice([small, small, 2**24 + small // 5, 2**53 + small // 5])
    ordered = [
        typed(number, draw.choice(["integer", "decimal", "float", "double"])),
        typed(small / 10, draw.choice(["decimal", "float", "double"])),
        typed(f"{day}T{draw.randint(10, 12)}:00:00{draw.choice(['', '.25', '.5'])}{zone}", "dateTime"),
        typed(day + zone, "date"),
    ]
    others = [typed(draw.choice(["NaN", "INF", "-INF", "1e35", "1e-35"]), "double"), typed("one", "integer")]
    others += [f'"{small}"', f'"{small}"@en', f"<urn:n{small}>", typed(2000 + small, "gYear"), typed("true", "boolean")]
    others += [typed(f"P{abs(small)}D", "dayTimeDuration")]
    return draw.choice(ordered if draw.random() < 0.85 else others)


def graph_of(term, seed, sizes):
    draw = random.Random(seed)
    return {(f"<urn:s{n}>", f"<urn:{name}>", term(draw)) for name, size in sizes.items() for n in range(size)}


def whole_number(draw):
    """A third of them are one common value."""
    return typed(500 if draw.random() < 1 / 3 else draw.randrange(20_000), "integer")


@pytest.fixture(scope="module")
def mixed():
    return plain_graph(graph_of(mixed_term, 0, {"left": 60, "other": 60, "right": 250})).opened


@pytest.fixture(scope="module")
def numbers():
    triples = graph_of(whole_number, 1, {"left": 300, "other": 300, "right": 3000})
    return plain_graph(triples).opened, oxigraph_store(triples)


@pytest.fixture
def eager(monkeypatch):
    """A range is taken wherever there is one."""
    guess = ranges.Range.fan_out

    def fan_out(self, evaluation, table, rival):
        return guess(self, evaluation, table, 1e9) * 1e-9

    monkeypatch.setattr(ranges.Range, "fan_out", fan_out)


@pytest.mark.parametrize("condition", CONDITIONS)
def test_the_lookups_keep_all_that_the_filter_keeps_of_the_cross_product(mixed, eager, condition):
    for form in FORMS:
        plan = plan_of(form % condition)
        assert count_rows(mixed, plan) == count_translated(Translation(mixed, plan, [])), form


@pytest.mark.parametrize("condition", ["?w > ?v && ?w <= ?v + 10", "ABS(?v - ?w) < 4", "?w IN (?v, ?u)"])
def test_a_count_agrees_with_pyoxigraph_and_spares_the_cross_product(numbers, condition):
    (graph, store), where, meters = numbers, FORMS[0] % condition, (Meter(), Meter())
    [[expected]] = store.query(f"PREFIX : <urn:> SELECT (COUNT(*) AS ?n) {{ {where} }}")
    assert count_translated(Translation(graph, plan_of(where), meter=meters[0])) == int(expected.value)
    assert count_translated(Translation(graph, plan_of(where), [], meters[1])) == int(expected.value)
    assert meters[0].work < meters[1].work / 4


@pytest.mark.parametrize("allowance", [30_000, 1_000_000])
def test_a_sample_of_ranges_is_unbiased_with_all_terms_or_some(numbers, eager, allowance):
    graph, plan = numbers[0], plan_of(FORMS[0] % "?w >= ?v - 300 && ?w < ?v + 300")
    estimates = []
    for seed in range(150):
        with Translation(graph, plan) as translation:
            _, tables = translation.sample(Effort(32, allowance, 1e12, Budget(1), seed))
        estimates.append(sum(table.weights.sum() for table in tables))
    error = statistics.stdev(estimates) / len(estimates) ** 0.5
    assert 0 < error < count_rows(graph, plan) / 20
    assert statistics.mean(estimates) == pytest.approx(count_rows(graph, plan), abs=4 * error)


def test_a_range_allows_for_a_float_that_rounds_the_whole_numbers_around_it(eager):
    triples = graph_of(
        lambda draw: typed(2**27 + draw.randrange(64), "integer"), 2, {"left": 9, "other": 9, "right": 60}
    )
    graph, plan = plain_graph(triples).opened, plan_of(FORMS[0] % f'?w + "0"^^<{XSD}float> <= ?v')
    assert count_rows(graph, plan) == count_translated(Translation(graph, plan, []))
