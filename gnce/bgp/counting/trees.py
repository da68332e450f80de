"""Count a tree-shaped query a whole variable at a time.

Going down a pattern collects the child's frontier. Going back up applies

    weight(value) *= sum of weight(neighbour) over the value's neighbours in the child's frontier

and a pattern with nothing below it multiplies by the value's degree. The count is the sum of the root's weights.
"""

import numpy as np

from gnce.bgp.binding_order import CHILD, CLOSED, NONE, OWN, PARENT, SIBLING, VARIABLE
from gnce.bgp.counting.passes import Descent, Frontier, ascend, descend, find_degrees, multiply, rows_at, start_frontier
from gnce.bgp.counting.scratch import Scratch
from gnce.bgp.structure import lowest, position_of
from gnce.index.orders import SUBJECT, Index
from gnce.jit.compiling import kernel, loop
from gnce.numeric import Array


@loop
def _smallest(index: Index, patterns: Array, among: int) -> tuple[int, int, int]:
    """Return the pattern of the set `among` that has the fewest rows, and the start and end of its range."""
    best = best_start = best_end = NONE
    while among:
        start, end = rows_at(index, patterns[lowest(among)], SUBJECT, patterns[lowest(among), SUBJECT])
        if best == NONE or end - start < best_end - best_start:
            best, best_start, best_end = lowest(among), start, end
        among &= among - 1
    return best, best_start, best_end


@kernel
def _frontier_arrays(scratch: Scratch, depth: int, max_size: int) -> tuple[Array, Array]:
    """Return arrays for the values and weights of a frontier: the scratch's, or new ones if the tree is too deep."""
    if depth < len(scratch.values) - 1:
        return scratch.values[depth], scratch.weights[depth]
    size = min(max_size + 1, len(scratch.slots))
    return np.empty(size, np.int32), np.empty(size, np.int64)


@kernel
def weigh_root(
    index: Index, patterns: Array, steps: Array, scratch: Scratch, modulus: int, work_left: Array
) -> tuple[Array, Array]:
    """Return the values of a tree's root (int32) and each one's number of solutions (int64), by the formula above.

    The query must pass `is_plain`. The root's values come from its smallest pattern. Each step first applies its closed
    patterns, the smallest first, and then descends to each child in turn. Both arrays are empty if the work ran out.
    They may lie in the scratch, so the next count overwrites them.
    """
    first, start, end = _smallest(index, patterns, steps[0, OWN])
    (values, weights), factors, size = _frontier_arrays(scratch, 0, end - start), scratch.weights[-1], 0
    work_left[0] -= end - start
    if work_left[0] >= 0:
        position = position_of(patterns, first, -1 - steps[0, VARIABLE])
        size = start_frontier(index, patterns[first], position, values, weights, scratch)
    if not steps[0, CLOSED] >> first & 1:
        weights[:size] = 1
    step, closing, child = 0, steps[0, CLOSED] & ~(1 << first), steps[0, CHILD]
    above = [Descent(values, weights, np.empty((0, 2), np.int32), first, first) for _ in range(0)]  # Typed and empty.
    while work_left[0] >= 0:
        values, weights, atom = values[:size], weights[:size], -1 - steps[step, VARIABLE]
        if closing and size:
            pattern = _smallest(index, patterns, closing)[0]
            closing &= ~(1 << pattern)
            position = position_of(patterns, pattern, atom)
            work_left[0] -= find_degrees(index, patterns[pattern], position, values, scratch, factors, work_left[0])
            size = multiply(values, weights, factors, modulus)
        elif child != NONE and size:
            pattern, near = lowest(steps[step, OWN] & steps[child, OWN]), Frontier(values, weights)
            position, (_, start, end) = position_of(patterns, pattern, atom), _smallest(index, patterns, 1 << pattern)
            values, weights = _frontier_arrays(scratch, len(above) + 1, end - start)
            size, edges = descend(index, scratch, patterns[pattern], position, near.values, values, work_left)
            above.append(Descent(near.values, near.weights, edges, pattern, position))
            weights[:size] = 1
            step, closing, child = child, steps[child, CLOSED] & ~(1 << pattern), steps[child, CHILD]
        elif step:
            descent = above.pop()
            ascend(index, scratch, patterns, descent, Frontier(values, weights), modulus)
            values, weights = descent.values, descent.weights
            size = multiply(values, weights, factors, modulus)
            step, closing, child = steps[step, PARENT], 0, steps[step, SIBLING]
        else:
            return values, weights
    return values[:0], weights[:0]
