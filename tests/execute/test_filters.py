"""The fast paths and the value index, checked against scalar evaluation."""

import collections
import contextlib
import itertools
import os
from random import Random

import numpy as np
import pytest

from gnce.errors import QueryError
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.join_keys import equality_keys
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.predicates import TRUE, Scalar, Scope
from gnce.execute.filters.terms import Terms
from gnce.execute.filters.value_index import ValueIndex
from gnce.index.orders import OBJECT, SUBJECT
from gnce.metering import Meter, OutOfWorkError
from gnce.rdf.values.comparing import is_equal
from gnce.rdf.values.value import ExpressionError
from tests.plain_graph import plain_graph
from tests.random_expressions import (
    COMPARISONS,
    DATES,
    DAYS_OF_YEARS,
    DURATIONS,
    NODES,
    NUMBERS,
    TIMES,
    UNUSUAL,
    USUAL,
    call,
    random_test,
    typed,
    write,
)

ROUNDS = int(os.environ.get("GNCE_FUZZ_ROUNDS", 200))
TERMS = USUAL + UNUSUAL + TIMES + DAYS_OF_YEARS + DURATIONS
COLUMNS = {"?x": 1, "?y": 0}
NEW_TERMS = ["<urn:new>", '"new"', *typed("integer", 7)]


@pytest.fixture(scope="module")
def graph():
    return plain_graph([(NODES[place % 3], "<urn:p>", term) for place, term in enumerate(TERMS * 2)])


def test_a_term_has_one_id_whether_or_not_the_graph_has_it(graph):
    terms = Terms(graph.dictionary)
    count = len(graph.terms)
    assert terms.ids_of(['"new"', graph.terms[3], '"new"', "<urn:new>"]) == [count, 3, count, count + 1]
    assert [terms.text(terms.id_of_value(terms.value(term))) for term in range(count)] == graph.terms


def test_the_fast_paths_agree_with_scalar_evaluation(graph):
    random = Random(0)
    for _ in range(10 * ROUNDS):
        terms, test = Terms(graph.dictionary), random_test(random, TERMS)
        ids = [-1, *terms.ids_of(TERMS + NEW_TERMS)]
        rows = [(random.choice(ids), term) for term in ids] + [(term, term) for term in random.sample(ids, 20)]
        table = np.array(rows * random.choice([1, 2]), np.int32)
        expression = random.choice([test] * 8 + [call("IF", test, *NEW_TERMS[:2]), call("STRLEN", "?x")])
        expected = Scalar(expression, Scope(COLUMNS, terms)).ids(table)
        wrong = table[Computation(expression, COLUMNS, terms).ids(table) != expected].tolist()
        assert not wrong, (write(expression)[:500], [term >= 0 and terms.text(term)[:80] for term in wrong[0][::-1]])


def test_no_rows_give_no_results(graph):
    random, table = Random(1), np.empty((0, 2), np.int32)
    for _ in range(ROUNDS):
        assert Condition(random_test(random, TERMS), COLUMNS, Terms(graph.dictionary)).holds(table).shape == (0,)


def test_scalar_evaluation_runs_once_for_equal_rows_unless_it_is_volatile(graph):
    terms, table = Terms(graph.dictionary), np.zeros((1000, 2), np.int32)
    steady = Computation(call("MD5", call("STR", "?x")), COLUMNS, terms)
    assert len(set(steady.ids(table))) == 1
    assert terms.meter.work < 24 * len(table)
    for expression in call("RAND"), call("UUID"), call("STRUUID"), call("BNODE"), call("BNODE", '"a"'):
        volatile = Computation(expression, COLUMNS, terms)
        assert volatile.is_volatile
        assert len(set(volatile.ids(table))) == len(table)
    coin = call("<", call("RAND"), *typed("decimal", 0.5))
    first, second = (Condition(coin, COLUMNS, Terms(graph.dictionary)).holds(table) for _ in range(2))
    assert 400 < first.sum() < 600
    assert (first == second).all()


@pytest.mark.parametrize("unknown", [call("<urn:f>", "?x"), call("<urn:f>")])
def test_an_unknown_function_is_refused_wherever_it_stands(graph, unknown):
    for expression in unknown, call("<", "?x", unknown), call("||", "?x", call("IN", "?x", unknown)):
        with pytest.raises(QueryError, match="<urn:f>"):
            Condition(expression, COLUMNS, Terms(graph.dictionary))


