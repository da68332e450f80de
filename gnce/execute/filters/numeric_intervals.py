"""Numbers and dates as measures: float64 arrays (rows, 3), with the columns VALUE, MARGIN and KIND.

The true value is within the margin, and is a whole number if that is 0. A date's value is its instant. Every number is
of the kind NUMBER. Only the kinds in MEASURED have values. A constant is one row, which stands for all.
"""

import math

import numpy as np

from gnce.execute.filters.lexical_forms import (
    ABSOLUTE_MARGIN,
    FAILED,
    KINDS,
    LARGEST,
    LARGEST_EXACT,
    LIMITS,
    RELATIVE_MARGIN,
    SMALLEST,
    TYPED,
    UNREAD,
    find_datatype,
    form_as_string,
    has_escape,
    lexical_end,
    locate,
    read_moment,
    read_number,
)
from gnce.execute.filters.truth_values import ERROR, FALSE, TRUE, UNSURE
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array
from gnce.rdf.values.comparing import EQUAL, GREATER, LESS
from gnce.rdf.values.times import ZONE_REACH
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

VALUE, MARGIN, KIND = range(3)
NUMBER = INTEGER
MEASURED = (NUMBER, DATE_TIME, DATE)
AS_IS, YEAR_OF, LENGTH_OF = range(-3, 0)
"""What is measured of a term. Any other reading is a cast, as the kind of number."""
OPERATORS = "+-*/"
_ADD, _SUBTRACT, _MULTIPLY, _DIVIDE = range(4)

Measure = tuple[float, float, int]


