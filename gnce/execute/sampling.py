"""A whole query on a budget. As the probe does, it counts first, and then takes turns at sampling and at counting."""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.outcomes import Outcome, averaged, is_better, pool
from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.errors import QueryError
from gnce.execute.evaluation import Effort, Evaluation
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample
from gnce.execute.tables import REPLICATE, REPLICATES, Table
from gnce.execute.translation import Translation
from gnce.logical_plan.evaluator import refusing_deep_plans
from gnce.logical_plan.nodes import Plan
from gnce.metering import Meter, OutOfMemoryError, OutOfWorkError
from gnce.numeric import CEILING, EXACT_BELOW

# Amounts of work are for each row of the probe's budget, which is 64 by default.
_FIRST_COUNT = 1 << 14
"""More answers more queries exactly, and delays those that need sampling anyway."""
_MOST_WORK = 3 << 19
"""For all rounds. More helps the hardest queries, and lengthens the slowest."""
_OVERRUN, _LEAST_OVERRUN = 1.5, 1 << 22
"""A round that has run out of work goes on with few rows, up to so many times the limit and so much more. It is then
abandoned. More loses fewer rounds, and overruns a budget further."""
_MEMORY_LIMIT = 96 << 20
"""In bytes. More lets more groups be counted exactly."""
_ROWS_A_BUDGET = 8
"""The first round's rows, for each of the probe's. Python's share of a step's time is fixed, so rows are cheap here."""
_ALLOWANCE_A_ROW = 512
"""The work for an exact part of a round, for each of its rows. More makes more parts exact, and rounds dearer."""
_GROWTH = 4
"""Of the rows from round to round. More needs fewer rounds, and overshoots the tolerance further."""
_TOLERANCE, _TOLERANCE_POWER = 0.4, 0.4
"""The standard error at which it stops, times the root of the budget, after as much work as the first count gets; and
how fast that grows with the work. Less gives smaller errors, for work that grows as 1 / error^2."""
_COUNT_A_ROUND = 2.0
"""Before a further round, the count gets so many times that round's work. More makes more answers exact."""
_SUSPECT, _LAST_COUNT = 1000, 1 << 18
"""The ratio of bound to estimate at which a last count gets as much work as all before it, and that count's limit."""
_GIVEN_WORK_A_ROW = 2048
"""Where the caller gives the work. Less for each row gives a larger sample, which more often runs out."""
_FEWEST_ROWS, _MOST_ROWS = 32, 1 << 17
"""Fewer would leave replicates empty, and more would take too much memory."""
_LEAST_ERROR, _MOST_ERROR = 0.01, 3.0
_TRUNCATED_ERROR, _OUT_OF_WORK_ERROR = 0.2, 1.0
"""The standard errors that stand for a bias which the replicates cannot show. Stored networks rest on all four."""


class _Round(NamedTuple):
    outcome: Outcome
    """Its variance leaves out the probe's, which a larger round would not lower."""
    evaluation: Evaluation
    hits: int
    lower_bound: float


def _summarized(evaluation: Evaluation, tables: list[Table], work: float) -> _Round:
    """The variance is that of the replicates' totals, plus the square of what one more hit would add."""
    totals, rows = np.zeros(1 + REPLICATES), np.zeros(1 + REPLICATES)
    for table in tables:
        replicates = table.ids[:, REPLICATE] + 1
        totals += np.bincount(replicates, table.weights, 1 + REPLICATES)
        rows += np.bincount(replicates, minlength=1 + REPLICATES)
    certain, *drawn = np.fmin(totals, CEILING).tolist()
    hits, drawn_hits, estimate = int(rows.sum()), int(rows[1:].sum()), min(certain + sum(drawn), CEILING)
    resolution, variance = min(evaluation.resolution, CEILING), math.inf
    if evaluation.is_exhaustive:
        return _Round(Outcome(estimate, 0.0, 0, 0.0, int(work)), evaluation, hits, min(estimate, EXACT_BELOW))
    if estimate:
        shares = [total / estimate for total in drawn]
        mean, one_more = sum(shares) / REPLICATES, resolution / estimate
        one_more = (
            sum(shares) / drawn_hits if drawn_hits and not all(shares) else min(one_more, 0.05 if drawn_hits else 2)
        )
        variance = sum((share - mean) ** 2 for share in shares) * REPLICATES / (REPLICATES - 1) + one_more**2
        bias = _OUT_OF_WORK_ERROR if evaluation.work_left < 0 else _TRUNCATED_ERROR
        variance += evaluation.extrapolation_variance + (bias**2 if evaluation.is_truncated else 0)
    seen = certain + (min(drawn_hits, 1) if evaluation.rows_may_repeat else drawn_hits)
    lower_bound = 0.0 if evaluation.is_truncated else min(seen, EXACT_BELOW, estimate)
    return _Round(Outcome(estimate, variance, 1, math.log1p(resolution), int(work) + 1), evaluation, hits, lower_bound)


