"""ORDER BY over a table."""

from collections.abc import Sequence

import numpy as np

from gnce.execute.filters.numeric_intervals import AS_IS, KIND, MIDPOINT, ORDERED_KINDS, RADIUS, read_intervals
from gnce.execute.filters.terms import Terms
from gnce.numeric import Array
from gnce.rdf.values.comparing import sort_key
from gnce.rdf.values.value import refuse_oversized

_MANY_VALUES = 16
"""From this many distinct terms, a kernel is tried first. It is faster for each term, but has a fixed cost."""


def _ranks(ids: Array, terms: Terms) -> Array:
    """Return an int64 rank for each id, in the order of the terms' values. Equal values have the same rank."""
    distinct, places = np.unique(ids, return_inverse=True)
    if len(distinct) >= _MANY_VALUES and (ranks := _ranks_by_interval(distinct, terms)) is not None:
        return ranks[places]
    values = [terms.value(term) if term >= 0 else None for term in distinct.tolist()]
    for value in filter(None, values):
        refuse_oversized(value)
    keys = list(map(sort_key, values))
    rank_of = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return np.array([rank_of[key] for key in keys], np.int64)[places]


def _ranks_by_interval(ids: Array, terms: Terms) -> Array | None:
    """Rank distinct, ascending ids by their numeric intervals, with UNBOUND first.

    Return None unless the terms are all numbers or all of one type of date, and no inexact interval touches the next.
    """
    unbound = 1 if ids[0] < 0 else 0
    intervals = read_intervals(terms.arrays, ids[unbound:].astype(np.int32).reshape(-1, 1), 0, AS_IS, False)
    if intervals[0, KIND] not in ORDERED_KINDS or (intervals[:, KIND] != intervals[0, KIND]).any():
        return None
    order = intervals[:, MIDPOINT].argsort()
    gaps, radii = np.diff(intervals[order, MIDPOINT]), intervals[order, RADIUS]
    overlap = radii[1:] + radii[:-1]
    if ((gaps <= overlap) & (overlap > 0)).any():
        return None
    result = np.zeros(len(ids), np.int64)
    result[unbound + order] = np.cumsum(np.concatenate([[True], gaps > 0]))
    return result


def order_rows(keys: Sequence[tuple[Array, bool]], terms: Terms) -> Array:
    """Return the permutation that sorts rows by one or more keys, each (ids, is_descending). The sort is stable."""
    terms.meter.spend(200 * len(keys) * len(keys[0][0]))
    return np.lexsort(
        [-_ranks(ids, terms) if is_descending else _ranks(ids, terms) for ids, is_descending in keys[::-1]]
    )