def measure_constant(value: Value) -> Measure | None:
    if value.kind in NUMBERS:
        number = to_double(value.data)
        if value.data and not SMALLEST <= abs(number) <= LARGEST:
            return None
        is_exact = value.kind != FLOAT and abs(number) < LARGEST_EXACT and value.data == int(number)
        return number, 0.0 if is_exact else abs(number) * RELATIVE_MARGIN + ABSOLUTE_MARGIN, NUMBER
    if value.kind in (DATE_TIME, DATE) and abs(instant := value.data.instant) < LARGEST_EXACT:
        margin = (ZONE_REACH if value.data.zone is None else 0) + (1 if instant % 1 else 0)
        return float(instant // 1), float(margin), value.kind
    return None


@inline
def _measure_typed(text: Array, start: int, end: int, reading: int) -> Measure:
    close = lexical_end(text, TYPED, start, end)
    datatype = find_datatype(text, close + 3, end)
    kind = KINDS[datatype]
    if kind in (DATE_TIME, DATE):
        instant, margin, year = read_moment(text, start + 1, close, kind)
        if not math.isnan(instant):
            return (float(year), 0.0, NUMBER) if reading == YEAR_OF else (instant, margin, kind)
    elif INTEGER <= kind <= DOUBLE:
        if reading == YEAR_OF:
            return 0.0, 0.0, FAILED
        value, margin = read_number(text, start + 1, close, kind)
        if math.isfinite(value) and LIMITS[datatype, 0] <= value - margin and value + margin <= LIMITS[datatype, 1]:
            return value, margin, NUMBER
    elif kind == OTHER:
        return 0.0, 0.0, FAILED if reading == YEAR_OF else OTHER
    return 0.0, 0.0, UNREAD


@inline
def _measure_text(text: Array, form: int, start: int, end: int, reading: int, is_str: bool) -> Measure:
    """STRLEN, or a cast."""
    string_form = form_as_string(form, is_str)
    if form == TYPED and not is_str and reading != LENGTH_OF:
        return 0.0, 0.0, UNREAD
    if string_form >= FAILED:
        return 0.0, 0.0, string_form
    close = lexical_end(text, form, start, end)
    if reading == LENGTH_OF:
        characters = 0
        for position in range(start + 1, close):
            characters += text[np.uint64(position)] & 0xC0 != 0x80
        return float(characters), 0.0, UNREAD if has_escape(text, start + 1, close) else NUMBER
    value, margin = read_number(text, start + 1, close, reading)
    if string_form != STRING or (math.isnan(value) and reading <= DECIMAL):
        return 0.0, 0.0, FAILED
    return value, margin, NUMBER if math.isfinite(value) else UNREAD


@kernel
def measure(text: Array, offsets: Array, table: Array, column: int, reading: int, is_str: bool) -> Array:
    """Of a column's terms, or with `is_str` of their STR, which only LENGTH_OF and the casts take."""
    measures = np.empty((len(table), 3))
    for row in range(len(table)):
        form, start, end = locate(text, offsets, table[row, column])
        if reading >= LENGTH_OF:
            value, margin, kind = _measure_text(text, form, start, end, reading, is_str)
        elif form == TYPED:
            value, margin, kind = _measure_typed(text, start, end, reading)
        else:
            value, margin, kind = 0.0, 0.0, max(form, FAILED) if reading == YEAR_OF else form
        measures[row, VALUE], measures[row, MARGIN], measures[row, KIND] = value, margin, kind
    return measures


@inline
def _row_of(measures: Array, row: int) -> Measure:
    row = min(row, len(measures) - 1)
    return measures[row, VALUE], measures[row, MARGIN], int(measures[row, KIND])


@inline
def _judge_kinds(kind: int, other: int, outcomes: int) -> int:
    """A comparison in which the values play no part."""
    if kind == FAILED or other == FAILED:
        return ERROR
    if kind == other or UNREAD in (kind, other):
        return UNSURE
    if outcomes != EQUAL:
        return ERROR
    lesser = min(kind, other)
    return ERROR if max(kind, other) == OTHER and lesser > IRI and lesser != LANGUAGE_STRING else FALSE


@kernel
def compare_measures(left: Array, right: Array, outcomes: int, rows: int) -> Array:
    """uint8 verdicts. A near tie is UNSURE."""
    verdicts = np.empty(rows, np.uint8)
    for row in range(rows):
        first, first_margin, kind = _row_of(left, row)
        second, second_margin, other = _row_of(right, row)
        margin = first_margin + second_margin
        if kind != other or kind not in MEASURED:
            verdicts[row] = _judge_kinds(kind, other, outcomes)
        elif margin > 0 and abs(first - second) <= margin:
            verdicts[row] = UNSURE
        else:
            outcome = LESS if first < second else GREATER if first > second else EQUAL
            verdicts[row] = TRUE if outcome & outcomes else FALSE
    return verdicts


@kernel
def calculate_measures(operator: int, left: Array, right: Array, rows: int) -> Array:
    """`operator` is a place in OPERATORS."""
    measures = np.empty((rows, 3))
    for row in range(rows):
        first, first_margin, kind = _row_of(left, row)
        second, second_margin, other = _row_of(right, row)
        is_exact = first_margin + second_margin == 0 and operator != _DIVIDE
        if not is_exact:  # Promotion to xsd:float may round an operand.
            first_margin += abs(first) * RELATIVE_MARGIN
            second_margin += abs(second) * RELATIVE_MARGIN
        if operator <= _SUBTRACT:
            value, margin = first + second if operator == _ADD else first - second, first_margin + second_margin
        elif operator == _MULTIPLY:
            value, margin = first * second, abs(first) * second_margin + (abs(second) + second_margin) * first_margin
        else:
            value = first / second
            margin = (first_margin + abs(value) * second_margin) / max(abs(second) - second_margin, 0.0)
        if not is_exact or abs(value) >= LARGEST_EXACT:
            margin += abs(value) * RELATIVE_MARGIN + ABSOLUTE_MARGIN
        if kind == other == NUMBER:
            kind = NUMBER if abs(value) + margin <= LARGEST else UNREAD
        elif min(kind, other) < NUMBER or kind in (FAILED, OTHER) or other in (FAILED, OTHER):
            kind = FAILED
        else:
            kind = UNREAD
        measures[row, VALUE], measures[row, MARGIN], measures[row, KIND] = value, margin, kind
    return measures
