"""Read a query's patterns, always the cheapest next, and drop the candidates that lack a partner (a semijoin).

A pattern is read either by a lookup for each candidate at one end, or by a scan of all its rows. Any small pattern
gives its variable candidates, so reading spreads from several places and meets in the middle. Once all is read,
`sum_trees` counts the parts of the query that have no cycle.

The kernels add their work to `progress.totals[WORK]`. An argument `alive` is one variable's list of candidates, and
`pairs`, int32 (rows, 2), has a subject and an object in each row.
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
from gnce.bgp.work import PAIR
from gnce.index.orders import (
    FREE,
    OPS,
    PREDICATE,
    RANGE_END,
    RANGE_START,
    SECOND,
    SPO,
    THIRD,
    Index,
    column_at,
    column_of,
    find,
    prefetch_offsets,
    prefetch_rows,
    third_at,
)
from gnce.jit.compiling import as_int64, inline, loop
from gnce.metering import LOOKUP
from gnce.numeric import Array

UNFINISHED, FINISHED, EMPTY = range(3)
"""What `prune` returns."""
_PREFETCH_DISTANCE = 8
"""How many lookups ahead rows are prefetched. More hides more of the wait for memory, but may evict them before use."""
_READS_AHEAD = 8
"""For how many unread patterns `prune` keeps work in reserve. More wastes less work on counts that cannot finish, and
gives up on more that could."""
WORTH_CHECKING = 0.6
"""An edge is checked again once a variable is down to this share of the candidates that the edge last saw. More drops
candidates sooner, which makes later reads cheaper, and takes more passes over the pairs."""


@loop
def mark(workspace: Workspace, alive: Array, is_set: bool) -> None:
    """Set `workspace.slots[term]` to candidate + 1 for each candidate in `alive` or, without `is_set`, back to 0."""
    for candidate in alive:
        workspace.slots[np.uint32(workspace.terms[np.uint32(candidate)])] = candidate + 1 if is_set else 0


@loop
def apply_factors(workspace: Workspace, progress: Progress, variable: int) -> None:
    """Multiply the weight of each of a variable's candidates by its factor, and drop those that fall to 0.

    The factors are reset to 0.
    """
    alive, kept = workspace.alive[alive_of(progress, variable)], 0
    for place in range(len(alive)):
        candidate = np.uint32(alive[place])
        weight = workspace.weights[candidate] = capped(workspace.weights[candidate] * workspace.factors[candidate])
        workspace.factors[candidate], alive[np.uint64(kept)] = 0.0, candidate
        kept += weight > 0  # No branch: it would be mispredicted.
    progress.variables[variable, COUNT] = kept
    progress.totals[WORK] += 2 * len(alive)


@loop
def _look_up(index: Index, atoms: Array, workspace: Workspace, progress: Progress, end: int) -> int:
    """Look up the pattern `atoms` for each candidate at an end, and return the total number of rows found.

    The range of the variable's i-th candidate goes into `workspace.ranges[i]`.
    """
    alive, terms, side, total = workspace.alive[alive_of(progress, progress.ends[end])], workspace.terms, end & 1, 0
    predicate, far = max(as_int64(atoms[PREDICATE]), FREE), max(as_int64(atoms[2 - 2 * side]), FREE)
    order, last = OPS if side and far == FREE else SPO, len(alive) - 1
    for place in range(len(alive)):
        prefetch_offsets(index, order, terms[np.uint32(alive[min(place + 2 * _PREFETCH_DISTANCE, last)])])
        prefetch_rows(index, order, terms[np.uint32(alive[min(place + _PREFETCH_DISTANCE, last)])])
        term = as_int64(terms[np.uint32(alive[place])])
        start, stop = find(index, far if side else term, predicate, term if side else far)
        workspace.ranges[place, RANGE_START], workspace.ranges[place, RANGE_END] = start, stop
        total += stop - start
    progress.totals[WORK] += LOOKUP * len(alive)
    return total


@loop
def _list_ranges(index: Index, workspace: Workspace, alive: Array, side: int, pairs: Array) -> None:
    """Write a pair for each row that `_look_up` found: the candidate at `side`, and the row's term at the other."""
    count = np.uint64(0)
    for place in range(len(alive)):
        for row in range(workspace.ranges[place, RANGE_START], workspace.ranges[place, RANGE_END]):
            pairs[count, side], pairs[count, 1 - side] = alive[place], third_at(index, row)
            count += np.uint64(1)


