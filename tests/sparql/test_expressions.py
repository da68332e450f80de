"""Scalar code and the aggregates against pyoxigraph, and against the standard where the two differ."""

import os
from random import Random

import numpy as np
import pytest

from gnce.errors import QueryError
from gnce.execute.filters.aggregates import aggregate
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.terms import Terms
from gnce.rdf.terms import literal
from gnce.rdf.values.value import DECIMAL, FLOAT, value_of, xsd
from gnce.sparql.algebra import Aggregate
from gnce.sparql.expressions.functions import BINARY, UNARY
from tests.plain_graph import plain_graph
from tests.random_expressions import (
    BOOLEANS,
    DATES,
    FLAGS,
    INTEGERS,
    LANGUAGE_STRINGS,
    NODES,
    NUMBERS,
    PATTERNS,
    STRINGS,
    USUAL,
    call,
    evaluate,
    oxigraph_terms,
    typed,
    write,
)

ROUNDS = int(os.environ.get("GNCE_FUZZ_ROUNDS", 200))
TRUE, FALSE = BOOLEANS
ONE, TWO = typed("integer", 1, 2)
CASTS = [xsd(name) for name in ("string", "boolean", "integer", "decimal", "float", "double", "dateTime", "date")]
TEXTS = STRINGS + LANGUAGE_STRINGS


def is_close(ours, theirs):
    """pyoxigraph's decimals have 18 places, and it may end a cast or a float in other digits."""
    if ours == theirs or None in (ours, theirs):
        return ours == theirs
    first, second = value_of(ours), value_of(theirs)
    return first.kind == second.kind in (DECIMAL, FLOAT) and float(first.data) == pytest.approx(float(second.data))


def is_beyond_pyoxigraph(expression, found):
    """It does not order booleans, divide 0 by a fraction, or hold integers of over 64 bits."""
    if expression.name in ("*", "/"):
        return value_of(found).data == 0 or abs(value_of(found).data) >= 2**63
    return expression.name in ("<", "<=", ">", ">=") and set(expression.arguments) == set(BOOLEANS)


def random_call(random):
    pick, pool = random.choice, random.choice([USUAL, TEXTS, NUMBERS, DATES])

    def test():
        return pick([TRUE, FALSE, "?unbound", pick(NUMBERS), pick(STRINGS), call("<", pick(NUMBERS), pick(pool))])

    shapes = [
        lambda: call(pick([*CASTS, *(name for name in UNARY if name != "!")]), pick(pool)),
        lambda: call(pick([name for name in BINARY if name != "IRI"]), pick(pool), pick(pool)),
        lambda: call(pick("+-*/"), call(pick("+-*"), pick(NUMBERS), pick(INTEGERS)), pick(NUMBERS)),
        lambda: call(pick(["&&", "||"]), test(), call("!", test())),
        lambda: call("IF", test(), pick(pool), call("COALESCE", "?unbound", test())),
        lambda: call(pick(["IN", "NOT IN", "CONCAT"]), *random.sample(pool, 3)),
        lambda: call("SUBSTR", pick(TEXTS), *random.sample(INTEGERS, pick([1, 2]))),
        lambda: call("REGEX", pick(TEXTS), pick(PATTERNS), pick(FLAGS)),
        lambda: call("REPLACE", pick(TEXTS), pick(PATTERNS), literal(pick(["", "-", "[$0]", "$1-"]))),
    ]
    return random.choices(shapes, [5, 5, 1, 1, 1, 1, 1, 1, 1])[0]()


def test_random_expressions_agree_with_pyoxigraph():
    random, wrong = Random(0), []
    for _ in range(40 * ROUNDS):
        expression = random_call(random)
        (expected,) = oxigraph_terms(f"SELECT ?r {{ BIND({write(expression)} AS ?r) }}")
        found = evaluate(expression)
        if not is_close(found, expected) and not (expected is None and is_beyond_pyoxigraph(expression, found)):
            wrong.append((write(expression), found, expected))
    assert not wrong


@pytest.mark.parametrize(
    ("expression", "expected"),
    [
        (call("!", '"a"@en'), FALSE),
        (call("!", *typed("integer", "x")), TRUE),
        (call(">", TRUE, FALSE), TRUE),
        (call("<=", *typed("double", "NaN", "NaN")), FALSE),
        (call("NOT IN", "?unbound"), TRUE),
        (call("ISNUMERIC", *typed("byte", 1200)), FALSE),
        (call("DATATYPE", *typed("byte", 12)), xsd("byte")),
        (call("STR", *typed("integer", "+01")), '"+01"'),
        (call("!=", *typed("date", "2006-08-23", "2006-08-23Z")), None),
        (call("*", *typed("integer", 2**62, 4)), *typed("integer", 2**64)),
        (call("REPLACE", '"abc"', '"(b)"', literal(r"$1x\$")), '"abx$c"'),
        (call(xsd("int"), '"12"'), *typed("int", 12)),
        (call("IRI", '"c#"', "<tag://a.org/a/b>"), "<tag://a.org/a/c#>"),
        (call("STRLANG", '"a"', '"x-own"'), '"a"@x-own'),
        (call("IRI", '"../c"', "<http://a.org/a/b>"), "<http://a.org/c>"),
    ],
)
def test_the_standard_decides_where_pyoxigraph_departs_from_it(expression, expected):
    assert evaluate(expression) == expected


