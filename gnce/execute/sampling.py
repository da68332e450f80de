"""A whole query on a budget: rounds of growing samples, until one is exact or close enough."""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.execute.evaluation import Evaluation
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample
from gnce.execute.tables import REPLICATE, REPLICATES
from gnce.execute.translation import Translation
from gnce.logical_plan.evaluator import refusing_deep_plans
from gnce.logical_plan.nodes import Plan
from gnce.metering import LOOKUP
from gnce.numeric import CEILING, EXACT_BELOW

_ROWS_A_BUDGET = 8
"""The first round's rows, for each of the probe's. Python's share of a step's time is fixed, so rows are cheap here."""
_GROWTH = 6
"""Of the rows from round to round. More needs fewer rounds, and overshoots the tolerance further."""
_TOLERANCES = (0.15, 0.3, 0.0)
"""For each round, the standard error that needs no further one. Lower ones buy accuracy with larger rounds."""
_WORK_A_ROW, _LEAST_WORK = 4096 * LOOKUP, (1 << 18) * LOOKUP
"""The limit for all rounds, by the first one's rows. More truncates fewer searches, and slows a hard query."""
_GIVEN_WORK_A_ROW, _LEAST_GIVEN_WORK = 64 * LOOKUP, (1 << 15) * LOOKUP
"""The same where the caller gives the work. Less for each row gives a larger sample, which more often runs out."""
_FEWEST_ROWS, _MOST_ROWS = 32, 1 << 20
"""Fewer would leave replicates empty, and more would take too much memory."""
_LEAST_WORK_A_ROW = 4 * LOOKUP
"""With less left for each of its rows, a further round would be truncated at once."""
_LEAST_ERROR, _MOST_ERROR = 0.01, 3.0
_TRUNCATED_ERROR, _OUT_OF_WORK_ERROR = 0.25, 1.0
"""The standard errors that stand for a bias which the replicates cannot show. Stored networks rest on all four."""


class _Round(NamedTuple):
    evaluation: Evaluation
    estimate: float
    standard_error: float
    hits: int
    lower_bound: float


def _run_round(query: Translation, evaluation: Evaluation) -> _Round:
    """The variance is that of the replicates' totals, plus the square of what one more hit would add."""
    totals, rows = np.zeros(1 + REPLICATES), np.zeros(1 + REPLICATES)
    for table in query.run(evaluation, 1 << REPLICATE):
        replicates = table.ids[:, REPLICATE] + 1
        totals += np.bincount(replicates, table.weights, 1 + REPLICATES)
        rows += np.bincount(replicates, minlength=1 + REPLICATES)
    certain, *drawn = np.fmin(totals, CEILING).tolist()
    hits, drawn_hits, estimate = int(rows.sum()), int(rows[1:].sum()), min(certain + sum(drawn), CEILING)
    if evaluation.is_exhaustive:
        return _Round(evaluation, estimate, 0.0, hits, min(estimate, EXACT_BELOW))
    resolution = min(evaluation.resolution, CEILING)
    if not estimate:
        return _Round(evaluation, math.sqrt(resolution / 2), min(0.5 + math.log(1 + resolution) / 2, _MOST_ERROR), 0, 0)
    shares = [total / estimate for total in drawn]
    mean, one_more = sum(shares) / REPLICATES, sum(shares) / drawn_hits if drawn_hits else resolution / estimate
    variance = sum((share - mean) ** 2 for share in shares) * REPLICATES / (REPLICATES - 1) + min(one_more, 2) ** 2
    bias = _OUT_OF_WORK_ERROR if evaluation.work_left < 0 else _TRUNCATED_ERROR
    error = math.sqrt(variance + (bias**2 if evaluation.is_truncated else 0))
    lower_bound = 0.0 if evaluation.is_truncated else min(certain + drawn_hits, EXACT_BELOW, estimate)
    return _Round(evaluation, estimate, min(max(error, _LEAST_ERROR), _MOST_ERROR), hits, lower_bound)


def _is_near(found: _Round, offset: float) -> bool:
    """Whether the count may be on either side of an OFFSET, so that a small error becomes a large one."""
    return offset > 0 and abs(math.log(max(found.estimate, 1)) - math.log(offset)) < 3 * found.standard_error


def _effort(budget: Budget) -> tuple[int, float, tuple[float, ...]]:
    """The first round's rows, the work for all rounds, and each round's tolerance.

    A budget of work goes into one round, since each pays for every operator again.
    """
    if budget.work == ADAPTIVE:
        size = _ROWS_A_BUDGET * budget.rows
        return size, float(max(_WORK_A_ROW * size, _LEAST_WORK)), _TOLERANCES
    work = budget.work
    return min(max(int(work / _GIVEN_WORK_A_ROW), _FEWEST_ROWS), _MOST_ROWS), max(work, _LEAST_GIVEN_WORK), (0.0,)


@refusing_deep_plans
def sample_rows(graph: Graph, plan: Plan, budget: Budget) -> Sample:
    """`budget` is the probe's. The draws have a fixed seed, so a query always gets the same answer."""
    query = Translation(graph, plan)
    (size, work, tolerances), wanted = _effort(budget), plan.window.end
    best = None
    with np.errstate(over="ignore", invalid="ignore"):
        for rounds, tolerance in enumerate(tolerances, 1):
            latest = _run_round(query, Evaluation(graph, query.terms, size, work, seed=rounds))
            work, size = latest.evaluation.work_left, size * _GROWTH
            best = latest if best is None or work > 0 or latest.standard_error < best.standard_error else best
            is_close_enough = best.standard_error <= tolerance and not _is_near(best, plan.window.offset)
            if is_close_enough or best.lower_bound >= wanted or work < _LEAST_WORK_A_ROW * size:
                break
    assert best is not None
    is_exact = best.evaluation.is_exhaustive and best.estimate < EXACT_BELOW
    upper_bound = best.estimate if is_exact else query.upper_bound()
    return Sample(
        is_exact=is_exact or upper_bound == 0,
        estimate=max(min(best.estimate, upper_bound), best.lower_bound),
        standard_error=0.0 if is_exact else max(best.standard_error, _LEAST_ERROR),
        hits=best.hits,
        rounds=rounds,
        is_cut_short=best.evaluation.is_truncated,
        lower_bound=best.lower_bound,
        upper_bound=upper_bound,
        offset=float(plan.window.offset),
        limit=float(plan.window.limit),
        steps=tuple(best.evaluation.steps),
    )
