"""Arithmetic on numbers, dates, times and durations, as XPath defines it.

Integers and decimals are exact, except that a quotient is truncated to QUOTIENT_PLACES decimal places. As in Jena and
Oxigraph, an xsd:duration may stand where XPath asks for one of its two subtypes.
"""

import decimal
import math
import operator
from decimal import Decimal
from fractions import Fraction
from typing import Any

from gnce.rdf.values.times import (
    DAY,
    Duration,
    Moment,
    Seconds,
    add_duration,
    write_duration,
    write_moment,
    write_seconds,
)
from gnce.rdf.values.value import (
    ANY_DURATION,
    DATE,
    DATE_TIME,
    DAY_TIME_DURATION,
    DECIMAL,
    DOUBLE,
    DURATION,
    FLOAT,
    INTEGER,
    MAX_DIGITS,
    MOMENTS,
    NUMBERS,
    QUOTIENT_PLACES,
    TIME,
    TOO_LARGE,
    YEAR_MONTH_DURATION,
    ExpressionError,
    Value,
    to_double,
    to_single,
    too_many_digits,
    type_error,
    typed,
    write_number,
    xsd,
)

_EXACT = decimal.Context(prec=4 * MAX_DIGITS)  # The thread's own context rounds to 28 digits.
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_DECIMAL_OPERATORS = {"+": _EXACT.add, "-": _EXACT.subtract, "*": _EXACT.multiply}
_TAKE_DURATIONS = (DATE_TIME, DATE, TIME)
_DURATION_PARTS = {
    "year": lambda months, seconds: months // 12,
    "month": lambda months, seconds: months % 12,
    "day": lambda months, seconds: seconds // DAY,
    "hour": lambda months, seconds: seconds // 3_600 % 24,
    "minute": lambda months, seconds: seconds // 60 % 60,
    "second": lambda months, seconds: seconds % 60,
}


