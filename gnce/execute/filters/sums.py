"""SUM and AVG. A kernel adds up the usual numbers, and Python takes the groups that have any other."""

from collections.abc import Sequence
from decimal import Decimal

import numpy as np

from gnce.execute.filters.decimals import LIMIT, MAX_SCALE, POWERS, decimal_rows, ids_of_quotients
from gnce.execute.filters.lexical_forms import FAILED, UNPARSED
from gnce.execute.filters.predicates import UNKNOWN_RESULT
from gnce.execute.filters.rows import PIECE_ROWS
from gnce.execute.filters.terms import CALL_WORK, VALUE_WORK, Terms
from gnce.jit.compiling import kernel
from gnce.numeric import EXACT_BELOW, Array
from gnce.rdf.values.arithmetic import calculate, rounded
from gnce.rdf.values.value import DECIMAL, DOUBLE, FLOAT, INTEGER, NUMBERS, Value, term_of, type_error

Weighted = Sequence[tuple[Value, int | float]]
"""One group's distinct values, each with the number of solutions that have it. In a sample, that may be a fraction."""

_DIGITS, _SCALE, _KIND, _HAS_FRACTION = range(4)
"""The int64 columns of a group: its exact sum as in `Decimals`, and whether any weight is no whole number."""
_AS_FLOAT, _AS_DOUBLE, _WEIGHT = range(3)
"""The float64 columns of a group: its sum in each of the two precisions, and that of its weights."""
_TENS = np.array([float(10**exponent) for exponent in range(23)])
"""The powers of ten that a float64 holds exactly."""
_ESTIMATED_PLACES = 6
"""The decimal places that the mean of a sample has beyond its values'. More leave more groups to Python."""
_ROW_WORK, _GROUP_WORK, _GROUP_BYTES = 6, 20, 200


def sum_ids(is_mean: bool, ids: Array, weights: Array, groups: Array, group_count: int, terms: Terms) -> Array:
    """Return the int32 id of each group's SUM or AVG: UNBOUND on an error, or UNKNOWN_RESULT to leave it to Python."""
    terms.meter.spend(20 * CALL_WORK + _ROW_WORK * len(ids) + _GROUP_WORK * group_count)
    terms.meter.require_room(_GROUP_BYTES * group_count)
    if weights.max(initial=0) >= EXACT_BELOW:
        return np.full(group_count, UNKNOWN_RESULT, np.int32)
    exact, inexact = np.zeros((group_count, 4), np.int64), np.zeros((group_count, 3))
    exact[:, _KIND] = INTEGER
    for start in range(0, len(ids), PIECE_ROWS):
        piece = slice(start, start + PIECE_ROWS)
        numbers = decimal_rows(terms, ids[piece].astype(np.int32).reshape(-1, 1), 0)
        _add_up(numbers, weights[piece].astype(float), groups[piece].astype(np.int64), exact, inexact)
    numerators, scales, kinds, has_fraction = exact.T
    counts = np.where(inexact[:, _WEIGHT] > 0, inexact[:, _WEIGHT], 1.0) if is_mean else np.ones(group_count)
    if is_mean:
        kinds = np.where(inexact[:, _WEIGHT] > 0, np.maximum(kinds, DECIMAL), kinds)
        scales = np.minimum(scales + _ESTIMATED_PLACES * has_fraction, MAX_SCALE)
    units = POWERS.take(scales)
    sizes = np.where(has_fraction, inexact[:, _AS_DOUBLE] / counts, counts) * units
    is_too_long = (kinds <= DECIMAL) & ~(abs(sizes) < np.where(has_fraction, LIMIT / 1_000, LIMIT))
    is_too_long |= counts >= EXACT_BELOW
    is_written = (kinds <= DECIMAL) & ~is_too_long
    numerators = np.where(has_fraction, np.rint(sizes * is_written).astype(np.int64), numerators)
    denominators = units * np.where(is_written & (has_fraction == 0), counts, 1).astype(np.int64)
    results = ids_of_quotients(numerators, denominators, np.where(is_too_long, UNPARSED, kinds), terms)
    if len(rows := ((kinds == FLOAT) | (kinds == DOUBLE)).nonzero()[0]):
        terms.meter.spend(2 * VALUE_WORK * len(rows))
        floats = inexact[rows, kinds[rows] - FLOAT] / counts[rows]
        results[rows] = terms.ids_of_results(list(map(term_of, map(Value, kinds[rows].tolist(), floats.tolist()))))
    return results


@kernel
def _add_up(numbers: Array, weights: Array, groups: Array, exact: Array, inexact: Array) -> None:
    """Add `decimal_rows`, each times its weight, to their groups' rows of `exact` and `inexact`.

    A group's kind becomes UNPARSED if its exact sum might overflow, or a number has no correctly rounded float64 here.
    """
    for row in range(len(numbers)):
        digits, scale, kind = numbers[row, _DIGITS], numbers[row, _SCALE], numbers[row, _KIND]
        group, weight = np.uint64(groups[row]), weights[row]
        if kind < FAILED and (abs(digits) >= EXACT_BELOW or abs(scale) >= len(_TENS)):
            kind = UNPARSED
        if kind < FAILED:
            value = digits / _TENS[scale] if scale > 0 else digits * _TENS[-scale]
            inexact[group, _AS_DOUBLE] += weight * (np.float32(value) if kind == FLOAT else value)
            inexact[group, _AS_FLOAT] = np.float32(inexact[group, _AS_FLOAT]) + np.float32(weight) * np.float32(value)
        if kind <= DECIMAL:
            common = max(scale, exact[group, _SCALE])
            old, new = POWERS[common - exact[group, _SCALE]], POWERS[common - scale]
            if abs(float(exact[group, _DIGITS])) * old + abs(float(digits)) * new * weight >= LIMIT:
                kind = UNPARSED
            exact[group, _DIGITS] = exact[group, _DIGITS] * old + digits * new * int(weight)
            exact[group, _SCALE] = common
        exact[group, _KIND] = max(exact[group, _KIND], kind)
        exact[group, _HAS_FRACTION] |= weight != int(weight)
        inexact[group, _WEIGHT] += weight


# One group, in Python


def _number(weight: int | float) -> Value:
    return Value(INTEGER, int(weight)) if weight == int(weight) else Value(DECIMAL, Decimal(repr(weight)))


def _weighted_sum(values: Weighted) -> Value:
    result = Value(INTEGER, 0)
    for value, weight in values:
        if value.kind not in NUMBERS:
            raise type_error(value)
        result = calculate("+", result, value if weight == 1 else calculate("*", value, _number(weight)))
    return result


def total(values: Weighted) -> Value:
    """Evaluate SUM. A sum of integers is rounded to an integer even if the weights are fractions."""
    result = _weighted_sum(values)
    if result.kind == DECIMAL and all(value.kind == INTEGER for value, _ in values):
        return Value(INTEGER, int(rounded("ROUND", result).data))
    return result


def average(values: Weighted) -> Value:
    if not values:
        return Value(INTEGER, 0)
    return calculate("/", _weighted_sum(values), _number(sum(weight for _, weight in values)))
