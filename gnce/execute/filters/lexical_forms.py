"""Reading a term's N-Triples text in a kernel: its type, its lexical form, and the number or date that it stands for.

All positions are indexes into `text`, the uint8 array that `text_of` gives for the term.
"""

import math

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, span_of, text_of
from gnce.jit.compiling import as_int64, inline, loop
from gnce.jit.intrinsics import word_at
from gnce.numeric import EXACT_BELOW, Array
from gnce.rdf.terms import XSD
from gnce.rdf.values.times import DAY, MAX_ZONE_OFFSET, day_number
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
"""The term type of any literal with a datatype. The other term types are BLANK, IRI, STRING and LANGUAGE_STRING."""
FAILED, UNPARSED = OTHER + 1, OTHER + 2
"""In place of a term type: an unbound variable or an error, and a term that is left to scalar evaluation."""
TYPE_COUNT = UNPARSED + 1

QUOTE, BACKSLASH, OPENING, CLOSING = b'"\\<>'
ESCAPED, UNESCAPED = np.zeros((2, 256), np.uint8)
"""For each byte, the one that follows the backslash in a literal's escape for it, and the reverse. Otherwise 0."""
ESCAPED[list(b'"\\\n\r')], UNESCAPED[list(b'"\\nr')] = list(b'"\\nr'), list(b'"\\\n\r')
MAX_TERM_BYTES = 4_096
"""Longer terms are UNPARSED. Kernels are faster than Python, but read a term again for each row that has it."""

SMALLEST, LARGEST = 1e-30, 1e30
"""Kernels handle only zero and the magnitudes between these, where not even an xsd:float overflows or underflows."""
RELATIVE_ERROR, ABSOLUTE_ERROR = 1e-6, 1e-17
"""These bound the rounding of an xsd:float, and the truncation of a decimal quotient.

Wider bounds would be as correct, but leave more near ties to scalar evaluation.
"""
DOUBLE_ERROR = 1e-13
"""This bounds the relative error with which `read_number` computes a float64 from digits."""

_PLUS, _MINUS, _POINT, _ZERO, _COLON, _T, _Z, _E = b"+-.0:TZe"
_LONGEST_DATATYPE = 56
"""In bytes: a multiple of 8 that holds the text of each of KNOWN_DATATYPES."""
_LENGTHS = np.array([len(datatype) for datatype in KNOWN_DATATYPES])
_WORDS = np.array(
    [np.frombuffer((name.ljust(_LONGEST_DATATYPE) + name[-8:]).encode(), np.int64) for name in KNOWN_DATATYPES]
)
"""int64 (datatypes, 8): each known datatype's text, padded to 7 words of 8 bytes, and then its last 8 bytes."""
_NAMES = [datatype.removeprefix(f"<{XSD}")[:-1] for datatype in KNOWN_DATATYPES]
DATATYPE_KINDS = np.array([*map(kind_of_datatype, KNOWN_DATATYPES), OTHER])
"""The kind of value for each number that `find_datatype` returns."""
DATATYPE_RANGES = np.array([INTEGER_RANGES.get(name, (-math.inf, math.inf)) for name in _NAMES], np.float64)
"""float64 (datatypes, 2): the least and the greatest value of each known datatype."""

_day_number = inline(day_number)


# Finding the parts of a term's text


@inline
def byte_at(text: Array, position: int) -> int:
    """Return text[position] as an int64. The unsigned index spares numba's test for a negative one."""
    return as_int64(text[np.uint64(position)])


@inline
def locate(arrays: Arrays, term: int) -> tuple[int, int, int]:
    """Return (term type, start, end) for a term id, where text[start:end] is the term's N-Triples text.

    The type follows from the first and the last byte. It is FAILED for an unbound variable, and UNPARSED for a term
    that has left the graph or is longer than MAX_TERM_BYTES. Both come with an empty range.
    """
    if term < 0:
        return FAILED, 0, 0
    text = text_of(arrays, term)
    start, end = span_of(arrays, term)
    if end == start or end - start > MAX_TERM_BYTES:
        return UNPARSED, 0, 0
    first = byte_at(text, start)
    if first != QUOTE:
        return IRI if first == OPENING else BLANK, start, end
    last = byte_at(text, end - 1)
    return STRING if last == QUOTE else TYPED if last == CLOSING else LANGUAGE_STRING, start, end


