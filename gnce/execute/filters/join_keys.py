"""Keys for a hash join on SPARQL's `=`, which compares values and not terms."""

import numpy as np

from gnce.execute.filters.lexical_forms import DOUBLE_ERROR, UNPARSED
from gnce.execute.filters.numeric_intervals import AS_IS, KIND, MIDPOINT, NUMBER, ORDERED_KINDS, RADIUS
from gnce.execute.filters.operands import column_intervals
from gnce.execute.filters.rows import PIECE_ROWS
from gnce.execute.filters.terms import VALUE_WORK, Terms
from gnce.index.hashing import mix
from gnce.jit.compiling import as_int64, kernel
from gnce.numeric import Array
from gnce.rdf.values.value import BOOLEAN, DURATION, MOMENTS, NUMBERS, OTHER, Value, to_single

_HASH_BITS = (1 << 30) - 1
_KEY_WORK = 3


def equality_keys(ids: Array, terms: Terms) -> tuple[Array, bool]:
    """Return an int32 key for each id, such that `a = b` is true only where the keys are equal.

    UNBOUND, and a term that equals only itself, keep their ids. The key of a term that is compared by value is a hash
    below -1, which unequal values may share. The bool says that there is no such term, so that equal keys are enough.
    """
    terms.meter.spend(_KEY_WORK * len(ids))
    keys = np.array(ids, np.int32)
    is_left = np.empty(len(keys), bool)
    for start in range(0, len(keys), PIECE_ROWS):
        piece = keys[start : start + PIECE_ROWS]
        intervals = column_intervals(terms, piece.reshape(-1, 1), 0, AS_IS, False)
        is_left[start : start + PIECE_ROWS] = _hash_values(intervals, piece)
    if len(rows := is_left.nonzero()[0]):
        distinct, places = np.unique(keys[rows], return_inverse=True)
        terms.meter.spend(VALUE_WORK * len(distinct))
        _hash_values(np.array([_hashed_part(terms.value(term)) for term in distinct.tolist()], float), distinct)
        keys[rows] = distinct[places]
    return keys, bool(keys.min(initial=0) >= -1)


def _hashed_part(value: Value) -> tuple[float, float, int]:
    """Return an interval that equal values share, and that `_hash_values` takes as it does the kernels' own."""
    if value.kind in NUMBERS:
        return to_single(value.data) if value.data == value.data else 0.0, 0.0, NUMBER
    if value.kind in MOMENTS:
        instant = value.data.instant // 1
        return instant if abs(instant) < 1 << 62 else 0.0, 0.0, value.kind if value.kind in ORDERED_KINDS else NUMBER
    if value.kind in (BOOLEAN, DURATION):
        return hash(value.data) % 2**24 + 0.5, 0.0, NUMBER
    return 0.0, 0.0, OTHER


@kernel
def _hash_values(intervals: Array, keys: Array) -> Array:
    """Replace the key of each row that has a value by the value's hash. Return which rows are left to Python.

    A number is hashed as an xsd:float, since promotion to that type may make it equal to another.
    """
    is_left = np.zeros(len(keys), np.bool_)
    for row in range(len(keys)):
        value, kind = intervals[row, MIDPOINT], int(intervals[row, KIND])
        if kind == NUMBER:
            is_left[row] = np.float32(value * (1 - DOUBLE_ERROR)) != np.float32(value * (1 + DOUBLE_ERROR))
            is_left[row] &= intervals[row, RADIUS] > 0
            value = np.float64(np.float32(value))
        is_left[row] |= kind == UNPARSED
        if kind in ORDERED_KINDS and not is_left[row]:
            keys[row] = -2 - (mix(kind, as_int64(np.float64(value + 0.0).view(np.int64))) & _HASH_BITS)
    return is_left
