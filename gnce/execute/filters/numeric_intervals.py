"""Comparing and calculating with numbers and dates in kernels, by interval arithmetic.

SPARQL's numbers are exact decimals or floats of two widths, and a date may lack its zone, so one float64 cannot stand
for each. Instead, an array of intervals is float64 (rows, 3), with the columns MIDPOINT, RADIUS and KIND:

- The true value is within RADIUS of MIDPOINT. If RADIUS is 0, it is exact and a whole number. A date's value is its
  instant in seconds. The radius of an xsd:float is at least RELATIVE_ERROR of its size, by which it can be told.
- KIND is NUMBER for any number, DATE_TIME or DATE. These are the ORDERED_KINDS, and only they have values. Any other
  term has its term type from `lexical_forms` there, with OTHER for a literal of an unknown datatype.

An array of one row is a constant, and stands for every row. A comparison of intervals that overlap is left UNDECIDED.
"""

import math

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, prefetch_terms, text_of
from gnce.execute.filters.lexical_forms import (
    ABSOLUTE_ERROR,
    BACKSLASH,
    DATATYPE_KINDS,
    DATATYPE_RANGES,
    DOUBLE_ERROR,
    FAILED,
    LARGEST,
    RELATIVE_ERROR,
    SMALLEST,
    TYPE_COUNT,
    TYPED,
    UNPARSED,
    find_datatype,
    lexical_end,
    locate,
    read_moment,
    read_number,
    type_as_string,
)
from gnce.execute.filters.predicates import ERROR, FALSE, TRUE, UNDECIDED
from gnce.jit.compiling import inline, kernel
from gnce.numeric import EXACT_BELOW, Array
from gnce.rdf.values.comparing import EQUAL, GREATER, LESS
from gnce.rdf.values.times import MAX_ZONE_OFFSET
from gnce.rdf.values.value import (
    DATE,
    DATE_TIME,
    DECIMAL,
    DOUBLE,
    FLOAT,
    INTEGER,
    IRI,
    LANGUAGE_STRING,
    NUMBERS,
    OTHER,
    STRING,
    Value,
    to_double,
)

MIDPOINT, RADIUS, KIND = range(3)
NUMBER = INTEGER
ORDERED_KINDS = (NUMBER, DATE_TIME, DATE)
IS_ORDERED = np.isin(np.arange(TYPE_COUNT), ORDERED_KINDS)
AS_IS, YEAR_OF, MONTH_OF, DAY_OF, LENGTH_OF = range(-5, 0)
"""The functions that `read_intervals` can apply, from none to STRLEN. A kind of number stands for the cast to it."""
OPERATORS = "+-*/"
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE = range(4)

Interval = tuple[float, float, int]
"""One row: (midpoint, radius, kind)."""