def test_equal_values_have_equal_keys(graph):
    terms = Terms(graph.dictionary)
    ids = np.array(terms.ids_of(TERMS + NEW_TERMS + typed("decimal", "7.0", "16777217.0")), np.int32)
    keys, is_exact = equality_keys(ids, terms)
    assert not is_exact
    assert len(set(keys)) > len(ids) / 2
    for (first, key), (second, other) in itertools.combinations(zip(ids.tolist(), keys, strict=True), 2):
        with contextlib.suppress(ExpressionError):
            assert key == other or not is_equal(terms.value(first), terms.value(second))
    nodes = np.array([-1, *terms.ids_of(NODES + NEW_TERMS[:2])], np.int32)
    keys, is_exact = equality_keys(nodes, terms)
    assert is_exact
    assert keys.tolist() == nodes.tolist()


def random_range(random, depth=2):
    if depth and random.random() < 0.5:
        return call(random.choice(["&&", "||"]), random_range(random, depth - 1), random_range(random, depth - 1))
    operands = [
        random.choice(["?x", "?x", call("YEAR", "?x")]),
        random.choice([*NUMBERS, *DATES, random.choice(TERMS), call("-", random.choice(DATES), DURATIONS[2])]),
    ]
    if random.random() < 0.1:
        return call("IN", *operands, random.choice(NUMBERS))
    return call(random.choice(COMPARISONS), *random.sample(operands, 2))


def test_a_range_has_every_object_that_passes(graph):
    random, index, predicate = Random(2), ValueIndex(graph.dictionary, graph.index), graph.terms.index("<urn:p>")
    objects, terms = index.distinct(predicate, OBJECT)[0], Terms(graph.dictionary)
    for _ in range(5 * ROUNDS):
        if (found := index.in_range(predicate, expression := random_range(random), "?x")) is not None:
            truths = Scalar(expression, Scope({"?x": 0}, terms)).truths(objects.reshape(-1, 1).copy())
            assert set(objects[truths == TRUE]) <= set(found), write(expression)
            assert len(set(found)) == len(found)


@pytest.mark.parametrize("max_bytes", [0, 2_000, 1 << 20])
def test_the_index_gives_the_same_whatever_it_keeps(max_bytes):
    graph = plain_graph([(NODES[n % 3], "<urn:p>", *typed("integer", n // 2)) for n in range(100)])
    index, predicate = ValueIndex(graph.dictionary, graph.index, max_bytes), graph.terms.index("<urn:p>")
    between = call("&&", call(">=", "?x", *typed("integer", 9)), call("<", "?x", *typed("decimal", 11.5)))
    for position in SUBJECT, OBJECT, SUBJECT:
        expected = sorted(collections.Counter(edge[position] for edge in graph.edges).items())
        assert list(zip(*index.distinct(predicate, position), strict=True)) == expected
        assert [graph.terms[term] for term in index.in_range(predicate, between, "?x")] == typed("integer", 9, 10, 11)
        assert index._entries.currsize <= max_bytes
    assert len(index.distinct(len(graph.terms), SUBJECT)[0]) == len(index.in_range(0, between, "?x")) == 0


def test_a_pattern_that_defeats_re2s_automaton_is_stopped():
    graph = plain_graph([(NODES[0], NODES[1], f'"{f"{n:b}" * 200}"') for n in range(1024, 1224)])
    condition = Condition(call("REGEX", "?x", '"1.{900}x"'), {"?x": 0}, Terms(graph.dictionary, (), Meter(5e6)))
    with pytest.raises(OutOfWorkError):
        condition.holds(np.arange(200, dtype=np.int32).reshape(-1, 1))


def test_many_numbers_are_ordered_by_their_intervals():
    numbers = [*typed("integer", *range(-20, 20)), *typed("decimal", 19.0, 19.5)]
    terms = Terms(plain_graph([(NODES[0], NODES[1], number) for number in numbers]).dictionary)
    ids = np.array([*terms.ids_of(numbers), -1], np.int32)
    assert order_rows([(ids, True)], terms).tolist() == [41, 39, 40, *range(38, -1, -1), 42]
