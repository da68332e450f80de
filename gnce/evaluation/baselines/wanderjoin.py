"""WanderJoin (Li, Wu, Yi and Zhao), with the budget and the choice of order that G-CARE gives it."""

from collections.abc import Callable

import numpy as np

from gnce.evaluation.baselines.base import Baseline, for_patterns
from gnce.evaluation.baselines.walking import join_orders, relation_sizes, wander
from gnce.graph.compiling import Array, kernel, loop
from gnce.graph.hashing import hash_patterns
from gnce.graph.index import Index
from gnce.matching.structure import variable_count

_WALKS, _HITS, _SUM, _SQUARES, _LOOKUPS = range(5)
_HITS_TO_CHOOSE, _HITS_TO_QUALIFY = 100, 50


@loop
def _best_order(tallies: Array, leader: int) -> int:
    """That of least variance times lookups."""
    best, least = leader, np.inf
    for order in range(len(tallies)):
        if tallies[order, _HITS] >= _HITS_TO_QUALIFY:
            walks = tallies[order, _WALKS]
            variance = tallies[order, _SQUARES] / walks - (tallies[order, _SUM] / walks) ** 2
            if variance * tallies[order, _LOOKUPS] / walks < least:
                best, least = order, variance * tallies[order, _LOOKUPS] / walks
    return best


@kernel
def _count(index: Index, ratio: float, runs: int, patterns: Array) -> float:
    random, bindings = np.full(1, hash_patterns(patterns), np.int64), np.empty(variable_count(patterns), np.int64)
    walks = max(int(ratio * relation_sizes(index, patterns) / len(patterns)), 1)
    orders, total = join_orders(patterns, walks, random), 0.0
    for _ in range(runs):
        tallies, chosen = np.zeros((len(orders), 5)), -1
        for number in range(walks):
            order = chosen if chosen >= 0 else number % len(orders)
            value, lookups = wander(index, patterns, orders[order], bindings, random)
            total += value
            if chosen < 0:
                for column, figure in enumerate((1.0, 1.0 * (value > 0), value, value * value, 1.0 * lookups)):
                    tallies[order, column] += figure
                if tallies[order, _HITS] == _HITS_TO_CHOOSE:
                    chosen = _best_order(tallies, order)
    return total / (runs * walks)


class WanderJoin(Baseline):
    is_slow = True

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_count, self._graph.index, self._options.ratio, self._options.runs)