def constant_interval(value: Value) -> Interval | None:
    """Return the interval of a number, a date or a dateTime. Return None for other values, and for extreme ones."""
    if value.kind in NUMBERS:
        number = to_double(value.data)
        if value.data and not SMALLEST <= abs(number) <= LARGEST:
            return None
        is_exact = value.kind != FLOAT and abs(number) < EXACT_BELOW and value.data == int(number)
        error = RELATIVE_ERROR if value.kind == FLOAT else DOUBLE_ERROR
        return number, 0.0 if is_exact else abs(number) * error + ABSOLUTE_ERROR, NUMBER
    if value.kind in (DATE_TIME, DATE) and abs(instant := value.data.instant) < EXACT_BELOW:
        radius = (MAX_ZONE_OFFSET if value.data.zone is None else 0) + (1 if instant % 1 else 0)
        return float(instant // 1), float(radius), value.kind
    return None


@inline
def _cast(value: float, radius: float, kind: int) -> Interval:
    """Return the interval of a number's cast to a kind of number."""
    if kind == FLOAT:
        return value, max(radius, abs(value) * RELATIVE_ERROR + ABSOLUTE_ERROR), NUMBER
    if kind != INTEGER or radius == 0:
        return value, radius, NUMBER
    return np.trunc(value), 0.0, NUMBER if np.trunc(value - radius) == np.trunc(value + radius) else UNPARSED


@inline
def _interval_of_literal(text: Array, start: int, end: int, function: int) -> Interval:
    """Return the interval of a function, other than STRLEN, of the typed literal text[start:end].

    Its kind is FAILED where the function does not take the datatype. It is UNPARSED for an ill-formed literal, for one
    that may be outside its datatype's range, and for the known datatypes that are neither numbers nor dates.
    """
    close = lexical_end(text, TYPED, start, end)
    datatype = find_datatype(text, close + 3, end)
    kind = DATATYPE_KINDS[datatype]
    if kind in (DATE_TIME, DATE):
        instant, radius, date = read_moment(text, start + 1, close, kind)
        if not math.isnan(instant):
            if function == AS_IS:
                return instant, radius, kind
            return (float(date[function - YEAR_OF]), 0.0, NUMBER) if function <= DAY_OF else (0.0, 0.0, FAILED)
    elif INTEGER <= kind <= DOUBLE:
        if YEAR_OF <= function <= DAY_OF:
            return 0.0, 0.0, FAILED
        value, radius = read_number(text, start + 1, close, kind)
        least, greatest = DATATYPE_RANGES[datatype, 0], DATATYPE_RANGES[datatype, 1]
        if math.isfinite(value) and least <= value - radius and value + radius <= greatest:
            return _cast(value, radius, function)
    elif kind == OTHER:
        return 0.0, 0.0, OTHER if function == AS_IS else FAILED
    return 0.0, 0.0, UNPARSED


@inline
def _interval_of_text(text: Array, term_type: int, start: int, end: int, function: int, is_str: bool) -> Interval:
    """Return the interval of STRLEN (LENGTH_OF), or of a cast to a number, of the string text[start:end].

    With `is_str`, the argument is any term's STR. The length counts the bytes that start a UTF-8 character, and an
    escape once. The kind is FAILED where the result is an error, and UNPARSED where a kernel cannot tell.
    """
    string_type = type_as_string(term_type, is_str)
    if string_type >= FAILED:
        return 0.0, 0.0, string_type
    close = lexical_end(text, term_type, start, end)
    if function == LENGTH_OF:
        characters, has_escape, position = 0, False, start + 1
        for place in range(start + 1, close):
            characters += text[np.uint64(place)] & 0xC0 != 0x80
            has_escape |= text[np.uint64(place)] == BACKSLASH
        while has_escape and position < close:
            is_escape = text[position] == BACKSLASH
            characters, position = characters - is_escape, position + 1 + is_escape
        return float(characters), 0.0, UNPARSED if has_escape and term_type == IRI else NUMBER
    value, radius = read_number(text, start + 1, close, function)
    if string_type != STRING or (math.isnan(value) and function <= DECIMAL):
        return 0.0, 0.0, FAILED
    return (value, radius, NUMBER) if math.isfinite(value) else (0.0, 0.0, UNPARSED)


@inline
def _interval_of(arrays: Arrays, term: int, function: int, is_str: bool) -> Interval:
    """Return one row of `read_intervals`."""
    text = text_of(arrays, term)
    term_type, start, end = locate(arrays, term)
    if term_type == TYPED and function != LENGTH_OF and not is_str:
        return _interval_of_literal(text, start, end, function)
    if function >= LENGTH_OF:
        return _interval_of_text(text, term_type, start, end, function, is_str)
    return 0.0, 0.0, term_type if function == AS_IS else max(term_type, FAILED)


@kernel
def read_intervals(arrays: Arrays, table: Array, column: int, function: int, is_str: bool) -> Array:
    """Return the intervals (rows, 3) of function(?x), where ?x is a column of the table.

    With `is_str`, which only LENGTH_OF and the casts take, the function is applied to STR(?x). A row's KIND is FAILED
    where the result is an error, and UNPARSED where it is left to scalar evaluation.
    """
    intervals = np.empty((len(table), 3))
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, column)
        value, radius, kind = _interval_of(arrays, table[row, column], function, is_str)
        intervals[row, MIDPOINT], intervals[row, RADIUS], intervals[row, KIND] = value, radius, kind
    return intervals


def absolute_intervals(intervals: Array) -> Array:
    """Return the intervals of ABS."""
    result = abs(intervals)
    kinds = result[:, KIND]
    kinds[(kinds != NUMBER) & (kinds != UNPARSED)] = FAILED
    return result


@inline
def _row_of(intervals: Array, row: int) -> Interval:
    """Return one row of an array of intervals. A constant's only row stands for every row."""
    own = np.uint64(min(row, len(intervals) - 1))
    return intervals[own, MIDPOINT], intervals[own, RADIUS], int(intervals[own, KIND])


