"""Count a tree-shaped query a whole variable at a time.

Each variable has a frontier: its distinct candidate values, each with a weight. Going down a pattern
gathers the child's frontier; coming back multiplies each weight by the sum of its neighbours' weights.
A pattern is read by one lookup a value where the frontier is small, and by one scan where it is large,
so no pattern costs more than a pass over its predicate.
"""

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline, kernel, loop
from gnce.graph.counting.arithmetic import GAVE_UP, plus, times
from gnce.graph.index import FREE, LOW_BITS, Index, find, term_at
from gnce.graph.plans import CHILD, CLOSED, NONE, OWN, PARENT, SIBLING, VARIABLE
from gnce.graph.structure import (
    cycle_count,
    is_repeated,
    is_single,
    lowest,
    patterns_by_variable,
    position_of,
)

_LOOKUP_COST = 8  # In rows of a scan.


@kernel
def is_plain_tree(patterns: Array) -> bool:
    """No cycle, no self-loop, and no join on a predicate."""
    uses = patterns_by_variable(patterns)
    for pattern in range(len(patterns)):
        predicate = patterns[pattern, 1]
        if predicate < 0 and not is_single(uses[-1 - predicate]):
            return False
        for position in range(3):
            if patterns[pattern, position] < 0 and is_repeated(patterns, pattern, position):
                return False
    return cycle_count(patterns) == 0


@inline
def _rows_at(index: Index, atoms: Array, position: int, value: int) -> tuple[int, int]:
    subject, predicate, target = as_int64(atoms[0]), as_int64(atoms[1]), as_int64(atoms[2])
    return find(index, value if position == 0 else subject, predicate, value if position == 2 else target)


@inline
def _should_scan(atoms: Array, rows: int, values: int) -> bool:
    return atoms[1] >= 0 and rows < _LOOKUP_COST * values


@inline
def _mark(values: Array, slots: Array, is_set: bool) -> None:
    for slot in range(len(values)):
        slots[np.uint32(values[slot])] = (slot + 1) * is_set


@inline
def _slot_of(value: int, values: Array, size: int, slots: Array) -> tuple[int, int]:
    """The value's place in a frontier, which it joins if it is new, and the frontier's size."""
    slot = slots[np.uint64(value)]
    if slot == 0:
        values[size] = value
        size += 1
        slot = slots[np.uint64(value)] = size
    return slot - 1, size


@loop
def _start(index: Index, start: int, end: int, position: int, values: Array, weights: Array, slots: Array) -> int:
    """Fill a frontier from a range, with each value's number of rows as its weight."""
    size = 0
    for row in range(start, end):
        slot, grown = _slot_of(term_at(index, row, position), values, size, slots)
        weights[slot] = 1 if grown > size else weights[slot] + 1
        size = grown
    _mark(values[:size], slots, False)
    return size


@loop
def _degrees(index: Index, atoms: Array, position: int, values: Array, slots: Array, degrees: Array) -> int:
    """Each value's number of rows in a pattern. Returns the work done."""
    start, end = _rows_at(index, atoms, position, FREE)
    if not _should_scan(atoms, end - start, len(values)):
        for slot in range(len(values)):
            start, end = _rows_at(index, atoms, position, values[slot])
            degrees[slot + 1] = end - start
        return _LOOKUP_COST * len(values)
    degrees[:] = 0
    _mark(values, slots, True)
    shift = 32 if position == 2 and atoms[0] < 0 else 0
    for row in index.rows[start:end]:
        degrees[np.uint32(slots[np.uint32(row >> shift)])] += 1
    _mark(values, slots, False)
    return end - start


@loop
def _multiply(values: Array, weights: Array, factors: Array, modulus: int) -> int:
    """Multiply the weights by factors[1:], and drop the values that fall to 0. Returns how many are left."""
    size = 0
    for slot in range(len(values)):
        weight = times(weights[slot], factors[slot + 1], modulus)
        values[size], weights[size] = values[slot], weight
        size += weight != 0
    return size


@loop
def _scan_edges(rows: Array, position: int, values: Array, slots: Array, edges: Array) -> int:
    _mark(values, slots, True)
    near_shift, far_shift = (0, 32) if position == 0 else (32, 0)  # POS rows are object << 32 | subject.
    count = 0
    for row in rows:
        slot = slots[np.uint32(row >> near_shift)]
        edges[count, 0], edges[count, 1] = slot, row >> far_shift & LOW_BITS
        count += slot != 0
    _mark(values, slots, False)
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
        ranges[slot, 0], ranges[slot, 1] = _rows_at(index, atoms, position, values[slot])
        total += ranges[slot, 1] - ranges[slot, 0]
    return total


