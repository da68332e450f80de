"""Sparse vector-matrix products along a query's cycles, for one value of the root at a time.

A push along a pattern gives each node the sum of its neighbours' weights in the source variable's frontier. The first
push to a variable makes its frontier, and each later one multiplies into it.
"""

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline, loop
from gnce.matching.counting.adjacency import Adjacency, Neighbours, degree_in, neighbour_range
from gnce.matching.counting.arithmetic import GAVE_UP, plus, times, total_of
from gnce.matching.counting.frontiers import Frontier, mark, multiply, slot_of
from gnce.matching.counting.scratch import Scratch
from gnce.matching.plans import NONE

SOURCE, TARGET, LIST = range(3)
"""The columns of `pushes`, int64 (patterns, 3): two variables, and the pattern's number in the `Adjacency`."""


@inline
def _expand(neighbours: Neighbours, source: Frontier, target: Frontier, slots: Array, modulus: int) -> tuple[int, int]:
    """Fill `target` with the source's neighbours and their summed weights. Returns its size and the rows read."""
    (starts, far), (near, given), (values, weights) = neighbours, source, target
    size = rows = 0
    for place in range(len(near)):
        (first, last), weight = neighbour_range(starts, near[place]), given[place]
        rows += as_int64(last - first)
        for row in range(first, last):
            slot, grown = slot_of(far[row], values, size, slots)
            weights[np.uint64(slot)] = weight if grown > size else plus(weights[np.uint64(slot)], weight, modulus)
            size = grown
    mark(values[:size], slots, False)
    return size, rows


@inline
def _sum_into(neighbours: Neighbours, source: Frontier, values: Array, sums: Array, slots: Array, modulus: int) -> int:
    """Set sums[i + 1] to the weight that the source pushes to values[i]. Returns the rows read."""
    (starts, far), (near, given) = neighbours, source
    mark(values, slots, True)
    sums[: len(values) + 1] = 0
    rows = 0
    for place in range(len(near)):
        (first, last), weight = neighbour_range(starts, near[place]), given[place]
        rows += as_int64(last - first)
        for row in range(first, last):
            slot = np.uint32(slots[far[row]])
            sums[slot] = plus(sums[slot], weight, modulus)
    mark(values, slots, False)
    return rows


@inline
def _has_rows(adjacency: Adjacency, pushes: Array, node: int) -> bool:
    """Whether a value of the root has a neighbour in every pattern that leaves the root."""
    for push in range(len(pushes)):
        is_from_root = pushes[push, SOURCE] == pushes[0, SOURCE]
        if is_from_root and degree_in(adjacency.starts[pushes[push, LIST]], node) == 0:
            return False
    return True


@loop
def push_all(
    scratch: Scratch,
    pushes: Array,
    is_weighted: Array,
    roots: Array,
    sizes: Array,
    modulus: int,
    work_left: Array,
) -> int:
    """The sum, over the root's values, of their weight times the total weight that reaches the last target.

    `is_weighted` says which variables have a vector in `scratch.node_weights`, and `sizes` is room for the sizes of
    their frontiers. Both are (variables,).
    """
    adjacency, slots, root = scratch.adjacency, scratch.slots, pushes[0, SOURCE]
    values, weights = scratch.values, scratch.weights
    sums, total = weights[-1], 0
    for node in roots:
        if not _has_rows(adjacency, pushes, node):
            continue
        values[root, 0], weights[root, 0], sizes[root] = node, 1, 1
        target, size = NONE, 0
        for push in range(len(pushes)):
            source, is_first = pushes[push, SOURCE], pushes[push, TARGET] != target
            target, neighbours = pushes[push, TARGET], Neighbours(adjacency.starts[pushes[push, LIST]], adjacency.far)
            near = Frontier(values[source, : sizes[source]], weights[source])
            own, own_weights = values[target], weights[target]
            if is_first:
                size, rows = _expand(neighbours, near, Frontier(own, own_weights), slots, modulus)
                if is_weighted[target]:
                    for slot in range(size):
                        sums[slot + 1] = scratch.node_weights[target, np.uint32(own[slot])]
            else:
                rows = _sum_into(neighbours, near, own[:size], sums, slots, modulus)
            if is_weighted[target] or not is_first:
                size = multiply(own[:size], own_weights, sums, modulus)
            sizes[target] = size
            work_left[0] -= len(near.values) + rows
            if size == 0:
                break
        if work_left[0] < 0:
            return GAVE_UP
        weight = scratch.node_weights[root, node] if is_weighted[root] else 1
        total = plus(total, times(total_of(weights[target, :size], modulus), weight, modulus), modulus)
    return total
