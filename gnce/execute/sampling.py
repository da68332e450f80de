"""A whole query on a budget. As the probe does, it counts first, and then takes turns at sampling and at counting."""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.outcomes import Outcome, averaged, is_better, pool
from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.bgp.probe.rounds import size_factor
from gnce.errors import QueryError
from gnce.execute.evaluation import Effort, Evaluation
from gnce.execute.graph import Graph
from gnce.execute.samples import LEAST_ERROR, MOST_ERROR, Sample
from gnce.execute.tables import REPLICATE, REPLICATES, Table
from gnce.execute.translation import Translation
from gnce.logical_plan.evaluator import refusing_deep_plans
from gnce.logical_plan.nodes import Plan
from gnce.metering import Meter, OutOfMemoryError, OutOfWorkError
from gnce.numeric import CEILING, EXACT_BELOW

# Amounts of work are for each row of the probe's budget, which is 64 by default.
_FIRST_COUNT = 1 << 15
"""More answers more queries exactly, and delays those that need sampling anyway."""
_MOST_WORK = 5 << 19
"""For all rounds. More helps the hardest queries, and lengthens the slowest."""
_SUSPECT, _LAST_COUNT = 1000, 1 << 18
"""The ratio of bound to estimate at which a last count gets as much work as all before it, and that count's limit."""
_SECOND_OPINION = 200
"""The ratio of bound to estimate from which a round from another start always follows. Less misses fewer hubs."""
_ROWS_A_BUDGET = 8
"""The first round's rows, for each of the probe's. Python's share of a step's time is fixed, so rows are cheap here."""
_ALLOWANCE_A_ROW = 256
"""The work for an exact part of a round, for each of its rows. More makes more parts exact, and rounds dearer."""
_GROWTH = 4
"""Of the rows from round to round. More needs fewer rounds, and overshoots the tolerance further."""
_TOLERANCE, _TOLERANCE_POWER = 0.5, 0.4
"""The standard error at which it stops, times the root of the budget, after as much work as the first count gets; and
how fast that grows with the work. Less gives smaller errors, for work that grows as 1 / error^2."""
_FINE_RESOLUTION = 4
"""With no hits, it stops once one hit would stand for so few rows. Less is closer to a count near 0, and slower."""
_COUNT_A_ROUND = 2.0
"""Before a further round, the count gets so many times that round's work. More makes more answers exact."""
_DEAR_ROUND = 1 << 14
"""After a first round with so much work for each row, the count comes before a second opinion, which may use up all."""
_HOPELESS, _MOST_EXTRA = 0.7, 2.0
"""With a larger standard error at the end, a last count on a large graph gets up to so many more limits of work. More
answers more such queries exactly, and lengthens the slowest."""
_GIVEN_WORK_A_ROW, _LEAST_GIVEN_WORK = 1536, 1 << 20
"""Where the caller gives the work. Less for each row gives a larger sample, which more often runs out."""
_LEAST_COUNT = 1 << 17
"""However small that is: a round takes longer than so much counting."""
_SLOWEST_PACE = 8
"""A unit of work on texts can take so many times as long as the probe's, by which a budget of time is converted. So of
a budget beyond _MOST_WORK, only this share is used."""
_OVERRUN, _LEAST_OVERRUN = 1.25, 1 << 22
"""A round that has run out of work goes on with few rows, up to so many times the limit and so much more. It is then
abandoned. More loses fewer rounds, and overruns a budget further."""
_MOST_COMPILING = 1 << 27
"""The work for a query's regular expressions and constants, whatever the budget. More refuses fewer, and later."""
_MEMORY_LIMIT = 96 << 20
"""In bytes. More lets more groups be counted exactly."""
_MOST_SIZE_FACTOR = 4.0
"""On a large graph, that memory and the last count grow up to so many times, since its hubs and groups are larger."""
_FEWEST_ROWS, _MOST_ROWS = 64, 1 << 17
"""Fewer would leave replicates empty, and more would take too much memory."""
_TRUNCATED_ERROR, _OUT_OF_WORK_ERROR = 0.2, 1.0
"""The standard errors that stand for a bias which the replicates cannot show. Stored networks rest on both."""