@loop
def _scan(index: Index, workspace: Workspace, progress: Progress, end: int, pairs: Array) -> int:
    """Scan all rows of an end's pattern into `pairs`, and return how many were written.

    If the end's variable has no candidates yet, each row gives a pair of terms. Otherwise only the rows that meet a
    candidate are kept, with that candidate at this end and a term at the other.
    """
    start, stop = progress.ranges[end >> 1, RANGE_START], progress.ranges[end >> 1, RANGE_END]
    side, count = end & 1, 0
    near, far = (SECOND, THIRD) if column_of(index, start, 2 * side) == SECOND else (THIRD, SECOND)
    progress.totals[WORK] += stop - start
    if progress.variables[progress.ends[end], COUNT] == NONE:
        for place, row in enumerate(range(start, stop)):
            pairs[place, side], pairs[place, 1 - side] = column_at(index, row, near), column_at(index, row, far)
        return stop - start
    alive = workspace.alive[alive_of(progress, progress.ends[end])]
    mark(workspace, alive, True)
    for row in range(start, stop):
        slot = workspace.slots[np.uint32(column_at(index, row, near))]
        pairs[np.uint64(count), side], pairs[np.uint64(count), 1 - side] = slot - 1, column_at(index, row, far)
        count += slot != 0
    mark(workspace, alive, False)
    progress.totals[WORK] += 2 * len(alive)
    return count


