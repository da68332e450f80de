"""Read a query's patterns, always the one that is cheapest by now, and drop the candidates that lack a partner.

Any small pattern gives its variable candidates, so reading spreads from several places and meets in the middle.
"""

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.workspace import (
    CANDIDATES,
    CHECKED,
    COUNT,
    FIRST,
    PAIRS,
    UNREAD,
    WORK,
    Progress,
    Workspace,
    alive_of,
    pairs_of,
)
from gnce.bgp.outcomes import capped
from gnce.bgp.structure import lowest, set_size
from gnce.bgp.work import LOOKUP, PAIR
from gnce.index.orders import (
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
from gnce.jit.compiling import as_int64, inline, loop
from gnce.numeric import Array

# MERGED: Read one pattern: by a lookup for each candidate at one end, or by a scan of all its rows.

AHEAD = 8
"""How many lookups ahead their rows are fetched into the processor's cache."""


@loop
def _mark(workspace: Workspace, alive: Array, is_set: bool) -> None:
    for candidate in alive:
        workspace.slots[np.uint32(workspace.terms[np.uint32(candidate)])] = candidate + 1 if is_set else 0


@loop
def apply_tallies(workspace: Workspace, progress: Progress, variable: int) -> None:
    """Multiply each of a variable's weights by its tally, and drop the candidates that fall to 0."""
    alive, kept = workspace.alive[alive_of(progress, variable)], 0
    for place in range(len(alive)):
        candidate = np.uint32(alive[place])
        weight = workspace.weights[candidate] = capped(workspace.weights[candidate] * workspace.tallies[candidate])
        workspace.tallies[candidate], alive[np.uint64(kept)] = 0.0, candidate
        kept += weight > 0  # No branch: it would be mispredicted.
    progress.variables[variable, COUNT] = kept
    progress.totals[WORK] += 2 * len(alive)


@loop
def look_up(index: Index, atoms: Array, workspace: Workspace, progress: Progress, end: int) -> int:
    """Put the range of each candidate at an end into `workspace.ranges`. Returns their rows together."""
    alive, terms, side, total = workspace.alive[alive_of(progress, progress.ends[end])], workspace.terms, end & 1, 0
    predicate, far = max(as_int64(atoms[PREDICATE]), FREE), max(as_int64(atoms[2 - 2 * side]), FREE)
    order, last = OPS if side and far == FREE else SPO, len(alive) - 1
    for place in range(len(alive)):
        prefetch_offsets(index, order, terms[np.uint32(alive[min(place + 2 * AHEAD, last)])])
        prefetch_rows(index, order, terms[np.uint32(alive[min(place + AHEAD, last)])])
        term = as_int64(terms[np.uint32(alive[place])])
        start, stop = find(index, far if side else term, predicate, term if side else far)
        workspace.ranges[place, RANGE_START], workspace.ranges[place, RANGE_END] = start, stop
        total += stop - start
    progress.totals[WORK] += LOOKUP * len(alive)
    return total


@loop
def _list_ranges(index: Index, workspace: Workspace, alive: Array, side: int, pairs: Array) -> None:
    count = np.uint64(0)
    for place in range(len(alive)):
        for row in range(workspace.ranges[place, RANGE_START], workspace.ranges[place, RANGE_END]):
            pairs[count, side], pairs[count, 1 - side] = alive[place], index.rows[np.uint64(row)] & LOW_BITS
            count += np.uint64(1)


@loop
def _scan(index: Index, workspace: Workspace, progress: Progress, end: int, pairs: Array) -> int:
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
    alive = workspace.alive[alive_of(progress, progress.ends[end])]
    _mark(workspace, alive, True)
    for row in index.rows[start:stop]:
        slot = workspace.slots[np.uint32(row >> near_shift)]
        pairs[np.uint64(count), side], pairs[np.uint64(count), 1 - side] = slot - 1, row >> far_shift & LOW_BITS
        count += slot != 0
    _mark(workspace, alive, False)
    progress.totals[WORK] += 2 * len(alive)
    return count


@loop
def _number_terms(workspace: Workspace, progress: Progress, end: int, pairs: Array) -> int:
    """Turn the terms at an end into candidates, and return how many pairs that leaves.

    A variable's first pattern gives it its candidates. A later one keeps only the pairs that meet them.
    """
    variable, side, slots, kept = progress.ends[end], end & 1, workspace.slots, 0
    if progress.variables[variable, COUNT] == NONE:
        first = size = progress.totals[CANDIDATES]
        for pair in range(len(pairs)):
            term = np.uint32(pairs[pair, side])
            is_new = slots[term] == 0
            workspace.terms[np.uint64(size)] = term
            size += is_new
            slot = slots[term] = size if is_new else slots[term]
            pairs[pair, side] = slot - 1
        for candidate in range(first, size):
            workspace.alive[candidate], workspace.weights[candidate], workspace.tallies[candidate] = candidate, 1.0, 0.0
        progress.variables[variable, FIRST], progress.variables[variable, COUNT] = first, size - first
        progress.totals[CANDIDATES], kept = size, len(pairs)
    else:
        _mark(workspace, workspace.alive[alive_of(progress, variable)], True)
        for pair in range(len(pairs)):
            slot, other = slots[np.uint32(pairs[pair, side])], pairs[pair, 1 - side]
            pairs[np.uint64(kept), side], pairs[np.uint64(kept), 1 - side] = slot - 1, other
            kept += slot != 0
    _mark(workspace, workspace.alive[alive_of(progress, variable)], False)
    progress.totals[WORK] += PAIR * len(pairs) + 2 * progress.variables[variable, COUNT]
    return kept


@loop
def read(index: Index, workspace: Workspace, progress: Progress, end: int, rows_looked_up: int) -> None:
    """Read a pattern from one end: the ranges that `look_up` has just found or, with NONE for their rows, a scan."""
    variable, pairs = progress.ends[end], workspace.pairs[progress.totals[PAIRS] :]
    is_edge, count = progress.ends[end ^ 1] != NONE, 0
    if rows_looked_up == NONE:
        count = _scan(index, workspace, progress, end, pairs)
        if progress.variables[variable, COUNT] == NONE:
            _number_terms(workspace, progress, end, pairs[:count])
    elif is_edge:
        count = rows_looked_up
        _list_ranges(index, workspace, workspace.alive[alive_of(progress, variable)], end & 1, pairs)
    else:
        for place, candidate in enumerate(workspace.alive[alive_of(progress, variable)]):
            workspace.tallies[np.uint32(candidate)] = (
                workspace.ranges[place, RANGE_END] - workspace.ranges[place, RANGE_START]
            )
    if is_edge:
        count = _number_terms(workspace, progress, end ^ 1, pairs[:count])
        progress.edges[end >> 1, FIRST], progress.edges[end >> 1, COUNT] = progress.totals[PAIRS], count
        progress.totals[PAIRS] += count
        return
    for pair in range(count):
        workspace.tallies[np.uint32(pairs[pair, end & 1])] += 1.0
    progress.totals[WORK] += count
    apply_tallies(workspace, progress, variable)


UNFINISHED, FINISHED, EMPTY = range(3)
"""What `prune` returns."""
_READS_AHEAD = 8
_WORTH_CHECKING = 0.6  # The share of a variable's candidates that is left when its edges are checked again.


@loop
def _check(workspace: Workspace, progress: Progress, pattern: int) -> None:
    """Drop an edge's pairs that have lost a candidate, and then the candidates that are in no pair."""
    pairs, weights, kept = workspace.pairs[pairs_of(progress, pattern)], workspace.weights, 0
    for pair in range(len(pairs)):
        subject, target = pairs[pair, 0], pairs[pair, 1]
        pairs[np.uint64(kept), 0], pairs[np.uint64(kept), 1] = subject, target
        kept += (weights[np.uint32(subject)] > 0) & (weights[np.uint32(target)] > 0)
    for pair in range(kept):
        workspace.tallies[np.uint32(pairs[pair, 0])] = workspace.tallies[np.uint32(pairs[pair, 1])] = 1.0
    progress.edges[pattern, COUNT] = kept
    progress.totals[WORK] += 2 * len(pairs) + kept
    for side in range(2):
        variable = progress.ends[2 * pattern + side]
        apply_tallies(workspace, progress, variable)
        progress.edges[pattern, CHECKED + side] = progress.variables[variable, COUNT]


@loop
def propagate(workspace: Workspace, progress: Progress, share: float) -> None:
    """Check the edges again, until no variable has less than `share` of the candidates that an edge last saw."""
    has_changed = True
    while has_changed:
        has_changed = False
        for end in range(len(progress.ends)):
            edge = progress.edges[end >> 1]
            if (
                edge[COUNT] != NONE
                and progress.variables[progress.ends[end], COUNT] < share * edge[CHECKED + (end & 1)]
            ):
                _check(workspace, progress, end >> 1)
                has_changed = True


@inline
def _costs(atoms: Array, progress: Progress, end: int) -> tuple[float, float]:
    """The work to expect of reading a pattern from an end: by lookups, and by a scan."""
    candidates, is_edge = progress.variables[progress.ends[end], COUNT], progress.ends[end ^ 1] != NONE
    size = float(progress.ranges[end >> 1, RANGE_END] - progress.ranges[end >> 1, RANGE_START])
    # A row holds two terms, and the third is a constant of the pattern.
    scan = size if max(atoms[0], atoms[PREDICATE], atoms[2]) >= 0 else np.inf
    if candidates == NONE:
        return np.inf, scan * (1 + (4 if is_edge else 2) * PAIR)
    listed = 2 * PAIR * min(candidates * progress.fan_outs[end], size) if is_edge else 0.0
    return LOOKUP * candidates + listed, scan + 4 * candidates + listed


@loop
def cheapest_read(patterns: Array, progress: Progress) -> tuple[int, bool, float]:
    """The end to read from next, whether by a scan, and the work to expect."""
    best, is_scan, least, unread = NONE, False, np.inf, progress.totals[UNREAD]
    while unread:
        pattern = lowest(unread)
        unread &= unread - 1
        for end in range(2 * pattern, 2 * pattern + 2):
            if progress.ends[end] != NONE:
                by_lookups, by_scan = _costs(patterns[pattern], progress, end)
                if min(by_lookups, by_scan) < least:
                    best, is_scan, least = end, by_scan < by_lookups, min(by_lookups, by_scan)
    return best, is_scan, least


@loop
def prune(index: Index, patterns: Array, workspace: Workspace, progress: Progress, work_limit: float) -> int:
    """Go on until all is read, or until the next patterns would take the query's work past the limit."""
    totals = progress.totals
    while totals[UNREAD]:
        end, is_scan, cost = cheapest_read(patterns, progress)
        # The next few patterns will cost about half as much each, and a count that is left unfinished is of little use.
        if end == NONE or totals[WORK] + cost * (1 + min(set_size(totals[UNREAD]), _READS_AHEAD)) / 2 > work_limit:
            return UNFINISHED
        pattern, variable, is_edge = end >> 1, progress.ends[end], progress.ends[end ^ 1] != NONE
        rows = progress.ranges[pattern, RANGE_END] - progress.ranges[pattern, RANGE_START]
        if not is_scan:
            rows = look_up(index, patterns[pattern], workspace, progress, end) * is_edge
            if PAIR * rows > 2 * cost + 100 * LOOKUP:  # A hub: choose again, knowing of it.
                progress.fan_outs[end] = rows / progress.variables[variable, COUNT]
                continue
        if max(totals[CANDIDATES], totals[PAIRS]) + 2 * rows + 1 >= len(workspace.terms):
            return UNFINISHED
        read(index, workspace, progress, end, NONE if is_scan else rows)
        totals[UNREAD] &= ~(1 << pattern)
        if is_edge:
            _check(workspace, progress, pattern)
        if progress.variables[variable, COUNT] == 0:
            return EMPTY
        if totals[UNREAD]:
            propagate(workspace, progress, _WORTH_CHECKING)
    return FINISHED


# MERGED: Sum the trees that hang from a query into their roots, leaf by leaf:
#
#     weight(candidate) *= sum of weight(partner) over its partners at the leaf
#
# A query that is a tree ends as one variable, whose weights sum to the count.


@loop
def take_leaf(progress: Progress) -> int:
    """The end of an edge at a variable that has no other edge, or NONE. The caller sums it, and calls `drop_edge`."""
    once = again = 0
    for end in range(len(progress.ends)):
        if progress.edges[end >> 1, COUNT] != NONE:
            again |= once & 1 << progress.ends[end]
            once |= 1 << progress.ends[end]
    for end in range(len(progress.ends)):
        if progress.edges[end >> 1, COUNT] != NONE and not again >> progress.ends[end] & 1:
            return end
    return NONE


@inline
def drop_edge(progress: Progress, leaf: int) -> None:
    progress.edges[leaf >> 1, COUNT] = NONE


@loop
def sum_trees(workspace: Workspace, progress: Progress) -> float:
    """Returns the sum of the last root's weights, which is the count if no edge is left."""
    root, leaf = 0, take_leaf(progress)
    while leaf != NONE:
        pairs, side, root = workspace.pairs[pairs_of(progress, leaf >> 1)], leaf & 1, progress.ends[leaf ^ 1]
        for pair in range(len(pairs)):
            workspace.tallies[np.uint32(pairs[pair, 1 - side])] += workspace.weights[np.uint32(pairs[pair, side])]
        progress.totals[WORK] += 2 * len(pairs)
        apply_tallies(workspace, progress, root)
        drop_edge(progress, leaf)
        leaf = take_leaf(progress)
    return _total(workspace.weights, workspace.alive[alive_of(progress, root)])


@inline
def _total(weights: Array, alive: Array) -> float:
    total = 0.0
    for candidate in alive:
        total += weights[np.uint32(candidate)]
    return capped(total)