def _nearest(number: Any) -> int:
    """Round to the nearest integer. A half goes towards positive infinity."""
    numerator, denominator = number.as_integer_ratio()
    return int((2 * numerator + denominator) // (2 * denominator))


_ROUNDINGS: dict[str, Any] = {"CEIL": math.ceil, "FLOOR": math.floor, "ROUND": _nearest}


# Numbers


def promote(left: Value, right: Value) -> tuple[int, Any, Any]:
    """Return the kind to which two numbers are promoted, and both as that kind. An int may stand for a decimal."""
    kind = max(left.kind, right.kind)
    if kind == DOUBLE:
        return kind, to_double(left.data), to_double(right.data)
    if kind == FLOAT:
        return kind, to_single(left.data), to_single(right.data)
    return kind, left.data, right.data


def calculate(symbol: str, left: Value, right: Value) -> Value:
    """Apply one of the operators + - * / to two values."""
    if left.kind not in NUMBERS or right.kind not in NUMBERS:
        return _calculate_times(symbol, left, right)
    kind, first, second = promote(left, right)
    if kind >= FLOAT:
        if symbol == "/" and second == 0:
            return Value(kind, first * math.copysign(math.inf, second))
        result = _OPERATORS[symbol](first, second)
        return Value(kind, to_single(result) if kind == FLOAT else result)
    if symbol == "/":
        if second == 0:
            raise ExpressionError
        digits = _EXACT.divide_int(_EXACT.scaleb(first, QUOTIENT_PLACES), second)
        return _decimal(_EXACT.scaleb(digits, -QUOTIENT_PLACES))
    if kind == DECIMAL:
        return _decimal(_DECIMAL_OPERATORS[symbol](first, second))
    result = _OPERATORS[symbol](first, second)
    if abs(result) >= TOO_LARGE:
        raise too_many_digits()
    return Value(INTEGER, result)


def _decimal(number: Decimal) -> Value:
    """Return a decimal's value, or refuse the query if it has over MAX_DIGITS digits."""
    number = _EXACT.normalize(number)
    if max(number.adjusted(), 0) - min(int(number.as_tuple().exponent), 0) >= MAX_DIGITS:
        raise too_many_digits()
    return Value(DECIMAL, number)


def _number(value: Value) -> Any:
    if value.kind not in NUMBERS:
        raise type_error(value)
    return value.data


def positive(value: Value) -> Value:
    return value if value.kind == DURATION else Value(value.kind, _number(value))


def negative(value: Value) -> Value:
    if value.kind == DURATION:
        return duration_value(-value.data, value.datatype)
    return Value(value.kind, value.data.copy_negate() if value.kind == DECIMAL else -_number(value))


def absolute(value: Value) -> Value:
    return Value(value.kind, value.data.copy_abs() if value.kind == DECIMAL else abs(_number(value)))


def rounded(name: str, value: Value) -> Value:
    """Apply the function CEIL, FLOOR or ROUND. The result is of the same kind as the argument."""
    number = _number(value)
    if value.kind >= FLOAT:
        return Value(value.kind, math.copysign(_ROUNDINGS[name](number), number) if math.isfinite(number) else number)
    whole = _ROUNDINGS[name](number)
    return Value(value.kind, Decimal(whole) if value.kind == DECIMAL else whole)


# Dates, times and durations


def duration_value(duration: Duration, datatype: str) -> Value:
    """Return a duration as a value of the datatype, with its canonical lexical form."""
    if not all(-TOO_LARGE < part < TOO_LARGE for part in duration):
        raise too_many_digits()
    if duration.months * duration.seconds < 0:  # No lexical form has two signs.
        raise ExpressionError
    return Value(DURATION, duration, write_duration(duration, datatype == YEAR_MONTH_DURATION), datatype)


def _calculate_times(symbol: str, left: Value, right: Value) -> Value:
    """Apply one of + - * / to operands that are not both numbers."""
    if symbol in "+*" and left.kind == DURATION != right.kind:
        left, right = right, left
    if symbol in "+-" and right.kind == DURATION:
        step = right.data if symbol == "+" else -right.data
        if left.kind == DURATION:
            datatype = left.datatype if left.datatype == right.datatype else ANY_DURATION
            return duration_value(Duration(left.data.months + step.months, left.data.seconds + step.seconds), datatype)
        if left.kind in _TAKE_DURATIONS and not (left.kind == TIME and right.datatype == YEAR_MONTH_DURATION):
            name = MOMENTS[left.kind]
            return typed(write_moment(add_duration(left.data, step), name), xsd(name))
    elif symbol == "-" and left.kind == right.kind and left.kind in _TAKE_DURATIONS:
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
    """Return a number as a fraction. A float is read from its shortest digits, so that 0.1e0 is one tenth."""
    if number.kind < FLOAT:
        return Fraction(number.data)
    if not math.isfinite(number.data):
        raise ExpressionError
    return Fraction(write_number(number.kind, number.data))


def _truncated(number: Fraction) -> Fraction:
    return Fraction(int(number * 10**QUOTIENT_PLACES), 10**QUOTIENT_PLACES)


def _scaled(value: Value, factor: Fraction) -> Value:
    months, seconds = value.data
    if months and seconds:
        raise ExpressionError
    scaled = Duration(math.floor(months * factor + Fraction(1, 2)), _truncated(seconds * factor))
    return duration_value(scaled, value.datatype)


def _ratio(left: Duration, right: Duration) -> Value:
    if ((left.months or right.months) and (left.seconds or right.seconds)) or not any(right):
        raise ExpressionError
    return _decimal_of_fraction(_truncated(Fraction(left.months or left.seconds) / (right.months or right.seconds)))


def _decimal_of_fraction(number: Seconds) -> Value:
    return Value(DECIMAL, Decimal(f"-{write_seconds(-number)}" if number < 0 else write_seconds(number)))


def part_of(field: str, kinds: frozenset[int], value: Value) -> Value:
    """Return a field, such as "year", of a date or time that is of one of the `kinds`.

    Of a duration, return that component of its canonical form, with the duration's sign.
    """
    if value.kind in kinds:
        part = getattr(value.data, field)
    elif value.kind == DURATION:
        months, seconds = value.data
        part = _DURATION_PARTS[field](abs(months), abs(seconds)) * (-1 if min(months, seconds) < 0 else 1)
    else:
        raise type_error(value)
    return _decimal_of_fraction(part) if field == "second" else Value(INTEGER, part)