class _Estimation:
    """The rounds so far. Two that start differently are pooled, and the better start is repeated."""

    def __init__(self, query: Translation, budget: Budget, work_limit: float) -> None:
        self._query, self._meter, self._budget, self._work_limit = query, query.terms.meter, budget, work_limit
        self.best: _Round | None = None
        self._other: _Round | None = None
        self.rounds, self.lower_bound, self._counted_with = 0, 0.0, 0.0
        self.count: float | None = None

    def try_count(self, work: float) -> bool:
        """An attempt starts anew, so none is made unless it has far more work than the last."""
        work = min(work, self._work_limit - self._meter.work)
        if work > 2 * self._counted_with and not self._query.is_volatile:
            total = Evaluation(self._query.setting).within(work, self._query.total)
            self.count, self._counted_with = float(total) if total is not None and total < EXACT_BELOW else None, work
        return self.count is not None

    def add_round(self, rows: int, takes_other_start: bool = False) -> bool:
        """Returns whether it came to its end."""
        self.rounds, began = self.rounds + 1, self._meter.work
        probe = self._budget._replace(work=self._budget.work and max(int(self._work_limit - began) // 2, 1))
        effort = Effort(rows, _ALLOWANCE_A_ROW * rows, self._work_limit, probe, self.rounds, takes_other_start)
        try:
            evaluation, tables = self._query.sample(effort)
        except (OutOfWorkError, OutOfMemoryError):
            return False
        latest, best = _summarized(evaluation, tables, self._meter.work - began), self.best
        self.lower_bound = max(self.lower_bound, latest.lower_bound)
        if evaluation.is_exhaustive and latest.outcome.estimate < EXACT_BELOW:
            self.count = latest.outcome.estimate
        if best is None or evaluation.is_exhaustive:
            self.best, self._other = latest, None
        elif takes_other_start != self.takes_other_start or evaluation.work_left < 0:
            self.best, self._other = (latest, best) if is_better(latest.outcome, best.outcome) else (best, latest)
        elif (
            best.evaluation.is_truncated
            or best.evaluation.extrapolation_variance
            or latest.outcome.variance * 2 * _GROWTH < best.outcome.variance
        ):
            self.best = latest  # It has a smaller bias, or counted a part exactly.
        else:
            self.best = latest._replace(outcome=averaged(best.outcome, latest.outcome), hits=best.hits + latest.hits)
        return True

    @property
    def takes_other_start(self) -> bool:
        return bool(self.best and self.best.evaluation.effort and self.best.evaluation.effort.takes_other_start)

    def pooled(self) -> tuple[float, float]:
        """The estimate and its standard error. With no hits, it is the root of what half a hit would stand for."""
        assert self.best is not None
        if not (outcome := self.best.outcome).estimate:
            resolution = math.expm1(outcome.log_subsampling)
            return math.sqrt(resolution / 2), 0.0 if resolution <= 0 else math.inf
        return pool(outcome, (self._other or self.best).outcome)

    def is_settled(self) -> bool:
        return self.count is not None or self.lower_bound >= self._query.window.end

    def is_close_enough(self) -> bool:
        """Halving an error takes four times the work, so the error that is worth halving grows with the work spent."""
        (estimate, error), offset, rows = self.pooled(), self._query.window.offset, self._budget.rows
        tolerance = _TOLERANCE / math.sqrt(rows) * max(self._meter.work / (_FIRST_COUNT * rows), 1) ** _TOLERANCE_POWER
        # Near an OFFSET, a small error becomes a large one.
        is_near = offset > 0 and abs(math.log(max(estimate, 1)) - math.log(offset)) < 3 * error
        return error <= tolerance and not is_near

    def adapt(self) -> None:
        budget, meter = self._budget.rows, self._meter
        rows = min(_ROWS_A_BUDGET * budget, _MOST_ROWS)
        if self.try_count(_FIRST_COUNT * budget) or not self.add_round(rows):
            return
        assert self.best is not None
        last: float = self.best.outcome.work
        if self.best.evaluation.has_other_start and not self.is_settled():
            self.add_round(rows, takes_other_start=True)
        while not (self.is_settled() or self.is_close_enough()):
            rows, work = rows * _GROWTH, _GROWTH * max(last, rows * _ALLOWANCE_A_ROW / 4)
            if self.try_count(_COUNT_A_ROUND * work) or rows > _MOST_ROWS or meter.work + work / 2 > self._work_limit:
                break
            began = meter.work
            if not self.add_round(rows, self.takes_other_start):
                break
            last = meter.work - began
        if not self.is_settled():  # Far below the bound, a rare value may carry most solutions.
            looseness = self._query.upper_bound() / max(self.pooled()[0], 1.0) / _SUSPECT
            self.try_count(min(meter.work * math.sqrt(looseness), _LAST_COUNT * budget))

    def spend(self, work: int) -> None:
        """The rest of a given budget goes into one round, since each pays for every operator again."""
        if not self.try_count(work / 2):
            self.add_round(min(max(int((work - self._meter.work) / _GIVEN_WORK_A_ROW), _FEWEST_ROWS), _MOST_ROWS))


@refusing_deep_plans
def sample_rows(graph: Graph, plan: Plan, budget: Budget) -> Sample:
    """`budget` is the probe's. The draws have a fixed seed, so a query always gets the same answer."""
    work_limit = _MOST_WORK * budget.rows if budget.work == ADAPTIVE else budget.work + _LEAST_OVERRUN // 8
    meter = Meter(_OVERRUN * work_limit + _LEAST_OVERRUN, _MEMORY_LIMIT)
    try:
        query = Translation(graph, plan, meter=meter)
    except OutOfWorkError:
        raise QueryError(
            "The query's expressions take more work than its budget. Simplify them, or raise it."
        ) from None
    with query:
        found = _Estimation(query, budget, work_limit)
        found.adapt() if budget.work == ADAPTIVE else found.spend(budget.work)
        if found.best is None and found.count is None:  # With the fewest rows, and as much work again.
            meter.work_limit += work_limit
            found.add_round(1)
    offset, limit = map(float, plan.window)
    if (count := found.count) is not None:
        # Once the LIMIT is filled, a count may have stopped.
        most = count if count < plan.window.end else query.upper_bound()
        return Sample(
            most == count,
            count,
            0.0 if most == count else _MOST_ERROR,
            1,
            found.rounds,
            False,
            count,
            most,
            offset,
            limit,
            (),
        )
    upper_bound, best = query.upper_bound(), found.best
    if best is None:
        return Sample(
            upper_bound == 0,
            math.sqrt(min(upper_bound, CEILING)),
            _MOST_ERROR,
            0,
            found.rounds,
            True,
            0.0,
            upper_bound,
            offset,
            limit,
            (),
        )
    estimate, error = found.pooled()
    if best.hits:
        error = math.sqrt(error**2 + best.evaluation.probe_variance)
    else:
        error = 0.5 + best.outcome.log_subsampling / 2
    return Sample(
        is_exact=upper_bound == 0,
        estimate=max(min(estimate, upper_bound), found.lower_bound),
        standard_error=min(max(error, _LEAST_ERROR), _MOST_ERROR),
        hits=best.hits,
        rounds=found.rounds,
        is_cut_short=best.evaluation.is_truncated,
        lower_bound=found.lower_bound,
        upper_bound=upper_bound,
        offset=offset,
        limit=limit,
        steps=tuple(best.evaluation.steps),
    )
