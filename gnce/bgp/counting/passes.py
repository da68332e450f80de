"""Read one pattern for a whole frontier, which is a variable's distinct values, each with a weight.

The pattern is read from its shared neighbour list if there is one. Otherwise a small frontier takes one lookup for each
value, and a large one takes one scan, so no pattern costs more than a pass over its predicate. `position` is where the
frontier's variable stands in the pattern. "Near" is that end of it, and "far" the other.

`slots`, int32 (terms + 1,), finds a value in a frontier. It holds the value's place + 1 while the frontier is marked,
and otherwise 0. Arrays of sums and factors are indexed the same way, so that element 0 absorbs absent values without a
branch. A kernel that marks a frontier clears the marks before it returns.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.counting.arithmetic import plus, times
from gnce.bgp.counting.scratch import Neighbours, Scratch, degree_in, list_of, neighbour_range
from gnce.bgp.work import COUNT_LOOKUP
from gnce.index.orders import (
    FREE,
    OBJECT,
    OPS,
    PREDICATE,
    RANGE_END,
    RANGE_START,
    SECOND,
    SPO,
    SUBJECT,
    THIRD,
    Index,
    column_at,
    find,
    neighbour_lists,
    term_at,
    term_count,
    third_at,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

_MIN_VALUES_FOR_LIST = 16
"""A smaller frontier uses the index. Less lets more frontiers use a list, which takes a while to find."""
_TERMS_PER_ROW, _ROWS_PER_VALUE = 100, 32
"""A list is built only if the graph has fewer terms than this for each of the predicate's rows, and the predicate fewer
rows than this for each of the frontier's values. More builds more lists, each in a pass over all terms."""
_NEAR_SLOT, _FAR_VALUE = range(2)  # The columns of `edges`.


class Frontier(NamedTuple):
    values: Array
    """int32 (size,): distinct terms."""
    weights: Array
    """int64 (at least size,): each value's number of partial solutions."""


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
def mark(values: Array, slots: Array, is_set: bool) -> None:
    """Set slots[values[i]] to i + 1 for each of a frontier's values or, without `is_set`, back to 0."""
    for slot in range(len(values)):
        slots[np.uint32(values[slot])] = slot + 1 if is_set else 0


@inline
def slot_of(value: int, values: Array, size: int, slots: Array) -> tuple[int, int]:
    """Return a value's place in a marked frontier of `size` values, and the new size. A new value is appended."""
    slot = slots[np.uint64(value)]
    if slot == 0:
        values[np.uint64(size)] = value
        size += 1
        slot = slots[np.uint64(value)] = size
    return slot - 1, size


@inline
def multiply(values: Array, weights: Array, factors: Array, modulus: int) -> int:
    """Multiply weights[i] by factors[i + 1], drop the values that fall to 0, and return how many are left."""
    size = 0
    for slot in range(len(values)):
        weight = times(weights[slot], factors[slot + 1], modulus)
        values[np.uint64(size)], weights[np.uint64(size)] = values[slot], weight
        size += weight != 0  # No branch: it would be mispredicted.
    return size


@loop
def nodes_with_rows(starts: Array, values: Array, weights: Array) -> int:
    """Fill a frontier with the nodes that have rows in a list's `starts`, weighted by their rows, and return its size.

    The frontier needs one place to spare.
    """
    size = 0
    for node in range(len(starts) - 1):
        rows = as_int64(starts[node + 1] - starts[node])
        values[np.uint64(size)], weights[np.uint64(size)] = node, rows
        size += rows != 0  # No branch: it would be mispredicted.
    return size


@inline
def rows_at(index: Index, atoms: Array, position: int, value: int) -> tuple[int, int]:
    """Return the range of the pattern `atoms` with `value` in place of its subject or object. FREE matches anything."""
    subject, predicate, target = as_int64(atoms[SUBJECT]), as_int64(atoms[PREDICATE]), as_int64(atoms[OBJECT])
    return find(index, value if position == SUBJECT else subject, predicate, value if position == OBJECT else target)


@inline
def _should_scan(atoms: Array, rows: int, values: int) -> bool:
    """Return whether one scan of a pattern's `rows` is less work than a lookup for each of so many `values`."""
    return atoms[PREDICATE] >= 0 and rows < COUNT_LOOKUP * values