@kernel
def _edges(index: Index, atoms: Array, position: int, values: Array, slots: Array) -> tuple[Array, int]:
    """A pattern's rows that meet a frontier, as (place in the frontier + 1, far end), and the work done."""
    start, end = _rows_at(index, atoms, position, FREE)
    if _should_scan(atoms, end - start, len(values)):
        edges = np.empty((end - start + 1, 2), np.int32)
        return edges[: _scan_edges(index.rows[start:end], position, values, slots, edges)], end - start
    ranges = np.empty((len(values), 2), np.int64)
    edges = np.empty((_find_ranges(index, atoms, position, values, ranges), 2), np.int32)
    _look_up_edges(index, ranges, edges)
    return edges, _LOOKUP_COST * len(values) + len(edges)


@loop
def _far_ends(edges: Array, values: Array, slots: Array) -> int:
    size = 0
    for edge in range(len(edges)):
        _, size = _slot_of(edges[edge, 1], values, size, slots)
    _mark(values[:size], slots, False)
    return size


@loop
def _sum_back(edges: Array, values: Array, weights: Array, slots: Array, sums: Array, modulus: int) -> None:
    _mark(values, slots, True)
    for edge in range(len(edges)):
        near, far = np.uint32(edges[edge, 0]), slots[np.uint32(edges[edge, 1])]
        if far:
            sums[near] = plus(sums[near], weights[np.uint32(far - 1)], modulus)
    _mark(values, slots, False)


@loop
def _smallest(index: Index, patterns: Array, among: int) -> tuple[int, int, int]:
    best = best_start = best_end = NONE
    while among:
        start, end = _rows_at(index, patterns[lowest(among)], 0, patterns[lowest(among), 0])
        if best == NONE or end - start < best_end - best_start:
            best, best_start, best_end = lowest(among), start, end
        among &= among - 1
    return best, best_start, best_end


@kernel
def count_tree(index: Index, patterns: Array, steps: Array, slots: Array, modulus: int, work_left: Array) -> int:
    """`slots` has a zero for each term, and is left so."""
    first, start, end = _smallest(index, patterns, steps[0, OWN])
    values, weights = np.empty(end - start, np.int32), np.empty(end - start, np.int64)
    position = position_of(patterns, first, -1 - steps[0, VARIABLE])
    size = _start(index, start, end, position, values, weights, slots)
    if not steps[0, CLOSED] >> first & 1:
        weights[:size] = 1
    work_left[0] -= end - start
    step, closing, child = 0, steps[0, CLOSED] & ~(1 << first), steps[0, CHILD]
    above = [(values, weights, np.empty((0, 2), np.int32)) for _ in range(0)]
    while work_left[0] >= 0:
        values, weights, atom = values[:size], weights[:size], -1 - steps[step, VARIABLE]
        if closing and size:
            pattern = _smallest(index, patterns, closing)[0]
            closing &= ~(1 << pattern)
            factors = np.empty(size + 1, np.int64)
            position = position_of(patterns, pattern, atom)
            work_left[0] -= _degrees(index, patterns[pattern], position, values, slots, factors)
            size = _multiply(values, weights, factors, modulus)
        elif child != NONE and size:
            pattern = lowest(steps[step, OWN] & steps[child, OWN])
            edges, work = _edges(index, patterns[pattern], position_of(patterns, pattern, atom), values, slots)
            work_left[0] -= work
            above.append((values, weights, edges))
            values = np.empty(min(len(edges), len(slots)), np.int32)
            size = _far_ends(edges, values, slots)
            weights = np.ones(size, np.int64)
            step, closing, child = child, steps[child, CLOSED] & ~(1 << pattern), steps[child, CHILD]
        elif step:
            near_values, near_weights, edges = above.pop()
            factors = np.zeros(len(near_values) + 1, np.int64)
            _sum_back(edges, values, weights, slots, factors, modulus)
            values, weights = near_values, near_weights
            size = _multiply(values, weights, factors, modulus)
            step, closing, child = steps[step, PARENT], 0, steps[step, SIBLING]
        else:
            total = 0
            for slot in range(size):
                total = plus(total, as_int64(weights[slot]), modulus)
            return total
    return GAVE_UP
