"""How much work an estimate gets, and when the probe stops."""

import math
from typing import NamedTuple

from gnce.jit.compiling import accessor, inline

ADAPTIVE = 0
"""The value of `Budget.work` with which the probe stops once its standard error is small enough."""
MIN_GROWTH = 2.0
"""The least factor by which a run outgrows the last. More takes fewer rounds, and may spend more than was needed."""
MAX_GROWTH = 8.0
"""The largest such factor. More reaches a large sample sooner, and stakes more work on an uncertain standard error."""
MAX_ROWS = 1 << 15
"""The most rows that a step draws. More lets the hardest queries get closer, and takes memory in proportion."""

_MAX_WORK_PER_ROW = 1 << 18
"""The limit on adaptive work, for each row of the budget. More helps the hardest queries, and lengthens the slowest."""
_EFFORT_UNIT = 10_000
"""The work, for each row of the budget, that makes an effort of 1. More samples all queries for longer."""
_TOLERANCE = 1.9
"""Scales the standard error at which the probe stops. Less gives smaller errors, for work that grows as 1 / error^2."""
_TOLERANCE_POWER = 0.4
"""How fast that error grows with the effort. More gives up sooner on hard queries, and spends longer on easy ones."""


class Budget(NamedTuple):
    """How much the probe may sample."""

    rows: int
    """The rows that a step of the first run draws. With ADAPTIVE work, all other effort is in proportion to it."""
    work: int = ADAPTIVE
    """The work to spend in full, unless the answer is exact sooner. `gnce.bgp.work` defines its unit."""


@accessor
def max_work(budget: Budget) -> float:
    """Return the most work that a probe may do: the budget's own or, if that is ADAPTIVE, a limit set by its rows."""
    return float(_MAX_WORK_PER_ROW * budget.rows if budget.work == ADAPTIVE else budget.work)


@inline
def growth_factor(budget: Budget, standard_error: float, spent: float, last_run: float) -> float:
    """Return the factor by which the next run should outgrow one that took the work `last_run`, or 0 to stop.

    Halving an error takes four times the work, so the error that is worth halving grows with the work spent:

        effort    = spent / (_EFFORT_UNIT * rows)
        tolerance = min(effort, _TOLERANCE / sqrt(rows) * effort^_TOLERANCE_POWER)
        factor    = (standard_error / tolerance)^1.5, kept between MIN_GROWTH and MAX_GROWTH

    The probe stops within the tolerance, and keeps to `max_work`. A fixed budget ignores the error and is used up.
    """
    affordable = (max_work(budget) - spent) / max(last_run, 1.0)
    if budget.work != ADAPTIVE:
        return 0.0 if affordable < 1 else affordable if affordable < 2 * MAX_GROWTH else min(affordable / 4, MAX_GROWTH)
    effort = spent / (_EFFORT_UNIT * budget.rows)
    tolerance = min(effort, _TOLERANCE / math.sqrt(budget.rows) * effort**_TOLERANCE_POWER)
    if standard_error <= tolerance or affordable < 1:
        return 0.0
    return min(max((standard_error / tolerance) ** 1.5, MIN_GROWTH), MAX_GROWTH, affordable)
