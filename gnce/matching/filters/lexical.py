"""Numbers, dates and datatypes from their lexical forms, in kernels. Each function reads text[start:end]."""

import math

import numpy as np

from gnce.graph.compiling import Array, inline, loop
from gnce.matching.filters.spelling import byte_at
from gnce.rdf.terms import XSD
from gnce.rdf.values.times import DAY, ZONE_REACH, day_number
from gnce.rdf.values.value import DATE_TIME, DECIMAL, FLOAT, INTEGER_RANGES, KNOWN_DATATYPES, OTHER, kind_of_datatype

LARGEST_EXACT = 2.0**53
SMALLEST, LARGEST = 1e-30, 1e30
"""Between these, not even an xsd:float overflows or underflows."""
RELATIVE_MARGIN, ABSOLUTE_MARGIN = 1e-6, 1e-17
"""They cover the rounding of an xsd:float, and a quotient's last decimal place."""
_DOUBLE_MARGIN = 1e-13

_PLUS, _MINUS, _POINT, _ZERO, _COLON, _T, _Z, _E = b"+-.0:TZe"
_PREFIX = np.frombuffer(f"<{XSD}".encode(), np.uint8)
_NAMES = [datatype[len(_PREFIX) : -1] for datatype in KNOWN_DATATYPES]
_NAME_BYTES = np.array([list(name.encode().ljust(20)) for name in _NAMES], np.uint8)
_NAME_LENGTHS = np.array([len(name) for name in _NAMES])
KINDS = np.array([*map(kind_of_datatype, KNOWN_DATATYPES), OTHER])
LIMITS = np.array([INTEGER_RANGES.get(name, (-math.inf, math.inf)) for name in _NAMES], np.float64)
"""KINDS and LIMITS (least, greatest) are by the number that `find_datatype` gives."""

_day_number = inline(day_number)


@loop
def find_datatype(text: Array, start: int, end: int) -> int:
    length = end - start - len(_PREFIX) - 1
    if length > 0:
        difference = 0
        for step in range(len(_PREFIX)):
            difference |= text[np.uint64(start + step)] ^ _PREFIX[step]
        for number in range(len(_NAME_LENGTHS) if difference == 0 else 0):
            if _NAME_LENGTHS[number] == length:
                same = 0
                while same < length and byte_at(text, end - 1 - length + same) == _NAME_BYTES[number, same]:
                    same += 1
                if same == length:
                    return number
    return len(_NAME_LENGTHS)


@inline
def _digits(text: Array, start: int) -> tuple[float, int]:
    """Their value, and where they end. A closing mark ends them at the latest."""
    value = 0.0
    while 0 <= byte_at(text, start) - _ZERO <= 9:
        value = value * 10 + (byte_at(text, start) - _ZERO)
        start += 1
    return value, start


@inline
def _sign(text: Array, start: int) -> tuple[int, int]:
    byte = byte_at(text, start)
    return -1 if byte == _MINUS else 1, start + 1 if byte in (_PLUS, _MINUS) else start


@loop
def read_number(text: Array, start: int, end: int, kind: int) -> tuple[float, float]:
    """Its value and margin. The value is NaN if it is not written in digits, and infinite if it is out of reach."""
    if end - start > 100:
        return math.inf, 0.0
    sign, start = _sign(text, start)
    value, place = _digits(text, start)
    digits, is_exact = place - start, value < LARGEST_EXACT
    if kind >= DECIMAL and byte_at(text, place) == _POINT:
        fraction, after = _digits(text, place + 1)
        digits += after - place - 1
        if fraction > 0:
            value, is_exact = value + fraction / 10.0 ** (after - place - 1), False
        place = after
    if kind >= FLOAT and byte_at(text, place) | 32 == _E:
        direction, start = _sign(text, place + 1)
        exponent, place = _digits(text, start)
        if place == start or exponent > 100:
            return math.inf, 0.0
        value, is_exact = value * 10.0 ** (direction * exponent), False
    if place != end or digits == 0:
        return math.nan, 0.0
    if value > LARGEST or 0 < value < SMALLEST:
        return math.inf, 0.0
    if kind == FLOAT:
        return sign * value, value * RELATIVE_MARGIN + ABSOLUTE_MARGIN
    return sign * value, 0.0 if is_exact else value * _DOUBLE_MARGIN


@inline
def _field(text: Array, start: int, mark: int) -> int:
    """A mark and two digits, or else 100. A datatype follows, so there are bytes to read."""
    tens, units = byte_at(text, start + 1) - _ZERO, byte_at(text, start + 2) - _ZERO
    return tens * 10 + units if byte_at(text, start) == mark and 0 <= tens <= 9 and 0 <= units <= 9 else 100


@loop
def read_moment(text: Array, start: int, end: int, kind: int) -> tuple[float, float, int]:
    """The instant, margin and year of a date or a dateTime. The instant is NaN if it is ill-formed or unusual."""
    first = start + 1 if byte_at(text, start) == _MINUS else start
    digits, place = _digits(text, first)
    if not 4 <= place - first <= 8 or (place - first > 4 and byte_at(text, first) == _ZERO):
        return math.nan, 0.0, 0
    year = int(-digits if first > start else digits)
    month, day = _field(text, place, _MINUS), _field(text, place + 3, _MINUS)
    days = _day_number(year, month, day)
    is_valid = 1 <= month <= 12 and 1 <= day <= 31 and (day <= 28 or days < _day_number(year, month + 1, 1))
    seconds, margin, place = days * DAY, 0.0, place + 6
    if kind == DATE_TIME:
        hour, minute, second = _field(text, place, _T), _field(text, place + 3, _COLON), _field(text, place + 6, _COLON)
        is_valid &= hour < 24 and minute < 60 and second < 60
        seconds, place = seconds + hour * 3_600 + minute * 60 + second, place + 9
        if is_valid and byte_at(text, place) == _POINT:
            fraction, after = _digits(text, place + 1)
            is_valid &= 1 < after - place <= 100
            margin, place = 1.0 if fraction > 0 else 0.0, after
    if place == end:
        margin += ZONE_REACH
    elif place + 6 == end and byte_at(text, place) in (_PLUS, _MINUS):
        hours, minutes = _field(text, place, byte_at(text, place)), _field(text, place + 3, _COLON)
        is_valid &= hours < 14 and minutes < 60
        seconds -= _sign(text, place)[0] * (hours * 3_600 + minutes * 60)
    else:
        is_valid &= place + 1 == end and byte_at(text, place) == _Z
    return float(seconds) if is_valid else math.nan, margin, year
