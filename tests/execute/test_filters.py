"""The fast paths and the value index, checked against scalar evaluation."""

import collections
import contextlib
import itertools
import os
from random import Random

import numpy as np
import pytest

from gnce.errors import QueryError
from gnce.execute.filters.aggregates import aggregate
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.join_keys import equality_keys
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.predicates import TRUE, Scalar, Scope
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.sums import average, total
from gnce.execute.filters.terms import Terms
from gnce.execute.filters.value_index import ValueIndex
from gnce.index.orders import OBJECT, SUBJECT
from gnce.metering import Meter, OutOfMemoryError, OutOfWorkError
from gnce.rdf.terms import literal
from gnce.rdf.values.comparing import is_equal, sort_key
from gnce.rdf.values.value import ExpressionError, term_of, value_of, xsd
from gnce.sparql.algebra import Aggregate
from tests.plain_graph import plain_graph
from tests.random_expressions import (
    COMPARISONS,
    DATES,
    DAYS_OF_YEARS,
    DURATIONS,
    INTEGERS,
    LANGUAGE_STRINGS,
    NODES,
    NUMBERS,
    STRINGS,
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
NEW_TERMS = ["<urn:new>", '"new"', *typed("integer", 7), '"New"@en', *typed("decimal", "0.333333333333333333", 0.6)]
TERMS += map(literal, ("ΑΣ σÉ", "Straße", "日本語a", "ǅ\u1e9e", "urn:a", 'a\\n"\nb', "\U0001f600b"))
TERMS += typed("decimal", "-0.5", "-12.50", "99999999999.999999") + typed("integer", 10**17, -(10**9))


@pytest.fixture(scope="module")
def graph():
    return plain_graph([(NODES[place % 3], "<urn:p>", term) for place, term in enumerate(TERMS * 2)])


def test_a_term_has_one_id_whether_or_not_the_graph_has_it(graph):
    terms = Terms(graph.dictionary)
    count = len(graph.terms)
    assert terms.ids_of(['"new"', graph.terms[3], '"new"', "<urn:new>"]) == [count, 3, count, count + 1]
    assert [terms.text(terms.id_of(term_of(terms.value(term)))) for term in range(count)] == graph.terms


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


def random_value(random, depth=3):
    """An expression on ?x and ?y, mostly of the functions that kernels compute."""
    pick = random.choice

    def text(depth):
        if not depth or random.random() < 0.2:
            return pick(["?x", "?x", call("STR", "?x"), "?y", pick(STRINGS + LANGUAGE_STRINGS)])
        inner = text(depth - 1)
        return pick(
            [
                call(pick(["STR", "LCASE", "UCASE", "LANG", xsd("string"), "ENCODE_FOR_URI"]), inner),
                call(pick(["STRBEFORE", "STRAFTER", "CONCAT"]), inner, text(depth - 1)),
                call("SUBSTR", inner, *random.choices(INTEGERS, k=pick([1, 2]))),
                call("STR", pick([number(depth - 1), call("DATATYPE", "?x")])),
            ]
        )

    def number(depth):
        if not depth or random.random() < 0.2:
            return pick(["?x", "?x", "?y", pick(NUMBERS), call(pick(["YEAR", "MONTH", "DAY"]), "?x")])
        inner, casts = number(depth - 1), list(map(xsd, ("integer", "decimal", "float", "double")))
        return pick(
            [
                call(pick("+-*/"), inner, number(depth - 1)),
                call(pick(["ABS", "-", "FLOOR", "CEIL", "ROUND", *casts]), inner),
                call(pick(["STRLEN", *casts]), text(depth - 1)),
            ]
        )

    first, second = pick([text, number])(depth), pick([text, number])(depth - 1)
    return pick(
        [
            *[first] * 4,
            call(pick(["IRI", "DATATYPE", "MD5"]), first),
            call("IRI", call("CONCAT", '"urn:"', text(1))),
            call(pick(COMPARISONS), number(2), number(2)),
            call(pick([*COMPARISONS, "CONTAINS", "COALESCE"]), first, second),
            call("IF", call("<", number(1), number(1)), first, second),
        ]
    )


@pytest.mark.parametrize("kind", ["values", "interrupted values"])
def test_computed_terms_agree_with_scalar_evaluation(graph, kind):
    random = Random(kind)
    for _ in range(ROUNDS * (5 if kind == "values" else 1)):
        terms, expression = Terms(graph.dictionary), random_value(random)
        ids = [-1, *terms.ids_of(TERMS + NEW_TERMS)]
        rows = [(random.choice(ids), term) for term in ids] + [(term, term) for term in ids]
        table = np.array(rows * random.choice([1, 2]), np.int32)
        computation, found = Computation(expression, COLUMNS, terms), None
        if kind != "values":
            terms.meter.work_limit, terms.meter.memory_limit = terms.meter.work + 1, terms.meter.held + 1
        while found is None:
            try:
                found = computation.ids(table)
            except OutOfWorkError:
                terms.meter.work_limit *= 2
            except OutOfMemoryError:
                terms.meter.memory_limit *= 2
        terms.meter.work_limit = terms.meter.memory_limit = np.inf
        wrong = table[found != Scalar(expression, Scope(COLUMNS, terms)).ids(table)].tolist()
        assert not wrong, (write(expression), [term >= 0 and terms.text(term)[:80] for term in wrong[0][::-1]])


def test_a_table_of_many_pieces_gives_what_its_rows_do(graph):
    terms, random = Terms(graph.dictionary), np.random.default_rng(0)
    rows = random.integers(-1, len(graph.terms), (2_000, 2), np.int32)
    places = random.integers(0, len(rows), 80_000)
    joined = call("CONCAT", call("STR", "?x"), call("LCASE", call("STR", "?y")))
    for test in call("<", "?x", "?y"), call("CONTAINS", joined, '"1a"'), call(">", call("ABS", "?x"), INTEGERS[1]):
        expected = Scalar(test, Scope(COLUMNS, terms)).truths(rows) == TRUE
        assert (Condition(test, COLUMNS, terms).holds(rows[places]) == expected[places]).all()


@pytest.mark.parametrize(
    ("rows", "most", "width"), [(0, 1, 1), (1, 1, 0), (8, 99, 1), (50_000, 10**9, 1), (50_000, 300, 2)]
)
def test_equal_rows_share_a_group(rows, most, width):
    table, numbers = np.random.default_rng(0).integers(-1, most, (rows, 2), np.int32), {}
    expected = [numbers.setdefault(tuple(row[:width]), len(numbers)) for row in table.tolist()]
    groups, firsts = group_rows(table, np.arange(width))
    assert groups.tolist() == expected
    assert firsts.tolist() == np.unique(expected, return_index=True)[1].tolist()


def test_no_rows_give_no_results(graph):
    random, table = Random(1), np.empty((0, 2), np.int32)
    for _ in range(ROUNDS):
        assert Condition(random_test(random, TERMS), COLUMNS, Terms(graph.dictionary)).holds(table).shape == (0,)
        assert Computation(random_value(random), COLUMNS, Terms(graph.dictionary)).ids(table).shape == (0,)


def test_scalar_evaluation_runs_once_for_equal_rows_unless_it_is_volatile(graph):
    terms, table = Terms(graph.dictionary), np.zeros((1000, 2), np.int32)
    steady = Computation(call("MD5", call("STR", "?x")), COLUMNS, terms)
    assert len(set(steady.ids(table))) == 1
    assert terms.meter.work < 100 * len(table)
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
        random.choice(["?x"] * 8 + [call("YEAR", "?x"), call("STRLEN", "?x"), call(xsd("float"), call("STR", "?x"))]),
        random.choice([*NUMBERS, *DATES, random.choice(TERMS), call("-", random.choice(DATES), DURATIONS[2])]),
    ]
    if random.random() < 0.1:
        return call("IN", *operands, random.choice(NUMBERS))
    return call(random.choice(COMPARISONS), *random.sample(operands, 2))


