"""WanderJoin (Li, Wu, Yi and Zhao), with the budget and the choice of order that G-CARE gives it."""

from collections.abc import Callable

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.evaluation.baselines.base import Baseline, for_patterns
from gnce.evaluation.baselines.walking import join_orders, relation_sizes, wander
from gnce.index.hashing import hash_patterns
from gnce.index.orders import Index
from gnce.jit.compiling import kernel, loop
from gnce.numeric import Array

# The columns of `sums`, float64 (orders, 5), over each order's trial walks. A hit is a walk that finds a solution.
_WALKS, _HITS, _SUM, _SQUARES, _LOOKUPS = range(5)
_HITS_TO_CHOOSE, _HITS_TO_QUALIFY = 100, 50


@loop
def _best_order(sums: Array, leader: int) -> int:
    """The order with the least variance * mean lookups, among those with enough hits, or else `leader`."""
    best, least = leader, np.inf
    for order in range(len(sums)):
        if sums[order, _HITS] >= _HITS_TO_QUALIFY:
            walks = sums[order, _WALKS]
            variance = sums[order, _SQUARES] / walks - (sums[order, _SUM] / walks) ** 2
            if variance * sums[order, _LOOKUPS] / walks < least:
                best, least = order, variance * sums[order, _LOOKUPS] / walks
    return best


@kernel
def _count(index: Index, ratio: float, runs: int, patterns: Array) -> float:
    """The mean of the walks' values. The orders take turns until one has enough hits, and then the best is kept."""
    random, bindings = np.full(1, hash_patterns(patterns), np.int64), np.empty(variable_count(patterns), np.int64)
    walks = max(int(ratio * relation_sizes(index, patterns) / len(patterns)), 1)
    orders, total = join_orders(patterns, walks, random), 0.0
    for _ in range(runs):
        sums, chosen = np.zeros((len(orders), 5)), -1
        for number in range(walks):
            order = chosen if chosen >= 0 else number % len(orders)
            value, lookups = wander(index, patterns, orders[order], bindings, random)
            total += value
            if chosen < 0:
                for column, amount in enumerate((1.0, 1.0 * (value > 0), value, value * value, 1.0 * lookups)):
                    sums[order, column] += amount
                if sums[order, _HITS] == _HITS_TO_CHOOSE:
                    chosen = _best_order(sums, order)
    return total / (runs * walks)


class WanderJoin(Baseline):
    is_slow = True

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_count, self._graph.index, self._options.ratio, self._options.runs)