@inline
def _shared_list(index: Index, scratch: Scratch, atoms: Array, position: int, rows: int, values: int) -> int:
    """Return the number of the neighbour list that serves a pattern of `rows` and a frontier of `values`, or NONE.

    Building a list takes a pass over all terms, so that is done only for a large predicate of which much is read.
    """
    if values < _MIN_VALUES_FOR_LIST or atoms[PREDICATE] < 0 or atoms[2 - position] >= 0:
        return NONE
    is_worth_it = _TERMS_PER_ROW * rows > term_count(index) and _ROWS_PER_VALUE * values > rows
    return list_of(index, scratch.adjacency, as_int64(atoms[PREDICATE]), position // 2, is_worth_it)


@loop
def start_frontier(index: Index, atoms: Array, position: int, values: Array, weights: Array, scratch: Scratch) -> int:
    """Fill a frontier with a pattern's distinct terms at a position, weighted by their rows, and return its size."""
    if max(atoms[SUBJECT], atoms[PREDICATE], atoms[OBJECT]) < 0:
        return nodes_with_rows(neighbour_lists(index, OPS if position else SPO)[0], values, weights)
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
    index: Index, atoms: Array, position: int, values: Array, scratch: Scratch, degrees: Array, limit: int
) -> int:
    """Set degrees[i + 1] to the number of rows that values[i] has in a pattern, and return the work that this takes.

    If that work would exceed `limit`, it is returned and nothing is done.
    """
    start, end = rows_at(index, atoms, position, FREE)
    should_scan = _should_scan(atoms, end - start, len(values))
    work = end - start if should_scan else COUNT_LOOKUP * len(values)
    if work > limit:
        return work
    shared = _shared_list(index, scratch, atoms, position, end - start, len(values))
    if shared != NONE:
        starts = scratch.adjacency.starts[shared]
        for slot in range(len(values)):
            degrees[slot + 1] = degree_in(starts, values[slot])
    elif should_scan:
        degrees[: len(values) + 1] = 0
        mark(values, scratch.slots, True)
        column = SECOND if position == OBJECT and atoms[SUBJECT] < 0 else THIRD
        for row in range(start, end):
            degrees[np.uint32(scratch.slots[np.uint32(column_at(index, row, column))])] += 1
        mark(values, scratch.slots, False)
    else:
        for slot in range(len(values)):
            first, last = rows_at(index, atoms, position, values[slot])
            degrees[slot + 1] = last - first
    return work


@loop
def _reach(starts: Array, far: Array, near: Array, values: Array, slots: Array, limit: int) -> tuple[int, int]:
    """Fill `values` with the distinct neighbours of the nodes `near`, and return their number and the rows read.

    `starts` and `far` are as in `Neighbours`. It stops as soon as the rows exceed `limit`.
    """
    size = rows = 0
    for node in near:
        first, last = neighbour_range(starts, node)
        rows += as_int64(last - first)
        if rows > limit:
            break
        for row in range(first, last):
            _, size = slot_of(as_int64(np.uint32(far[np.uint64(row)])), values, size, slots)
    mark(values[:size], slots, False)
    return size, rows


@loop
def _sum_neighbours(
    neighbours: Neighbours, near: Array, child: Frontier, slots: Array, sums: Array, modulus: int
) -> None:
    """Set sums[i + 1] to the sum of the child's weights over the neighbours of near[i]."""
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
def _scan_edges(index: Index, start: int, end: int, position: int, values: Array, slots: Array, edges: Array) -> int:
    """Write the rows [start, end) of POS that meet the frontier `values` into `edges`, and return their number."""
    mark(values, slots, True)
    near, far = (THIRD, SECOND) if position == SUBJECT else (SECOND, THIRD)
    count = 0
    for row in range(start, end):
        slot = slots[np.uint32(column_at(index, row, near))]
        edges[count, _NEAR_SLOT], edges[count, _FAR_VALUE] = slot, column_at(index, row, far)
        count += slot != 0  # No branch: it would be mispredicted.
    mark(values, slots, False)
    return count


@loop
def _look_up_edges(index: Index, ranges: Array, edges: Array) -> None:
    """Write the rows of each range of `_find_ranges` into `edges`, as (the range's place + 1, far end)."""
    count = 0
    for slot in range(len(ranges)):
        for row in range(ranges[slot, RANGE_START], ranges[slot, RANGE_END]):
            edges[count, _NEAR_SLOT], edges[count, _FAR_VALUE] = slot + 1, third_at(index, row)
            count += 1


