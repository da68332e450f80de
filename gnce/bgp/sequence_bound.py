"""An upper bound from the part of a query that pruning has read, and from degree sequences for the rest.

It sums a spanning tree from its leaves. An edge that has been read passes on exact sums. Any other passes on a sequence
that dominates them, as in the degree sequence bound (Deeds, Suciu, Balazinska and Cai, ICDT 2023). On a tree, that is
at least as tight as any bound from the norms of the same sequences, such as LpBound's.

A sequence never rises, and is stored as a staircase, float64 (steps, 2): each step is _WIDTH numbers that equal
_HEIGHT. One sequence dominates another if, for every k, its first k numbers sum to at least as much. Sums of products
keep that order, so a dominating sequence can replace the true one in an upper bound. A kernel with an argument `out`
writes a sequence there, and returns its number of steps. `candidates` defines edges and ends.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.workspace import CANDIDATES, COUNT, UNREAD, Progress, Workspace, alive_of, pairs_of
from gnce.index.orders import PREDICATE, RANGE_END, RANGE_START
from gnce.index.statistics import (
    HUBS,
    Statistics,
    degree_squares,
    distinct_nodes,
    hub_degree,
    predicate_count,
    predicate_row,
    predicate_triples,
    term_id_count,
)
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_WIDTH, _HEIGHT = range(2)
_MAX_STEPS = 64
"""Of a sequence. More steps give a tighter bound, and slow every operation on it."""
_MERGE_ABOVE = 0.8
"""A step above this share of the last one's height merges with it. Nearer 1 is tighter, and uses up steps sooner."""
_ROUNDING = 1 + 1e-6
"""A wider margin than that of `bounds.rounded_up`, since these sequences come from divisions and differences."""
_NEAR, _FAR, _MESSAGE, _SPARE = range(-4, 0)  # The last four of `_Sums.sequences`, which are scratch space.


class _Sums(NamedTuple):
    """The arrays with which a spanning tree is summed."""

    sequences: Array
    """float64 (variables + 4, _MAX_STEPS, 2): for each variable, the product of the sequences that have reached it."""
    lengths: Array
    """int64 (variables,): the number of steps of each of those, or NONE until a sequence has arrived."""
    order: Array
    """int64 (variables, 2): the variables from the root down, each with its end of the edge to its parent."""
    weights: Array
    """float64 (candidates,): a copy of the workspace's weights, since pruning may go on afterwards."""
    levels: Array
    """float64 (64, 2): scratch space for `_sorted_weights`."""


@inline
def _append(out: Array, count: int, width: float, height: float) -> int:
    """Add a step to the `count` steps in `out`, and return their new number. An empty step is dropped.

    If there is no room, or the step is nearly as high as the last one, the last one is widened by the same area. The
    result still dominates, since that only moves mass to the front.
    """
    if not (width > 0 and height > 0):
        return count
    if count and (count == _MAX_STEPS or height > _MERGE_ABOVE * out[count - 1, _HEIGHT]):
        out[count - 1, _WIDTH] += width * height / out[count - 1, _HEIGHT]  # The same mass, earlier.
        return count
    out[count, _WIDTH], out[count, _HEIGHT] = width, height
    return count + 1


@inline
def _sum_of_first(sequence: Array, first: float) -> float:
    """Return the sum of a sequence's first `first` numbers. That may be a fraction, or infinity for all."""
    result = 0.0
    for step in range(len(sequence)):
        result += min(sequence[step, _WIDTH], first) * sequence[step, _HEIGHT]
        first = max(first - sequence[step, _WIDTH], 0.0)
    return result


@loop
def _product(first: Array, second: Array, out: Array) -> int:
    """Write a sequence that dominates first[i] * second[i]. It ends where the shorter of the two does."""
    count, other, left = 0, -1, 0.0
    for step in range(len(first)):
        width = first[step, _WIDTH]
        while width > 0 and (left > 0 or other + 1 < len(second)):
            if left == 0:
                other += 1
                left = second[other, _WIDTH]
            shared = min(width, left)
            count = _append(out, count, shared, first[step, _HEIGHT] * second[other, _HEIGHT])
            width, left = width - shared, left - shared
    return count


