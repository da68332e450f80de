"""An upper bound from the part of a query that has been read, and from degree sequences for the rest.

It sums a spanning tree from its leaves. An edge that has been read passes on exact sums. Any other passes on a sequence
that dominates them, as in the degree sequence bound (Deeds, Suciu, Balazinska and Cai, ICDT 2023). On a tree, that is
at least as tight as any bound from the norms of the same sequences, such as LpBound's.
"""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.index import PREDICATE, RANGE_END, RANGE_START
from gnce.graph.statistics import Statistics, predicate_row
from gnce.matching.candidates.space import CANDIDATES, COUNT, UNREAD, Progress, Space, alive_of, pairs_of
from gnce.matching.plans import NONE
from gnce.matching.sequences import HEIGHT, ROOM, WIDTH, degree_sequence, product, sorted_weights, through, total

_ROUNDING = 1 + 1e-6
_NEAR, _FAR, _MESSAGE, _SPARE = range(-4, 0)  # The last of `sequences`.


class _Sums(NamedTuple):
    sequences: Array
    """float64 (variables + 4, ROOM, 2): for each variable, the product of the sequences that have reached it."""
    lengths: Array
    """int64 (variables,): their steps. NONE before the first."""
    order: Array
    """int64 (variables, 2): the variables from the root down, each with its end of the edge to its parent."""
    weights: Array
    """float64 (candidates,): a copy, since the count may go on."""
    levels: Array


@loop
def _span(progress: Progress, root: int, order: Array) -> None:
    """Edges that have been read go first, and then those with the fewest rows for each value."""
    order[0, 0], order[0, 1], reached = root, NONE, 1 << root
    for place in range(1, len(order)):
        least = np.inf
        for end, variable in enumerate(progress.ends):
            near = progress.ends[end ^ 1]
            if variable != NONE and near != NONE and reached >> near & 1 and not reached >> variable & 1:
                cost = progress.fan_outs[end ^ 1] if progress.edges[end >> 1, COUNT] == NONE else 0.0
                if cost < least:
                    order[place, 0], order[place, 1], least = variable, end, cost
        reached |= 1 << order[place, 0]


@loop
def _receive(sums: _Sums, variable: int, length: int) -> None:
    """Multiply a variable's sequence by the first steps of the _MESSAGE."""
    own, source = sums.sequences[variable], sums.sequences[_MESSAGE]
    if sums.lengths[variable] != NONE:
        source = sums.sequences[_SPARE]
        length = product(own[: sums.lengths[variable]], sums.sequences[_MESSAGE, :length], source)
    for step in range(length):
        own[step, WIDTH], own[step, HEIGHT] = source[step, WIDTH], source[step, HEIGHT]
    sums.lengths[variable] = length


@inline
def _weigh(statistics: Statistics, atoms: Array, progress: Progress, end: int, out: Array) -> int:
    """The sequence of a pattern that has one join variable."""
    if atoms[2 - 2 * (end & 1)] < 0:
        return degree_sequence(statistics, predicate_row(statistics, atoms[PREDICATE]), end & 1, out)
    size = progress.ranges[end >> 1, RANGE_END] - progress.ranges[end >> 1, RANGE_START]
    most = 1.0 if atoms[PREDICATE] >= 0 else min(size, len(statistics.predicates) - 2.0)
    out[0, WIDTH], out[0, HEIGHT] = size / most, most
    return 1


@loop
def _pass_sums(space: Space, progress: Progress, sums: _Sums, variable: int, end: int) -> None:
    """Up an edge that has been read. Any candidate may be the one that has the top of the variable's sequence."""
    pairs, side, length = space.pairs[pairs_of(progress, end >> 1)], end & 1, sums.lengths[variable]
    top = 1.0 if length == NONE else sums.sequences[variable, 0, HEIGHT] if length else 0.0
    for pair in range(len(pairs)):
        near = np.uint32(pairs[pair, 1 - side])
        space.tallies[near] += sums.weights[np.uint32(pairs[pair, side])] if space.weights[near] > 0 else 0.0
    for candidate in space.alive[alive_of(progress, progress.ends[end ^ 1])]:
        sums.weights[candidate] *= top * space.tallies[candidate]
        space.tallies[candidate] = 0.0


@loop
def _sum_up(statistics: Statistics, patterns: Array, space: Space, progress: Progress, sums: _Sums) -> float:
    sequences, message = sums.sequences, sums.sequences[_MESSAGE]
    sums.lengths[:] = NONE
    for end, variable in enumerate(progress.ends):
        if variable != NONE and progress.ends[end ^ 1] == NONE and progress.totals[UNREAD] >> (end >> 1) & 1:
            _receive(sums, variable, _weigh(statistics, patterns[end >> 1], progress, end, message))
    for place in range(len(sums.order) - 1, -1, -1):
        variable, end = sums.order[place, 0], sums.order[place, 1]
        if place and progress.edges[end >> 1, COUNT] != NONE:
            _pass_sums(space, progress, sums, variable, end)
            continue
        if progress.variables[variable, COUNT] != NONE:
            alive = space.alive[alive_of(progress, variable)]
            _receive(sums, variable, sorted_weights(sums.weights, alive, sums.levels, message))
        if sums.lengths[variable] == NONE:  # A leaf whose other edges close cycles.
            message[0, WIDTH], message[0, HEIGHT] = len(statistics.terms), 1.0
            _receive(sums, variable, 1)
        own = sequences[variable, : sums.lengths[variable]]
        if place == 0:
            return total(own, np.inf)
        predicate = patterns[end >> 1, PREDICATE]
        row = predicate_row(statistics, predicate)
        near = sequences[_NEAR, : degree_sequence(statistics, row, 1 - (end & 1), sequences[_NEAR])]
        far = sequences[_FAR, : degree_sequence(statistics, row, end & 1, sequences[_FAR])]
        # Under one predicate, a node's neighbours are distinct.
        most = total(own, near[0, HEIGHT]) if predicate >= 0 else total(own, 1.0) * near[0, HEIGHT]
        _receive(sums, progress.ends[end ^ 1], through(near, far, own, most, message))
    return np.inf


@kernel
def sequence_bound(statistics: Statistics, patterns: Array, space: Space, progress: Progress) -> float:
    """Of a query that `can_prune`, however far that has got. Infinite where a float cannot hold it."""
    count, root, most_unread = len(progress.variables), 0, -1.0
    for variable in range(count):  # The root loses nothing where what was read meets what was not.
        unread = 0.0
        for end in range(len(progress.ends)):
            if progress.ends[end] == variable and progress.totals[UNREAD] >> (end >> 1) & 1:
                unread += progress.fan_outs[end]
        unread *= progress.variables[variable, COUNT] > 0
        if unread > most_unread:
            root, most_unread = variable, unread
    sums = _Sums(
        np.empty((count + 4, ROOM, 2)),
        np.empty(count, np.int64),
        np.empty((count, 2), np.int64),
        space.weights[: progress.totals[CANDIDATES]].copy(),
        np.empty((64, 2)),
    )
    _span(progress, root, sums.order)
    bound = _sum_up(statistics, patterns, space, progress, sums) * _ROUNDING
    return np.floor(bound) if bound < 1e290 else np.inf
