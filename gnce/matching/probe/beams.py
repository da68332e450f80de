"""Rounds over a cyclic query whose candidates are pruned: ever wider beams, until one is close."""

import numpy as np

from gnce.graph.compiling import Array, kernel
from gnce.matching.candidates.beam import sweep
from gnce.matching.candidates.core import build_core
from gnce.matching.candidates.orders import VARIABLE, best_order, describe_shape
from gnce.matching.candidates.outlook import look_ahead
from gnce.matching.candidates.space import WORK, Progress, Space
from gnce.matching.outcomes import Outcome
from gnce.matching.probe.effort import ADAPTIVE, FEWEST_TIMES, MOST_ROWS, MOST_TIMES, Budget, growth, most_work
from gnce.matching.probe.pooling import BEAMS, Findings, counted, is_better, pool
from gnce.matching.work import BEAM_ROW, ORDER_STEP

_ROWS_A_BUDGET = 3  # A beam's rows cost about a third of a run's.
_ORDERS, _FEWEST_ROWS = 3, 16
_WORTH_CHECKING = 200  # The ratio of bound to estimate from which a first beam is not the last.


@kernel
def probe_core(space: Space, progress: Progress, budget: Budget, spent: int, random: Array) -> Findings:
    """`spent` is the work done before, but for that of `progress`."""
    core = build_core(space, progress)
    shape, spent = describe_shape(core), spent + progress.totals[WORK]
    best = other = Outcome(0.0, np.inf, 0, np.inf, 0)
    rows, rounds, bound, largest, avoided = _ROWS_A_BUDGET * budget.rows, 0, np.inf, 0.0, 0
    while True:
        steps = best_order(core, shape, _ORDERS, avoided, random)[0]
        outlook = look_ahead(core, steps, space.weights)
        spent += ORDER_STEP * _ORDERS * len(steps) + 2 * len(core.neighbours) + 4 * len(core.starts)
        if budget.work != ADAPTIVE and rounds == 0:
            rows = max(min(rows, int((most_work(budget) - spent) / (BEAM_ROW * len(steps)))), _FEWEST_ROWS)
        latest = sweep(core, outlook, steps, rows, random)
        spent, rounds = spent + latest.work, rounds + 1
        if not latest.sampled_steps:
            return counted(latest.estimate, spent)
        best, other = (latest, best) if rounds == 1 or is_better(latest, best) else (best, latest)
        other = other if rounds > 1 else best
        estimate, standard_error = pool(best, other)
        bound, largest = min(bound, outlook.bound), max(largest, latest.estimate)
        times = growth(budget, standard_error, spent, latest.work)
        # Where the bound is loose, a value of little promise can carry most solutions, and a beam shows no sign of it.
        if rounds == 1 and bound > _WORTH_CHECKING * estimate and budget.work == ADAPTIVE:
            times = max(times, min(FEWEST_TIMES * (bound / max(estimate, 1.0) / _WORTH_CHECKING) ** 0.25, MOST_TIMES))
        if times == 0 or rows == MOST_ROWS:
            return Findings(False, estimate, standard_error, rounds, best, other, largest, bound, BEAMS, spent)
        rows = min(int(rows * times + 0.5), MOST_ROWS)
        avoided |= (latest.variance > 0.25) << steps[0, VARIABLE]  # An order that does well is kept.