@loop
def _through_pattern(near: Array, far: Array, weights: Array, cap: float, out: Array) -> int:
    """Write a sequence that dominates, over the nodes at a pattern's near end, the sums of their neighbours' weights.

    `near` and `far` are the degree sequences of the two ends, and `weights` is the sequence of the far nodes' weights.
    In the worst case, the rows of the highest near degrees lead to the highest far degrees, which have the highest
    weights. So the three are walked together, row by row. No node gets more than `cap`: the excess moves on to the
    nodes after it.
    """
    count, near_step, near_rows, far_step, far_nodes, owed, capped_width = 0, -1, 0.0, -1, 0.0, 0.0, 0.0
    for step in range(len(weights)):
        nodes = weights[step, _WIDTH]
        while nodes > 0 and (far_nodes > 0 or far_step + 1 < len(far)):
            if far_nodes == 0:
                far_step += 1
                far_nodes = far[far_step, _WIDTH]
            taken = min(nodes, far_nodes)
            rows, nodes, far_nodes = taken * far[far_step, _HEIGHT], nodes - taken, far_nodes - taken
            while rows > 0 and (near_rows > 0 or near_step + 1 < len(near)):
                if near_rows == 0:
                    near_step += 1
                    near_rows = near[near_step, _WIDTH] * near[near_step, _HEIGHT]
                shared, degree = min(rows, near_rows), near[near_step, _HEIGHT]
                rows, near_rows = rows - shared, near_rows - shared
                width, height = shared / degree, degree * weights[step, _HEIGHT]
                capped_width = width if height >= cap else min(owed / (cap - height), width)
                owed = max(owed + capped_width * (height - cap), 0.0) if capped_width else owed
                count = _append(out, _append(out, count, capped_width, cap), width - capped_width, height)
    return _append(out, count, owed / cap, cap) if owed else count


@loop
def _degree_sequence(statistics: Statistics, row: int, side: int, out: Array) -> int:
    """Write a sequence that dominates a predicate's degrees: its hubs' own, and then a bound from the rest's moments.

    `row` is the predicate's row in the statistics, and `side` is 0 for its subjects and 1 for its objects.

    Of n degrees with mean m and variance s^2, the first k sum to at most k * t + excess(t) for any t, where

        excess(t) = sum of max(degree - t, 0) <= n * (sqrt(s^2 + (t - m)^2) - (t - m)) / 2      (Scarf, 1958)

    The result is the least of those lines, for t falling by halves from the last hub's degree to 1.
    """
    nodes, rows = distinct_nodes(statistics, row, side), predicate_triples(statistics, row)
    squares = degree_squares(statistics, row, side) * (1 + 1e-12)  # The stored sum may have been rounded down.
    count, height = 0, 0.0
    for rank in range(int(min(nodes, HUBS))):
        height = float(hub_degree(statistics, row, side, rank))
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
def _sorted_weights(weights: Array, alive: Array, levels: Array, out: Array) -> int:
    """Write a sequence that dominates the weights of the candidates in `alive`, without sorting them.

    The weights are grouped by their power of two. Each group becomes one step, with the group's sum as its area and its
    maximum as its height. `levels`, float64 (64, 2), is scratch space for those.
    """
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


@loop
def _span(progress: Progress, root: int, order: Array) -> None:
    """Fill `order` (see `_Sums.order`) with a minimum spanning tree of the join variables, by Prim's algorithm.

    An edge that has been read costs 0, and any other its mean rows for each value of the parent.
    """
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
    """Multiply a variable's sequence by the first `length` steps of the _MESSAGE, or copy those if it has none yet."""
    own, source = sums.sequences[variable], sums.sequences[_MESSAGE]
    if sums.lengths[variable] != NONE:
        source = sums.sequences[_SPARE]
        length = _product(own[: sums.lengths[variable]], sums.sequences[_MESSAGE, :length], source)
    for step in range(length):
        own[step, _WIDTH], own[step, _HEIGHT] = source[step, _WIDTH], source[step, _HEIGHT]
    sums.lengths[variable] = length


@inline
def _weigh(statistics: Statistics, atoms: Array, progress: Progress, end: int, out: Array) -> int:
    """Write a sequence that dominates a pattern's rows for each value of its only join variable, which is at `end`.

    If the other end is a variable, this is the predicate's degree sequence. Otherwise a value has at most one row for
    each predicate.
    """
    if atoms[2 - 2 * (end & 1)] < 0:
        return _degree_sequence(statistics, predicate_row(statistics, atoms[PREDICATE]), end & 1, out)
    size = progress.ranges[end >> 1, RANGE_END] - progress.ranges[end >> 1, RANGE_START]
    cap = 1.0 if atoms[PREDICATE] >= 0 else min(size, float(predicate_count(statistics)))
    out[0, _WIDTH], out[0, _HEIGHT] = size / cap, cap
    return 1


