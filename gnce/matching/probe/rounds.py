"""The probe: runs from two roots, repeated on larger budgets and from other roots while they are in doubt."""

import math
from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.hashing import hash_patterns
from gnce.graph.index import Index
from gnce.graph.statistics import Statistics
from gnce.matching.plans import NONE, narrowest_variable, pattern_sizes, plan_from
from gnce.matching.probe.runs import Outcome, run
from gnce.matching.structure import patterns_by_join_variable

_ROUNDS = 4
_GROWTH = 4
_TOLERANCE = 1.0  # Over the root of the budget: the doubt that ends the first round.


class Findings(NamedTuple):
    is_settled: bool
    """Whether a run visited every row. The count is then exact, if a float can hold it."""
    estimate: float
    """0 where there were no hits."""
    standard_error: float
    """About the standard deviation of the count's logarithm."""
    rounds: int
    best: Outcome
    other: Outcome
    largest: float
    """The highest count of any run."""


@inline
def _pool(best: Outcome, other: Outcome) -> tuple[float, float]:
    """Two runs' common estimate, and the doubt about it."""
    if best.estimate == 0 or other.estimate == 0:
        return best.estimate, math.sqrt(best.variance)
    first, second = best.variance + 1e-6, other.variance + 1e-6
    share, gap = first / (first + second), math.log(other.estimate / best.estimate)
    # A run that missed a hub is low and looks sure. So a higher rival counts for more than a lower one.
    surprise = max(gap * gap - 2 * (first + second), 0.0) * (0.25 if gap > 0 else 0.25 * share)
    return best.estimate + share * (other.estimate - best.estimate), math.sqrt(first * (1 - share) + surprise)


@inline
def _is_better(outcome: Outcome, rival: Outcome) -> bool:
    if outcome.estimate == 0 or rival.estimate == 0:
        return outcome.estimate > 0 or (rival.estimate == 0 and outcome.log_thinning < rival.log_thinning)
    # An unbiased count is rarely far too high, and often far too low.
    gap = math.log(outcome.estimate / rival.estimate)
    return (
        gap > 0 if gap * gap > min(9 * (outcome.variance + rival.variance), 5.0) else outcome.variance < rival.variance
    )


@kernel
def _root_costs(statistics: Statistics, patterns: Array, uses: Array, sizes: Array) -> Array:
    costs = np.full(len(uses), np.inf)
    for variable in range(len(uses)):
        if uses[variable]:
            costs[variable] = min(plan_from(statistics, patterns, uses, sizes, variable)[1], 1e200)
    return costs


@loop
def _next_root(costs: Array, uses: Array, best: int) -> int:
    """The cheapest root, of those tried least. A neighbour of the best one would see much the same."""
    chosen, least = best, np.inf
    for variable in range(len(costs)):
        cost = costs[variable] * (3.0 if uses[variable] & uses[best] else 1.0)
        if variable != best and cost < least:
            chosen, least = variable, cost
    costs[chosen] *= 1e3
    return chosen


@kernel
def probe(index: Index, statistics: Statistics, patterns: Array, budget: int) -> Findings:
    """The patterns are connected. Give their canonical form: the random draws are seeded from them."""
    uses, sizes = patterns_by_join_variable(patterns), pattern_sizes(index, patterns)
    root = narrowest_variable(statistics, patterns, uses, sizes)
    if root == NONE or sizes.min() == 0:
        return _settled(Outcome(float(sizes.min()), 0.0, 0, 0.0), 0)

    random, costs = np.full(1, hash_patterns(patterns), np.int64), np.empty(0)
    attempt, largest, tolerance = 0, 0.0, _TOLERANCE / math.sqrt(budget)
    while True:
        attempt += 1
        steps = plan_from(statistics, patterns, uses, sizes, root)[0]
        best = other = run(index, statistics, patterns, uses, steps, budget, random)
        if not best.sampled_steps:
            return _settled(best, attempt)
        if attempt == 1:
            costs = _root_costs(statistics, patterns, uses, sizes)
            costs[root] *= 1e3
        rival = _next_root(costs, uses, root)
        steps = plan_from(statistics, patterns, uses, sizes, rival)[0]
        # Once a root has proved itself, its rival is only a check.
        rival_budget = budget // 2 if attempt > 1 and best.variance < 0.1 else budget
        other = run(index, statistics, patterns, uses, steps, rival_budget, random)
        if not other.sampled_steps:
            return _settled(other, attempt)
        if _is_better(other, best):
            best, other, root = other, best, rival
        count, doubt = _pool(best, other)
        largest = max(largest, best.estimate, other.estimate)
        if doubt <= tolerance * 1.5 ** (attempt - 1) or attempt == _ROUNDS:
            return Findings(False, count, doubt, attempt, best, other, largest)
        budget *= _GROWTH


@inline
def _settled(outcome: Outcome, rounds: int) -> Findings:
    return Findings(True, outcome.estimate, 0.0, rounds, outcome, outcome, outcome.estimate)