def _size_factor(graph: Graph) -> float:
    return min(size_factor(graph.index), _MOST_SIZE_FACTOR)


class _Round(NamedTuple):
    outcome: Outcome
    """Its variance leaves out the probe's, which a larger round would not lower."""
    evaluation: Evaluation
    hits: int
    lower_bound: float

    @property
    def takes_other_start(self) -> bool:
        return bool(self.evaluation.effort and self.evaluation.effort.takes_other_start)


def _relative_variance(evaluation: Evaluation, drawn: list[float], drawn_hits: int, estimate: float) -> float:
    """That of the replicates' totals, plus the square of what one more hit would add, plus what they cannot show."""
    shares = [total / estimate for total in drawn]
    mean = sum(shares) / REPLICATES
    one_more = sum(shares) / drawn_hits if drawn_hits else min(evaluation.resolution / estimate, 2.0)
    variance = sum((share - mean) ** 2 for share in shares) * REPLICATES / (REPLICATES - 1)
    variance += evaluation.extrapolation_variance + (0.0 if all(shares) else one_more**2)
    bias = _OUT_OF_WORK_ERROR if evaluation.work_left < 0 else _TRUNCATED_ERROR
    return variance + (bias**2 if evaluation.is_truncated else 0)


def _summarized(evaluation: Evaluation, tables: list[Table], work: float) -> _Round:
    totals, rows = np.zeros(1 + REPLICATES), np.zeros(1 + REPLICATES)
    for table in tables:
        replicates = table.ids[:, REPLICATE] + 1
        totals += np.bincount(replicates, table.weights, 1 + REPLICATES)
        rows += np.bincount(replicates, minlength=1 + REPLICATES)
    certain, *drawn = np.fmin(totals, CEILING).tolist()
    hits, drawn_hits, estimate = int(rows.sum()), int(rows[1:].sum()), min(certain + sum(drawn), CEILING)
    if evaluation.is_exhaustive:
        return _Round(Outcome(estimate, 0.0, 0, 0.0, int(work) + 1), evaluation, hits, min(estimate, EXACT_BELOW))
    variance = _relative_variance(evaluation, drawn, drawn_hits, estimate) if estimate else math.inf
    seen = certain + (min(drawn_hits, 1) if evaluation.rows_may_repeat else drawn_hits)
    outcome = Outcome(estimate, variance, 1, math.log1p(min(evaluation.resolution, CEILING)), int(work) + 1)
    return _Round(outcome, evaluation, hits, 0.0 if evaluation.is_truncated else min(seen, EXACT_BELOW, estimate))


