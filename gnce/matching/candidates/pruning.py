"""Read a query's patterns, always the one that is cheapest by now, and drop the candidates that lack a partner.

Any small pattern gives its variable candidates, so reading spreads from several places and meets in the middle.
"""

import numpy as np

from gnce.graph.compiling import Array, inline, loop
from gnce.graph.index import PREDICATE, RANGE_END, RANGE_START, Index
from gnce.matching.candidates.reading import apply_tallies, look_up, read
from gnce.matching.candidates.space import (
    CANDIDATES,
    CHECKED,
    COUNT,
    PAIRS,
    UNREAD,
    WORK,
    Progress,
    Space,
    pairs_of,
)
from gnce.matching.plans import NONE
from gnce.matching.structure import lowest, set_size
from gnce.matching.work import LOOKUP, PAIR

UNFINISHED, FINISHED, EMPTY = range(3)
"""What `prune` returns."""
_READS_AHEAD = 8
_WORTH_CHECKING = 0.6  # The share of a variable's candidates that is left when its edges are checked again.


@loop
def _check(space: Space, progress: Progress, pattern: int) -> None:
    """Drop an edge's pairs that have lost a candidate, and then the candidates that are in no pair."""
    pairs, weights, kept = space.pairs[pairs_of(progress, pattern)], space.weights, 0
    for pair in range(len(pairs)):
        subject, target = pairs[pair, 0], pairs[pair, 1]
        pairs[np.uint64(kept), 0], pairs[np.uint64(kept), 1] = subject, target
        kept += (weights[np.uint32(subject)] > 0) & (weights[np.uint32(target)] > 0)
    for pair in range(kept):
        space.tallies[np.uint32(pairs[pair, 0])] = space.tallies[np.uint32(pairs[pair, 1])] = 1.0
    progress.edges[pattern, COUNT] = kept
    progress.totals[WORK] += 2 * len(pairs) + kept
    for side in range(2):
        variable = progress.ends[2 * pattern + side]
        apply_tallies(space, progress, variable)
        progress.edges[pattern, CHECKED + side] = progress.variables[variable, COUNT]


@loop
def propagate(space: Space, progress: Progress, share: float) -> None:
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
                _check(space, progress, end >> 1)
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
def prune(index: Index, patterns: Array, space: Space, progress: Progress, work_limit: float) -> int:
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
            rows = look_up(index, patterns[pattern], space, progress, end) * is_edge
            if PAIR * rows > 2 * cost + 100 * LOOKUP:  # A hub: choose again, knowing of it.
                progress.fan_outs[end] = rows / progress.variables[variable, COUNT]
                continue
        if max(totals[CANDIDATES], totals[PAIRS]) + 2 * rows + 1 >= len(space.terms):
            return UNFINISHED
        read(index, space, progress, end, NONE if is_scan else rows)
        totals[UNREAD] &= ~(1 << pattern)
        if is_edge:
            _check(space, progress, pattern)
        if progress.variables[variable, COUNT] == 0:
            return EMPTY
        if totals[UNREAD]:
            propagate(space, progress, _WORTH_CHECKING)
    return FINISHED