@inline
def lexical_end(text: Array, term_type: int, start: int, end: int) -> int:
    """Return the position of the > that closes an IRI, or of the quote that closes a literal's lexical form.

    The other arguments are as `locate` returned them. The IRI or lexical form, still escaped, is text[start + 1 :
    result].
    """
    if term_type == TYPED:
        place = start + 1
        while byte_at(text, place) != QUOTE:
            place += 2 if byte_at(text, place) == BACKSLASH else 1
        return place
    place = end - 1
    while term_type == LANGUAGE_STRING and byte_at(text, place) != QUOTE:
        place -= 1
    return place


@inline
def copy_unescaped(text: Array, start: int, end: int, buffer: Array, top: int) -> int:
    """Copy text[start:end] to buffer[top:], unescaped. Return where it ends, or -UNPARSED at an IRI's escape."""
    has_escape = False
    for step in range(end - start):
        buffer[np.uint64(top + step)] = text[np.uint64(start + step)]
        has_escape |= text[np.uint64(start + step)] == BACKSLASH
    if not has_escape:
        return top + end - start
    while start < end:
        byte = byte_at(text, start)
        if byte == BACKSLASH:
            start += 1
            byte = UNESCAPED[byte_at(text, start)]
            if byte == 0:
                return -UNPARSED
        buffer[top] = byte
        start, top = start + 1, top + 1
    return top


@inline
def type_as_string(term_type: int, is_str: bool) -> int:
    """Return the type of ?x, or with `is_str` of STR(?x), as the argument of a function that needs a string.

    That is STRING or LANGUAGE_STRING, FAILED where the argument is an error or no string, and UNPARSED where ?x is.
    """
    if term_type == BLANK or (not is_str and term_type in (IRI, TYPED)):
        return FAILED
    return STRING if is_str and term_type < FAILED else term_type


# Parsing datatypes, numbers and dates


@inline
def find_datatype(text: Array, start: int, end: int) -> int:
    """Return the index in KNOWN_DATATYPES of the IRI text[start:end], or that list's length if it is not there.

    The IRI includes its angle brackets. It is compared eight bytes at a time, and first by its length and its last
    eight, in which XSD's datatypes differ.
    """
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
    """Return the value of the run of decimal digits at `start`, and the position after it.

    No end is needed, since a closing quote or bracket always follows.
    """
    value = 0.0
    while 0 <= byte_at(text, start) - _ZERO <= 9:
        value = value * 10 + (byte_at(text, start) - _ZERO)
        start += 1
    return value, start


@inline
def _sign(text: Array, start: int) -> tuple[int, int]:
    """Return -1 or 1 for an optional sign at `start`, and the position after it."""
    byte = byte_at(text, start)
    return -1 if byte == _MINUS else 1, start + 1 if byte in (_PLUS, _MINUS) else start


@loop
def read_number(text: Array, start: int, end: int, kind: int) -> tuple[float, float]:
    """Parse the lexical form text[start:end] as a number of the `kind` INTEGER, DECIMAL, FLOAT or DOUBLE.

    Return (midpoint, radius): the true value is within the radius of the midpoint. The radius is 0 only for a whole
    number that is held exactly. The midpoint is NaN if the text is not such a number in digits (as INF is not). It is
    infinite if the text is too long, its exponent is missing or too large, or its magnitude is outside SMALLEST to
    LARGEST.
    """
    if end - start > 100:
        return math.inf, 0.0
    sign, start = _sign(text, start)
    value, place = _digits(text, start)
    digits, is_exact = place - start, value < EXACT_BELOW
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
        return sign * value, value * RELATIVE_ERROR + ABSOLUTE_ERROR
    return sign * value, 0.0 if is_exact else value * DOUBLE_ERROR


