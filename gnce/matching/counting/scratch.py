"""Memory that one thread reuses from count to count."""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array
from gnce.graph.index import Index
from gnce.matching.candidates.space import Space, new_space
from gnce.matching.counting.adjacency import Adjacency, new_adjacency

MOST_CORE_VARIABLES = 6
_CACHE_ENTRIES = 1 << 18


class Scratch(NamedTuple):
    slots: Array
    """int32 (terms + 1,): see `frontiers`. All 0 between counts."""
    cache: Array
    """int64 (_CACHE_ENTRIES, 3): counts of steps, for `search`."""
    stamp: Array
    """int64 (1,): how many steps have used the cache."""
    adjacency: Adjacency
    node_weights: Array
    """int64 (MOST_CORE_VARIABLES or 0, terms + 1): a dense vector a variable, for `cycles`. All 0 between counts."""
    values: Array
    """int32 (len(node_weights) + 1, terms + 1): room for frontiers, since page faults would cost more than a count."""
    weights: Array
    """int64, of the same shape. The last row is a spare, which holds sums and factors."""
    space: Space
    """For `pruned`."""


def new_scratch(index: Index, shares_work: bool = True) -> Scratch:
    places, adjacency = index.offsets.shape[1], new_adjacency(index, shares_work)
    node_weights = np.zeros((MOST_CORE_VARIABLES if len(adjacency.keys) else 0, places), np.int64)
    cache, stamp = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.zeros(1, np.int64)
    room = len(node_weights) + 1, places
    frontiers = np.empty(room, np.int32), np.empty(room, np.int64)
    return Scratch(np.zeros(places, np.int32), cache, stamp, adjacency, node_weights, *frontiers, new_space(index))
