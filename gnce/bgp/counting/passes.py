"""Read one pattern for a whole frontier.

The pattern is read from its shared neighbour list if there is one. Otherwise a small frontier takes one lookup for each
value, and a large one takes one scan, so no pattern costs more than a pass over its predicate. `position` is where the
frontier's variable stands in the pattern. "Near" is that end of it, and "far" the other.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.counting.arithmetic import plus, times
from gnce.bgp.counting.scratch import Neighbours, Scratch, degree_in, list_of, neighbour_range
from gnce.index.orders import (
    FREE,
    LOW_BITS,
    OBJECT,
    OPS,
    PREDICATE,
    RANGE_END,
    RANGE_START,
    SPO,
    SUBJECT,
    Index,
    find,
    term_at,
    term_count,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

# MERGED: A frontier is a variable's distinct candidate values, each with a weight.
#
# `slots`, int32 (terms + 1,), finds a value's place in it: the place + 1 while the frontier is marked, and otherwise 0.
# Arrays of sums and factors are indexed the same way, so that element 0 absorbs absent values without a branch.


class Frontier(NamedTuple):
    values: Array
    """int32 (size,): distinct terms."""
    weights: Array
    """int64 (at least size,): each value's number of partial solutions."""


@inline
def mark(values: Array, slots: Array, is_set: bool) -> None:
    for slot in range(len(values)):
        slots[np.uint32(values[slot])] = slot + 1 if is_set else 0


@inline
def slot_of(value: int, values: Array, size: int, slots: Array) -> tuple[int, int]:
    """The value's place in a frontier, which it joins if it is new, and the frontier's size."""
    slot = slots[np.uint64(value)]
    if slot == 0:
        values[np.uint64(size)] = value
        size += 1
        slot = slots[np.uint64(value)] = size
    return slot - 1, size


@inline
def multiply(values: Array, weights: Array, factors: Array, modulus: int) -> int:
    """Multiply the weights by factors[1:], and drop the values that fall to 0. Returns how many are left."""
    size = 0
    for slot in range(len(values)):
        weight = times(weights[slot], factors[slot + 1], modulus)
        values[np.uint64(size)], weights[np.uint64(size)] = values[slot], weight
        size += weight != 0  # No branch: it would be mispredicted.
    return size


@loop
def nodes_with_rows(starts: Array, values: Array, weights: Array) -> int:
    """Fill a frontier, which has one place to spare, with each node's number of rows as its weight."""
    size = 0
    for node in range(len(starts) - 1):
        rows = as_int64(starts[node + 1] - starts[node])
        values[np.uint64(size)], weights[np.uint64(size)] = node, rows
        size += rows != 0  # No branch: it would be mispredicted.
    return size


_LOOKUP_COST = 8  # In rows of a scan.
_FEWEST_FOR_A_LIST = 16  # Values, below which finding the list costs more than it saves.
_NEAR_SLOT, _FAR_VALUE = range(2)  # The columns of `edges`.


class Descent(NamedTuple):
    """What is kept on the way down a pattern, for the way back up."""

    values: Array
    weights: Array
    """The parent's frontier."""
    edges: Array
    """int32 (rows, 2): the rows that met it, as (place in it + 1, far end). Empty where a neighbour list has them."""
    pattern: int
    position: int


@inline
def rows_at(index: Index, atoms: Array, position: int, value: int) -> tuple[int, int]:
    subject, predicate, target = as_int64(atoms[SUBJECT]), as_int64(atoms[PREDICATE]), as_int64(atoms[OBJECT])
    return find(index, value if position == SUBJECT else subject, predicate, value if position == OBJECT else target)


@inline
def _should_scan(atoms: Array, rows: int, values: int) -> bool:
    return atoms[PREDICATE] >= 0 and rows < _LOOKUP_COST * values


