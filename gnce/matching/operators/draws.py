"""From a table's rows to their children, of which row i has those at positions starts[i] to starts[i] + sizes[i]."""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.hashing import uniform
from gnce.matching.filters.terms import UNBOUND
from gnce.matching.operators.tables import REPLICATE, REPLICATES


class Children(NamedTuple):
    ids: Array
    """int32 (children, columns): a copy of each child's parent."""
    parents: Array
    positions: Array


@inline
def _copy_row(source: Array, row: int, target: Array, child: int) -> None:
    for column in range(source.shape[1]):
        target[child, column] = source[row, column]


@kernel
def list_children(ids: Array, starts: Array, sizes: Array, skipped: int, count: int) -> Children:
    """So many, after the first `skipped`."""
    children = Children(np.empty((count, ids.shape[1]), np.int32), np.empty(count, np.int64), np.empty(count, np.int64))
    _list_children(ids, starts, sizes, skipped, children)
    return children


@loop
def _list_children(ids: Array, starts: Array, sizes: Array, skipped: int, children: Children) -> None:
    child, count = 0, len(children.parents)
    for row in range(len(ids)):
        for offset in range(skipped, min(sizes[row], skipped + count - child)):
            _copy_row(ids, row, children.ids, child)
            children.parents[child], children.positions[child] = row, starts[row] + offset
            child += 1
        skipped = max(skipped - sizes[row], 0)


@loop
def _threshold(importance: Array, sizes: Array, budget: int) -> float:
    """About the t at which the sum of sizes * min(1, importance / t) is the budget. It errs towards fewer."""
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
    p * sizes[i], rounded systematically, and each draw is from its own stretch of the row's children. A draw stands for
    sizes[i] / draws where one is certain, and for 1 / p otherwise, so any weighted sum stays unbiased.
    """
    threshold, carry = _threshold(importance, sizes, budget), uniform(random)
    draws, factors, count = np.empty(len(ids), np.int64), np.empty(len(ids)), 0
    for row in range(len(ids)):
        due = min(importance[row] / threshold, 1.0) * sizes[row]
        draws[row] = min(int(carry + due), sizes[row])
        carry += due - int(carry + due)
        factors[row] = sizes[row] / (draws[row] if due >= 1 else due)
        count += draws[row]
    children = Children(np.empty((count, ids.shape[1]), np.int32), np.empty(count, np.int64), np.empty(count, np.int64))
    stand_for, has_lost, child = np.empty(count), np.empty(len(ids), np.bool_), 0
    for row in range(len(ids)):
        has_lost[row] = draws[row] < sizes[row]
        shift = uniform(random) if draws[row] and has_lost[row] else 0.5
        for draw in range(draws[row]):
            _copy_row(ids, row, children.ids, child)
            offset = min(int((draw + shift) * sizes[row] / draws[row]), sizes[row] - 1)
            children.parents[child], children.positions[child] = row, starts[row] + offset
            stand_for[child] = factors[row]
            if factors[row] > 1 and ids[row, REPLICATE] == UNBOUND:
                children.ids[child, REPLICATE] = child % REPLICATES
            child += 1
    return children, stand_for, has_lost
