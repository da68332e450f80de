"""Exact arithmetic on whole columns of integers and decimals that have up to 18 digits.

Whatever might not fit in an int64 has the kind UNPARSED, and is left to scalar evaluation.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.execute.filters.computed_terms import Arrays, prefetch_terms, text_of
from gnce.execute.filters.lexical_forms import (
    DATATYPE_KINDS,
    DATATYPE_RANGES,
    FAILED,
    TYPED,
    UNPARSED,
    find_datatype,
    lexical_end,
    locate,
    read_digits,
    type_as_string,
)
from gnce.execute.filters.numeric_intervals import AS_IS, KIND, LENGTH_OF, MIDPOINT, NUMBER, RADIUS
from gnce.execute.filters.operands import column_intervals, numeric_source
from gnce.execute.filters.predicates import FALSE, TRUE, UNDECIDED, UNKNOWN_RESULT, Compute, Scope
from gnce.execute.filters.rows import group_rows, per_term
from gnce.execute.filters.terms import CALL_WORK, UNBOUND, Terms
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array
from gnce.rdf.values.comparing import EQUAL, GREATER, LESS
from gnce.rdf.values.value import DATATYPES, DECIMAL, DOUBLE, INTEGER, OTHER, QUOTIENT_PLACES, STRING, value_of
from gnce.sparql.algebra import Call, Expression

LIMIT = 9e17
"""Digits and denominators stay below this, so that ten times one of them is still an int64."""
MAX_SCALE = 17
POWERS = 10 ** np.arange(MAX_SCALE + 1)
ROUNDINGS = ("FLOOR", "CEIL", "ROUND")

_READ_WORK, _STEP_WORK, _WRITE_WORK = 20, 10, 30
_SUFFIXES = np.array([list(f'"^^{DATATYPES[kind]}\n'.encode()) for kind in (INTEGER, DECIMAL)], np.uint8)
_LONGEST_LINE = 3 + 2 * QUOTIENT_PLACES + _SUFFIXES.shape[1]
_QUOTE, _MINUS, _POINT, _ZERO = b'"-.0'
_ALL_COLUMNS = np.arange(3)


class Decimals(NamedTuple):
    """Each row's value is digits / 10**scale. The arrays are int64, and have one row for a constant."""

    digits: Array
    scales: Array
    kinds: Array
    """A kind of number, FAILED or UNPARSED. Floats are read, but are not calculated with."""


_Read = Callable[[Array], Decimals]


def decimal_rows(terms: Terms, table: Array, column: int, cast: int = AS_IS, is_str: bool = False) -> Array:
    """Return the numbers in a column, or the casts to the kind `cast` of its terms, or with `is_str` of their STR.

    The result is int64 (rows, 3), with the fields of `Decimals`.
    """
    return per_term(_read_decimals, _READ_WORK, terms, table, column, cast, is_str)


def ids_of_quotients(numerators: Array, denominators: Array, kinds: Array, terms: Terms) -> Array:
    """Return the int32 id of each numerator / denominator, cut off as SPARQL's quotients are.

    All are int64, and denominators are positive. A kind of FAILED gives UNBOUND, and any but INTEGER and DECIMAL gives
    UNKNOWN_RESULT.
    """
    terms.meter.spend(8 * CALL_WORK + _STEP_WORK * len(kinds))
    table = np.empty((len(kinds), 3), np.int64)
    table[:, 0], table[:, 1], table[:, 2] = numerators, denominators, kinds
    groups, firsts = group_rows(table, _ALL_COLUMNS)
    table = table.take(firsts, 0)
    ids = np.where(table[:, 2] == FAILED, UNBOUND, UNKNOWN_RESULT).astype(np.int32)
    rows = (table[:, 2] <= DECIMAL).nonzero()[0]
    terms.meter.spend(_WRITE_WORK * len(rows))
    terms.meter.require_room(_LONGEST_LINE * len(rows))
    lines, starts = _write_quotients(table, rows)
    if terms.equal_literals:
        ids[rows] = terms.ids_of_results(lines[: starts[-1]].tobytes().decode().split())
    else:
        ids[rows] = terms.ids_of_lines(lines, starts)
    return ids.take(groups)


# Compiling expressions


