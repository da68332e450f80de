"""One estimate from several runs."""

import math
from typing import NamedTuple

from gnce.graph.compiling import inline
from gnce.matching.outcomes import Outcome

RUNS, SEARCHES, BEAMS = range(3)
"""The values of `Findings.method`."""
_FADING = 4


class Findings(NamedTuple):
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
def counted(count: float, work: int) -> Findings:
    outcome = Outcome(count, 0.0, 0, 0.0, 0)
    return Findings(True, count, 0.0, 0, outcome, outcome, count, math.inf, RUNS, work)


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