def random_needle(random):
    text = random.choice(["?x", call("STR", "?x"), call(random.choice(["LCASE", "UCASE"]), call("STR", "?x"))])
    whole = value_of(random.choice(TERMS)).lexical[:80]
    whole = random.choice([whole, whole, whole.lower(), whole.upper()])
    part = literal(whole[random.choice([0, 0, 1]) : random.choice([None, 2, 4])])
    return call(random.choice(["CONTAINS", "STRSTARTS", "STRENDS", "=", "IN"]), text, part)


def test_a_listing_has_just_the_terms_that_pass(graph, monkeypatch):
    monkeypatch.setattr("gnce.execute.filters.conditions.MANY_TERMS", 1)
    random, predicate = Random(2), graph.terms.index("<urn:p>")
    index, terms = ValueIndex(graph.dictionary, graph.index, graph.statistics), Terms(graph.dictionary)
    objects, triples = index.distinct(predicate, OBJECT)
    makers = [random_range, random_needle, lambda random: random_test(random, TERMS)]
    for _ in range(10 * ROUNDS):
        parts = [random.choice(makers)(random) for _ in range(2)]
        test = random.choice([parts[0], parts[0], call(random.choice(["&&", "||"]), *parts)])
        if "?x" in write(test):
            holds = Scalar(test, Scope({"?x": 0}, terms)).truths(objects.reshape(-1, 1).copy()) == TRUE
            found = Condition(test, {"?x": 3}, terms).passing(index, predicate, OBJECT)
            assert sorted(zip(*found, strict=True)) == [*zip(objects[holds], triples[holds], strict=True)], write(test)