def nested(depth, step, expression):
    for _ in range(depth):
        expression = step(expression)
    return expression


@pytest.mark.parametrize(
    ("expression", "message"),
    [
        (call("REGEX", "?x", literal(r"(a)\1")), r"back-reference \\1"),
        (call("REGEX", "?x", '"[a-z-[aeiou]]"'), "subtraction"),
        (call("REGEX", "?x", '"(a{900}){900}"'), "repetitions"),
        (nested(30, lambda inner: call("REPLACE", inner, '".+"', '"$0$0"'), '"a"'), "REPLACE builds"),
        (call("REPLACE", literal("a" * 500_000), '"a|b"', '""'), "too many matches"),
        (call("CONCAT", *[literal("a" * 100_000)] * 11), "CONCAT builds"),
        (call("*", *typed("integer", 10**600, 10**600)), "digits"),
        (call("*", *typed("decimal", *["0." + "1" * 600] * 2)), "digits"),
        (nested(5_000, lambda inner: call("-", inner), ONE), "nested"),
    ],
    ids=range(9),
)
def test_what_could_hang_is_refused(expression, message):
    with pytest.raises(QueryError, match=message):
        evaluate(expression)


def test_patterns_take_linear_time_and_log_nothing(capfd):
    assert evaluate(call("REGEX", literal("a" * 10_000 + "!"), '"^(a+)+$"')) == FALSE
    assert evaluate(call("REGEX", '"a"', '"a**("')) is None
    assert capfd.readouterr() == ("", "")


@pytest.fixture
def terms():
    return Terms(plain_graph([(NODES[0], NODES[1], ONE)]).dictionary)


def aggregated(terms, node, values, weights, groups, group_count):
    ids = None if node.argument is None else terms.ids_of_results(values)
    results = aggregate(node, ids, weights, np.array(groups, np.int64), group_count, terms)
    return [terms.text(term) if term >= 0 else None for term in results]


@pytest.mark.parametrize("name", ["COUNT", "SUM", "AVG", "MIN", "MAX"])
def test_aggregates_agree_with_pyoxigraph(terms, name):
    random = Random(1)
    numbers = [*INTEGERS[:6], *typed("decimal", 0.5, -2.5), *typed("double", -1.5)]
    for _ in range(ROUNDS // 2):
        pool = random.choice([numbers, numbers, [*numbers, None, NODES[0]], STRINGS])
        rows = [(random.choice(pool), random.randint(1, 3), random.randrange(3)) for _ in range(6)]
        values, weights, groups = zip(*rows, strict=True)
        node = Aggregate(name, "?x", is_distinct=random.random() < 0.5)
        found = aggregated(terms, node, values, np.array(weights, random.choice([float, object])), groups, 4)
        for group in range(4):
            listed = " ".join(value or "UNDEF" for value, weight, at in rows if at == group for _ in range(weight))
            query = f"SELECT ({name}({'DISTINCT' * node.is_distinct} ?x) AS ?r) {{ VALUES ?x {{ {listed} }} }}"
            assert is_close(found[group], *oxigraph_terms(query)), query


def test_weights_may_be_huge_or_fractional(terms):
    huge, fractional = np.array([10**30, 1], object), np.array([1.4, 1.3])
    assert aggregated(terms, Aggregate("COUNT", None), None, huge, [0, 0], 2) == typed("integer", 10**30 + 1, 0)
    assert aggregated(terms, Aggregate("COUNT", None), None, fractional, [0, 0], 1) == typed("integer", 3)
    assert aggregated(terms, Aggregate("SUM", "?x"), [ONE, TWO], fractional, [0, 0], 1) == typed("integer", 4)
    with pytest.raises(QueryError, match="GROUP_CONCAT builds"):
        aggregated(terms, Aggregate("GROUP_CONCAT", "?x"), [ONE, TWO], huge, [0, 0], 1)


def test_concatenation_and_samples(terms):
    rows = ['"a"@en', ONE, None, TWO], np.array([2.0, 1, 1, 1]), [0, 0, 1, 1], 3
    assert aggregated(terms, Aggregate("GROUP_CONCAT", "?x", separator="|"), *rows) == ['"a|a|1"', None, '""']
    assert aggregated(terms, Aggregate("SAMPLE", "?x"), *rows) == ['"a"@en', TWO, None]


def test_rows_are_ordered_by_value_and_then_by_the_next_key(terms):
    ordered = [None, "_:b", NODES[0], '"a"', '"b"', *typed("double", "-INF"), TWO, *typed("decimal", 2.0, 10)]
    ids = terms.ids_of_results(ordered[::-1])
    places = np.array(terms.ids_of(typed("integer", *range(len(ids)))), np.int32)
    assert order_rows([(ids, False), (places, True)], terms).tolist() == list(range(len(ids)))[::-1]