class _Estimation:
    """The attempts to count and the rounds so far. Two rounds that start differently are pooled, and the better start
    is repeated.
    """

    _best: _Round | None = None
    _other: _Round | None = None
    _count: float | None = None
    _rounds = 0
    _lower_bound = _counted_with = 0.0

    def __init__(self, query: Translation, budget: Budget, work_limit: float) -> None:
        self._query, self._meter, self._budget, self._work_limit = query, query.terms.meter, budget, work_limit

    def run(self) -> Sample:
        if self._budget.work == ADAPTIVE:
            self._adapt()
        elif not self._try_count(max(self._budget.work / 3, _LEAST_COUNT)):  # The rest goes into one round.
            rows = int((self._budget.work - self._meter.work) / _GIVEN_WORK_A_ROW)
            self._add_round(min(max(rows, _FEWEST_ROWS), _MOST_ROWS))
        if self._best is None and self._count is None:  # The round was abandoned, so the smallest is tried.
            self._meter.work_limit = self._meter.work + 4 * _LEAST_OVERRUN
            self._add_round(1)
        return self._sample()

    def _adapt(self) -> None:
        budget, meter = self._budget.rows, self._meter
        rows = min(_ROWS_A_BUDGET * budget, _MOST_ROWS)
        if self._try_count(_FIRST_COUNT * budget) or not (work := self._add_round(rows)) or self._is_settled():
            return
        assert self._best is not None
        if work > _DEAR_ROUND * rows and not self._is_close_enough() and self._try_count(_COUNT_A_ROUND * work):
            return
        if self._best.evaluation.has_other_start and not (self._is_close_enough() and self._slack() < _SECOND_OPINION):
            self._add_round(rows, takes_other_start=True)
        while work and not (self._is_settled() or self._is_close_enough()):
            rows *= _GROWTH
            work = max(_GROWTH * work, rows * _ALLOWANCE_A_ROW)
            spare = self._work_limit - meter.work - work
            is_last = rows * _GROWTH > _MOST_ROWS or _GROWTH * work > spare
            if rows > _MOST_ROWS or spare < 0 or self._try_count(spare if is_last else _COUNT_A_ROUND * work):
                break
            work = self._add_round(rows, self._best.takes_other_start)
        if not self._is_settled():  # Far below the bound, a rare value may carry most solutions.
            work = min(
                meter.work * math.sqrt(self._slack() / _SUSPECT), _LAST_COUNT * budget * _size_factor(self._query.graph)
            )
            if self._pooled()[1] > _HOPELESS and not self._is_close_enough():
                extra = min(_size_factor(self._query.graph) - 1, _MOST_EXTRA) * self._work_limit
                self._work_limit, meter.work_limit = self._work_limit + extra, meter.work_limit + extra
            self._try_count(work if self._is_close_enough() else math.inf)

    def _try_count(self, work: float) -> bool:
        """An attempt starts anew, so none is made unless it has far more work than the last."""
        work = min(work, self._work_limit - self._meter.work)
        if work > 1.5 * self._counted_with and not self._query.is_volatile:
            total, self._counted_with = Evaluation(self._query.setting).attempt(work, self._query.total), work
            self._count = float(total) if total is not None and total < EXACT_BELOW else None
        return self._count is not None

    def _add_round(self, rows: int, takes_other_start: bool = False) -> float:
        """Returns its work, or 0 if it was abandoned."""
        self._rounds, began = self._rounds + 1, self._meter.work
        probe = self._budget._replace(work=self._budget.work and max(int(self._budget.work - began) // 2, 1))
        allowance = _ALLOWANCE_A_ROW * max(rows, 4 * _FEWEST_ROWS)
        effort = Effort(rows, allowance, self._work_limit, probe, self._rounds, takes_other_start)
        try:
            latest, best = _summarized(*self._query.sample(effort), self._meter.work - began), self._best
        except (OutOfWorkError, OutOfMemoryError):
            return 0.0
        self._lower_bound = max(self._lower_bound, latest.lower_bound)
        if latest.evaluation.is_exhaustive and latest.outcome.estimate < EXACT_BELOW:
            self._count = latest.outcome.estimate
        if best is None or latest.evaluation.is_exhaustive:
            self._best, self._other = latest, None
        elif latest.evaluation.work_left < 0 and (best.hits or latest.evaluation.is_truncated or not latest.hits):
            return 0.0
        elif takes_other_start != best.takes_other_start:
            self._best, self._other = (latest, best) if is_better(latest.outcome, best.outcome) else (best, latest)
        elif latest.hits and (
            best.evaluation.is_biased or 2 * _GROWTH * latest.outcome.variance < best.outcome.variance
        ):
            self._best = latest  # It has a smaller bias, or has counted a part exactly.
        else:
            self._best = latest._replace(outcome=averaged(best.outcome, latest.outcome), hits=best.hits + latest.hits)
        return latest.outcome.work

    def _pooled(self) -> tuple[float, float]:
        """The estimate and its standard error. With no hits, it is the root of what half a hit would stand for."""
        assert self._best is not None
        if not (outcome := self._best.outcome).estimate:
            return math.sqrt(math.expm1(outcome.log_subsampling) / 2), math.inf
        return pool(outcome, (self._other or self._best).outcome)

    def _slack(self) -> float:
        return self._query.upper_bound / max(self._pooled()[0], 1.0)

    def _is_settled(self) -> bool:
        return self._count is not None or self._lower_bound >= self._query.window.end

    def _is_close_enough(self) -> bool:
        """Halving an error takes four times the work, so the error that is worth halving grows with the work spent."""
        assert self._best is not None
        (estimate, error), window, rows = self._pooled(), self._query.window, self._budget.rows
        if not self._best.hits:
            is_fine = 2 * estimate**2 <= _FINE_RESOLUTION and not self._best.evaluation.is_truncated
            return is_fine and self._meter.work > _LAST_COUNT * rows
        tolerance = _TOLERANCE / math.sqrt(rows) * max(self._meter.work / (_FIRST_COUNT * rows), 1) ** _TOLERANCE_POWER
        # What the window keeps has a smaller error far past the LIMIT, and a far larger one near the OFFSET.
        low, high = (max(window.kept_of(estimate * math.exp(own * min(error, 9))), 1.0) for own in (-3, 3))
        return math.log(high / low) <= 6 * tolerance

    def _sample(self) -> Sample:
        query, best, count = self._query, self._best, self._count
        (offset, limit), lower_bound = query.window, self._lower_bound
        if count is not None and count < query.window.end:
            bounds = count, count, float(offset), float(limit)
            return Sample(True, count, 0.0, 1, self._rounds, False, *bounds, ())
        if count is not None:  # It may have stopped at the LIMIT.
            estimate, error, lower_bound = count, MOST_ERROR, count
        elif best is None:
            estimate, error = math.sqrt(min(query.upper_bound, CEILING)), MOST_ERROR
        else:
            estimate, error = self._pooled()
            without_hits = 0.5 + best.outcome.log_subsampling / 2
            error = math.sqrt(error**2 + best.evaluation.probe_variance) if best.hits else without_hits
        upper_bound = query.upper_bound if lower_bound < query.window.end else math.inf
        return Sample(
            is_exact=upper_bound == 0,
            estimate=max(min(estimate, upper_bound), lower_bound),
            standard_error=min(max(error, LEAST_ERROR), MOST_ERROR),
            hits=best.hits if best else int(lower_bound > 0),
            rounds=self._rounds,
            is_cut_short=count is None and (best is None or best.evaluation.is_truncated),
            lower_bound=lower_bound,
            upper_bound=upper_bound,
            offset=float(offset),
            limit=float(limit),
            steps=tuple(best.evaluation.steps) if best else (),
        )


@refusing_deep_plans
def sample_rows(graph: Graph, plan: Plan, budget: Budget) -> Sample:
    """`budget` is the probe's. The draws have a fixed seed, so a query always gets the same answer."""
    work_limit = _MOST_WORK * budget.rows
    if budget.work != ADAPTIVE:
        budget = budget._replace(work=min(budget.work, work_limit + (budget.work - work_limit) // _SLOWEST_PACE))
        work_limit = budget.work + _LEAST_GIVEN_WORK
    meter = Meter(_MOST_COMPILING, _MEMORY_LIMIT * _size_factor(graph))
    try:
        query = Translation(graph, plan, meter=meter)
    except OutOfWorkError:
        raise QueryError("The query's expressions take too long to compile. Use fewer and simpler ones.") from None
    meter.work, meter.work_limit = 0.0, _OVERRUN * work_limit + _LEAST_OVERRUN
    with query:
        return _Estimation(query, budget, work_limit).run()
