"""An upper bound from the part of a query that has been read, and from degree sequences for the rest.

It sums a spanning tree from its leaves. An edge that has been read passes on exact sums. Any other passes on a sequence
that dominates them, as in the degree sequence bound (Deeds, Suciu, Balazinska and Cai, ICDT 2023). On a tree, that is
at least as tight as any bound from the norms of the same sequences, such as LpBound's.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.workspace import CANDIDATES, COUNT, UNREAD, Progress, Workspace, alive_of, pairs_of
from gnce.index.orders import PREDICATE, RANGE_END, RANGE_START
from gnce.index.statistics import HUB_DEGREE, HUBS, OUT_SQUARES, SUBJECTS, TRIPLES, Statistics, predicate_row
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

# MERGED: Sequences that never rise, as steps: float64 (room, 2), with a WIDTH and a HEIGHT in each of the first rows.
#
# One sequence dominates another if, for every k, its first k numbers sum to at least as much. Sums of products keep
# that
# order, so a dominating sequence can stand in for the true one in an upper bound. A function here writes its result
# into
# `out`, and returns its number of steps.

WIDTH, HEIGHT = range(2)
ROOM = 64


@inline
def _append(out: Array, count: int, width: float, height: float) -> int:
    if not (width > 0 and height > 0):
        return count
    if count and (count == ROOM or height > 0.8 * out[count - 1, HEIGHT]):
        out[count - 1, WIDTH] += width * height / out[count - 1, HEIGHT]  # The same mass, earlier.
        return count
    out[count, WIDTH], out[count, HEIGHT] = width, height
    return count + 1


@inline
def total(sequence: Array, first: float) -> float:
    """The sum of its first so many numbers."""
    result = 0.0
    for step in range(len(sequence)):
        result += min(sequence[step, WIDTH], first) * sequence[step, HEIGHT]
        first = max(first - sequence[step, WIDTH], 0.0)
    return result


@loop
def product(first: Array, second: Array, out: Array) -> int:
    """Number by number."""
    count, other, left = 0, -1, 0.0
    for step in range(len(first)):
        width = first[step, WIDTH]
        while width > 0 and (left > 0 or other + 1 < len(second)):
            if left == 0:
                other += 1
                left = second[other, WIDTH]
            shared = min(width, left)
            count = _append(out, count, shared, first[step, HEIGHT] * second[other, HEIGHT])
            width, left = width - shared, left - shared
    return count


@loop
def through(near: Array, far: Array, weights: Array, most: float, out: Array) -> int:
    """For each node at the near end of a pattern, the sum of its neighbours' weights.

    At worst the rows of the highest near degrees are those of the highest far degrees, which have the highest weights.
    No node gets more than `most`: what is over that moves on to the nodes after it.
    """
    count, near_step, near_rows, far_step, far_nodes, owed, capped_width = 0, -1, 0.0, -1, 0.0, 0.0, 0.0
    for step in range(len(weights)):
        nodes = weights[step, WIDTH]
        while nodes > 0 and (far_nodes > 0 or far_step + 1 < len(far)):
            if far_nodes == 0:
                far_step += 1
                far_nodes = far[far_step, WIDTH]
            taken = min(nodes, far_nodes)
            rows, nodes, far_nodes = taken * far[far_step, HEIGHT], nodes - taken, far_nodes - taken
            while rows > 0 and (near_rows > 0 or near_step + 1 < len(near)):
                if near_rows == 0:
                    near_step += 1
                    near_rows = near[near_step, WIDTH] * near[near_step, HEIGHT]
                shared, degree = min(rows, near_rows), near[near_step, HEIGHT]
                rows, near_rows = rows - shared, near_rows - shared
                width, height = shared / degree, degree * weights[step, HEIGHT]
                capped_width = width if height >= most else min(owed / (most - height), width)
                owed = max(owed + capped_width * (height - most), 0.0) if capped_width else owed
                count = _append(out, _append(out, count, capped_width, most), width - capped_width, height)
    return _append(out, count, owed / most, most) if owed else count


@loop
def degree_sequence(statistics: Statistics, row: int, side: int, out: Array) -> int:
    """One that dominates a predicate's degrees on one side, from its hubs' and from the moments of the rest.

    Of n degrees with mean m and variance s^2, the first k sum to at most k * t + excess(t) for any t, where

        excess(t) = sum of max(degree - t, 0) <= n * (sqrt(s^2 + (t - m)^2) - (t - m)) / 2      (Scarf, 1958)

    The result is the least of those lines, for t falling by halves from the last hub's degree to 1.
    """
    counts, count, height = statistics.predicates[row], 0, 0.0
    nodes, rows, squares = counts[SUBJECTS + side], counts[TRIPLES], counts[OUT_SQUARES + side] * (1 + 1e-12)
    for rank in range(int(min(nodes, HUBS))):
        height = float(statistics.hubs[row, side, rank, HUB_DEGREE])
        count = _append(out, count, 1.0, height)
        nodes, rows, squares = nodes - 1, rows - height, squares - height * height
    if nodes < 1:
        return count
    mean, width, mass = rows / nodes, 0.0, 0.0
    variance, level = max(squares / nodes - mean * mean, 0.0), height
    while level > 1:
        level = max(math.floor(level / 2), 1.0)
        excess = (
            rows - nodes if level == 1 else nodes * (math.hypot(math.sqrt(variance), level - mean) - level + mean) / 2
        )
        more = (width * level + excess - mass) / (height - level)  # Until the present line meets this one.
        if more >= 0 and mass + more * height < rows:
            count, width, mass, height = _append(out, count, more, height), width + more, mass + more * height, level
    return _append(out, count, (rows - mass) / height, height)


@loop
def sorted_weights(weights: Array, alive: Array, levels: Array, out: Array) -> int:
    """One that dominates the candidates' weights. `levels`, float64 (64, 2), is room for their sums and maxima."""
    largest, count = 0.0, 0
    for candidate in alive:
        largest = max(largest, weights[np.uint32(candidate)])
    levels[:] = 0.0
    top = math.frexp(largest)[1]
    for candidate in alive:
        weight = weights[np.uint32(candidate)]
        level = np.uint64(0 if weight == largest else min(top - math.frexp(weight)[1], len(levels) - 1))
        levels[level, 0], levels[level, 1] = levels[level, 0] + weight, max(levels[level, 1], weight)
    for mass_and_height in levels:
        if mass_and_height[0]:
            count = _append(out, count, mass_and_height[0] / mass_and_height[1], mass_and_height[1])
    return count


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
def _pass_sums(workspace: Workspace, progress: Progress, sums: _Sums, variable: int, end: int) -> None:
    """Up an edge that has been read. Any candidate may be the one that has the top of the variable's sequence."""
    pairs, side, length = workspace.pairs[pairs_of(progress, end >> 1)], end & 1, sums.lengths[variable]
    top = 1.0 if length == NONE else sums.sequences[variable, 0, HEIGHT] if length else 0.0
    for pair in range(len(pairs)):
        near = np.uint32(pairs[pair, 1 - side])
        workspace.tallies[near] += sums.weights[np.uint32(pairs[pair, side])] if workspace.weights[near] > 0 else 0.0
    for candidate in workspace.alive[alive_of(progress, progress.ends[end ^ 1])]:
        sums.weights[candidate] *= top * workspace.tallies[candidate]
        workspace.tallies[candidate] = 0.0


