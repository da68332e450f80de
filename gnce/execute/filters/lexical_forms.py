"""Reading a term's spelling in a kernel. `text` and `offsets` are a Dictionary's, which is slower to pass whole."""

import math
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from gnce.jit.compiling import as_int64, inline, loop
from gnce.numeric import Array
from gnce.rdf.terms import XSD
from gnce.rdf.values.times import DAY, ZONE_REACH, day_number
from gnce.rdf.values.value import (
    BLANK,
    DATE_TIME,
    DECIMAL,
    FLOAT,
    INTEGER_RANGES,
    IRI,
    KNOWN_DATATYPES,
    LANGUAGE_STRING,
    OTHER,
    STRING,
    kind_of_datatype,
)

TYPED = OTHER
"""The form of any literal with a datatype. The other forms are BLANK, IRI, STRING and LANGUAGE_STRING."""
FAILED, UNREAD = OTHER + 1, OTHER + 2
"""In place of a form: an unbound variable or an error; and a term that is left to scalar code."""
FORMS = UNREAD + 1

QUOTE, BACKSLASH, _OPENING, _CLOSING = b'"\\<>'
_LONGEST = 4_096  # Scalar code reads a longer term once, however many rows have it.


@inline
def byte_at(text: Array, position: int) -> int:
    """An unsigned index spares numba's test for a negative one."""
    return as_int64(text[np.uint64(position)])


def _generate_word_at(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.load(builder.bitcast(builder.gep(data, [arguments[1]]), ir.IntType(64).as_pointer()), align=1)


@intrinsic
def word_at(typing_context: Any, text: Any, position: Any) -> Any:
    """Eight bytes as one int64."""
    return numba.int64(text, numba.int64), _generate_word_at


@inline
def locate(text: Array, offsets: Array, term: int) -> tuple[int, int, int]:
    """A term's form, and the start and the end of its spelling."""
    if term < 0:
        return FAILED, 0, 0
    if term >= len(offsets) - 1:
        return UNREAD, 0, 0
    start, end = offsets[np.uint64(term)], offsets[np.uint64(term + 1)]
    if end == start or end - start > _LONGEST:
        return UNREAD, 0, 0
    first = byte_at(text, start)
    if first != QUOTE:
        return IRI if first == _OPENING else BLANK, start, end
    last = byte_at(text, end - 1)
    return STRING if last == QUOTE else TYPED if last == _CLOSING else LANGUAGE_STRING, start, end


@inline
def lexical_end(text: Array, form: int, start: int, end: int) -> int:
    """The place of an IRI's or a literal's closing mark. Its text begins at start + 1."""
    if form == TYPED:
        place = start + 1
        while byte_at(text, place) != QUOTE:
            place += 2 if byte_at(text, place) == BACKSLASH else 1
        return place
    place = end - 1
    while form == LANGUAGE_STRING and byte_at(text, place) != QUOTE:
        place -= 1
    return place


@inline
def has_escape(text: Array, start: int, end: int) -> bool:
    found = False
    for position in range(start, end):
        found |= text[np.uint64(position)] == BACKSLASH
    return found


@inline
def form_as_string(form: int, is_str: bool) -> int:
    """The form of STR(?x) or ?x as an argument that has to be a string: STRING, LANGUAGE_STRING, FAILED or UNREAD."""
    if form == BLANK or (not is_str and form in (IRI, TYPED)):
        return FAILED
    return STRING if is_str and form < FAILED else form


# MERGED: Numbers, dates and datatypes from their lexical forms, in kernels. Each function reads text[start:end].

LARGEST_EXACT = 2.0**53
SMALLEST, LARGEST = 1e-30, 1e30
"""Between these, not even an xsd:float overflows or underflows."""
RELATIVE_MARGIN, ABSOLUTE_MARGIN = 1e-6, 1e-17
"""They cover the rounding of an xsd:float, and a quotient's last decimal place."""
_DOUBLE_MARGIN = 1e-13

_PLUS, _MINUS, _POINT, _ZERO, _COLON, _T, _Z, _E = b"+-.0:TZe"
_LONGEST_DATATYPE = 56
_LENGTHS = np.array([len(datatype) for datatype in KNOWN_DATATYPES])
_WORDS = np.array(
    [np.frombuffer((name.ljust(_LONGEST_DATATYPE) + name[-8:]).encode(), np.int64) for name in KNOWN_DATATYPES]
)
"""Each datatype's spelling, eight bytes to a word, and then its last eight bytes."""
_NAMES = [datatype.removeprefix(f"<{XSD}")[:-1] for datatype in KNOWN_DATATYPES]
KINDS = np.array([*map(kind_of_datatype, KNOWN_DATATYPES), OTHER])
LIMITS = np.array([INTEGER_RANGES.get(name, (-math.inf, math.inf)) for name in _NAMES], np.float64)
"""KINDS and LIMITS (least, greatest) are by the number that `find_datatype` gives."""

_day_number = inline(day_number)


@inline
def find_datatype(text: Array, start: int, end: int) -> int:
    for number in range(len(_LENGTHS)):
        if _LENGTHS[number] == end - start and word_at(text, end - 8) == _WORDS[number, _LONGEST_DATATYPE // 8]:
            difference = 0
            for word in range((end - start) // 8):
                difference |= word_at(text, start + 8 * word) ^ _WORDS[number, word]
            if difference == 0:
                return number
    return len(_LENGTHS)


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