def decimal_computation(call: Call, scope: Scope) -> Compute | None:
    """Return what computes a call's ids, if it is exact arithmetic. Only the outermost call may be a division."""
    is_quotient = call.name == "/"
    reads = [_operand(argument, scope) for argument in (call.arguments if is_quotient else [call])]
    first, last = reads[0], reads[-1]
    if first is None or last is None:
        return None

    def run(table: Array) -> Array:
        if is_quotient:
            numerators, denominators, _, kinds = _aligned(first(table), last(table))
            kinds = np.where((denominators == 0) & (kinds <= DECIMAL), FAILED, np.maximum(kinds, DECIMAL))
            numerators, denominators = numerators * np.sign(denominators), abs(denominators)
        else:
            numerators, scales, kinds = first(table)
            denominators = POWERS.take(scales, mode="clip")
        return ids_of_quotients(numerators, denominators, np.broadcast_to(kinds, len(table)), scope.terms)

    return Compute(run, 60.0)


def compare_decimals(left: Expression, right: Expression, outcomes: int, scope: Scope, table: Array) -> Array:
    """Return the truth values of a comparison, for the near ties that intervals leave UNDECIDED."""
    if not (first := _operand(left, scope)) or not (second := _operand(right, scope)):
        return np.full(len(table), UNDECIDED, np.uint8)
    scope.terms.meter.spend(8 * CALL_WORK + _STEP_WORK * len(table))
    mine, theirs, _, kinds = _aligned(first(table), second(table))
    holds = np.array([LESS, EQUAL, GREATER]).take(np.sign(mine - theirs) + 1) & outcomes
    truths = np.where(kinds > DECIMAL, UNDECIDED, np.where(holds, TRUE, FALSE))
    return np.broadcast_to(truths, len(table)).astype(np.uint8)


def _operand(expression: Expression, scope: Scope) -> _Read | None:
    terms = scope.terms
    if source := numeric_source(expression, scope):
        column, function, is_str = source
        if function in (AS_IS, DECIMAL):
            return lambda table: Decimals(*decimal_rows(terms, table, column, function, is_str).T)
        if function <= LENGTH_OF or function == INTEGER:
            return lambda table: _integers(column_intervals(terms, table, column, function, is_str))
        return None
    if isinstance(expression, str):
        if expression[0] == "?" or value_of(expression).kind not in (INTEGER, DECIMAL):
            return None
        return lambda table: Decimals(*decimal_rows(terms, np.array([[terms.id_of(expression)]], np.int32), 0).T)
    if not isinstance(expression, Call) or (expression.name, len(expression.arguments)) not in _CALLS:
        return None
    name, reads = expression.name, [read for argument in expression.arguments if (read := _operand(argument, scope))]
    if len(reads) < len(expression.arguments):
        return None

    def run(table: Array) -> Decimals:
        terms.meter.spend(8 * CALL_WORK + _STEP_WORK * len(table))
        operands = [read(table) for read in reads]
        return _binary(name, *operands) if len(operands) == 2 else _unary(name, *operands)

    return run


_CALLS = {*((symbol, 2) for symbol in "+-*"), *((name, 1) for name in ("+", "-", "ABS", *ROUNDINGS))}


def _integers(intervals: Array) -> Decimals:
    is_exact = (intervals[:, KIND] == NUMBER) & (intervals[:, RADIUS] == 0)
    kinds = np.where(is_exact, INTEGER, np.where(intervals[:, KIND] == FAILED, FAILED, UNPARSED))
    return Decimals(np.where(is_exact, intervals[:, MIDPOINT], 0).astype(np.int64), np.zeros(1, np.int64), kinds)


def _checked(kinds: Array, sizes: Array) -> Array:
    return np.where(sizes < LIMIT, kinds, UNPARSED)


def _aligned(left: Decimals, right: Decimals) -> tuple[Array, Array, Array, Array]:
    """Return the digits of both at their larger scale, that scale, and the kind to which they are promoted."""
    scales = np.maximum(left.scales, right.scales)
    mine, theirs = POWERS.take(scales - left.scales, mode="clip"), POWERS.take(scales - right.scales, mode="clip")
    sizes = abs(left.digits) * mine.astype(float) + abs(right.digits) * theirs.astype(float)
    return left.digits * mine, right.digits * theirs, scales, _checked(np.maximum(left.kinds, right.kinds), sizes)