@loop
def _sum_up(statistics: Statistics, patterns: Array, workspace: Workspace, progress: Progress, sums: _Sums) -> float:
    sequences, message = sums.sequences, sums.sequences[_MESSAGE]
    sums.lengths[:] = NONE
    for end, variable in enumerate(progress.ends):
        if variable != NONE and progress.ends[end ^ 1] == NONE and progress.totals[UNREAD] >> (end >> 1) & 1:
            _receive(sums, variable, _weigh(statistics, patterns[end >> 1], progress, end, message))
    for place in range(len(sums.order) - 1, -1, -1):
        variable, end = sums.order[place, 0], sums.order[place, 1]
        if place and progress.edges[end >> 1, COUNT] != NONE:
            _pass_sums(workspace, progress, sums, variable, end)
            continue
        if progress.variables[variable, COUNT] != NONE:
            alive = workspace.alive[alive_of(progress, variable)]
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
def sequence_bound(statistics: Statistics, patterns: Array, workspace: Workspace, progress: Progress) -> float:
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
        workspace.weights[: progress.totals[CANDIDATES]].copy(),
        np.empty((64, 2)),
    )
    _span(progress, root, sums.order)
    bound = _sum_up(statistics, patterns, workspace, progress, sums) * _ROUNDING
    return np.floor(bound) if bound < 1e290 else np.inf