@loop
def _find_ranges(index: Index, atoms: Array, position: int, values: Array, ranges: Array) -> int:
    """Set ranges[i] to the rows that values[i] has in a pattern, and return the total number of rows."""
    total = 0
    for slot in range(len(values)):
        ranges[slot, RANGE_START], ranges[slot, RANGE_END] = rows_at(index, atoms, position, values[slot])
        total += ranges[slot, RANGE_END] - ranges[slot, RANGE_START]
    return total


@kernel
def _edges(
    index: Index, atoms: Array, position: int, values: Array, slots: Array, should_scan: bool, limit: int
) -> tuple[Array, int]:
    """Return a pattern's rows that meet the frontier `values`, as in `Descent.edges`, and their number.

    They come from a scan or from lookups. If lookups find more than `limit` rows, only the number is returned.
    """
    if should_scan:
        start, end = rows_at(index, atoms, position, FREE)
        edges = np.empty((end - start + 1, 2), np.int32)
        rows = _scan_edges(index, start, end, position, values, slots, edges)
        return edges[:rows], rows
    ranges = np.empty((len(values), 2), np.int64)
    rows = _find_ranges(index, atoms, position, values, ranges)
    edges = np.empty((rows if rows <= limit else 0, 2), np.int32)
    if rows <= limit:
        _look_up_edges(index, ranges, edges)
    return edges, rows


@loop
def _far_ends(edges: Array, values: Array, slots: Array) -> int:
    """Fill `values` with the distinct far ends of `edges`, and return their number."""
    size = 0
    for edge in range(len(edges)):
        _, size = slot_of(edges[edge, _FAR_VALUE], values, size, slots)
    mark(values[:size], slots, False)
    return size


@loop
def _sum_back(edges: Array, values: Array, weights: Array, slots: Array, sums: Array, modulus: int) -> None:
    """Add to sums[near slot] the weight of each edge's far end in the child's frontier, `values` and `weights`."""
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
    """Fill `values` with the distinct terms that a pattern joins to the frontier `near`, and charge the work.

    Returns their number, and the rows that led to them, as in `Descent.edges`. Those are empty where the index or a
    neighbour list gives them again cheaply. The result is incomplete if `work_left` falls below 0.
    """
    start, end = rows_at(index, atoms, position, FREE)
    shared, edges = _shared_list(index, scratch, atoms, position, end - start, len(near)), np.empty((0, 2), np.int32)
    should_scan = _should_scan(atoms, end - start, len(near))
    limit = end - start if should_scan else work_left[0]
    if (end - start if should_scan else COUNT_LOOKUP * len(near)) > work_left[0]:
        size = rows = 0
    elif atoms[PREDICATE] < 0:
        starts, far = neighbour_lists(index, OPS if position else SPO)
        size, rows = _reach(starts, far, near, values, scratch.slots, limit)
    elif shared != NONE:
        size, rows = _reach(scratch.adjacency.starts[shared], scratch.adjacency.far, near, values, scratch.slots, limit)
    else:
        edges, rows = _edges(index, atoms, position, near, scratch.slots, should_scan, limit)
        size = _far_ends(edges, values, scratch.slots)
    work_left[0] -= end - start if should_scan else COUNT_LOOKUP * len(near) + rows
    return size, edges


@loop
def ascend(index: Index, scratch: Scratch, patterns: Array, descent: Descent, child: Frontier, modulus: int) -> None:
    """Sum the child's weights over the neighbours of each of the parent's values, along the pattern of `descent`.

    The sum for the parent's value i goes into scratch.weights[-1, i + 1].
    """
    atoms, position, near = patterns[descent.pattern], descent.position, descent.values
    slots, sums = scratch.slots, scratch.weights[-1]
    if len(descent.edges) or not len(child.values):
        sums[: len(near) + 1] = 0
        _sum_back(descent.edges, child.values, child.weights, slots, sums, modulus)
    elif atoms[PREDICATE] < 0:
        starts, far = neighbour_lists(index, OPS if position else SPO)
        _sum_neighbours(Neighbours(starts, far), near, child, slots, sums, modulus)
    else:
        # The patterns below may have evicted the list, so it may be built again.
        number = list_of(index, scratch.adjacency, as_int64(atoms[PREDICATE]), position // 2, True)
        shared = Neighbours(scratch.adjacency.starts[number], scratch.adjacency.far)
        _sum_neighbours(shared, near, child, slots, sums, modulus)
