"""Memory that one thread reuses from count to count, and the neighbour lists that its counts share.

A neighbour list gives a node's degree or neighbours under one predicate in one step, where the index needs a search. A
count is charged the same work with or without one, so whether it passes a limit does not depend on earlier queries.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.workspace import Workspace, new_workspace
from gnce.index.orders import POS, SECOND, THIRD, Index, column_at, first_row, term_count, term_range, triple_count
from gnce.jit.compiling import as_int64, inline, loop
from gnce.numeric import Array

MIN_LISTS = 16
"""Lists are kept only if this many fit. It is also the most patterns on the cycles that `cycles` can count, so more
lets it count larger queries, and takes the lists away from smaller graphs."""
_MAX_LISTS, _MAX_BYTES = 128, 1 << 30
"""The limits on one thread's lists. More rebuilds lists less often and serves larger graphs, and takes memory."""
_MAX_CORE_VARIABLES = 6
"""The most variables on the cycles that `cycles` can count. Each takes 20 bytes for every term of the graph."""
_CACHE_ENTRIES = 1 << 18
"""The size of the cache of `search`, at 24 bytes an entry. More recounts less, and waits longer for memory."""


class Adjacency(NamedTuple):
    """The neighbour lists of some predicates. In list n, node v has far[starts[n, v]:starts[n, v + 1]]."""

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
    """Read a neighbour as np.uint32(far[i])."""


class Scratch(NamedTuple):
    """The memory of one thread's counts."""

    slots: Array
    """int32 (terms + 1,): a term's place in a frontier + 1, as `passes` explains. All 0 between counts."""
    cache: Array
    """int64 (_CACHE_ENTRIES, 3): counts of steps, for `search`."""
    stamp: Array
    """int64 (1,): how many steps have used the cache."""
    adjacency: Adjacency
    node_weights: Array
    """int64 (_MAX_CORE_VARIABLES or 0, terms + 1): a dense vector for each variable of `cycles`. 0 between counts."""
    values: Array
    """int32 (len(node_weights) + 1, terms + 1): room for frontiers, since page faults would cost more than a count."""
    weights: Array
    """int64, of the same shape. The last row is a spare, which holds sums and factors."""
    workspace: Workspace
    """For `pruned`."""


def _new_adjacency(index: Index, is_wanted: bool) -> Adjacency:
    """Allocate room for lists, or for none if too few would fit. Memory is touched only as lists are built."""
    places, ends = term_count(index) + 1, 2 * triple_count(index)
    lists = min((_MAX_BYTES // 4 - ends) // places, _MAX_LISTS)
    if lists < MIN_LISTS or not is_wanted:
        lists = ends = 0
    keys, last_used = np.full(lists, NONE, np.int64), np.zeros(lists, np.int64)
    return Adjacency(keys, last_used, np.empty((lists, places), np.uint32), np.empty(ends, np.uint32))


@inline
def degree_in(starts: Array, node: int) -> int:
    """Return a node's number of neighbours, from the `starts` of one list."""
    return as_int64(starts[np.uint64(node + 1)] - starts[np.uint64(node)])


@inline
def neighbour_range(starts: Array, node: int) -> tuple[int, int]:
    """Return where a node's neighbours start and end in `far`, from the `starts` of one list."""
    return starts[np.uint64(node)], starts[np.uint64(node + 1)]


@loop
def _build(index: Index, predicate: int, side: int, starts: Array, far: Array) -> None:
    """Build a predicate's list, from subjects (side 0) or objects (side 1), by a counting sort of its triples.

    It fills `starts`, (terms + 1,), and the slice of `far` that is set aside for this predicate and side.
    """
    first, last = term_range(index, POS, predicate)
    near_column, far_column = THIRD - side, SECOND + side  # In POS, the object comes before the subject.
    starts[:] = 0
    for row in range(first, last):
        starts[np.uint32(column_at(index, row, near_column))] += 1
    end = first - first_row(index, POS, 0) + side * triple_count(index)
    for node in range(len(starts)):
        end += starts[node]
        starts[node] = end
    for row in range(last - 1, first - 1, -1):
        near, neighbour = np.uint32(column_at(index, row, near_column)), column_at(index, row, far_column)
        starts[near] -= 1
        far[starts[near]] = neighbour


@loop
def list_of(index: Index, adjacency: Adjacency, predicate: int, side: int, may_build: bool) -> int:
    """Return the number of a predicate's list from one side, or NONE if there is none and none may be built.

    A new list replaces the least recently used.
    """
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


def new_scratch(index: Index, shares_work: bool = True) -> Scratch:
    """Allocate one thread's memory. Without `shares_work`, it keeps no neighbour lists and `cycles` is not used."""
    places, adjacency = term_count(index) + 1, _new_adjacency(index, shares_work)
    node_weights = np.zeros((_MAX_CORE_VARIABLES if len(adjacency.keys) else 0, places), np.int64)
    cache, stamp = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.zeros(1, np.int64)
    room = len(node_weights) + 1, places
    frontiers = np.empty(room, np.int32), np.empty(room, np.int64)
    return Scratch(np.zeros(places, np.int32), cache, stamp, adjacency, node_weights, *frontiers, new_workspace(index))
