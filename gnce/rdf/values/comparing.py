"""Equality, order and truth of values. Where the standard lets an engine extend operators, these follow Oxigraph."""

from typing import Any

from gnce.rdf.values.numbers import promote
from gnce.rdf.values.times import ZONE_REACH, Duration, Moment, Seconds, moved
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
"""How two values compare, as bits. NaN is UNORDERED with every number."""
OUTCOMES = {"<": LESS, "<=": LESS | EQUAL, "=": EQUAL, ">=": GREATER | EQUAL, ">": GREATER}
"""Those on which each operator holds."""
MIRRORED = {"<": ">", "<=": ">=", "=": "=", ">=": "<=", ">": "<"}
_DURATION_STARTS = [Moment(year, month, 1, 0, 0, 0, 0) for year, month in ((1696, 9), (1697, 2), (1903, 3), (1903, 7))]
"""XSD's. The months after them are the shortest and the longest that there are."""


def truth(value: Value) -> bool:
    """The effective boolean value."""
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
    if (left.zone is None) != (right.zone is None) and -ZONE_REACH <= difference <= ZONE_REACH:
        raise ExpressionError
    return _outcome(difference, 0)


def _end_of(duration: Duration, start: Moment) -> Seconds:
    return moved(start, duration).instant


def _compare_durations(left: Duration, right: Duration) -> int:
    """They are ordered if it makes no difference when they start."""
    if left.months == right.months or left.seconds == right.seconds:
        return _outcome(left, right)
    outcome, *others = {_outcome(_end_of(left, start), _end_of(right, start)) for start in _DURATION_STARTS}
    if others:
        raise ExpressionError
    return outcome


def sort_key(value: Value | None) -> tuple[Any, ...]:
    """ORDER BY's order: unbound, blank nodes, IRIs, then literals. Those that `<` cannot compare go by kind."""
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