@loop
def _number_terms(workspace: Workspace, progress: Progress, end: int, pairs: Array) -> int:
    """Replace the terms at one end of `pairs` with candidates, and return how many pairs that leaves at the front.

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
            workspace.alive[candidate], workspace.weights[candidate], workspace.factors[candidate] = candidate, 1.0, 0.0
        progress.variables[variable, FIRST], progress.variables[variable, COUNT] = first, size - first
        progress.totals[CANDIDATES], kept = size, len(pairs)
    else:
        mark(workspace, workspace.alive[alive_of(progress, variable)], True)
        for pair in range(len(pairs)):
            slot, other = slots[np.uint32(pairs[pair, side])], pairs[pair, 1 - side]
            pairs[np.uint64(kept), side], pairs[np.uint64(kept), 1 - side] = slot - 1, other
            kept += slot != 0
    mark(workspace, workspace.alive[alive_of(progress, variable)], False)
    progress.totals[WORK] += PAIR * len(pairs) + 2 * progress.variables[variable, COUNT]
    return kept


@loop
def _read(index: Index, workspace: Workspace, progress: Progress, end: int, rows_looked_up: int) -> None:
    """Read a pattern from one end, and give candidates to any of its join variables that have none yet.

    `rows_looked_up` is the number of rows in the ranges that `_look_up` has just found, or NONE for a scan. An edge's
    rows are appended to `workspace.pairs`. Any other pattern multiplies each candidate's weight by its number of rows.
    """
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
            workspace.factors[np.uint32(candidate)] = (
                workspace.ranges[place, RANGE_END] - workspace.ranges[place, RANGE_START]
            )
    if is_edge:
        count = _number_terms(workspace, progress, end ^ 1, pairs[:count])
        progress.edges[end >> 1, FIRST], progress.edges[end >> 1, COUNT] = progress.totals[PAIRS], count
        progress.totals[PAIRS] += count
        return
    for pair in range(count):
        workspace.factors[np.uint32(pairs[pair, end & 1])] += 1.0
    progress.totals[WORK] += count
    apply_factors(workspace, progress, variable)


@loop
def _check(workspace: Workspace, progress: Progress, pattern: int) -> None:
    """Drop an edge's pairs that have lost a candidate, and then the candidates at both ends that are in no pair.

    The edge's CHECKED columns record how many candidates are left.
    """
    pairs, weights, kept = workspace.pairs[pairs_of(progress, pattern)], workspace.weights, 0
    for pair in range(len(pairs)):
        subject, target = pairs[pair, 0], pairs[pair, 1]
        pairs[np.uint64(kept), 0], pairs[np.uint64(kept), 1] = subject, target
        kept += (weights[np.uint32(subject)] > 0) & (weights[np.uint32(target)] > 0)
    for pair in range(kept):
        workspace.factors[np.uint32(pairs[pair, 0])] = workspace.factors[np.uint32(pairs[pair, 1])] = 1.0
    progress.edges[pattern, COUNT] = kept
    progress.totals[WORK] += 2 * len(pairs) + kept
    for side in range(2):
        variable = progress.ends[2 * pattern + side]
        apply_factors(workspace, progress, variable)
        progress.edges[pattern, CHECKED + side] = progress.variables[variable, COUNT]


@loop
def propagate(workspace: Workspace, progress: Progress, share: float) -> None:
    """Repeat `_check` on each edge whose variable has less than `share` of the candidates that the edge last saw.

    With a share of 1, every remaining candidate ends up with a partner in each of its edges.
    """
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
    """Return the work to expect of reading a pattern from an end: by lookups, and by a scan.

    Lookups need candidates, and a scan needs a term in the pattern. A way that is not possible costs infinity.
    """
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
    """Return the unread end with the least `_costs`, whether to scan it, and that cost.

    The end is NONE if no pattern can be read yet.
    """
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


@inline
def work_ahead(progress: Progress, next_read: float) -> float:
    """Return the work to keep in reserve, given that of the next read. An unfinished count is of little use.

    The next few patterns will cost about half as much each.
    """
    return next_read * (1 + min(set_size(progress.totals[UNREAD]), _READS_AHEAD)) / 2


@loop
def prune(index: Index, patterns: Array, workspace: Workspace, progress: Progress, work_limit: float) -> int:
    """Read the query's unread patterns, the cheapest first, dropping candidates on the way. It can be called again.

    Returns FINISHED once all are read, and EMPTY if a variable has lost all its candidates, so that the count is 0.
    Returns UNFINISHED if the next patterns would overflow the workspace, or take `progress.totals[WORK]` past
    `work_limit`.
    """
    totals = progress.totals
    while totals[UNREAD]:
        end, is_scan, cost = cheapest_read(patterns, progress)
        if end == NONE or totals[WORK] + work_ahead(progress, cost) > work_limit:
            return UNFINISHED
        pattern, variable, is_edge = end >> 1, progress.ends[end], progress.ends[end ^ 1] != NONE
        rows = progress.ranges[pattern, RANGE_END] - progress.ranges[pattern, RANGE_START]
        if not is_scan:
            rows = _look_up(index, patterns[pattern], workspace, progress, end) * is_edge
            if PAIR * rows > 2 * cost + 100 * LOOKUP:  # A hub: choose again, knowing of it.
                progress.fan_outs[end] = rows / progress.variables[variable, COUNT]
                continue
        if max(totals[CANDIDATES], totals[PAIRS]) + 2 * rows + 1 >= len(workspace.terms):
            return UNFINISHED
        _read(index, workspace, progress, end, NONE if is_scan else rows)
        totals[UNREAD] &= ~(1 << pattern)
        if is_edge:
            _check(workspace, progress, pattern)
        if progress.variables[variable, COUNT] == 0:
            return EMPTY
        if totals[UNREAD]:
            propagate(workspace, progress, WORTH_CHECKING)
    return FINISHED


@loop
def take_leaf(progress: Progress, kept: int) -> int:
    """Return the end of an edge whose variable has no other edge and is not in the set `kept`, or else NONE.

    The caller sums that variable into its neighbour, and then calls `drop_edge`.
    """
    once, again = 0, kept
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
    """Remove the edge at the end `leaf` from the query, once it has been summed."""
    progress.edges[leaf >> 1, COUNT] = NONE


@loop
def sum_trees(workspace: Workspace, progress: Progress, kept: int) -> float:
    """Sum the trees of a fully read query into their roots, leaf by leaf, and drop their edges:

        weight(candidate) *= sum of weight(partner) over its partners at the leaf

    Returns the sum of the last root's weights. That is the count if the query is a tree, which ends as one variable.
    No variable of the set `kept` is summed out.
    """
    root, leaf = 0, take_leaf(progress, kept)
    while leaf != NONE:
        pairs, side, root = workspace.pairs[pairs_of(progress, leaf >> 1)], leaf & 1, progress.ends[leaf ^ 1]
        for pair in range(len(pairs)):
            workspace.factors[np.uint32(pairs[pair, 1 - side])] += workspace.weights[np.uint32(pairs[pair, side])]
        progress.totals[WORK] += 2 * len(pairs)
        apply_factors(workspace, progress, root)
        drop_edge(progress, leaf)
        leaf = take_leaf(progress, kept)
    return _total(workspace.weights, workspace.alive[alive_of(progress, root)])


@inline
def _total(weights: Array, alive: Array) -> float:
    """Return the sum of the weights of the candidates in `alive`, capped at CEILING."""
    total = 0.0
    for candidate in alive:
        total += weights[np.uint32(candidate)]
    return capped(total)
