"""A whole query on a budget: rounds of growing samples, until one is exact or close enough."""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.bgp.work import LOOKUP
from gnce.execute.evaluation import Evaluation
from gnce.execute.graph import Graph
from gnce.execute.samples import Sample
from gnce.execute.tables import REPLICATE, REPLICATES
from gnce.execute.translation import Translated, translate
from gnce.numeric import CEILING, EXACT_BELOW
from gnce.sparql.algebra import WholeQuery

_ROWS_A_BUDGET = 8
"""Python's share of a step's time is fixed, so a step affords more rows than the probe's does."""
_GROWTH = 6
_TOLERANCES = (0.15, 0.3, 0.0)
"""For each round, the standard error that needs no further one."""
_WORK_A_ROW = 4096
_LEAST_WORK = 1 << 18
_GIVEN_WORK_A_ROW, _LEAST_GIVEN_WORK = 64, 1 << 15
_FEWEST_ROWS, _MOST_ROWS = 32, 1 << 20
_LEAST_ERROR, _MOST_ERROR = 0.01, 3.0
_CUT_SHORT_ERROR, _OUT_OF_WORK_ERROR = 0.25, 1.0


class _Round(NamedTuple):
    evaluation: Evaluation
    estimate: float
    standard_error: float
    hits: int
    lower_bound: float


def _run_round(query: Translated, evaluation: Evaluation) -> _Round:
    """The variance is that of the replicates' totals, plus the square of what one more hit would add."""
    totals, rows = np.zeros(1 + REPLICATES), np.zeros(1 + REPLICATES)
    for table in query.run(evaluation, 1 << REPLICATE):
        replicates = table.ids[:, REPLICATE] + 1
        totals += np.bincount(replicates, table.weights, 1 + REPLICATES)
        rows += np.bincount(replicates, minlength=1 + REPLICATES)
    certain, *drawn = np.fmin(totals, CEILING).tolist()
    hits, drawn_hits, estimate = int(rows.sum()), int(rows[1:].sum()), min(certain + sum(drawn), CEILING)
    if evaluation.is_whole:
        return _Round(evaluation, estimate, 0.0, hits, min(estimate, EXACT_BELOW))
    resolution = min(evaluation.resolution, CEILING)
    if not estimate:
        return _Round(evaluation, math.sqrt(resolution / 2), min(0.5 + math.log(1 + resolution) / 2, _MOST_ERROR), 0, 0)
    shares = [total / estimate for total in drawn]
    mean, one_more = sum(shares) / REPLICATES, sum(shares) / drawn_hits if drawn_hits else resolution / estimate
    variance = sum((share - mean) ** 2 for share in shares) * REPLICATES / (REPLICATES - 1) + min(one_more, 2) ** 2
    bias = _OUT_OF_WORK_ERROR if evaluation.work_left < 0 else _CUT_SHORT_ERROR
    error = math.sqrt(variance + (bias**2 if evaluation.is_cut_short else 0))
    lower_bound = 0.0 if evaluation.is_cut_short else min(certain + drawn_hits, EXACT_BELOW, estimate)
    return _Round(evaluation, estimate, min(max(error, _LEAST_ERROR), _MOST_ERROR), hits, lower_bound)


def _is_near(found: _Round, offset: int) -> bool:
    """Whether the count may be on either side of an OFFSET, so that a small error becomes a large one."""
    return offset > 0 and abs(math.log(max(found.estimate, 1)) - math.log(offset)) < 3 * found.standard_error


def _effort(budget: Budget) -> tuple[int, float, tuple[float, ...]]:
    """The first round's rows, the work for all rounds, and each round's tolerance.

    A budget of work goes into one round, since each pays for every operator again.
    """
    if budget.work == ADAPTIVE:
        size = _ROWS_A_BUDGET * budget.rows
        return size, float(max(_WORK_A_ROW * size, _LEAST_WORK)), _TOLERANCES
    work = budget.work / LOOKUP
    return min(max(int(work / _GIVEN_WORK_A_ROW), _FEWEST_ROWS), _MOST_ROWS), max(work, _LEAST_GIVEN_WORK), (0.0,)


def sample_rows(graph: Graph, whole: WholeQuery, rows: bool, budget: Budget) -> Sample:
    """`budget` is the probe's. The draws have a fixed seed, so a query always gets the same answer."""
    query = translate(graph, whole, rows)
    (size, work, tolerances), wanted = _effort(budget), query.offset + query.limit
    best = None
    with np.errstate(over="ignore", invalid="ignore"):
        for rounds, tolerance in enumerate(tolerances, 1):
            latest = _run_round(query, Evaluation(graph, query.translation.terms, size, work, seed=rounds))
            work, size = latest.evaluation.work_left, size * _GROWTH
            best = latest if best is None or work > 0 or latest.standard_error < best.standard_error else best
            is_close_enough = best.standard_error <= tolerance and not _is_near(best, query.offset)
            if is_close_enough or best.lower_bound >= wanted or work < 4 * size:
                break
    assert best is not None
    is_exact = best.evaluation.is_whole and best.estimate < EXACT_BELOW
    upper_bound = best.estimate if is_exact else query.root.most(0)
    upper_bound *= 1 if upper_bound < EXACT_BELOW else 1 + 1e-9  # A product of floats may have been rounded down.
    return Sample(
        is_exact=is_exact or upper_bound == 0,
        estimate=max(min(best.estimate, upper_bound), best.lower_bound),
        standard_error=0.0 if is_exact else max(best.standard_error, _LEAST_ERROR),
        hits=best.hits,
        rounds=rounds,
        is_cut_short=best.evaluation.is_cut_short,
        lower_bound=best.lower_bound,
        upper_bound=upper_bound,
        offset=float(min(query.offset, CEILING)),
        limit=float(query.limit) if query.limit < CEILING else math.inf,
        steps=tuple(best.evaluation.steps),
    )