@inline
def _shared_list(index: Index, scratch: Scratch, atoms: Array, position: int, rows: int, values: int) -> int:
    """A list costs a pass over all terms, so it is built only for a large predicate that is read at length."""
    if values < _FEWEST_FOR_A_LIST or atoms[PREDICATE] < 0 or atoms[2 - position] >= 0:
        return NONE
    is_worth_it = 100 * rows > term_count(index) and 32 * values > rows
    return list_of(index, scratch.adjacency, as_int64(atoms[PREDICATE]), position // 2, is_worth_it)


@loop
def start_frontier(index: Index, atoms: Array, position: int, values: Array, weights: Array, scratch: Scratch) -> int:
    """Fill a frontier from a pattern, with each value's number of rows as its weight."""
    if max(atoms[SUBJECT], atoms[PREDICATE], atoms[OBJECT]) < 0:
        return nodes_with_rows(index.offsets[OPS if position else SPO], values, weights)
    start, end = rows_at(index, atoms, position, FREE)
    if 5 * (end - start) > term_count(index):
        shared = _shared_list(index, scratch, atoms, position, end - start, end - start)
        if shared != NONE:
            return nodes_with_rows(scratch.adjacency.starts[shared], values, weights)
    size, slots = 0, scratch.slots
    for row in range(start, end):
        slot, grown = slot_of(term_at(index, row, position), values, size, slots)
        weights[slot] = 1 if grown > size else weights[slot] + 1
        size = grown
    mark(values[:size], slots, False)
    return size


@loop
def find_degrees(
    index: Index, atoms: Array, position: int, values: Array, scratch: Scratch, degrees: Array, most: int
) -> int:
    """Set degrees[i + 1] to the rows that values[i] has in a pattern. Returns the work, left undone past `most`."""
    start, end = rows_at(index, atoms, position, FREE)
    should_scan = _should_scan(atoms, end - start, len(values))
    work = end - start if should_scan else _LOOKUP_COST * len(values)
    if work > most:
        return work
    shared = _shared_list(index, scratch, atoms, position, end - start, len(values))
    if shared != NONE:
        starts = scratch.adjacency.starts[shared]
        for slot in range(len(values)):
            degrees[slot + 1] = degree_in(starts, values[slot])
    elif should_scan:
        degrees[: len(values) + 1] = 0
        mark(values, scratch.slots, True)
        shift = 32 if position == OBJECT and atoms[SUBJECT] < 0 else 0
        for row in index.rows[start:end]:
            degrees[np.uint32(scratch.slots[np.uint32(row >> shift)])] += 1
        mark(values, scratch.slots, False)
    else:
        for slot in range(len(values)):
            first, last = rows_at(index, atoms, position, values[slot])
            degrees[slot + 1] = last - first
    return work


@loop
def _reach(starts: Array, far: Array, near: Array, values: Array, slots: Array, most: int) -> tuple[int, int]:
    """Fill a frontier with the neighbours of another. Returns its size and the rows, and stops at `most` of them."""
    size = rows = 0
    for node in near:
        first, last = neighbour_range(starts, node)
        rows += as_int64(last - first)
        if rows > most:
            break
        for row in range(first, last):
            _, size = slot_of(far[np.uint64(row)] & LOW_BITS, values, size, slots)
    mark(values[:size], slots, False)
    return size, rows


@loop
def _sum_neighbours(
    neighbours: Neighbours, near: Array, child: Frontier, slots: Array, sums: Array, modulus: int
) -> None:
    """sums[i + 1] = the sum of the child's weights over the neighbours of near[i]."""
    (starts, far), (values, weights) = neighbours, child
    mark(values, slots, True)
    for place in range(len(near)):
        first, last = neighbour_range(starts, near[place])
        total = 0
        for row in range(first, last):
            slot = slots[np.uint32(far[np.uint64(row)])]
            # A neighbour outside the frontier adds 0. A branch on that would be mispredicted.
            total = plus(total, weights[np.uint32(max(slot - 1, 0))] * (slot != 0), modulus)
        sums[place + 1] = total
    mark(values, slots, False)


@loop
def _scan_edges(rows: Array, position: int, values: Array, slots: Array, edges: Array) -> int:
    mark(values, slots, True)
    near_shift, far_shift = (0, 32) if position == SUBJECT else (32, 0)  # POS rows are object << 32 | subject.
    count = 0
    for row in rows:
        slot = slots[np.uint32(row >> near_shift)]
        edges[count, _NEAR_SLOT], edges[count, _FAR_VALUE] = slot, row >> far_shift & LOW_BITS
        count += slot != 0  # No branch: it would be mispredicted.
    mark(values, slots, False)
    return count


@loop
def _look_up_edges(index: Index, ranges: Array, edges: Array) -> None:
    count = 0
    for slot in range(len(ranges)):
        for row in index.rows[ranges[slot, RANGE_START] : ranges[slot, RANGE_END]]:
            edges[count, _NEAR_SLOT], edges[count, _FAR_VALUE] = slot + 1, row & LOW_BITS
            count += 1


@loop
def _find_ranges(index: Index, atoms: Array, position: int, values: Array, ranges: Array) -> int:
    total = 0
    for slot in range(len(values)):
        ranges[slot, RANGE_START], ranges[slot, RANGE_END] = rows_at(index, atoms, position, values[slot])
        total += ranges[slot, RANGE_END] - ranges[slot, RANGE_START]
    return total


@kernel
def _edges(
    index: Index, atoms: Array, position: int, values: Array, slots: Array, should_scan: bool, most: int
) -> tuple[Array, int]:
    """A pattern's rows that meet a frontier, as (place in the frontier + 1, far end), and their number.

    Lookups list none if they find more than `most`.
    """
    if should_scan:
        start, end = rows_at(index, atoms, position, FREE)
        edges = np.empty((end - start + 1, 2), np.int32)
        rows = _scan_edges(index.rows[start:end], position, values, slots, edges)
        return edges[:rows], rows
    ranges = np.empty((len(values), 2), np.int64)
    rows = _find_ranges(index, atoms, position, values, ranges)
    edges = np.empty((rows if rows <= most else 0, 2), np.int32)
    if rows <= most:
        _look_up_edges(index, ranges, edges)
    return edges, rows


@loop
def _far_ends(edges: Array, values: Array, slots: Array) -> int:
    size = 0
    for edge in range(len(edges)):
        _, size = slot_of(edges[edge, _FAR_VALUE], values, size, slots)
    mark(values[:size], slots, False)
    return size


@loop
def _sum_back(edges: Array, values: Array, weights: Array, slots: Array, sums: Array, modulus: int) -> None:
    """`_sum_neighbours`, from the edges that `descend` kept."""
    mark(values, slots, True)
    for edge in range(len(edges)):
        near, far = np.uint32(edges[edge, _NEAR_SLOT]), slots[np.uint32(edges[edge, _FAR_VALUE])]
        if far:
            sums[near] = plus(sums[near], weights[np.uint32(far - 1)], modulus)
    mark(values, slots, False)


@kernel
def descend(
    index: Index, scratch: Scratch, atoms: Array, position: int, near: Array, values: Array, work_left: Array
) -> tuple[int, Array]:
    """Fill the child's frontier. Returns its size and, where no neighbour list has them, the rows that led there."""
    start, end = rows_at(index, atoms, position, FREE)
    shared, edges = _shared_list(index, scratch, atoms, position, end - start, len(near)), np.empty((0, 2), np.int32)
    should_scan = _should_scan(atoms, end - start, len(near))
    most = end - start if should_scan else work_left[0]
    if (end - start if should_scan else _LOOKUP_COST * len(near)) > work_left[0]:
        size = rows = 0
    elif atoms[PREDICATE] < 0:
        size, rows = _reach(index.offsets[OPS if position else SPO], index.rows, near, values, scratch.slots, most)
    elif shared != NONE:
        size, rows = _reach(scratch.adjacency.starts[shared], scratch.adjacency.far, near, values, scratch.slots, most)
    else:
        edges, rows = _edges(index, atoms, position, near, scratch.slots, should_scan, most)
        size = _far_ends(edges, values, scratch.slots)
    work_left[0] -= end - start if should_scan else _LOOKUP_COST * len(near) + rows
    return size, edges


@loop
def ascend(index: Index, scratch: Scratch, patterns: Array, descent: Descent, child: Frontier, modulus: int) -> None:
    """For each of the parent's values, sum its neighbours' weights in the child, into the spare weights."""
    atoms, position, near = patterns[descent.pattern], descent.position, descent.values
    slots, sums = scratch.slots, scratch.weights[-1]
    if len(descent.edges) or not len(child.values):
        sums[: len(near) + 1] = 0
        _sum_back(descent.edges, child.values, child.weights, slots, sums, modulus)
    elif atoms[PREDICATE] < 0:
        in_index = Neighbours(index.offsets[OPS if position else SPO], index.rows)
        _sum_neighbours(in_index, near, child, slots, sums, modulus)
    else:
        # The patterns below may have evicted the list, so it may be built again.
        number = list_of(index, scratch.adjacency, as_int64(atoms[PREDICATE]), position // 2, True)
        shared = Neighbours(scratch.adjacency.starts[number], scratch.adjacency.far)
        _sum_neighbours(shared, near, child, slots, sums, modulus)
