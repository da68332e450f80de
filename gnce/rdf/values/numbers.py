"""Arithmetic. Integers and decimals are exact, except that a quotient is cut off after 18 decimal places."""

import decimal
import math
import operator
from decimal import Decimal
from typing import Any

from gnce.rdf.values.time_arithmetic import calculate_times, duration_value
from gnce.rdf.values.value import (
    DECIMAL,
    DOUBLE,
    DURATION,
    FLOAT,
    INTEGER,
    MAX_DIGITS,
    NUMBERS,
    QUOTIENT_PLACES,
    TOO_LARGE,
    ExpressionError,
    Value,
    to_double,
    to_single,
    too_many_digits,
    type_error,
)

_EXACT = decimal.Context(prec=4 * MAX_DIGITS)  # The thread's own context rounds to 28 digits.
_OPERATORS = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}
_DECIMAL_OPERATORS = {"+": _EXACT.add, "-": _EXACT.subtract, "*": _EXACT.multiply}


def promote(left: Value, right: Value) -> tuple[int, Any, Any]:
    """The kind that two numbers have in common, and both as that kind. An int stands for a decimal too."""
    kind = max(left.kind, right.kind)
    if kind == DOUBLE:
        return kind, to_double(left.data), to_double(right.data)
    if kind == FLOAT:
        return kind, to_single(left.data), to_single(right.data)
    return kind, left.data, right.data


def calculate(symbol: str, left: Value, right: Value) -> Value:
    if left.kind not in NUMBERS or right.kind not in NUMBERS:
        return calculate_times(symbol, left, right)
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


def _nearest(number: Any) -> int:
    """A half goes up."""
    numerator, denominator = number.as_integer_ratio()
    return int((2 * numerator + denominator) // (2 * denominator))


_ROUNDINGS: dict[str, Any] = {"CEIL": math.ceil, "FLOOR": math.floor, "ROUND": _nearest}


def rounded(name: str, value: Value) -> Value:
    """By CEIL, FLOOR or ROUND."""
    number = _number(value)
    if value.kind >= FLOAT:
        return Value(value.kind, math.copysign(_ROUNDINGS[name](number), number) if math.isfinite(number) else number)
    whole = _ROUNDINGS[name](number)
    return Value(value.kind, Decimal(whole) if value.kind == DECIMAL else whole)
