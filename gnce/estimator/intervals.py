"""From a network's output to an estimate and its interval, and the calibration of that interval's width.

`log_estimate` and `interval` are plain Python for whole queries, and `answering` compiles the same two functions for
basic graph patterns. The widths come from split conformal prediction, for each kind of query.
"""

import math

import numpy as np

from gnce.estimator.features import KINDS, OPEN_WORLD
from gnce.numeric import CEILING, Array

COVERAGE = 0.9
"""The share of inexact answers whose interval is to hold the count. More widens every interval."""
LOG_CEILING = math.log(CEILING)
MIN_EXAMPLES_PER_KIND = 30
"""The examples that a kind needs for a width of its own. More gives steadier widths, and to fewer kinds."""

_COVERAGE_OF = {KINDS[OPEN_WORLD]: 0.99}
"""An entity that poses as new still has its triples in the graph, so it is easier than one that is new. A higher
coverage makes up for that, with wider intervals."""
_DEFAULT_WIDTH = 3.0
"""In spreads, where there are no examples at all. More is safer, and says less."""
_MAX_LOG_SPREAD = 10.0
"""Clamps the log spread on both sides. Higher trusts more extreme outputs, and lets a spread come nearer to 0."""


def log_estimate(
    baseline: float, scale: float, correction: float, log_spread: float, lower_bound: float, upper_bound: float
) -> tuple[float, float]:
    """Return the estimate's logarithm and its spread, from a network's two outputs.

    log value = baseline + scale * correction, kept between the logarithms of the bounds and at least 0
    spread    = scale * exp(log_spread)
    """
    floor, ceiling = math.log(max(lower_bound, 1.0)), math.log(max(upper_bound, 1.0))
    log_value = min(max(baseline + scale * correction, floor), ceiling, LOG_CEILING)
    return log_value, scale * math.exp(max(min(log_spread, _MAX_LOG_SPREAD), -_MAX_LOG_SPREAD))


def interval(
    log_value: float, margin: float, lower_bound: float, upper_bound: float, max_log_high: float
) -> tuple[float, float, float]:
    """Return exp(log_value) and its interval, exp(log_value -+ margin), as (value, low, high) within the bounds.

    The value is at least 1. A low end of 1 or less becomes the lower bound, since the query may have no solution.
    `max_log_high` caps the logarithm of the high end. Python's exp raises on an overflow, where a kernel's is infinite.
    """
    value = max(min(math.exp(log_value), upper_bound), lower_bound, 1.0)
    low = math.exp(log_value - margin) if log_value > margin else 0.0
    high = math.exp(min(log_value + margin, max_log_high))
    return value, min(max(low, lower_bound), value), max(min(high, upper_bound), value)


def calibrate(scores: Array, kinds: Array) -> dict[str, float]:
    """Return each kind's width in spreads: the conformal quantile of its examples' scores.

    A score is |log estimate - log count| / spread, and `kinds` has each example's place in KINDS. A kind with too few
    examples takes the width of all together.
    """
    overall = conformal_quantile(scores, COVERAGE) if len(scores) else _DEFAULT_WIDTH
    by_kind = {name: scores[kinds == kind] for kind, name in enumerate(KINDS)}
    return dict.fromkeys(KINDS, overall) | {
        name: conformal_quantile(own, _COVERAGE_OF.get(name, COVERAGE))
        for name, own in by_kind.items()
        if len(own) >= MIN_EXAMPLES_PER_KIND
    }


def conformal_quantile(scores: Array, coverage: float) -> float:
    """Return the score that a new one is at most with this probability, or the highest if they are too few."""
    rank = min(math.ceil((len(scores) + 1) * coverage), len(scores))
    return float(np.sort(scores)[rank - 1])