@loop
def _pass_sums(workspace: Workspace, progress: Progress, sums: _Sums, variable: int, end: int) -> None:
    """Pass a variable's weights to its parent, along the edge at `end`, which pruning has read.

        weight(parent's candidate) *= top * sum of weight(partner) over its partners

    `top` is the highest number of the variable's sequence, or 1 if it has none, since any candidate may be the one that
    gets it.
    """
    pairs, side, length = workspace.pairs[pairs_of(progress, end >> 1)], end & 1, sums.lengths[variable]
    top = 1.0 if length == NONE else sums.sequences[variable, 0, _HEIGHT] if length else 0.0
    for pair in range(len(pairs)):
        near = np.uint32(pairs[pair, 1 - side])
        workspace.factors[near] += sums.weights[np.uint32(pairs[pair, side])] if workspace.weights[near] > 0 else 0.0
    for candidate in workspace.alive[alive_of(progress, progress.ends[end ^ 1])]:
        sums.weights[candidate] *= top * workspace.factors[candidate]
        workspace.factors[candidate] = 0.0


@loop
def _sum_up(statistics: Statistics, patterns: Array, workspace: Workspace, progress: Progress, sums: _Sums) -> float:
    """Sum the spanning tree in `sums.order` from its leaves, and return the total of the root's sequence.

    Unread patterns with one join variable first multiply that variable's sequence. Each variable then passes exact sums
    up an edge that has been read, or a sequence up one that has not. Edges outside the tree are ignored, which can only
    raise the bound.
    """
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
            _receive(sums, variable, _sorted_weights(sums.weights, alive, sums.levels, message))
        if sums.lengths[variable] == NONE:  # A leaf whose other edges close cycles.
            message[0, _WIDTH], message[0, _HEIGHT] = term_id_count(statistics), 1.0
            _receive(sums, variable, 1)
        own = sequences[variable, : sums.lengths[variable]]
        if place == 0:
            return _sum_of_first(own, np.inf)
        predicate = patterns[end >> 1, PREDICATE]
        row = predicate_row(statistics, predicate)
        near = sequences[_NEAR, : _degree_sequence(statistics, row, 1 - (end & 1), sequences[_NEAR])]
        far = sequences[_FAR, : _degree_sequence(statistics, row, end & 1, sequences[_FAR])]
        # Under one predicate, a node's neighbours are distinct.
        cap = _sum_of_first(own, near[0, _HEIGHT]) if predicate >= 0 else _sum_of_first(own, 1.0) * near[0, _HEIGHT]
        _receive(sums, progress.ends[end ^ 1], _through_pattern(near, far, own, cap, message))
    return np.inf


@kernel
def sequence_bound(statistics: Statistics, patterns: Array, workspace: Workspace, progress: Progress) -> float:
    """Return an upper bound on the count of a query that `can_prune`, however far pruning has got.

    The spanning tree is rooted at the variable with candidates whose unread patterns have the largest fan-outs. The
    bound is infinite where a float cannot hold it. The workspace is left as it was.
    """
    count, root, max_unread = len(progress.variables), 0, -1.0
    for variable in range(count):  # The root loses nothing where what was read meets what was not.
        unread = 0.0
        for end in range(len(progress.ends)):
            if progress.ends[end] == variable and progress.totals[UNREAD] >> (end >> 1) & 1:
                unread += progress.fan_outs[end]
        unread *= progress.variables[variable, COUNT] > 0
        if unread > max_unread:
            root, max_unread = variable, unread
    sums = _Sums(
        np.empty((count + 4, _MAX_STEPS, 2)),
        np.empty(count, np.int64),
        np.empty((count, 2), np.int64),
        workspace.weights[: progress.totals[CANDIDATES]].copy(),
        np.empty((64, 2)),
    )
    _span(progress, root, sums.order)
    bound = _sum_up(statistics, patterns, workspace, progress, sums) * _ROUNDING
    return np.floor(bound) if bound < 1e290 else np.inf
