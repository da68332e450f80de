"""Comparing and calculating with numbers and dates in kernels, by interval arithmetic.

SPARQL's numbers are exact decimals or floats of two widths, and a date may lack its zone, so one float64 cannot stand
for each. Instead, an array of intervals is float64 (rows, 3), with the columns MIDPOINT, RADIUS and KIND:

- The true value is within RADIUS of MIDPOINT. If RADIUS is 0, it is exact and a whole number. A date's value is its
  instant in seconds.
- KIND is NUMBER for any number, DATE_TIME or DATE. These are the ORDERED_KINDS, and only they have values. Any other
  term has its term type from `lexical_forms` there, with OTHER for a literal of an unknown datatype.

An array of one row is a constant, and stands for every row. A comparison of intervals that overlap is left UNDECIDED.
"""

import math

import numpy as np

from gnce.execute.filters.lexical_forms import (
    ABSOLUTE_ERROR,
    DATATYPE_KINDS,
    DATATYPE_RANGES,
    FAILED,
    LARGEST,
    RELATIVE_ERROR,
    SMALLEST,
    TYPED,
    UNPARSED,
    Arrays,
    find_datatype,
    has_escape,
    lexical_end,
    locate,
    read_moment,
    read_number,
    type_as_string,
)
from gnce.execute.filters.predicates import ERROR, FALSE, TRUE, UNDECIDED
from gnce.index.dictionary import as_dictionary, term_bytes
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
AS_IS, YEAR_OF, LENGTH_OF = range(-3, 0)
"""The functions that `read_intervals` can apply: none, YEAR and STRLEN. A kind of number stands for the cast to it."""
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
        return number, 0.0 if is_exact else abs(number) * RELATIVE_ERROR + ABSOLUTE_ERROR, NUMBER
    if value.kind in (DATE_TIME, DATE) and abs(instant := value.data.instant) < EXACT_BELOW:
        radius = (MAX_ZONE_OFFSET if value.data.zone is None else 0) + (1 if instant % 1 else 0)
        return float(instant // 1), float(radius), value.kind
    return None


@inline
def _interval_of_literal(text: Array, start: int, end: int, function: int) -> Interval:
    """Return the interval of the typed literal text[start:end], or with YEAR_OF that of its year.

    Its kind is FAILED for the year of a number or of an unknown datatype. It is UNPARSED for an ill-formed literal, for
    one that may be outside its datatype's range, and for the known datatypes that are neither numbers nor dates.
    """
    close = lexical_end(text, TYPED, start, end)
    datatype = find_datatype(text, close + 3, end)
    kind = DATATYPE_KINDS[datatype]
    if kind in (DATE_TIME, DATE):
        instant, radius, year = read_moment(text, start + 1, close, kind)
        if not math.isnan(instant):
            return (float(year), 0.0, NUMBER) if function == YEAR_OF else (instant, radius, kind)
    elif INTEGER <= kind <= DOUBLE:
        if function == YEAR_OF:
            return 0.0, 0.0, FAILED
        value, radius = read_number(text, start + 1, close, kind)
        least, greatest = DATATYPE_RANGES[datatype, 0], DATATYPE_RANGES[datatype, 1]
        if math.isfinite(value) and least <= value - radius and value + radius <= greatest:
            return value, radius, NUMBER
    elif kind == OTHER:
        return 0.0, 0.0, FAILED if function == YEAR_OF else OTHER
    return 0.0, 0.0, UNPARSED


@inline
def _interval_of_text(text: Array, term_type: int, start: int, end: int, function: int, is_str: bool) -> Interval:
    """Return the interval of STRLEN (LENGTH_OF), or of a cast to a number, of the term text[start:end].

    With `is_str`, the argument is the term's STR. The length counts the bytes that start a UTF-8 character. The kind is
    FAILED where the result is an error, and UNPARSED where a kernel cannot tell, as for the length of a text with an
    escape or the cast of a typed literal.
    """
    string_type = type_as_string(term_type, is_str)
    if term_type == TYPED and not is_str and function != LENGTH_OF:
        return 0.0, 0.0, UNPARSED
    if string_type >= FAILED:
        return 0.0, 0.0, string_type
    close = lexical_end(text, term_type, start, end)
    if function == LENGTH_OF:
        characters = 0
        for position in range(start + 1, close):
            characters += text[np.uint64(position)] & 0xC0 != 0x80
        return float(characters), 0.0, UNPARSED if has_escape(text, start + 1, close) else NUMBER
    value, radius = read_number(text, start + 1, close, function)
    if string_type != STRING or (math.isnan(value) and function <= DECIMAL):
        return 0.0, 0.0, FAILED
    return value, radius, NUMBER if math.isfinite(value) else UNPARSED


@kernel
def read_intervals(arrays: Arrays, table: Array, column: int, function: int, is_str: bool) -> Array:
    """Return the intervals (rows, 3) of function(?x), where ?x is a column of the table.

    `function` is AS_IS, YEAR_OF, LENGTH_OF, or the kind of number to cast to. With `is_str`, which only LENGTH_OF and
    the casts take, it is applied to STR(?x). A row's KIND is FAILED where the result is an error, and UNPARSED where it
    is left to scalar evaluation.
    """
    dictionary = as_dictionary(arrays)
    text, intervals = term_bytes(dictionary), np.empty((len(table), 3))
    for row in range(len(table)):
        term_type, start, end = locate(dictionary, table[row, column])
        if function >= LENGTH_OF:
            value, radius, kind = _interval_of_text(text, term_type, start, end, function, is_str)
        elif term_type == TYPED:
            value, radius, kind = _interval_of_literal(text, start, end, function)
        else:
            value, radius, kind = 0.0, 0.0, max(term_type, FAILED) if function == YEAR_OF else term_type
        intervals[row, MIDPOINT], intervals[row, RADIUS], intervals[row, KIND] = value, radius, kind
    return intervals


@inline
def _row_of(intervals: Array, row: int) -> Interval:
    """Return one row of an array of intervals. A constant's only row stands for every row."""
    row = min(row, len(intervals) - 1)
    return intervals[row, MIDPOINT], intervals[row, RADIUS], int(intervals[row, KIND])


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

    Unless the result is an exact integer, the radii are widened by RELATIVE_ERROR and ABSOLUTE_ERROR, for SPARQL's own
    rounding. The kind is FAILED where an operand cannot be calculated with. It is UNPARSED for arithmetic on dates, and
    where the result may exceed LARGEST, as it does if the divisor may be 0.
    """
    intervals = np.empty((rows, 3))
    for row in range(rows):
        first, first_radius, kind = _row_of(left, row)
        second, second_radius, other = _row_of(right, row)
        is_exact = first_radius + second_radius == 0 and operator != _DIVIDE
        if not is_exact:  # Promotion to xsd:float may round an operand.
            first_radius += abs(first) * RELATIVE_ERROR
            second_radius += abs(second) * RELATIVE_ERROR
        if operator <= _SUBTRACT:
            value, radius = first + second if operator == _ADD else first - second, first_radius + second_radius
        elif operator == _MULTIPLY:
            value, radius = first * second, abs(first) * second_radius + (abs(second) + second_radius) * first_radius
        else:
            value = first / second
            radius = (first_radius + abs(value) * second_radius) / max(abs(second) - second_radius, 0.0)
        if not is_exact or abs(value) >= EXACT_BELOW:
            radius += abs(value) * RELATIVE_ERROR + ABSOLUTE_ERROR
        if kind == other == NUMBER:
            kind = NUMBER if abs(value) + radius <= LARGEST else UNPARSED
        elif min(kind, other) < NUMBER or kind in (FAILED, OTHER) or other in (FAILED, OTHER):
            kind = FAILED
        else:
            kind = UNPARSED
        intervals[row, MIDPOINT], intervals[row, RADIUS], intervals[row, KIND] = value, radius, kind
    return intervals
