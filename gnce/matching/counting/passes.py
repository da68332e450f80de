"""Read one pattern for a whole frontier.

It is read from its shared neighbour list or else by one lookup a value where the frontier is small, and by one scan
where it is large, so no pattern costs more than a pass over its predicate.
"""

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline, kernel, loop
from gnce.graph.index import FREE, LOW_BITS, OPS, SPO, Index, find, term_at, term_count
from gnce.matching.counting.adjacency import degree_in, list_of, stretch_of
from gnce.matching.counting.arithmetic import plus
from gnce.matching.counting.frontiers import mark, nodes_with_rows, slot_of
from gnce.matching.counting.scratch import Scratch
from gnce.matching.plans import NONE

_LOOKUP_COST = 8  # In rows of a scan.
_FEWEST_FOR_A_LIST = 16  # Values, below which finding the list costs more than it saves.


@inline
def rows_at(index: Index, atoms: Array, position: int, value: int) -> tuple[int, int]:
    subject, predicate, target = as_int64(atoms[0]), as_int64(atoms[1]), as_int64(atoms[2])
    return find(index, value if position == 0 else subject, predicate, value if position == 2 else target)


@inline
def _should_scan(atoms: Array, rows: int, values: int) -> bool:
    return atoms[1] >= 0 and rows < _LOOKUP_COST * values


