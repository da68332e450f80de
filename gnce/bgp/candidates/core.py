"""A cyclic query without its trees, as sorted neighbour lists over the candidates that are left.

In a core, a value is a candidate's rank among those of its variable, and `bindings` holds such values. Arrays over all
values are indexed by firsts[variable] + value.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.pruning import propagate
from gnce.bgp.candidates.workspace import COUNT, WORK, Progress, Workspace, alive_of, pairs_of
from gnce.bgp.structure import lowest
from gnce.bgp.work import NEIGHBOUR
from gnce.index.searching import bisect
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array


class Core(NamedTuple):
    ends: Array
    """int64 (2 * patterns,): as in `Progress`."""
    edges: Array
    """int64 (variables,): the set of each variable's edges in the core."""
    firsts: Array
    """int64 (variables + 1,): where each variable's values start among all. One outside the core has none."""
    candidates: Array
    """int32 (values,): each value's candidate in the `Workspace`."""
    lists: Array
    """int64 (2 * patterns,): the number of each end's first list. It has one for each value, and one to spare."""
    starts: Array
    """int64 (lists,): list n is neighbours[starts[n]:starts[n + 1]]."""
    neighbours: Array
    """int64 (2 * pairs,): values at the other end, ascending in each list."""


@inline
def value_count(core: Core, variable: int) -> int:
    """Return the number of values that a variable has in the core."""
    return core.firsts[variable + 1] - core.firsts[variable]


@inline
def far_end(core: Core, pattern: int, variable: int) -> int:
    """Return the end of an edge that is not at the variable."""
    return 2 * pattern + (core.ends[2 * pattern] == variable)


@inline
def neighbour_range(core: Core, end: int, value: int) -> tuple[int, int]:
    """Return the start and end, in `core.neighbours`, of the neighbours of a value at an end."""
    number = np.uint64(core.lists[end] + value)
    return core.starts[number], core.starts[number + np.uint64(1)]


@loop
def _sort_pairs(pairs: Array, side: int, first: int, starts: Array, neighbours: Array) -> None:
    """Build the neighbour lists of one side of an edge by a stable counting sort, and leave `pairs` in that order.

    `pairs`, int32 (pairs, 2), holds values. The lists go into `neighbours` from the place `first`, and `starts`, (the
    side's values + 1,), gets where each begins.
    """
    starts[:] = 0
    for pair in range(len(pairs)):
        starts[np.uint32(pairs[pair, side])] += 1
    total = first
    for value in range(len(starts)):
        total += starts[value]
        starts[value] = total
    for pair in range(len(pairs) - 1, -1, -1):
        own = np.uint32(pairs[pair, side])
        starts[own] -= 1
        neighbours[np.uint64(starts[own])] = pairs[pair, 1 - side]
    for value in range(len(starts) - 1):
        for row in range(starts[value], starts[value + 1]):
            pairs[np.uint64(row - first), side], pairs[np.uint64(row - first), 1 - side] = value, neighbours[row]


@loop
def _fill(workspace: Workspace, progress: Progress, core: Core) -> None:
    """Fill in the core's `candidates`, `starts` and `neighbours`, and charge the work to `progress`.

    The workspace's pairs are rewritten from candidates to values, by way of `workspace.factors`.
    """
    for variable in range(len(core.edges)):
        for value in range(value_count(core, variable)):
            candidate = workspace.alive[alive_of(progress, variable)][value]
            core.candidates[core.firsts[variable] + value], workspace.factors[candidate] = candidate, value
    first = 0
    for pattern in range(len(progress.edges)):
        if progress.edges[pattern, COUNT] == NONE:
            continue
        pairs = workspace.pairs[pairs_of(progress, pattern)]
        for pair in range(len(pairs)):
            for side in range(2):
                pairs[pair, side] = np.int32(workspace.factors[np.uint32(pairs[pair, side])])
        for side in (0, 1, 0):  # Each sort puts the next one's lists in order.
            end = 2 * pattern + side
            starts = core.starts[core.lists[end] : core.lists[end] + value_count(core, core.ends[end]) + 1]
            _sort_pairs(pairs, side, first + side * len(pairs), starts, core.neighbours)
        first += 2 * len(pairs)
    progress.totals[WORK] += 8 * first + 8 * len(core.starts)


@kernel
def build_core(workspace: Workspace, progress: Progress) -> Core:
    """Return the core of a cyclic query that is fully pruned, and whose trees have been summed and dropped.

    It first drops every candidate that still lacks a partner. The workspace's pairs are overwritten, so pruning cannot
    go on.
    """
    propagate(workspace, progress, 1.0)
    edges, firsts = np.zeros(len(progress.variables), np.int64), np.zeros(len(progress.variables) + 1, np.int64)
    lists, list_count, rows = np.empty(len(progress.ends), np.int64), 0, 0
    for end in range(len(lists)):
        if progress.edges[end >> 1, COUNT] != NONE:
            edges[progress.ends[end]] |= 1 << (end >> 1)
            lists[end] = list_count
            list_count += progress.variables[progress.ends[end], COUNT] + 1
            rows += progress.edges[end >> 1, COUNT]
    for variable in range(len(edges)):
        firsts[variable + 1] = firsts[variable] + (progress.variables[variable, COUNT] if edges[variable] else 0)
    candidates, starts = np.empty(firsts[-1], np.int32), np.empty(list_count, np.int64)
    core = Core(progress.ends, edges, firsts, candidates, lists, starts, np.empty(rows, np.int64))
    _fill(workspace, progress, core)
    return core


@inline
def shortest_list(core: Core, variable: int, back: int, bindings: Array) -> tuple[int, int, int]:
    """Return the edge of the set `back` with the shortest neighbour list, and that list's start and end.

    Each edge of `back` joins `variable` to a bound variable, and its list is that of the bound value.
    """
    best, best_start, best_end = NONE, 0, len(core.neighbours) + 1
    while back:
        end = far_end(core, lowest(back), variable)
        start, stop = neighbour_range(core, end, bindings[core.ends[end]])
        if stop - start < best_end - best_start:
            best, best_start, best_end = lowest(back), start, stop
        back &= back - 1
    return best, best_start, best_end


@inline
def keep_common(core: Core, variable: int, edges: int, bindings: Array, values: Array) -> tuple[int, int]:
    """Intersect `values`, which are the variable's, with the neighbour list of each of a set of edges.

    Each edge leads to a bound variable, and its list is that of the bound value. The values that remain move to the
    front of `values`. Returns their number, and the work done.
    """
    count, work = len(values), NEIGHBOUR * len(values)
    while edges and count:
        end = far_end(core, lowest(edges), variable)
        (start, stop), kept = neighbour_range(core, end, bindings[core.ends[end]]), 0
        for place in range(count):
            value = as_int64(values[place])
            values[np.uint64(kept)] = value
            kept += core.neighbours[np.uint64(bisect(core.neighbours, start, stop - 1, value))] == value
        count, work, edges = kept, work + NEIGHBOUR * count, edges & (edges - 1)
    return count, work
