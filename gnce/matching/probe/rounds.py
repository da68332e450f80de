"""The probe: runs from two roots, repeated on larger budgets while their standard error is too high."""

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
_TOLERANCE = 1.0  # The first round is the last if its standard error is at most this / sqrt(budget).


class Findings(NamedTuple):
    is_settled: bool
    """Whether a run visited every row. The count is then exact, if a float can hold it."""
    estimate: float
    """0 where no run of the last round found a solution."""
    standard_error: float
    """About the standard deviation of the count's logarithm."""
    rounds: int
    best: Outcome
    other: Outcome
    """The last round's two runs. `best` is the one that is trusted more."""
    largest: float
    """The highest count of any run."""


@inline
def _pool(best: Outcome, other: Outcome) -> tuple[float, float]:
    """Two runs' inverse-variance mean, and the standard error of its logarithm.

    For estimates n1 and n2 with relative variances v1 and v2, share = v1 / (v1 + v2) and gap = ln(n2 / n1):

        estimate       = n1 + share * (n2 - n1)
        disagreement   = max(gap^2 - 2 * (v1 + v2), 0) * (1 if gap > 0 else share) / 4
        standard error = sqrt(v1 * (1 - share) + disagreement)
    """
    if best.estimate == 0 or other.estimate == 0:
        return best.estimate, math.sqrt(best.variance)
    first, second = best.variance + 1e-6, other.variance + 1e-6
    share, gap = first / (first + second), math.log(other.estimate / best.estimate)
    # A run that missed a hub is too low, yet reports a small variance. So a higher second run counts for more.
    disagreement = max(gap * gap - 2 * (first + second), 0.0) * (0.25 if gap > 0 else 0.25 * share)
    return best.estimate + share * (other.estimate - best.estimate), math.sqrt(first * (1 - share) + disagreement)


@inline
def _is_better(outcome: Outcome, rival: Outcome) -> bool:
    """Prefer a run that found solutions; then the higher, if they are far apart; then the lower variance."""
    if outcome.estimate == 0 or rival.estimate == 0:
        return outcome.estimate > 0 or (rival.estimate == 0 and outcome.log_thinning < rival.log_thinning)
    # An unbiased count is rarely far too high, and often far too low.
    gap = math.log(outcome.estimate / rival.estimate)
    if gap * gap > min(9 * (outcome.variance + rival.variance), 5.0):
        return gap > 0
    return outcome.variance < rival.variance


@kernel
def _root_costs(statistics: Statistics, patterns: Array, uses: Array, sizes: Array) -> Array:
    """float64 (variables,): the cost of the plan from each variable. Infinite for one that joins nothing."""
    costs = np.full(len(uses), np.inf)
    for variable in range(len(uses)):
        if uses[variable]:
            costs[variable] = min(plan_from(statistics, patterns, uses, sizes, variable)[1], 1e200)
    return costs


@loop
def _next_root(costs: Array, uses: Array, best: int) -> int:
    """The cheapest of the roots that were tried least often, whose cost is then raised to mark it as tried.

    A neighbour of the best root costs more, since a run from there would see much the same rows.
    """
    chosen, least = best, np.inf
    for variable in range(len(costs)):
        cost = costs[variable] * (3.0 if uses[variable] & uses[best] else 1.0)
        if variable != best and cost < least:
            chosen, least = variable, cost
    costs[chosen] *= 1e3
    return chosen


@kernel
def probe(index: Index, statistics: Statistics, patterns: Array, budget: int) -> Findings:
    """Estimate a connected query's count. Pass its canonical form, since the draws are seeded from the patterns."""
    uses, sizes = patterns_by_join_variable(patterns), pattern_sizes(index, patterns)
    root = narrowest_variable(statistics, patterns, uses, sizes)
    if root == NONE or sizes.min() == 0:
        return _exact(Outcome(float(sizes.min()), 0.0, 0, 0.0), 0)

    random, costs = np.full(1, hash_patterns(patterns), np.int64), np.empty(0)
    attempt, largest, tolerance = 0, 0.0, _TOLERANCE / math.sqrt(budget)
    while True:
        attempt += 1
        steps = plan_from(statistics, patterns, uses, sizes, root)[0]
        best = other = run(index, statistics, patterns, uses, steps, budget, random)
        if not best.sampled_steps:
            return _exact(best, attempt)
        if attempt == 1:
            costs = _root_costs(statistics, patterns, uses, sizes)
            costs[root] *= 1e3
        rival = _next_root(costs, uses, root)
        steps = plan_from(statistics, patterns, uses, sizes, rival)[0]
        # Once a root has given a small variance, the second run is only a check.
        rival_budget = budget // 2 if attempt > 1 and best.variance < 0.1 else budget
        other = run(index, statistics, patterns, uses, steps, rival_budget, random)
        if not other.sampled_steps:
            return _exact(other, attempt)
        if _is_better(other, best):
            best, other, root = other, best, rival
        count, standard_error = _pool(best, other)
        largest = max(largest, best.estimate, other.estimate)
        if standard_error <= tolerance * 1.5 ** (attempt - 1) or attempt == _ROUNDS:
            return Findings(False, count, standard_error, attempt, best, other, largest)
        budget *= _GROWTH


@inline
def _exact(outcome: Outcome, rounds: int) -> Findings:
    return Findings(True, outcome.estimate, 0.0, rounds, outcome, outcome, outcome.estimate)
