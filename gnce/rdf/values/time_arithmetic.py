"""Arithmetic on dates, times and durations, and their parts, as XPath defines them.

As in Jena and Oxigraph, an xsd:duration may stand where XPath wants one of its two subtypes.
"""

import math
from decimal import Decimal
from fractions import Fraction

from gnce.rdf.values.times import DAY, Duration, Moment, Seconds, moved, write_duration, write_moment, write_seconds
from gnce.rdf.values.value import (
    ANY_DURATION,
    DATE,
    DATE_TIME,
    DAY_TIME_DURATION,
    DECIMAL,
    DURATION,
    FLOAT,
    INTEGER,
    MOMENTS,
    NUMBERS,
    QUOTIENT_PLACES,
    TIME,
    TOO_LARGE,
    YEAR_MONTH_DURATION,
    ExpressionError,
    Value,
    too_many_digits,
    type_error,
    typed,
    write_number,
    xsd,
)

_MOVABLE = (DATE_TIME, DATE, TIME)
_DURATION_PARTS = {
    "year": lambda months, seconds: months // 12,
    "month": lambda months, seconds: months % 12,
    "day": lambda months, seconds: seconds // DAY,
    "hour": lambda months, seconds: seconds // 3_600 % 24,
    "minute": lambda months, seconds: seconds // 60 % 60,
    "second": lambda months, seconds: seconds % 60,
}


def duration_value(duration: Duration, datatype: str) -> Value:
    if not all(-TOO_LARGE < part < TOO_LARGE for part in duration):
        raise too_many_digits()
    if duration.months * duration.seconds < 0:  # No lexical form has two signs.
        raise ExpressionError
    return Value(DURATION, duration, write_duration(duration, datatype == YEAR_MONTH_DURATION), datatype)


def calculate_times(symbol: str, left: Value, right: Value) -> Value:
    """For any operands but two numbers."""
    if symbol in "+*" and left.kind == DURATION != right.kind:
        left, right = right, left
    if symbol in "+-" and right.kind == DURATION:
        step = right.data if symbol == "+" else -right.data
        if left.kind == DURATION:
            datatype = left.datatype if left.datatype == right.datatype else ANY_DURATION
            return duration_value(Duration(left.data.months + step.months, left.data.seconds + step.seconds), datatype)
        if left.kind in _MOVABLE and not (left.kind == TIME and right.datatype == YEAR_MONTH_DURATION):
            name = MOMENTS[left.kind]
            return typed(write_moment(moved(left.data, step), name), xsd(name))
    elif symbol == "-" and left.kind == right.kind and left.kind in _MOVABLE:
        return _difference(left.data, right.data)
    elif symbol == "*" and left.kind in NUMBERS and right.kind == DURATION:
        return _scaled(right, _fraction(left))
    elif symbol == "/" and left.kind == right.kind == DURATION:
        return _ratio(left.data, right.data)
    elif symbol == "/" and left.kind == DURATION and right.kind in NUMBERS and right.data:
        return _scaled(left, Fraction(0) if abs(right.data) == math.inf else 1 / _fraction(right))
    raise type_error(left, right)


def _difference(left: Moment, right: Moment) -> Value:
    if (left.zone is None) != (right.zone is None):
        raise ExpressionError
    return duration_value(Duration(0, left.instant - right.instant), DAY_TIME_DURATION)


def _fraction(number: Value) -> Fraction:
    """A float counts as its shortest digits, so that 0.1e0 is a tenth."""
    if number.kind < FLOAT:
        return Fraction(number.data)
    if not math.isfinite(number.data):
        raise ExpressionError
    return Fraction(write_number(number.kind, number.data))


def _cut_off(number: Fraction) -> Fraction:
    return Fraction(int(number * 10**QUOTIENT_PLACES), 10**QUOTIENT_PLACES)


def _scaled(value: Value, factor: Fraction) -> Value:
    months, seconds = value.data
    if months and seconds:
        raise ExpressionError
    scaled = Duration(math.floor(months * factor + Fraction(1, 2)), _cut_off(seconds * factor))
    return duration_value(scaled, value.datatype)


def _ratio(left: Duration, right: Duration) -> Value:
    if ((left.months or right.months) and (left.seconds or right.seconds)) or not any(right):
        raise ExpressionError
    return _decimal(_cut_off(Fraction(left.months or left.seconds) / (right.months or right.seconds)))


def _decimal(number: Seconds) -> Value:
    return Value(DECIMAL, Decimal(f"-{write_seconds(-number)}" if number < 0 else write_seconds(number)))


def part_of(field: str, kinds: frozenset[int], value: Value) -> Value:
    """A field of a Moment of one of the kinds, or that part of a duration in its canonical form, with its sign."""
    if value.kind in kinds:
        part = getattr(value.data, field)
    elif value.kind == DURATION:
        months, seconds = value.data
        part = _DURATION_PARTS[field](abs(months), abs(seconds)) * (-1 if min(months, seconds) < 0 else 1)
    else:
        raise type_error(value)
    return _decimal(part) if field == "second" else Value(INTEGER, part)
