"""ORDER BY."""

from collections.abc import Sequence

import numpy as np

from gnce.graph.compiling import Array
from gnce.matching.filters.terms import Terms
from gnce.rdf.values.comparing import sort_key


def ranks(ids: Array, terms: Terms) -> Array:
    """int64: numbers that are in the order of the ids' values. Equal values have the same."""
    distinct, places = np.unique(ids, return_inverse=True)
    keys = [sort_key(terms.value(term) if term >= 0 else None) for term in distinct.tolist()]
    rank_of = {key: rank for rank, key in enumerate(sorted(set(keys)))}
    return np.array([rank_of[key] for key in keys], np.int64)[places]


def order_rows(keys: Sequence[tuple[Array, bool]], terms: Terms) -> Array:
    """The permutation that sorts rows by one key or more, each (ids, is_descending). Ties keep their order."""
    return np.lexsort([-ranks(ids, terms) if is_descending else ranks(ids, terms) for ids, is_descending in keys[::-1]])