@inline
def _compare_kinds(kind: int, other: int, outcomes: int) -> int:
    """Return the truth value of a comparison whose operands are not of one ordered kind, from their kinds alone.

    `outcomes` is the operator's mask in `comparing.OUTCOMES`. A FAILED operand gives ERROR. An UNPARSED one, or two of
    the same kind, give UNDECIDED. Different kinds have no order, so all operators but = give ERROR. They are unequal,
    except that = is an ERROR between an unknown datatype and a literal with no language.
    """
    if kind == FAILED or other == FAILED:
        return ERROR
    if kind == other or UNPARSED in (kind, other):
        return UNDECIDED
    if outcomes != EQUAL:
        return ERROR
    lesser = min(kind, other)
    return ERROR if max(kind, other) == OTHER and lesser > IRI and lesser != LANGUAGE_STRING else FALSE


@kernel
def compare_intervals(left: Array, right: Array, outcomes: int, rows: int) -> Array:
    """Return the truth values (rows,) of `left OP right`, for two arrays of intervals.

    `outcomes` is the bit mask of LESS, EQUAL and GREATER for which OP holds. Intervals of the same ordered kind are
    compared by their midpoints. The row is UNDECIDED if they are not both exact and |difference of midpoints| <= sum of
    radii. Any other pair is decided by its kinds, or left UNDECIDED.
    """
    truths = np.empty(rows, np.uint8)
    for row in range(rows):
        first, first_radius, kind = _row_of(left, row)
        second, second_radius, other = _row_of(right, row)
        radius = first_radius + second_radius
        if kind != other or kind not in ORDERED_KINDS:
            truths[row] = _compare_kinds(kind, other, outcomes)
        elif radius > 0 and abs(first - second) <= radius:
            truths[row] = UNDECIDED
        else:
            outcome = LESS if first < second else GREATER if first > second else EQUAL
            truths[row] = TRUE if outcome & outcomes else FALSE
    return truths


@kernel
def calculate_intervals(operator: int, left: Array, right: Array, rows: int) -> Array:
    """Return the intervals (rows, 3) of `left OP right`, where OP is OPERATORS[operator].

    For operands a ± r and b ± s, the midpoint is a OP b, and the radius is:

        r + s                              for + and -
        |a| s + (|b| + s) r                for *
        (r + |a / b| s) / max(|b| - s, 0)  for /

    Unless the result is an exact integer, the radii are widened for SPARQL's own rounding: by RELATIVE_ERROR if an
    operand may be an xsd:float, and otherwise by DOUBLE_ERROR. The kind is FAILED where an operand cannot be calculated
    with. It is UNPARSED for arithmetic on dates, and where the result may exceed LARGEST, as for a divisor near 0.
    """
    intervals = np.empty((rows, 3))
    for row in range(rows):
        first, first_radius, kind = _row_of(left, row)
        second, second_radius, other = _row_of(right, row)
        is_exact = first_radius + second_radius == 0 and operator != _DIVIDE
        has_float = first_radius > abs(first) * RELATIVE_ERROR / 2 or second_radius > abs(second) * RELATIVE_ERROR / 2
        error = RELATIVE_ERROR if has_float else DOUBLE_ERROR
        if not is_exact:  # Promotion may round an operand.
            first_radius += abs(first) * error
            second_radius += abs(second) * error
        if operator <= _SUBTRACT:
            value, radius = first + second if operator == _ADD else first - second, first_radius + second_radius
        elif operator == _MULTIPLY:
            value, radius = first * second, abs(first) * second_radius + (abs(second) + second_radius) * first_radius
        else:
            value = first / second
            radius = (first_radius + abs(value) * second_radius) / max(abs(second) - second_radius, 0.0)
        if not is_exact or abs(value) >= EXACT_BELOW:
            radius += abs(value) * error + ABSOLUTE_ERROR
        if kind == other == NUMBER:
            kind = NUMBER if abs(value) + radius <= LARGEST else UNPARSED
        elif min(kind, other) < NUMBER or kind in (FAILED, OTHER) or other in (FAILED, OTHER):
            kind = FAILED
        else:
            kind = UNPARSED
        intervals[row, MIDPOINT], intervals[row, RADIUS], intervals[row, KIND] = value, radius, kind
    return intervals
