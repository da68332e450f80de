"""Memory that one thread reuses from count to count."""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array
from gnce.graph.index import Index
from gnce.matching.counting.adjacency import Adjacency, new_adjacency

MOST_RING_VARIABLES = 6
_CACHE_ENTRIES = 1 << 18


class Scratch(NamedTuple):
    slots: Array
    cache: Array
    stamp: Array
    adjacency: Adjacency
    node_weights: Array
    """A dense vector for each variable of a ring. Like `slots`, it is all 0 between counts."""
    values: Array
    weights: Array
    """Room for frontiers: fresh memory costs more in page faults than the count itself. The last is a spare."""


def new_scratch(index: Index, shares_work: bool = True) -> Scratch:
    places, adjacency = index.offsets.shape[1], new_adjacency(index, shares_work)
    node_weights = np.zeros((MOST_RING_VARIABLES if len(adjacency.keys) else 0, places), np.int64)
    cache, stamp = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.zeros(1, np.int64)
    room = len(node_weights) + 1, places
    frontiers = np.empty(room, np.int32), np.empty(room, np.int64)
    return Scratch(np.zeros(places, np.int32), cache, stamp, adjacency, node_weights, *frontiers)
