"""The results of sampling a count, and how those of several runs are pooled into one estimate."""

import math
from typing import NamedTuple

from gnce.jit.compiling import accessor, inline
from gnce.numeric import CEILING

RUNS, SEARCHES, BEAMS = range(3)
"""The values of `ProbeResult.method`."""
_FADING = 4
"""A run's disagreement counts in full if it had at least 1 / _FADING of the best run's work. More keeps the standard
error high for longer after a short run disagreed, which is safer and costs further runs."""


class Outcome(NamedTuple):
    """The result of one run, search or beam."""

    estimate: float
    variance: float
    """The estimate's variance divided by its square. Infinite where a run that drew found no solution."""
    sampled_steps: int
    """How many steps had to draw. With none, the estimate is exact."""
    log_subsampling: float
    """The sum, over the steps that drew, of ln(rows available / the step's budget)."""
    work: int


class ProbeResult(NamedTuple):
    """The result of the probe, from all its rounds."""

    is_settled: bool
    """Whether no row was skipped. The estimate is then the count, if a float can hold it."""
    estimate: float
    """0 where no run found a solution."""
    standard_error: float
    """About the standard deviation of the count's logarithm."""
    rounds: int
    best: Outcome
    other: Outcome
    """Two runs that started from different variables. `best` is the one that is trusted more, or stands alone."""
    largest: float
    """The highest estimate of any run."""
    upper_bound: float
    method: int
    work: int


@inline
def capped(value: float) -> float:
    """Return the value, or CEILING if it is larger or NaN, so that later products cannot overflow to NaN."""
    return value if value < CEILING else CEILING


@accessor
def exact_result(count: float, work: int) -> ProbeResult:
    """Return the result of a probe that counted all solutions, with the work that this took."""
    outcome = Outcome(count, 0.0, 0, 0.0, 0)
    return ProbeResult(True, count, 0.0, 0, outcome, outcome, count, math.inf, RUNS, work)


@accessor
def pool(best: Outcome, other: Outcome) -> tuple[float, float]:
    """Return two runs' inverse-variance mean, and the standard error of its logarithm.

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


@accessor
def is_better(outcome: Outcome, rival: Outcome) -> bool:
    """Return whether `outcome` is more trustworthy than `rival`.

    A run that found solutions beats one that found none. If neither found any, the less subsampled wins. If both did
    and they are far apart, the higher wins, and otherwise the one with the lower variance. Far apart means

        ln(estimate / rival's estimate)^2 > min(9 * (variance + rival's variance), 5)
    """
    if outcome.estimate == 0 or rival.estimate == 0:
        return outcome.estimate > 0 or (rival.estimate == 0 and outcome.log_subsampling < rival.log_subsampling)
    # An unbiased count is rarely far too high, and often far too low.
    gap = math.log(outcome.estimate / rival.estimate)
    if gap * gap > min(9 * (outcome.variance + rival.variance), 5.0):
        return gap > 0
    return outcome.variance < rival.variance


@accessor
def averaged(earlier: Outcome, later: Outcome) -> Outcome:
    """Merge two runs of one binding order into one outcome, so that what the earlier one found is not lost.

    With s(i) a run's share of the work, n(i) its estimate and v(i) its relative variance:

        estimate = sum of s(i) * n(i)
        variance = sum of (s(i) * n(i) / estimate)^2 * v(i)
    """
    share = earlier.work / (earlier.work + later.work)
    first, second = share * earlier.estimate, (1 - share) * later.estimate
    estimate, variance = first + second, 0.0 if first + second else math.inf
    for part, outcome in ((first, earlier), (second, later)):
        variance += (part / estimate) ** 2 * outcome.variance if part else 0.0
    return Outcome(estimate, variance, later.sampled_steps, later.log_subsampling, earlier.work + later.work)
