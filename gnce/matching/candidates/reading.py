"""Read one pattern: by a lookup for each candidate at one end, or by a scan of all its rows."""

import numpy as np

from gnce.graph.compiling import Array, as_int64, loop
from gnce.graph.index import (
    FREE,
    LOW_BITS,
    OPS,
    PREDICATE,
    RANGE_END,
    RANGE_START,
    SPO,
    Index,
    column_of,
    find,
    prefetch_offsets,
    prefetch_rows,
)
from gnce.matching.candidates.space import CANDIDATES, COUNT, FIRST, PAIRS, WORK, Progress, Space, alive_of
from gnce.matching.outcomes import capped
from gnce.matching.plans import NONE
from gnce.matching.work import LOOKUP, PAIR

AHEAD = 8
"""How many lookups ahead their rows are fetched into the processor's cache."""


@loop
def _mark(space: Space, alive: Array, is_set: bool) -> None:
    for candidate in alive:
        space.slots[np.uint32(space.terms[np.uint32(candidate)])] = candidate + 1 if is_set else 0


@loop
def apply_tallies(space: Space, progress: Progress, variable: int) -> None:
    """Multiply each of a variable's weights by its tally, and drop the candidates that fall to 0."""
    alive, kept = space.alive[alive_of(progress, variable)], 0
    for place in range(len(alive)):
        candidate = np.uint32(alive[place])
        weight = space.weights[candidate] = capped(space.weights[candidate] * space.tallies[candidate])
        space.tallies[candidate], alive[np.uint64(kept)] = 0.0, candidate
        kept += weight > 0  # No branch: it would be mispredicted.
    progress.variables[variable, COUNT] = kept
    progress.totals[WORK] += 2 * len(alive)


@loop
def look_up(index: Index, atoms: Array, space: Space, progress: Progress, end: int) -> int:
    """Put the range of each candidate at an end into `space.ranges`. Returns their rows together."""
    alive, terms, side, total = space.alive[alive_of(progress, progress.ends[end])], space.terms, end & 1, 0
    predicate, far = max(as_int64(atoms[PREDICATE]), FREE), max(as_int64(atoms[2 - 2 * side]), FREE)
    order, last = OPS if side and far == FREE else SPO, len(alive) - 1
    for place in range(len(alive)):
        prefetch_offsets(index, order, terms[np.uint32(alive[min(place + 2 * AHEAD, last)])])
        prefetch_rows(index, order, terms[np.uint32(alive[min(place + AHEAD, last)])])
        term = as_int64(terms[np.uint32(alive[place])])
        start, stop = find(index, far if side else term, predicate, term if side else far)
        space.ranges[place, RANGE_START], space.ranges[place, RANGE_END] = start, stop
        total += stop - start
    progress.totals[WORK] += LOOKUP * len(alive)
    return total


@loop
def _list_ranges(index: Index, space: Space, alive: Array, side: int, pairs: Array) -> None:
    count = np.uint64(0)
    for place in range(len(alive)):
        for row in range(space.ranges[place, RANGE_START], space.ranges[place, RANGE_END]):
            pairs[count, side], pairs[count, 1 - side] = alive[place], index.rows[np.uint64(row)] & LOW_BITS
            count += np.uint64(1)


@loop
def _scan(index: Index, space: Space, progress: Progress, end: int, pairs: Array) -> int:
    """List a pattern's rows as pairs of terms or, where the end has candidates, those that meet one of them."""
    start, stop = progress.ranges[end >> 1, RANGE_START], progress.ranges[end >> 1, RANGE_END]
    side, count = end & 1, 0
    near_shift = 32 if column_of(index, start, 2 * side) == 1 else 0
    far_shift = 32 - near_shift
    progress.totals[WORK] += stop - start
    if progress.variables[progress.ends[end], COUNT] == NONE:
        for place, row in enumerate(index.rows[start:stop]):
            pairs[place, side], pairs[place, 1 - side] = row >> near_shift & LOW_BITS, row >> far_shift & LOW_BITS
        return stop - start
    alive = space.alive[alive_of(progress, progress.ends[end])]
    _mark(space, alive, True)
    for row in index.rows[start:stop]:
        slot = space.slots[np.uint32(row >> near_shift)]
        pairs[np.uint64(count), side], pairs[np.uint64(count), 1 - side] = slot - 1, row >> far_shift & LOW_BITS
        count += slot != 0
    _mark(space, alive, False)
    progress.totals[WORK] += 2 * len(alive)
    return count


@loop
def _number_terms(space: Space, progress: Progress, end: int, pairs: Array) -> int:
    """Turn the terms at an end into candidates, and return how many pairs that leaves.

    A variable's first pattern gives it its candidates. A later one keeps only the pairs that meet them.
    """
    variable, side, slots, kept = progress.ends[end], end & 1, space.slots, 0
    if progress.variables[variable, COUNT] == NONE:
        first = size = progress.totals[CANDIDATES]
        for pair in range(len(pairs)):
            term = np.uint32(pairs[pair, side])
            is_new = slots[term] == 0
            space.terms[np.uint64(size)] = term
            size += is_new
            slot = slots[term] = size if is_new else slots[term]
            pairs[pair, side] = slot - 1
        for candidate in range(first, size):
            space.alive[candidate], space.weights[candidate], space.tallies[candidate] = candidate, 1.0, 0.0
        progress.variables[variable, FIRST], progress.variables[variable, COUNT] = first, size - first
        progress.totals[CANDIDATES], kept = size, len(pairs)
    else:
        _mark(space, space.alive[alive_of(progress, variable)], True)
        for pair in range(len(pairs)):
            slot, other = slots[np.uint32(pairs[pair, side])], pairs[pair, 1 - side]
            pairs[np.uint64(kept), side], pairs[np.uint64(kept), 1 - side] = slot - 1, other
            kept += slot != 0
    _mark(space, space.alive[alive_of(progress, variable)], False)
    progress.totals[WORK] += PAIR * len(pairs) + 2 * progress.variables[variable, COUNT]
    return kept


@loop
def read(index: Index, space: Space, progress: Progress, end: int, rows_looked_up: int) -> None:
    """Read a pattern from one end: the ranges that `look_up` has just found or, with NONE for their rows, a scan."""
    variable, pairs = progress.ends[end], space.pairs[progress.totals[PAIRS] :]
    is_edge, count = progress.ends[end ^ 1] != NONE, 0
    if rows_looked_up == NONE:
        count = _scan(index, space, progress, end, pairs)
        if progress.variables[variable, COUNT] == NONE:
            _number_terms(space, progress, end, pairs[:count])
    elif is_edge:
        count = rows_looked_up
        _list_ranges(index, space, space.alive[alive_of(progress, variable)], end & 1, pairs)
    else:
        for place, candidate in enumerate(space.alive[alive_of(progress, variable)]):
            space.tallies[np.uint32(candidate)] = space.ranges[place, RANGE_END] - space.ranges[place, RANGE_START]
    if is_edge:
        count = _number_terms(space, progress, end ^ 1, pairs[:count])
        progress.edges[end >> 1, FIRST], progress.edges[end >> 1, COUNT] = progress.totals[PAIRS], count
        progress.totals[PAIRS] += count
        return
    for pair in range(count):
        space.tallies[np.uint32(pairs[pair, end & 1])] += 1.0
    progress.totals[WORK] += count
    apply_tallies(space, progress, variable)
