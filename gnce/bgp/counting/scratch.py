"""Memory that one thread reuses from count to count."""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.workspace import Workspace, new_workspace
from gnce.index.orders import LOW_BITS, POS, Index, triple_count
from gnce.jit.compiling import as_int64, inline, loop
from gnce.numeric import Array

# MERGED: Neighbour lists of the predicates in use, which queries share.
#
# They give a node's degree or neighbours in one step, where the index needs a search. A count's work is charged
# the same with or without them, so that whether it passes a limit does not depend on the queries before it.

FEWEST_LISTS, _MOST_LISTS = 16, 128
_MOST_BYTES = 1 << 30


class Adjacency(NamedTuple):
    """In list n, the neighbours of node v are far[starts[n, v]:starts[n, v + 1]]."""

    keys: Array
    """int64 (lists,): 2 * predicate + side, where side 0 leads from subjects and 1 from objects. NONE if unused."""
    last_used: Array
    """int64 (lists,): a counter's value at each list's latest use."""
    starts: Array
    """uint32 (lists, terms + 1)."""
    far: Array
    """uint32 (2 * triples,)."""


class Neighbours(NamedTuple):
    """One list of an `Adjacency`, or one order of the index: node v has far[starts[v]:starts[v + 1]]."""

    starts: Array
    """(terms + 1,)."""
    far: Array
    """Each neighbour is in the low 32 bits."""


def new_adjacency(index: Index, is_wanted: bool) -> Adjacency:
    """It holds no lists where too few would fit. Memory is touched only as lists are built."""
    places, ends = index.offsets.shape[1], len(index.rows) // 2
    lists = min((_MOST_BYTES // 4 - ends) // places, _MOST_LISTS)
    if lists < FEWEST_LISTS or not is_wanted:
        lists = ends = 0
    keys, last_used = np.full(lists, NONE, np.int64), np.zeros(lists, np.int64)
    return Adjacency(keys, last_used, np.empty((lists, places), np.uint32), np.empty(ends, np.uint32))


@inline
def degree_in(starts: Array, node: int) -> int:
    return as_int64(starts[np.uint64(node + 1)] - starts[np.uint64(node)])


@inline
def neighbour_range(starts: Array, node: int) -> tuple[int, int]:
    """Where a node's neighbours start and end in `far`."""
    return starts[np.uint64(node)], starts[np.uint64(node + 1)]


@loop
def _build(index: Index, predicate: int, side: int, starts: Array, far: Array) -> None:
    """A counting sort. Each predicate and side has its own slice of `far`."""
    first, last = index.offsets[POS, predicate], index.offsets[POS, predicate + 1]
    near_shift, far_shift = 32 * side, 32 - 32 * side  # POS rows are object << 32 | subject.
    starts[:] = 0
    for row in index.rows[first:last]:
        starts[np.uint32(row >> near_shift)] += 1
    end = first + (side - POS) * triple_count(index)
    for node in range(len(starts)):
        end += starts[node]
        starts[node] = end
    for row in index.rows[first:last][::-1]:
        near = np.uint32(row >> near_shift)
        starts[near] -= 1
        far[starts[near]] = row >> far_shift & LOW_BITS


@loop
def list_of(index: Index, adjacency: Adjacency, predicate: int, side: int, may_build: bool) -> int:
    """The list's number, or NONE. A new list takes the place of the one that has gone longest unused."""
    keys, last_used = adjacency.keys, adjacency.last_used
    found, oldest, now = NONE, 0, 0
    for number in range(len(keys)):
        found = number if keys[number] == 2 * predicate + side else found
        oldest = number if last_used[number] < last_used[oldest] else oldest
        now = max(now, last_used[number])
    if found == NONE and may_build and len(keys):
        found, keys[oldest] = oldest, 2 * predicate + side
        _build(index, predicate, side, adjacency.starts[found], adjacency.far)
    if found != NONE:
        last_used[found] = now + 1
    return found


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
    workspace: Workspace
    """For `pruned`."""


def new_scratch(index: Index, shares_work: bool = True) -> Scratch:
    places, adjacency = index.offsets.shape[1], new_adjacency(index, shares_work)
    node_weights = np.zeros((MOST_CORE_VARIABLES if len(adjacency.keys) else 0, places), np.int64)
    cache, stamp = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.zeros(1, np.int64)
    room = len(node_weights) + 1, places
    frontiers = np.empty(room, np.int32), np.empty(room, np.int64)
    return Scratch(np.zeros(places, np.int32), cache, stamp, adjacency, node_weights, *frontiers, new_workspace(index))