@inline
def _shared_list(index: Index, scratch: Scratch, atoms: Array, position: int, rows: int, values: int) -> int:
    """A list costs a pass over all terms, so it is built only for a large predicate that is read at length."""
    if values < _FEWEST_FOR_A_LIST or atoms[1] < 0 or atoms[2 - position] >= 0:
        return NONE
    is_worth_it = 100 * rows > term_count(index) and 32 * values > rows
    return list_of(index, scratch.adjacency, as_int64(atoms[1]), position // 2, is_worth_it)


@loop
def start_frontier(index: Index, atoms: Array, position: int, values: Array, weights: Array, scratch: Scratch) -> int:
    """Fill a frontier from a pattern, with each value's number of rows as its weight."""
    if max(atoms[0], atoms[1], atoms[2]) < 0:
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
def find_degrees(index: Index, atoms: Array, position: int, values: Array, scratch: Scratch, degrees: Array) -> int:
    """Each value's number of rows in a pattern. Returns the work done."""
    start, end = rows_at(index, atoms, position, FREE)
    should_scan = _should_scan(atoms, end - start, len(values))
    shared = _shared_list(index, scratch, atoms, position, end - start, len(values))
    if shared != NONE:
        starts = scratch.adjacency.starts[shared]
        for slot in range(len(values)):
            degrees[slot + 1] = degree_in(starts, values[slot])
    elif should_scan:
        degrees[: len(values) + 1] = 0
        mark(values, scratch.slots, True)
        shift = 32 if position == 2 and atoms[0] < 0 else 0
        for row in index.rows[start:end]:
            degrees[np.uint32(scratch.slots[np.uint32(row >> shift)])] += 1
        mark(values, scratch.slots, False)
    else:
        for slot in range(len(values)):
            first, last = rows_at(index, atoms, position, values[slot])
            degrees[slot + 1] = last - first
    return end - start if should_scan else _LOOKUP_COST * len(values)


@loop
def _reach(starts: Array, far: Array, near: Array, values: Array, slots: Array) -> tuple[int, int]:
    """Fill a frontier with the neighbours of another. Returns its size, and the rows read."""
    size = rows = 0
    for node in near:
        first, last = stretch_of(starts, node)
        rows += as_int64(last - first)
        for row in range(first, last):
            _, size = slot_of(far[np.uint64(row)] & LOW_BITS, values, size, slots)
    mark(values[:size], slots, False)
    return size, rows


@loop
def _sum_neighbours(
    starts: Array, far: Array, near: Array, values: Array, weights: Array, slots: Array, sums: Array, modulus: int
) -> None:
    mark(values, slots, True)
    for place in range(len(near)):
        first, last = stretch_of(starts, near[place])
        total = 0
        for row in range(first, last):
            slot = slots[np.uint32(far[np.uint64(row)])]
            total = plus(total, weights[np.uint32(max(slot - 1, 0))] * (slot != 0), modulus)
        sums[place + 1] = total
    mark(values, slots, False)


@loop
def _scan_edges(rows: Array, position: int, values: Array, slots: Array, edges: Array) -> int:
    mark(values, slots, True)
    near_shift, far_shift = (0, 32) if position == 0 else (32, 0)  # POS rows are object << 32 | subject.
    count = 0
    for row in rows:
        slot = slots[np.uint32(row >> near_shift)]
        edges[count, 0], edges[count, 1] = slot, row >> far_shift & LOW_BITS
        count += slot != 0
    mark(values, slots, False)
    return count


@loop
def _look_up_edges(index: Index, ranges: Array, edges: Array) -> None:
    count = 0
    for slot in range(len(ranges)):
        for row in index.rows[ranges[slot, 0] : ranges[slot, 1]]:
            edges[count, 0], edges[count, 1] = slot + 1, row & LOW_BITS
            count += 1


@loop
def _find_ranges(index: Index, atoms: Array, position: int, values: Array, ranges: Array) -> int:
    total = 0
    for slot in range(len(values)):
        ranges[slot, 0], ranges[slot, 1] = rows_at(index, atoms, position, values[slot])
        total += ranges[slot, 1] - ranges[slot, 0]
    return total


@kernel
def _edges(index: Index, atoms: Array, position: int, values: Array, slots: Array, should_scan: bool) -> Array:
    """A pattern's rows that meet a frontier, as (place in the frontier + 1, far end)."""
    if should_scan:
        start, end = rows_at(index, atoms, position, FREE)
        edges = np.empty((end - start + 1, 2), np.int32)
        return edges[: _scan_edges(index.rows[start:end], position, values, slots, edges)]
    ranges = np.empty((len(values), 2), np.int64)
    edges = np.empty((_find_ranges(index, atoms, position, values, ranges), 2), np.int32)
    _look_up_edges(index, ranges, edges)
    return edges


@loop
def _far_ends(edges: Array, values: Array, slots: Array) -> int:
    size = 0
    for edge in range(len(edges)):
        _, size = slot_of(edges[edge, 1], values, size, slots)
    mark(values[:size], slots, False)
    return size


@loop
def _sum_back(edges: Array, values: Array, weights: Array, slots: Array, sums: Array, modulus: int) -> None:
    mark(values, slots, True)
    for edge in range(len(edges)):
        near, far = np.uint32(edges[edge, 0]), slots[np.uint32(edges[edge, 1])]
        if far:
            sums[near] = plus(sums[near], weights[np.uint32(far - 1)], modulus)
    mark(values, slots, False)


@kernel
def go_down(
    index: Index, scratch: Scratch, atoms: Array, position: int, near: Array, values: Array, work_left: Array
) -> tuple[int, Array]:
    """Fill the child's frontier. Returns its size and, where no neighbour list has them, the rows that led there."""
    start, end = rows_at(index, atoms, position, FREE)
    shared, edges = _shared_list(index, scratch, atoms, position, end - start, len(near)), np.empty((0, 2), np.int32)
    should_scan = _should_scan(atoms, end - start, len(near))
    if atoms[1] < 0:
        size, rows = _reach(index.offsets[OPS if position else SPO], index.rows, near, values, scratch.slots)
    elif shared != NONE:
        size, rows = _reach(scratch.adjacency.starts[shared], scratch.adjacency.far, near, values, scratch.slots)
    else:
        edges = _edges(index, atoms, position, near, scratch.slots, should_scan)
        size, rows = _far_ends(edges, values, scratch.slots), len(edges)
    work_left[0] -= end - start if should_scan else _LOOKUP_COST * len(near) + rows
    return size, edges


@loop
def come_back(
    index: Index,
    scratch: Scratch,
    atoms: Array,
    position: int,
    near: Array,
    edges: Array,
    child: tuple[Array, Array],
    modulus: int,
) -> None:
    """Sum the child's weights for each near value, into the spare weights."""
    (values, weights), slots, sums = child, scratch.slots, scratch.weights[-1]
    if len(edges) or not len(values):
        sums[: len(near) + 1] = 0
        _sum_back(edges, values, weights, slots, sums, modulus)
    elif atoms[1] < 0:
        starts = index.offsets[OPS if position else SPO]
        _sum_neighbours(starts, index.rows, near, values, weights, slots, sums, modulus)
    else:
        # The patterns below may have pushed the list out.
        shared = scratch.adjacency.starts[list_of(index, scratch.adjacency, as_int64(atoms[1]), position // 2, True)]
        _sum_neighbours(shared, scratch.adjacency.far, near, values, weights, slots, sums, modulus)
