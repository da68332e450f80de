"""The aggregates that compute on values. Each takes one group's values, with the number of solutions that have each."""

from collections.abc import Sequence
from decimal import Decimal

from gnce.rdf.values.numbers import calculate, rounded
from gnce.rdf.values.value import BLANK, DECIMAL, INTEGER, NUMBERS, ExpressionError, Value, string, type_error
from gnce.sparql.expressions.context import MAX_LENGTH, check_length

Weighted = Sequence[tuple[Value, int | float]]
"""A weight is fractional in a sample."""


def _number(weight: int | float) -> Value:
    return Value(INTEGER, int(weight)) if weight == int(weight) else Value(DECIMAL, Decimal(repr(weight)))


def _weighted_sum(values: Weighted) -> Value:
    result = Value(INTEGER, 0)
    for value, weight in values:
        if value.kind not in NUMBERS:
            raise type_error(value)
        result = calculate("+", result, value if weight == 1 else calculate("*", value, _number(weight)))
    return result


def total(values: Weighted) -> Value:
    result = _weighted_sum(values)
    if result.kind == DECIMAL and all(value.kind == INTEGER for value, _ in values):
        return Value(INTEGER, int(rounded("ROUND", result).data))
    return result


def average(values: Weighted) -> Value:
    if not values:
        return Value(INTEGER, 0)
    return calculate("/", _weighted_sum(values), _number(sum(weight for _, weight in values)))


def concatenation(values: Weighted, separator: str) -> Value:
    if any(value.kind == BLANK for value, _ in values):
        raise ExpressionError
    repeated = [(value.lexical + separator, max(round(weight), 1)) for value, weight in values]
    check_length(sum(len(text) * times for text, times in repeated), "GROUP_CONCAT", 32 * MAX_LENGTH)
    return string("".join(text * times for text, times in repeated if text).removesuffix(separator))