def _binary(symbol: str, left: Decimals, right: Decimals) -> Decimals:
    if symbol == "*":
        scales, sizes = left.scales + right.scales, abs(left.digits * right.digits.astype(float))
        kinds = _checked(np.maximum(left.kinds, right.kinds), np.where(scales > MAX_SCALE, LIMIT, sizes))
        return Decimals(left.digits * right.digits, scales, kinds)
    mine, theirs, scales, kinds = _aligned(left, right)
    return Decimals(mine + theirs if symbol == "+" else mine - theirs, scales, kinds)


def _unary(name: str, operand: Decimals) -> Decimals:
    digits, scales, kinds = operand
    if name not in ROUNDINGS:
        return Decimals(-digits if name == "-" else abs(digits) if name == "ABS" else digits, scales, kinds)
    unit = POWERS.take(scales, mode="clip")
    added = 0 if name == "FLOOR" else unit - 1 if name == "CEIL" else unit // 2
    return Decimals((digits + added) // unit, np.zeros(1, np.int64), kinds)


# Kernels


@inline
def _decimal_of(arrays: Arrays, term: int, cast: int, is_str: bool) -> tuple[int, int, int]:
    """Return one row of `_read_decimals`."""
    text = text_of(arrays, term)
    term_type, start, end = locate(arrays, term)
    is_text = cast != AS_IS and type_as_string(term_type, is_str) == STRING
    if not is_text and term_type != TYPED:
        return 0, 0, max(term_type, FAILED)
    close = lexical_end(text, term_type, start, end)
    datatype = find_datatype(text, close + 3, end) if not is_text else len(DATATYPE_KINDS) - 1
    kind = cast if is_text else DATATYPE_KINDS[datatype]
    if not INTEGER <= kind <= (DOUBLE if cast == AS_IS else DECIMAL):
        return 0, 0, FAILED if kind == OTHER else UNPARSED
    digits, scale, is_valid = read_digits(text, start + 1, close, kind)
    is_valid &= is_text or DATATYPE_RANGES[datatype, 0] <= digits <= DATATYPE_RANGES[datatype, 1]
    if not is_valid or abs(digits) >= LIMIT or (kind <= DECIMAL and scale > MAX_SCALE):
        return 0, 0, UNPARSED
    return digits, scale, max(kind, cast)


@kernel
def _read_decimals(arrays: Arrays, table: Array, column: int, cast: int, is_str: bool) -> Array:
    """Do what `decimal_rows` does."""
    found = np.empty((len(table), 3), np.int64)
    for row in range(len(table)):
        prefetch_terms(arrays, table, row, column)
        found[row, 0], found[row, 1], found[row, 2] = _decimal_of(arrays, table[row, column], cast, is_str)
    return found


@kernel
def _write_quotients(table: Array, rows: Array) -> tuple[Array, Array]:
    """Write those rows of an int64 table (numerator, denominator, kind) as literals, for `Terms.ids_of_lines`.

    Each has the fewest digits, and at most QUOTIENT_PLACES after the point. None that is cut off comes to 0, since the
    denominators are below 10**QUOTIENT_PLACES.
    """
    lines, starts = np.empty(_LONGEST_LINE * len(rows), np.uint8), np.zeros(len(rows) + 1, np.int64)
    for line in range(len(rows)):
        numerator, denominator, kind = table[rows[line], 0], table[rows[line], 1], table[rows[line], 2]
        (whole, rest), first = divmod(abs(numerator), denominator), starts[line] + 1 + (numerator < 0)
        lines[starts[line]], lines[starts[line] + 1], end = _QUOTE, _MINUS, first + 1
        while end - first <= MAX_SCALE and whole >= POWERS[end - first]:
            end += 1
        for place in range(end - 1, first - 1, -1):
            lines[place], whole = _ZERO + whole % 10, whole // 10
        lines[end], place, last = _POINT, end + 1, end + QUOTIENT_PLACES
        while rest and place <= last:
            digit, rest = divmod(10 * rest, denominator)
            lines[place], place, end = _ZERO + digit, place + 1, place + 1 if digit else end
        for step in range(_SUFFIXES.shape[1]):
            lines[np.uint64(end + step)] = _SUFFIXES[kind - INTEGER, step]
        starts[line + 1] = end + _SUFFIXES.shape[1]
    return lines, starts
