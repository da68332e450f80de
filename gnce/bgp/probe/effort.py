"""How much work an estimate gets, and when it has had enough."""

import math
from typing import NamedTuple

from gnce.jit.compiling import inline

ADAPTIVE = 0
"""In place of `Budget.work`."""
FEWEST_TIMES, MOST_TIMES = 2.0, 8.0
"""By which one run's rows exceed those of the run that it repeats."""
MOST_ROWS = 1 << 15

_MOST_WORK_A_ROW = 1 << 18
_WORK_A_ROW_AND_ERROR = 10_000
_POWER = 0.4
_LARGEST_ERROR = 1.9


class Budget(NamedTuple):
    rows: int
    """How many a step of the first run draws. With ADAPTIVE work, all other effort is in proportion to it."""
    work: int = ADAPTIVE
    """To be spent in full, unless the answer is exact sooner. See `matching.work`."""


@inline
def most_work(budget: Budget) -> float:
    return float(_MOST_WORK_A_ROW * budget.rows if budget.work == ADAPTIVE else budget.work)


@inline
def growth(budget: Budget, standard_error: float, spent: float, last_run: float) -> float:
    """How many times the rows of a run that took `last_run` the next should have. 0 to stop.

    Halving an error takes four times the work, so the error that is worth halving grows with the work spent:

        effort    = spent / (_WORK_A_ROW_AND_ERROR * rows)
        tolerance = min(effort, _LARGEST_ERROR / sqrt(rows) * effort^_POWER)
    """
    affordable = (most_work(budget) - spent) / max(last_run, 1.0)
    if budget.work != ADAPTIVE:
        return 0.0 if affordable < 1 else affordable if affordable < 2 * MOST_TIMES else min(affordable / 4, MOST_TIMES)
    effort = spent / (_WORK_A_ROW_AND_ERROR * budget.rows)
    tolerance = min(effort, _LARGEST_ERROR / math.sqrt(budget.rows) * effort**_POWER)
    if standard_error <= tolerance or affordable < 1:
        return 0.0
    return min(max((standard_error / tolerance) ** 1.5, FEWEST_TIMES), MOST_TIMES, affordable)
