"""Equality, order and the effective boolean value. Where the standard leaves a choice, these follow Oxigraph."""

from typing import Any

from gnce.rdf.values.arithmetic import promote
from gnce.rdf.values.times import MAX_ZONE_OFFSET, Duration, Moment, Seconds, add_duration
from gnce.rdf.values.value import (
    BOOLEAN,
    DATE,
    DURATION,
    IRI,
    LANGUAGE_STRING,
    MOMENTS,
    NUMBERS,
    OTHER,
    STRING,
    ExpressionError,
    Value,
    kind_of_datatype,
    refuse_oversized,
    type_error,
)

UNORDERED, LESS, EQUAL, GREATER = 0, 1, 2, 4
"""The outcomes of a comparison, as bits. NaN is UNORDERED with every number."""
OUTCOMES = {"<": LESS, "<=": LESS | EQUAL, "=": EQUAL, ">=": GREATER | EQUAL, ">": GREATER}
"""For each operator, the bit mask of the outcomes for which it is true."""
MIRRORED = {"<": ">", "<=": ">=", "=": "=", ">=": "<=", ">": "<"}
"""For each operator, the one that gives the same result with the operands swapped."""
_DURATION_STARTS = [Moment(year, month, 1, 0, 0, 0, 0) for year, month in ((1696, 9), (1697, 2), (1903, 3), (1903, 7))]
"""The dates to which XSD adds two durations to order them. The shortest and the longest months follow these."""


def truth(value: Value) -> bool:
    """Return the effective boolean value, or raise ExpressionError if the value has none."""
    if value.kind in (BOOLEAN, STRING, LANGUAGE_STRING):
        return bool(value.data)
    if value.kind in NUMBERS:
        return bool(value.data) and value.data == value.data
    if value.kind == OTHER and kind_of_datatype(value.tag) in (BOOLEAN, *NUMBERS):
        refuse_oversized(value)
        return False
    raise ExpressionError


def is_same_term(left: Value, right: Value) -> bool:
    if left.kind != right.kind or left.lexical != right.lexical:
        return False
    return left.tag == right.tag if left.kind <= LANGUAGE_STRING else left.datatype == right.datatype


def is_equal(left: Value, right: Value) -> bool:
    """Apply SPARQL's `=`, which compares values and not terms. Raise ExpressionError where it is undefined."""
    if left.kind in NUMBERS and right.kind in NUMBERS:
        _, first, second = promote(left, right)
        return bool(first == second)
    if OTHER in (left.kind, right.kind):
        if is_same_term(left, right):
            return True
        if min(left.kind, right.kind) <= IRI or LANGUAGE_STRING in (left.kind, right.kind):
            return False
        raise type_error(left, right)
    if left.kind != right.kind:
        return False
    if left.kind == DATE:  # The W3C's tests want an error where only a missing zone could tell two dates apart.
        return _compare_moments(left.data, right.data) == EQUAL
    if left.kind in MOMENTS:
        return (left.data.zone is None) == (right.data.zone is None) and left.data.instant == right.data.instant
    return left.data == right.data and (left.kind != LANGUAGE_STRING or left.tag == right.tag)


def _outcome(first: Any, second: Any) -> int:
    return LESS if first < second else GREATER if first > second else EQUAL if first == second else UNORDERED


def compare(left: Value, right: Value) -> int:
    """Return LESS, EQUAL, GREATER or UNORDERED. Raise ExpressionError if `<` is undefined for the two values."""
    if left.kind in NUMBERS and right.kind in NUMBERS:
        return _outcome(*promote(left, right)[1:])
    if left.kind == right.kind:
        if left.kind in (STRING, BOOLEAN) or (left.kind == LANGUAGE_STRING and left.tag == right.tag):
            return _outcome(left.data, right.data)
        if left.kind in MOMENTS:
            return _compare_moments(left.data, right.data)
        if left.kind == DURATION:
            return _compare_durations(left.data, right.data)
        if is_same_term(left, right):
            return EQUAL
    raise type_error(left, right)


def _compare_moments(left: Moment, right: Moment) -> int:
    difference = left.instant - right.instant
    if (left.zone is None) != (right.zone is None) and -MAX_ZONE_OFFSET <= difference <= MAX_ZONE_OFFSET:
        raise ExpressionError
    return _outcome(difference, 0)


def _end_of(duration: Duration, start: Moment) -> Seconds:
    return add_duration(start, duration).instant


def _compare_durations(left: Duration, right: Duration) -> int:
    """Compare two durations. They have an order only if it is the same whenever they start."""
    if left.months == right.months or left.seconds == right.seconds:
        return _outcome(left, right)
    outcome, *others = {_outcome(_end_of(left, start), _end_of(right, start)) for start in _DURATION_STARTS}
    if others:
        raise ExpressionError
    return outcome


def sort_key(value: Value | None) -> tuple[Any, ...]:
    """Return the key for ORDER BY: unbound (None) first, then blank nodes, IRIs and literals.

    Literals that `<` cannot compare are ordered by their kinds.
    """
    if value is None:
        return (-1,)
    if value.kind in NUMBERS:
        return (min(NUMBERS), value.data) if value.data == value.data else (max(NUMBERS),)
    if value.kind in MOMENTS:
        return value.kind, value.data.instant
    if value.kind == DURATION:
        return DURATION, _end_of(value.data, _DURATION_STARTS[0])
    if value.kind in (STRING, LANGUAGE_STRING, OTHER):
        return STRING, value.data, value.tag
    return value.kind, value.data
