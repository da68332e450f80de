"""Which runs to make of one query: two from different roots, and then the best again, or a search in its place."""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE, SizedQuery, plan_from
from gnce.bgp.outcomes import Outcome
from gnce.bgp.probe.runs import run
from gnce.bgp.probe.searches import plan_search, search_run
from gnce.bgp.work import PLAN_STEP
from gnce.index.orders import Index
from gnce.index.statistics import Statistics
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array

# MERGED: One estimate from several runs.

RUNS, SEARCHES, BEAMS = range(3)
"""The values of `ProbeResult.method`."""
_FADING = 4


class ProbeResult(NamedTuple):
    is_settled: bool
    """Whether nothing was left out. The count is then exact, if a float can hold it."""
    estimate: float
    """0 where no run found a solution."""
    standard_error: float
    """About the standard deviation of the count's logarithm."""
    rounds: int
    best: Outcome
    other: Outcome
    """Two runs that started from different variables. `best` is the one that is trusted more, or stands alone."""
    largest: float
    """The highest count of any run."""
    upper_bound: float
    method: int
    work: int


@inline
def counted(count: float, work: int) -> ProbeResult:
    outcome = Outcome(count, 0.0, 0, 0.0, 0)
    return ProbeResult(True, count, 0.0, 0, outcome, outcome, count, math.inf, RUNS, work)


@inline
def pool(best: Outcome, other: Outcome) -> tuple[float, float]:
    """Two runs' inverse-variance mean, and the standard error of its logarithm.

    For estimates n1 and n2 with relative variances v1 and v2, share = v1 / (v1 + v2) and gap = ln(n2 / n1):

        estimate       = n1 + share * (n2 - n1)
        disagreement   = max(gap^2 - 2 * (v1 + v2), 0) * (1 if gap > 0 else share) / 4 * min(4 * work2 / work1, 1)
        standard error = sqrt(v1 * (1 - share) + disagreement)
    """
    if best.estimate == 0 or other.estimate == 0 or best == other:
        return best.estimate, math.sqrt(best.variance)
    first, second = best.variance + 1e-6, other.variance + 1e-6
    share, gap = first / (first + second), math.log(other.estimate / best.estimate)
    # A run that missed a hub is too low, yet reports a small variance. So a higher second run counts for more.
    disagreement = max(gap * gap - 2 * (first + second), 0.0) * (0.25 if gap > 0 else 0.25 * share)
    disagreement *= min(_FADING * other.work / best.work, 1.0)  # A far longer run would have met what that one did.
    return best.estimate + share * (other.estimate - best.estimate), math.sqrt(first * (1 - share) + disagreement)


@inline
def is_better(outcome: Outcome, rival: Outcome) -> bool:
    """Prefer a run that found solutions; then the higher, if they are far apart; then the lower variance."""
    if outcome.estimate == 0 or rival.estimate == 0:
        return outcome.estimate > 0 or (rival.estimate == 0 and outcome.log_thinning < rival.log_thinning)
    # An unbiased count is rarely far too high, and often far too low.
    gap = math.log(outcome.estimate / rival.estimate)
    if gap * gap > min(9 * (outcome.variance + rival.variance), 5.0):
        return gap > 0
    return outcome.variance < rival.variance


@inline
def repeated(earlier: Outcome, later: Outcome) -> Outcome:
    """Two runs of one plan as one, each weighted by its work. What the earlier one found is thus never lost."""
    share = earlier.work / (earlier.work + later.work)
    first, second = share * earlier.estimate, (1 - share) * later.estimate
    estimate, variance = first + second, 0.0 if first + second else math.inf
    for part, outcome in ((first, earlier), (second, later)):
        variance += (part / estimate) ** 2 * outcome.variance if part else 0.0
    return Outcome(estimate, variance, later.sampled_steps, later.log_thinning, earlier.work + later.work)


class Start(NamedTuple):
    """Of the best breadth-first run."""

    root: int
    rows: int
    """Drawn at a step, by all its repeats together."""


class Series(NamedTuple):
    best: Outcome
    other: Outcome
    start: Start
    search_root: int
    """NONE unless `best` is a search."""
    least_search: float
    """The work from which a search is worth a try: 0 while that is unknown, and infinite after the try."""
    largest: float
    work: int


@kernel
def _other_root(statistics: Statistics, query: SizedQuery, root: int) -> int:
    """That of the cheapest plan. A neighbour of the root costs more, since a run from there sees much the same rows."""
    (patterns, uses, sizes), chosen, least = query, root, np.inf
    for variable in range(len(uses)):
        if uses[variable] and variable != root:
            cost = min(plan_from(statistics, patterns, uses, sizes, variable)[1], 1e200)
            cost *= 3.0 if uses[variable] & uses[root] else 1.0
            if cost < least:
                chosen, least = variable, cost
    return chosen


@kernel
def _run_from(index: Index, statistics: Statistics, query: SizedQuery, start: Start, random: Array) -> Outcome:
    steps = plan_from(statistics, query.patterns, query.uses, query.sizes, start.root)[0]
    return run(index, statistics, query.patterns, query.uses, steps, start.rows, random)


@kernel
def first_runs(index: Index, statistics: Statistics, query: SizedQuery, start: Start, random: Array) -> Series:
    best = other = _run_from(index, statistics, query, start, random)
    work = best.work
    if best.sampled_steps:
        second = Start(_other_root(statistics, query, start.root), start.rows)
        other = _run_from(index, statistics, query, second, random)
        work += other.work + PLAN_STEP * len(query.uses) ** 2
        if not other.sampled_steps or is_better(other, best):
            best, other, start = other, best, second
    return Series(best, other, start, NONE, 0.0, max(best.estimate, other.estimate), work)


@kernel
def further_run(
    index: Index, statistics: Statistics, query: SizedQuery, series: Series, times: float, random: Array
) -> Series:
    """One that takes about so many times the work of the best so far."""
    best, other, start, search_root, least_search, largest, work = series
    root, was_search = search_root, search_root != NONE
    if times * best.work > least_search:
        root, least_search = plan_search(statistics, query)
        root, least_search = (root, np.inf) if times * best.work > least_search else (NONE, least_search)
    if root == NONE:
        rows = int(start.rows * times + 0.5)
        latest = _run_from(index, statistics, query, Start(start.root, rows), random)
        best, start = repeated(best, latest) if latest.sampled_steps else latest, Start(start.root, start.rows + rows)
        return Series(best, other, start, NONE, least_search, max(largest, latest.estimate), work + latest.work)
    latest = search_run(index, statistics, query, root, int(times * best.work), random)
    if np.isnan(latest.estimate):  # It met a value with a great many matches, which an earlier search must have missed.
        best, other = (other, best) if was_search else (best, other)
        return Series(best, other, start, NONE, np.inf, largest, work + latest.work)
    if was_search:
        best = repeated(best, latest)
    elif is_better(latest, best):
        best, other, search_root = latest, best, root
    elif is_better(latest, other):
        other = latest
    return Series(best, other, start, search_root, np.inf, max(largest, latest.estimate), work + latest.work)
