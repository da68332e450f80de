"""The kernels that list the rows which a join makes, or draw a weighted sample of them."""

import numpy as np

from gnce.execute.filters.terms import UNBOUND
from gnce.execute.tables import REPLICATE, REPLICATES
from gnce.index.hashing import uniform
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

Children = tuple[Array, Array, Array]
"""The rows that a join makes, where row i of a table has a child at each position in starts[i] + range(sizes[i]).

They are (a copy of each child's parent, as int32 (children, columns); the parent's row; the child's position, such as
the row of the index that it is to be filled from). A plain tuple leaves a kernel sooner than a named one.
"""


@inline
def _copy_row(source: Array, row: int, target: Array, child: int) -> None:
    """Do target[child] = source[row], with no temporary array. Unsigned indices spare a check for negative ones."""
    for column in range(np.uint64(source.shape[1])):
        target[np.uint64(child), column] = source[np.uint64(row), column]


@kernel
def list_children(ids: Array, starts: Array, sizes: Array, skipped: int, count: int) -> Children:
    """Return `count` of the `Children` of the table `ids`, in order, after the first `skipped`."""
    children = np.empty((count, ids.shape[1]), np.int32), np.empty(count, np.int64), np.empty(count, np.int64)
    _list_children(ids, starts, sizes, skipped, children)
    return children


@loop
def _list_children(ids: Array, starts: Array, sizes: Array, skipped: int, children: Children) -> None:
    """Fill `children` for `list_children`."""
    copies, parents, positions = children
    child = 0
    for row in range(len(ids)):
        start, size = starts[row], sizes[row]
        for offset in range(skipped, min(size, skipped + len(parents) - child)):
            _copy_row(ids, row, copies, child)
            parents[np.uint64(child)], positions[np.uint64(child)] = row, start + offset
            child += 1
        skipped = max(skipped - size, 0)


@loop
def _threshold(importance: Array, sizes: Array, budget: int) -> float:
    """Return about the t at which the sum of sizes * min(1, importance / t) is the budget, by fixed-point iteration.

    It errs towards a larger t, and so towards fewer draws.
    """
    threshold = np.inf
    for _ in range(6):
        certain, mass = 0, 0.0
        for row in range(len(sizes)):
            if importance[row] >= threshold:
                certain += sizes[row]
            else:
                mass += importance[row] * sizes[row]
        if certain >= budget or mass == 0 or mass > 0.9 * threshold * (budget - certain):
            break
        threshold = mass / (budget - certain)
    return threshold


@kernel
def draw_children(
    ids: Array, starts: Array, sizes: Array, importance: Array, budget: int, random: Array
) -> tuple[Children, Array, Array]:
    """About `budget` children, how many each stands for, and whether each row lost any.

    A child of row i is kept with the chance p = min(1, importance[i] / threshold). The row's number of draws is
    p * sizes[i], rounded systematically, and each draw is from its own stratum of the row's children. A draw stands for
    sizes[i] / draws where one is certain, and for 1 / p otherwise, so any weighted sum stays unbiased. A child that
    stands for several, and has no replicate yet, is dealt into one.
    """
    threshold, carry = _threshold(importance, sizes, budget), uniform(random)
    draws, factors, count = np.empty(len(ids), np.int64), np.empty(len(ids)), 0
    for row in range(len(ids)):
        due = min(importance[row] / threshold, 1.0) * sizes[row]
        draws[row] = min(int(carry + due), sizes[row])
        carry += due - int(carry + due)
        factors[row] = sizes[row] / (draws[row] if due >= 1 else due)
        count += draws[row]
    copies = np.empty((count, ids.shape[1]), np.int32)
    parents, positions = np.empty(count, np.int64), np.empty(count, np.int64)
    stand_for, has_lost, child = np.empty(count), np.empty(len(ids), np.bool_), 0
    for row in range(len(ids)):
        has_lost[row] = draws[row] < sizes[row]
        shift = uniform(random) if draws[row] and has_lost[row] else 0.5
        for draw in range(draws[row]):
            _copy_row(ids, row, copies, child)
            offset = min(int((draw + shift) * sizes[row] / draws[row]), sizes[row] - 1)
            parents[child], positions[child] = row, starts[row] + offset
            stand_for[child] = factors[row]
            if factors[row] > 1 and ids[row, REPLICATE] == UNBOUND:
                copies[child, REPLICATE] = child % REPLICATES
            child += 1
    return (copies, parents, positions), stand_for, has_lost
