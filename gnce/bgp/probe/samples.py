"""Finish a pruning that has stalled, on a sample of the candidates of the variables that have too many.

A run draws before it knows which values close the query's cycles, and can miss them all. A stalled pruning has mostly
worked that out, and lacks only a few variables with millions of values, such as the members of a large class. Each
sampled candidate's weight is divided by the number of times that it was expected, so the count stays unbiased.
"""

import math

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.beam import certain_from
from gnce.bgp.candidates.pruning import (
    EMPTY,
    UNFINISHED,
    WORTH_CHECKING,
    apply_factors,
    cheapest_read,
    mark,
    propagate,
    prune,
)
from gnce.bgp.candidates.workspace import (
    CANDIDATES,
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
from gnce.bgp.probe.draws import least_hub_degree
from gnce.bgp.work import PAIR
from gnce.index.hashing import uniform
from gnce.index.orders import FREE, PREDICATE, RANGE_END, RANGE_START, Index, find, term_at
from gnce.index.statistics import (
    HUBS,
    Statistics,
    hub_degree,
    hub_term,
    predicate_row,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.metering import LOOKUP
from gnce.numeric import Array

_READ_WORK = 1024
"""The work that a read may take, for each candidate of a sample. More subsamples fewer variables, and reads longer."""
_ROOM = 256
"""The room for new candidates and pairs, for each candidate of a sample. Less subsamples to save memory."""
_SHRINKING = 4
"""Divides the number of a variable's candidates at a time. More takes fewer passes, and may drop more than it must."""


@kernel
def copy_of(workspace: Workspace, progress: Progress, size: int) -> tuple[Workspace, Progress]:
    """Return a copy of a pruning's state, with no work done, and with room for samples of `size` candidates."""
    candidates, pairs = progress.totals[CANDIDATES], progress.totals[PAIRS]
    capacity = max(candidates, pairs) + _ROOM * size + HUBS * len(progress.ends)
    copy = Workspace(
        workspace.slots,
        np.empty(capacity, np.int32),
        np.empty(capacity),
        np.empty(capacity),
        np.empty(capacity, np.int32),
        np.empty((capacity, 2), np.int32),
        np.empty((capacity, 2), np.int64),
    )
    for own in range(candidates):
        copy.terms[own], copy.weights[own] = workspace.terms[own], workspace.weights[own]
        copy.alive[own], copy.factors[own] = workspace.alive[own], 0.0
    for pair in range(pairs):
        copy.pairs[pair, 0], copy.pairs[pair, 1] = workspace.pairs[pair, 0], workspace.pairs[pair, 1]
    totals = progress.totals.copy()
    totals[WORK] = 0
    changing = progress.fan_outs.copy(), progress.variables.copy(), progress.edges.copy()
    return copy, Progress(progress.ends, progress.ranges, changing[0], changing[1], changing[2], totals)


@loop
def _rows_of(index: Index, atoms: Array, side: int, term: int) -> tuple[int, int]:
    """Return the range of a pattern's rows that have the term at a side, or all of its rows if the term is FREE."""
    near, far = max(term, as_int64(atoms[2 * side])), as_int64(atoms[2 - 2 * side])
    return find(index, far if side else near, as_int64(atoms[PREDICATE]), near if side else far)


@inline
def _add_candidate(workspace: Workspace, progress: Progress, variable: int, term: int) -> None:
    """Give the variable whose candidates are the newest one more, which is marked and has the weight 0."""
    new = progress.totals[CANDIDATES]
    workspace.terms[new], workspace.weights[new], workspace.factors[new] = term, 0.0, 0.0
    workspace.alive[new], workspace.slots[term] = new, new + 1
    progress.totals[CANDIDATES] += 1
    progress.variables[variable, COUNT] += 1


@loop
def _draw_candidates(
    index: Index, atoms: Array, workspace: Workspace, progress: Progress, end: int, size: int, random: Array
) -> None:
    """Give the variable at an end, which has no candidates yet, the terms of about `size` of its pattern's rows.

    Where the far end has candidates, only their rows are drawn, evenly spaced. One with n rows draws each at the rate

        rate = min(size / 2 * (1 / sum of n + 1 / (sqrt(n) * sum of sqrt(n))), 1)

    so that short ranges get draws beside a hub's. Otherwise the whole pattern is one such range. A term's weight is the
    number of times that it was drawn, over the sum of the rates of its rows.
    """
    side, partner, ranges, slots = end & 1, progress.ends[end ^ 1], workspace.ranges, workspace.slots
    has_partners = partner != NONE and progress.variables[partner, COUNT] != NONE
    partners = workspace.alive[alive_of(progress, partner)] if has_partners else workspace.alive[:0]
    rows = roots = rate = 0.0
    for place in range(max(len(partners), 1)):
        start, stop = _rows_of(index, atoms, 1 - side, workspace.terms[partners[place]] if has_partners else FREE)
        ranges[place, RANGE_START], ranges[place, RANGE_END] = start, stop
        rows, roots = rows + (stop - start), roots + math.sqrt(stop - start)
    variable, offset = progress.ends[end], uniform(random)
    progress.variables[variable, FIRST], progress.variables[variable, COUNT] = progress.totals[CANDIDATES], 0
    for place in range(max(len(partners), 1)):
        start, length = ranges[place, RANGE_START], ranges[place, RANGE_END] - ranges[place, RANGE_START]
        rate = min(size / 2 * (1 / rows + 1 / (math.sqrt(length) * roots)), 1.0) if length else 0.0
        if has_partners:
            workspace.factors[partners[place]] = rate
        while offset < length * rate:
            term = term_at(index, start + min(int(offset / rate), length - 1), 2 * side)
            if slots[term] == 0:
                _add_candidate(workspace, progress, variable, term)
            workspace.weights[slots[term] - 1] += 1.0
            offset += 1.0
        offset -= length * rate
    drawn = workspace.alive[alive_of(progress, variable)]
    mark(workspace, drawn, False)

    mark(workspace, partners, True)
    for candidate in drawn:
        start, stop = _rows_of(index, atoms, side, workspace.terms[candidate])
        expected = 0.0 if has_partners else rate * (stop - start)
        for row in range(start, stop if has_partners else start):
            slot = slots[term_at(index, row, 2 - 2 * side)]
            expected += workspace.factors[slot - 1] if slot else 0.0
        workspace.weights[candidate] /= expected
        progress.totals[WORK] += 2 * LOOKUP + (stop - start) * has_partners
    mark(workspace, partners, False)
    for candidate in partners:
        workspace.factors[candidate] = 0.0
    progress.totals[WORK] += LOOKUP * len(partners)


@loop
def _weigh_partners(workspace: Workspace, progress: Progress, end: int) -> None:
    """Set the factor of each candidate at an end of a read edge to the sum of 1 / sqrt(its partner's pairs)."""
    pairs, side, factors = workspace.pairs[pairs_of(progress, end >> 1)], end & 1, workspace.factors
    for pair in range(len(pairs)):
        factors[pairs[pair, 1 - side]] += 1.0
    for pair in range(len(pairs)):
        factors[pairs[pair, side]] += 1 / math.sqrt(factors[pairs[pair, 1 - side]])
    for pair in range(len(pairs)):
        factors[pairs[pair, 1 - side]] = 0.0
    progress.totals[WORK] += PAIR * len(pairs)


@loop
def _mark_hubs(
    statistics: Statistics, patterns: Array, workspace: Workspace, progress: Progress, variable: int, adds: bool
) -> None:
    """Set the factor of each of a variable's candidates that is a hub of an unread pattern with no other term to 1.

    With `adds`, every such hub is first made a candidate. The variable's candidates must then be the newest.
    """
    slots, totals = workspace.slots, progress.totals
    mark(workspace, workspace.alive[alive_of(progress, variable)], True)
    for end in range(len(progress.ends)):
        atoms, side = patterns[end >> 1], end & 1
        if progress.ends[end] != variable or not totals[UNREAD] >> (end >> 1) & 1 or atoms[2 - 2 * side] >= 0:
            continue
        row = predicate_row(statistics, atoms[PREDICATE])
        for rank in range(HUBS):
            term = hub_term(statistics, row, side, rank)
            if hub_degree(statistics, row, side, rank) < least_hub_degree(statistics, row, side):
                break
            if adds and not slots[term]:
                _add_candidate(workspace, progress, variable, term)
            if slots[term]:
                workspace.factors[slots[term] - 1] = 1.0
    mark(workspace, workspace.alive[alive_of(progress, variable)], False)


@kernel
def _shrink(
    statistics: Statistics, patterns: Array, workspace: Workspace, progress: Progress, variable: int, random: Array
) -> None:
    """Keep a systematic sample of about 1 / _SHRINKING of a variable's candidates, in proportion to their priority.

    That is sqrt(weight), times `_weigh_partners` for each edge that is read, which favours the candidates whose
    partners have few others. Up to half as many hubs of the unread patterns are kept besides.
    """
    alive, factors = workspace.alive[alive_of(progress, variable)], workspace.factors
    priorities = np.empty(len(alive))
    for place, candidate in enumerate(alive):
        priorities[place] = math.sqrt(workspace.weights[candidate])
    for end in range(len(progress.ends)):
        if progress.ends[end] == variable and progress.edges[end >> 1, COUNT] != NONE:
            _weigh_partners(workspace, progress, end)
            for place, candidate in enumerate(alive):
                priorities[place], factors[candidate] = capped(priorities[place] * factors[candidate]), 0.0
    _mark_hubs(statistics, patterns, workspace, progress, variable, False)
    hubs_left = len(alive) // _SHRINKING // 2
    threshold, carry = certain_from(priorities, len(alive) // _SHRINKING), uniform(random)
    for place, candidate in enumerate(alive):
        if factors[candidate] and hubs_left:
            hubs_left -= 1
            continue
        chance = priorities[place] / threshold if priorities[place] < threshold else 1.0
        factors[candidate], carry = 0.0, carry + chance
        if carry >= 1:
            factors[candidate], carry = 1 / chance, carry - 1
    progress.totals[WORK] += 2 * PAIR * len(alive)
    apply_factors(workspace, progress, variable)


@inline
def _count_at(progress: Progress, end: int) -> int:
    """Return the number of candidates at an end: NONE if its join variable has none yet, and 0 if it has no such."""
    return 0 if progress.ends[end] == NONE else progress.variables[progress.ends[end], COUNT]


@inline
def _has_lost_all(progress: Progress) -> bool:
    """Return whether some variable has no candidate left."""
    found = False
    for variable in range(len(progress.variables)):
        found |= progress.variables[variable, COUNT] == 0
    return found


@kernel
def prune_a_sample(
    index: Index,
    statistics: Statistics,
    patterns: Array,
    workspace: Workspace,
    progress: Progress,
    size: int,
    random: Array,
) -> tuple[int, float]:
    """Prune to the end. Where the next read is too costly, first draw `size` candidates for it, or `_shrink` its own.

    Returns FINISHED or EMPTY, and a guess at the relative variance that this adds: the sum, over the subsampled
    variables, of 1 / their candidates left. It is 0 only if none was subsampled. It gives up, with EMPTY and
    an infinite variance, if there is no room left or nothing to subsample.
    """
    status, subsampled = UNFINISHED, 0
    while status == UNFINISHED:
        unread = progress.totals[UNREAD]
        status = prune(index, patterns, workspace, progress, progress.totals[WORK] + float(_READ_WORK * size))
        if status != UNFINISHED or progress.totals[UNREAD] != unread:
            continue
        end = cheapest_read(patterns, progress)[0]
        is_full = progress.totals[CANDIDATES] + size + 2 + HUBS * len(patterns) >= len(workspace.terms)
        if end == NONE or is_full or _has_lost_all(progress):
            return EMPTY, np.inf
        smaller = end if _count_at(progress, end) <= _count_at(progress, end ^ 1) else end ^ 1
        count = _count_at(progress, smaller ^ 1)
        if _count_at(progress, smaller) == NONE and LOOKUP * count <= _READ_WORK * size:
            _draw_candidates(index, patterns[end >> 1], workspace, progress, smaller, size, random)
            _mark_hubs(statistics, patterns, workspace, progress, progress.ends[smaller], True)
            for candidate in workspace.alive[alive_of(progress, progress.ends[smaller])]:
                if workspace.factors[candidate]:  # A hub is certain, whether it was drawn or not.
                    workspace.weights[candidate], workspace.factors[candidate] = 1.0, 0.0
            subsampled |= 1 << progress.ends[smaller]
        elif count >= _SHRINKING:
            _shrink(statistics, patterns, workspace, progress, progress.ends[smaller ^ 1], random)
            propagate(workspace, progress, WORTH_CHECKING)
            subsampled |= 1 << progress.ends[smaller ^ 1]
        else:
            return EMPTY, np.inf
    variance = 0.0
    for variable in range(len(progress.variables)):
        variance += (subsampled >> variable & 1) / max(progress.variables[variable, COUNT], 1)
    return status, variance
