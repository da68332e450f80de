"""ORDER BY."""

from collections.abc import Sequence

import numpy as np

from gnce.execute.filters.numeric_intervals import AS_IS, KIND, MARGIN, MEASURED, VALUE, measure
from gnce.execute.filters.terms import Terms
from gnce.numeric import Array
from gnce.rdf.values.comparing import sort_key
from gnce.rdf.values.value import refuse_oversized

_MANY_VALUES = 16


def ranks(ids: Array, terms: Terms) -> Array:
    """int64: numbers that are in the order of the ids' values. Equal values have the same."""
    distinct, places = np.unique(ids, return_inverse=True)
    if len(distinct) >= _MANY_VALUES and (measured := _ranks_by_measure(distinct, terms)) is not None:
        return measured[places]
    values = [terms.value(term) if term >= 0 else None for term in distinct.tolist()]
    for value in filter(None, values):
        refuse_oversized(value)
    keys = list(map(sort_key, values))
    rank_of = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return np.array([rank_of[key] for key in keys], np.int64)[places]


def _ranks_by_measure(ids: Array, terms: Terms) -> Array | None:
    """For ascending ids that are all of numbers, or all of one kind of date, with no near tie."""
    text, offsets, _ = terms.dictionary
    unbound = 1 if ids[0] < 0 else 0
    measures = measure(text, offsets, ids[unbound:].astype(np.int32).reshape(-1, 1), 0, AS_IS, False)
    if measures[0, KIND] not in MEASURED or (measures[:, KIND] != measures[0, KIND]).any():
        return None
    order = measures[:, VALUE].argsort()
    gaps, margins = np.diff(measures[order, VALUE]), measures[order, MARGIN]
    reach = margins[1:] + margins[:-1]
    if ((gaps <= reach) & (reach > 0)).any():
        return None
    result = np.zeros(len(ids), np.int64)
    result[unbound + order] = np.cumsum(np.concatenate([[True], gaps > 0]))
    return result


def order_rows(keys: Sequence[tuple[Array, bool]], terms: Terms) -> Array:
    """The permutation that sorts rows by one key or more, each (ids, is_descending). Ties keep their order."""
    return np.lexsort([-ranks(ids, terms) if is_descending else ranks(ids, terms) for ids, is_descending in keys[::-1]])