@pytest.mark.parametrize("max_bytes", [0, 100_000, 1 << 20])
def test_the_index_gives_the_same_whatever_it_keeps(max_bytes):
    graph = plain_graph([(NODES[n % 3], "<urn:p>", *typed("integer", n // 2)) for n in range(4_200)])
    index = ValueIndex(graph.dictionary, graph.index, graph.statistics, max_bytes)
    predicate, charges = graph.terms.index("<urn:p>"), set()
    between = call("&&", call(">=", "?x", *typed("integer", 9)), call("<", "?x", *typed("decimal", 11.5)))
    for position in SUBJECT, OBJECT, SUBJECT:
        expected = sorted(collections.Counter(edge[position] for edge in graph.edges).items())
        assert list(zip(*index.distinct(predicate, position), strict=True)) == expected
        assert index.distinct_count(predicate, position) == len(expected)
        terms = Terms(graph.dictionary)
        for test, wanted in (between, (9, 10, 11)), (call("STRENDS", call("STR", "?x"), '"199"'), (199, 1199)):
            found, _ = Condition(test, {"?x": 0}, terms).passing(index, predicate, OBJECT)
            assert {graph.terms[term] for term in found} == set(typed("integer", *wanted))
        charges.add(terms.meter.work)
        assert index._entries.currsize <= max_bytes
    assert len(charges) == 1
    assert len(index.distinct(len(graph.terms), SUBJECT)[0]) == index.distinct_count(0, OBJECT) == 0


def test_rows_are_in_the_order_of_their_sort_keys(graph):
    random, terms = Random(3), Terms(graph.dictionary)
    ids = [-1, *terms.ids_of(TERMS + NEW_TERMS)]
    for _ in range(ROUNDS // 4):
        rows = [random.choices(ids, k=2) for _ in range(random.choice([0, 5, 100, 400]))]
        expected, directions = list(range(len(rows))), [random.random() < 0.5 for _ in range(2)]
        for column in 1, 0:
            keys = [sort_key(terms.value(row[column]) if row[column] >= 0 else None) for row in rows]
            expected.sort(key=keys.__getitem__, reverse=directions[column])
        columns, first = np.array(rows, np.int32).reshape(-1, 2).T, random.choice([None, 0, 3, 200])
        assert order_rows(list(zip(columns, directions, strict=True)), terms, first).tolist() == expected[:first]


@pytest.mark.parametrize(("name", "function"), [("SUM", total), ("AVG", average)])
def test_sums_in_the_kernel_are_those_in_python(graph, name, function):
    random, terms = Random(4), Terms(graph.dictionary)
    exact = [term for term in TERMS if term.endswith(("#integer>", "#decimal>", "#byte>"))]
    floats = typed("double", 0.1, "-1.25e3") + typed("float", 0.1, 2.5)
    groups = [{term: random.choice([1, 3, 10**7]) for term in random.sample(exact, n % 4)} for n in range(5 * ROUNDS)]
    groups += [{term: 3, INTEGERS[1]: 1} for term in [*floats, *TERMS]]
    rows = [(terms.id_of(term), weight, at) for at, group in enumerate(groups) for term, weight in group.items()]
    ids, weights, owners = np.array(rows).T
    found = aggregate(Aggregate(name, "?x"), ids.astype(np.int32), weights * 1.0, owners, len(groups), terms)
    for term, group in zip(found.tolist(), groups, strict=True):
        expected = None
        with contextlib.suppress(ExpressionError):
            expected = term_of(function([(value_of(member), weight) for member, weight in group.items()]))
        assert (terms.text(term) if term >= 0 else None) == expected, group


def test_a_concatenation_is_refused_before_it_is_built(graph):
    terms = Terms(graph.dictionary, (), Meter(memory_limit=1 << 24))
    ids = np.full(10_000, terms.id_of(literal("a" * 1_000)), np.int32)
    with pytest.raises(OutOfMemoryError):
        aggregate(Aggregate("GROUP_CONCAT", "?x"), ids, np.full(len(ids), 1e3), np.arange(len(ids)), len(ids), terms)
    assert terms.meter.work < 1e8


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
