"""A block that is too large to count, sampled by the probe: for its count, and for solutions to run the rest on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import narrowest_variable, pattern_sizes
from gnce.bgp.candidates.core import build_core
from gnce.bgp.candidates.pruning import EMPTY, FINISHED
from gnce.bgp.candidates.weights import uses_of
from gnce.bgp.outcomes import Outcome, ProbeResult, exact_result
from gnce.bgp.probe.effort import ADAPTIVE, MAX_ROWS, Budget, max_work
from gnce.bgp.probe.rounds import first_allowance, probe, probe_core
from gnce.bgp.probe.solutions import draw_from_core, draw_from_run
from gnce.bgp.structure import first_patterns, select
from gnce.config.limits import MAX_PATTERNS
from gnce.execute.evaluation import ROW_WORK, Evaluation
from gnce.execute.operators.blocks import Block
from gnce.execute.operators.values import Rows
from gnce.execute.tables import REPLICATE, REPLICATES, columns_of
from gnce.logical_plan.nodes import members
from gnce.numeric import EXACT_BELOW, Array

_PROBE_OVERRUN = 5
"""The most work that an adaptive probe takes, in its `max_work`."""
_WIDENING = 4
"""A run that finds too few solutions to draw from is followed by one so many times as wide. More takes fewer tries."""
_STEP_BYTES, _VARIABLE_BYTES = 300, 10
"""What a run takes for each row of its budget at one step, and what each variable adds to that."""
_ROUGH_VARIANCE = 0.5
"""Above this relative variance, a run has found too few solutions. Less gives more varied draws, from wider runs."""


class Probed(NamedTuple):
    rows: Rows
    """Drawn solutions, whose weights sum to the estimate."""
    has_weighed: bool
    """Whether the block's factors are in those weights. If not, they have yet to run."""


def probe_block(evaluation: Evaluation, block: Block) -> Probed | None:
    """None where a block is better sampled pattern by pattern: a tree with weights, whose listings give a start."""
    effort, is_plain = evaluation.effort, not (block.factors or block.outward)
    if effort is None or block.context or not 1 < len(block.patterns) <= MAX_PATTERNS or block.is_empty:
        return None
    if not is_plain:
        evaluation.has_other_start = True
        if bool(block.cycles) == effort.takes_other_start:
            return None
    budget = effort.probe
    if evaluation.work_left < _PROBE_OVERRUN * max_work(budget) and budget.work == ADAPTIVE:
        budget = Budget(budget.rows, int(max(evaluation.work_left / 4, 1)))
    if not is_plain and block.cycles and (found := _by_beams(evaluation, block, budget)):
        return found
    return _by_runs(evaluation, block, budget)


def _by_beams(evaluation: Evaluation, block: Block, budget: Budget) -> Probed | None:
    """With the weights on the candidates, if pruning can finish."""
    work = max(first_allowance(budget, len(block.patterns), block.cycles), evaluation.allowance)
    block.forget_failures()
    pruning, status = evaluation.within(min(work, evaluation.work_left), block.pruned) or (None, None)
    if pruning is None or status != FINISHED:
        return Probed(_as_rows(evaluation, exact_result(0.0, 0)), True) if status == EMPTY else None
    places = [block.place_of(1 << column) for column in members(block.outward)]
    pruning.sum_trees(sum(1 << place for place in places))
    core, workspace, random = build_core(pruning.workspace, pruning.progress), pruning.workspace, evaluation.random
    pruning.charge()
    if not len(core.candidates):
        return Probed(_as_rows(evaluation, exact_result(0.0, 0)), True)
    result = probe_core(core, workspace.weights, budget, 0, random)
    evaluation.meter.work += result.work
    if not (places and result.estimate):
        return Probed(_as_rows(evaluation, result), True)
    solutions = _draw(evaluation, block, lambda rows, draws: draw_from_core(core, workspace, rows, draws, random))
    return (
        None if solutions is None else Probed(_as_rows(evaluation, result, block.outward, solutions[:, places]), True)
    )


def _by_runs(evaluation: Evaluation, block: Block, budget: Budget) -> Probed | None:
    graph, patterns, columns = evaluation.graph, block.atoms, block.outward
    for factor in block.factors:
        columns |= factor.column
    if block.probed is None:
        numbered = select(patterns, first_patterns(len(patterns)))
        block.probed = probe(graph.index, graph.statistics, evaluation.setting.workspace, numbered, budget)
        evaluation.meter.work += block.probed.work
    if not (columns and block.probed.estimate):
        is_known = not columns or block.probed.is_settled
        return Probed(_as_rows(evaluation, block.probed), True) if is_known else None
    uses = uses_of(patterns, columns_of(block.shared | columns))
    root = narrowest_variable(graph.statistics, patterns, uses, pattern_sizes(graph.index, patterns))
    arguments = graph.index, graph.statistics, patterns, uses, root
    solutions = _draw(evaluation, block, lambda rows, draws: draw_from_run(*arguments, rows, draws, evaluation.random))
    if solutions is None:
        return None
    return Probed(_as_rows(evaluation, block.probed, columns, solutions.take(columns_of(columns), axis=1)), False)


def _draw(evaluation: Evaluation, block: Block, draw: Callable[[int, int], tuple[Outcome, Array]]) -> Array | None:
    """A budget of solutions, from ever wider runs. None if they find none."""
    row_bytes = len(block.patterns) * (_STEP_BYTES + _VARIABLE_BYTES * block.uses.bit_length())
    most_rows = max(min(int(evaluation.meter.memory_limit / row_bytes), MAX_ROWS), 1)
    rows = draws = min(evaluation.budget or 1, most_rows)
    best = None
    while True:
        outcome, solutions = draw(rows, draws)
        evaluation.meter.work += outcome.work + ROW_WORK * solutions.size
        best, rows = solutions if len(solutions) else best, rows * _WIDENING
        if (
            outcome.variance < _ROUGH_VARIANCE
            or rows > most_rows
            or 2 * _WIDENING * outcome.work > evaluation.work_left
        ):
            return best


def _as_rows(evaluation: Evaluation, result: ProbeResult, columns: int = 0, solutions: Array | None = None) -> Rows:
    """Neighbouring solutions may have the same first steps, so they go into the same replicate."""
    if result.is_settled and result.estimate < EXACT_BELOW and solutions is None:
        count = int(result.estimate > 0)
        return Rows([], np.zeros((count, 0), np.int32), 0, np.full(count, result.estimate))
    solutions = np.zeros((REPLICATES if result.estimate else 0, 0), np.int32) if solutions is None else solutions
    count = len(solutions)
    evaluation.lose_track()
    evaluation.rows_may_repeat = True
    if count:
        evaluation.probe_variance += result.standard_error**2
        evaluation.resolution = result.estimate / count if columns else 1.0
    else:
        evaluation.resolution = min(math.exp(min(result.best.log_subsampling, 600.0)), max(result.upper_bound, 1.0))
    replicates = (np.arange(count, dtype=np.int32) * REPLICATES // max(count, 1)).reshape(-1, 1)
    ids, weights = np.concatenate([replicates, solutions], axis=1), np.full(count, result.estimate / max(count, 1))
    return Rows([REPLICATE, *members(columns)], ids, columns, weights)
