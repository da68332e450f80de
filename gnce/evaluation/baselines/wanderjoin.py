"""WanderJoin (Li, Wu, Yi and Zhao): the mean value of random walks along the query's patterns, in two variants.

`WanderJoin` has the budget and the choice of order that G-CARE gives it. `ConstantFirstWanderJoin` starts from the most
selective pattern, narrows each lookup by the constants, and walks for as long as gnce takes.
"""

import time
from collections.abc import Callable

import numpy as np

from gnce.bgp.structure import first_patterns, is_repeated, patterns_by_variable, variable_count
from gnce.config.baselines import Options
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.evaluation.baselines.base import PATTERNS, Baseline, capped_product, for_patterns, point_estimate
from gnce.evaluation.baselines.walking import join_orders, relation_sizes, share_a_variable, take_row, wander
from gnce.execute.graph import Graph
from gnce.index.hashing import below, hash_patterns, mix
from gnce.index.orders import FREE, OBJECT, PREDICATE, RANGE_END, RANGE_START, SUBJECT, Index, find_bound, resolve
from gnce.jit.compiling import bind, inline, kernel, loop, types_of
from gnce.numeric import Array
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import Query, QueryLike

# The columns of `sums`, float64 (orders, 5), over each order's trial walks. A hit is a walk that finds a solution.
_WALKS, _HITS, _SUM, _SQUARES, _LOOKUPS = range(5)
_HITS_TO_CHOOSE, _HITS_TO_QUALIFY = 100, 50
"""Once one order has 100 hits, the best of those with 50 is chosen. More hits make the choice surer, and later."""
_FIRST_WALKS = 8
"""The walks that are timed to plan the rest. More of them time better, and may overrun a short allowance."""


@loop
def _best_order(sums: Array, leader: int) -> int:
    """Return the order with the least variance * mean lookups among those with enough hits, or else `leader`.

    `sums` is float64 (orders, 5), with the columns from _WALKS to _LOOKUPS.
    """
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
    """Return the mean value of the walks of `runs` runs, each of `ratio` * the patterns' mean relation size walks.

    In each run the join orders take turns until one has enough hits, and from then on the best is kept.
    """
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


@inline
def _needs_a_draw(patterns: Array, pattern: int, uses: Array, others: int, bindings: Array) -> bool:
    """Return whether a free variable of the pattern occurs twice in it, or in the set of patterns `others`.

    `uses` is int64 (variables,): the set of patterns that has each variable.
    """
    found = False
    for position in range(3):
        atom = patterns[pattern, position]
        if resolve(atom, bindings) == FREE:
            found |= uses[-1 - atom] & others != 0 or is_repeated(patterns, pattern, position)
    return found


@loop
def _guided_walk(
    index: Index, patterns: Array, uses: Array, first: int, bindings: Array, ranges: Array, random: Array
) -> tuple[float, bool]:
    """Take one walk from the pattern `first`, and return its value and whether any draw had a choice.

    It always goes on to the smallest range next to what is bound. Its value is the product of those ranges' sizes, or 0
    if it fails. `uses` has each variable's set of patterns. `bindings` and `ranges`, int64 (patterns, 2), are scratch
    space.
    """
    bindings[:], value, is_random = FREE, 1.0, False
    remaining, reached, chosen = first_patterns(len(patterns)), 0, first
    ranges[first, RANGE_START], ranges[first, RANGE_END] = find_bound(index, patterns, first, bindings)
    while chosen >= 0:
        size, atoms, last = ranges[chosen, RANGE_END] - ranges[chosen, RANGE_START], patterns[chosen], chosen
        remaining &= ~(1 << chosen)
        value *= size
        if size == 0:
            return 0.0, is_random
        has_drawn = _needs_a_draw(patterns, chosen, uses, remaining, bindings)
        if has_drawn:
            is_random |= size > 1
            looked_up = (
                resolve(atoms[SUBJECT], bindings),
                resolve(atoms[PREDICATE], bindings),
                resolve(atoms[OBJECT], bindings),
            )
            if not take_row(index, atoms, ranges[chosen, RANGE_START] + below(random, size), looked_up, bindings):
                return 0.0, is_random
        chosen, fewest = -1, 1 << 62
        for pattern in range(len(patterns)):
            if remaining >> pattern & 1:
                if has_drawn and share_a_variable(patterns, pattern, last):
                    reached |= 1 << pattern
                    ranges[pattern, RANGE_START], ranges[pattern, RANGE_END] = find_bound(
                        index, patterns, pattern, bindings
                    )
                if reached >> pattern & 1 and ranges[pattern, RANGE_END] - ranges[pattern, RANGE_START] < fewest:
                    chosen, fewest = pattern, ranges[pattern, RANGE_END] - ranges[pattern, RANGE_START]
    return value, is_random


@kernel
def _sum_guided_walks(index: Index, patterns: Array, done: int, walks: int) -> tuple[float, bool]:
    """Return the sum of the values of `walks` walks from the smallest pattern, and whether that sum is exact.

    It is exact where a walk leaves nothing to chance. `done`, the number of earlier walks, seeds the generator.
    """
    random, ranges = np.full(1, mix(hash_patterns(patterns), done), np.int64), np.empty((len(patterns), 2), np.int64)
    uses, bindings = patterns_by_variable(patterns), np.full(variable_count(patterns), FREE, np.int64)
    first, fewest, total = 0, 1 << 62, 0.0
    for pattern in range(len(patterns)):
        start, end = find_bound(index, patterns, pattern, bindings)
        if end - start < fewest:
            first, fewest = pattern, end - start
    for _ in range(walks):
        value, is_random = _guided_walk(index, patterns, uses, first, bindings, ranges, random)
        if not is_random:
            return value * walks, True
        total += value
    return total, False


class ConstantFirstWanderJoin(Baseline):
    def __init__(self, graph: Graph, options: Options, rival: Estimator) -> None:
        super().__init__(graph, options, {}, rival.prefixes)
        self._rival = rival

    def _counter(self) -> Callable[[Array, int, int], tuple[float, bool]]:
        return bind(_sum_guided_walks, self._graph.index, then=(PATTERNS, *types_of(0, 0)))

    def estimate(self, query: QueryLike, *, open_world: bool = False, rows: bool = False) -> Estimate:
        query = query if isinstance(query, str | tuple) else list(query)
        started = time.thread_time()
        self._rival.estimate(query, rows=rows)
        return self.estimate_within(query, time.thread_time() - started, rows)

    def estimate_within(self, query: QueryLike, seconds: float, rows: bool = False) -> Estimate:
        """Walk for so many seconds. Parsing the query comes on top, though gnce's own time includes it."""
        parsed = parse_any(query, self.prefixes, rows)
        if not isinstance(parsed, Query):
            return point_estimate(self._estimate_whole(parsed, rows))
        value = 1.0 if (parts := self._parts(parsed)) is not None else 0.0
        deadline = time.thread_time() + seconds
        for left, part in reversed(list(enumerate(parts or [], 1))):
            started, total, done, walks = time.thread_time(), 0.0, 0, _FIRST_WALKS
            share = (deadline - started) / left
            while walks > 0:
                more, is_exact = self._count(part, done, walks)
                total, done, spent = total + more, done + walks, max(time.thread_time() - started, 1e-7)
                walks = 0 if is_exact else int(done * (share - spent) / spent)
            value = capped_product(value, total / done)
        return point_estimate(value)