@inline
def read_digits(text: Array, start: int, end: int, kind: int) -> tuple[int, int, bool]:
    """Parse text[start:end] as a number of the `kind`, exactly. Return (digits, scale, True) for digits / 10**scale.

    The last is False if the text is not such a number in at most 18 digits, or is a float's negative zero.
    """
    sign, place = _sign(text, start)
    digits = count = scale = 0
    point = -1
    while 0 <= byte_at(text, place) - _ZERO <= 9 or (byte_at(text, place) == _POINT and point < 0 and kind >= DECIMAL):
        if byte_at(text, place) == _POINT:
            point = count
        else:
            digits, count = 10 * digits + byte_at(text, place) - _ZERO, count + 1
        place += 1
    if kind >= FLOAT and byte_at(text, place) | 32 == _E:
        direction, start = _sign(text, place + 1)
        exponent, place = _digits(text, start)
        scale, count = -direction * int(min(exponent, 1_000.0)), count if place > start else 0
    is_valid = place == end and 0 < count <= 18 and not (kind >= FLOAT and sign < 0 and digits == 0)
    return sign * digits, scale + (count - point if point >= 0 else 0), is_valid


@inline
def _field(text: Array, start: int, mark: int) -> int:
    """Return the two digits after the separator `mark` at `start` as a number, or 100 if they are not there.

    No field of a date allows 100. This may read past the lexical form, which is safe since a datatype follows.
    """
    tens, units = byte_at(text, start + 1) - _ZERO, byte_at(text, start + 2) - _ZERO
    return tens * 10 + units if byte_at(text, start) == mark and 0 <= tens <= 9 and 0 <= units <= 9 else 100


@loop
def read_moment(text: Array, start: int, end: int, kind: int) -> tuple[float, float, tuple[int, int, int]]:
    """Parse the lexical form text[start:end] of the `kind` DATE or DATE_TIME, and return (instant, radius, date).

    The date is (year, month, day). The instant is in whole seconds, as in `Moment.instant`, and the true one is within
    the radius of it. The radius is 1 for a fraction of a second, plus MAX_ZONE_OFFSET if there is no time zone. The
    instant is NaN if the text is ill-formed or rare: a year of over 8 digits, the hour 24, or a zone of 14:00.
    """
    first = start + 1 if byte_at(text, start) == _MINUS else start
    digits, place = _digits(text, first)
    if not 4 <= place - first <= 8 or (place - first > 4 and byte_at(text, first) == _ZERO):
        return math.nan, 0.0, (0, 0, 0)
    year = int(-digits if first > start else digits)
    month, day = _field(text, place, _MINUS), _field(text, place + 3, _MINUS)
    days = _day_number(year, month, day)
    is_valid = 1 <= month <= 12 and 1 <= day <= 31 and (day <= 28 or days < _day_number(year, month + 1, 1))
    seconds, radius, place = days * DAY, 0.0, place + 6
    if kind == DATE_TIME:
        hour, minute, second = _field(text, place, _T), _field(text, place + 3, _COLON), _field(text, place + 6, _COLON)
        is_valid &= hour < 24 and minute < 60 and second < 60
        seconds, place = seconds + hour * 3_600 + minute * 60 + second, place + 9
        if is_valid and byte_at(text, place) == _POINT:
            fraction, after = _digits(text, place + 1)
            is_valid &= 1 < after - place <= 100
            radius, place = 1.0 if fraction > 0 else 0.0, after
    if place == end:
        radius += MAX_ZONE_OFFSET
    elif place + 6 == end and byte_at(text, place) in (_PLUS, _MINUS):
        hours, minutes = _field(text, place, byte_at(text, place)), _field(text, place + 3, _COLON)
        is_valid &= hours < 14 and minutes < 60
        seconds -= _sign(text, place)[0] * (hours * 3_600 + minutes * 60)
    else:
        is_valid &= place + 1 == end and byte_at(text, place) == _Z
    return float(seconds) if is_valid else math.nan, radius, (year, month, day)
