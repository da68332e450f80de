"""Sequences that never rise, as steps: float64 (room, 2), with a WIDTH and a HEIGHT in each of the first rows.

One sequence dominates another if, for every k, its first k numbers sum to at least as much. Sums of products keep that
order, so a dominating sequence can stand in for the true one in an upper bound. A function here writes its result into
`out`, and returns its number of steps.
"""

import math

import numpy as np

from gnce.graph.compiling import Array, inline, loop
from gnce.graph.statistics import HUB_DEGREE, HUBS, OUT_SQUARES, SUBJECTS, TRIPLES, Statistics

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
