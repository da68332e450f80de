"""The probe: count first, under a small work limit, and then take turns at sampling and at counting on."""

import numpy as np

from gnce.bgp.binding_order import NONE, SizedQuery, narrowest_variable, pattern_sizes
from gnce.bgp.candidates.beam import look_ahead, sweep
from gnce.bgp.candidates.core import build_core
from gnce.bgp.candidates.orders import VARIABLE, best_order, describe_shape
from gnce.bgp.candidates.pruning import EMPTY, FINISHED, UNFINISHED, prune, sum_trees
from gnce.bgp.candidates.workspace import PAIRS, WORK, Progress, Workspace, begin, can_prune
from gnce.bgp.outcomes import Outcome
from gnce.bgp.probe.effort import ADAPTIVE, FEWEST_TIMES, MOST_ROWS, MOST_TIMES, Budget, growth, most_work
from gnce.bgp.probe.searches import search_all, work_of_all
from gnce.bgp.probe.series import (
    BEAMS,
    RUNS,
    SEARCHES,
    ProbeResult,
    Start,
    counted,
    first_runs,
    further_run,
    is_better,
    pool,
)
from gnce.bgp.sequence_bound import sequence_bound
from gnce.bgp.structure import cycle_count, patterns_by_join_variable
from gnce.bgp.work import BEAM_ROW, CORE_PAIR, ORDER_STEP, PATTERN, QUERY, RUN_ROW
from gnce.index.hashing import hash_patterns
from gnce.index.orders import Index, triple_count
from gnce.index.statistics import Statistics
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

# MERGED: Rounds over a cyclic query whose candidates are pruned: ever wider beams, until one is close.

_ROWS_A_BUDGET = 3  # A beam's rows cost about a third of a run's.
_ORDERS, _FEWEST_ROWS = 3, 16
_WORTH_CHECKING = 200  # The ratio of bound to estimate from which a first beam is not the last.


@kernel
def probe_core(workspace: Workspace, progress: Progress, budget: Budget, spent: int, random: Array) -> ProbeResult:
    """`spent` is the work done before, but for that of `progress`."""
    core = build_core(workspace, progress)
    shape, spent = describe_shape(core), spent + progress.totals[WORK]
    best = other = Outcome(0.0, np.inf, 0, np.inf, 0)
    rows, rounds, bound, largest, avoided = _ROWS_A_BUDGET * budget.rows, 0, np.inf, 0.0, 0
    while True:
        steps = best_order(core, shape, _ORDERS, avoided, random)[0]
        outlook = look_ahead(core, steps, workspace.weights)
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
            return ProbeResult(False, estimate, standard_error, rounds, best, other, largest, bound, BEAMS, spent)
        rows = min(int(rows * times + 0.5), MOST_ROWS)
        avoided |= (latest.variance > 0.25) << steps[0, VARIABLE]  # An order that does well is kept.


MANY_CYCLES = 3
_FIRST_COUNT = 400  # Its work, for each row of the budget and each pattern.
_LEAST_COUNT = 250  # For each pattern, however small the budget.
_LEAST_PRUNING = 16_000  # The same with many cycles, where runs take nearly as long and find nothing.
_LAST_COUNT = 1 << 14  # At most, for each row of the budget.
_WITHOUT_HITS = 4  # Times the allowance, since only a count can tell no solutions from rare ones.
_SUSPECT = 1000  # The ratio of a tree's bound to its estimate at which its last count gets as much as all before.
_LARGE_GRAPH = 1 << 22  # Triples, past which the last count grows: the rare values are rarer, and the hubs larger.
_MANY_MISSED = 1e6  # A bound above which a probe with no hits is not left at that, even past the most work.


@inline
def _first_allowance(budget: Budget, patterns: int, cycles: int) -> float:
    """A run rarely closes many cycles, and cannot tell that it failed to. So those get far more pruning."""
    if budget.work != ADAPTIVE:
        left = budget.work - QUERY - PATTERN * patterns
        if cycles >= MANY_CYCLES:
            return max(0.8 * left, _LEAST_PRUNING * patterns)
        return max(0.5 * left, _LEAST_COUNT * patterns)
    return min(_FIRST_COUNT * budget.rows * patterns * max(cycles - 1.0, 1.0) ** 2, most_work(budget) / 2)


@inline
def _first_rows(budget: Budget, patterns: int, spent: int) -> int:
    affordable = (budget.work - spent) // (4 * RUN_ROW * patterns)
    return budget.rows if budget.work == ADAPTIVE else max(min(budget.rows, affordable), 1)


@loop
def _count_on(
    index: Index, patterns: Array, workspace: Workspace, progress: Progress, cycles: int, allowance: float
) -> int:
    """`prune`, which is finished only once a cyclic query's core can be afforded too."""
    limit = progress.totals[WORK] + allowance
    status = prune(index, patterns, workspace, progress, limit)
    if status == FINISHED and cycles and CORE_PAIR * progress.totals[PAIRS] > 2 * limit - progress.totals[WORK]:
        return UNFINISHED
    return status


@kernel
def _from_candidates(
    workspace: Workspace, progress: Progress, status: int, cycles: int, budget: Budget, spent: int, random: Array
) -> ProbeResult:
    total = 0.0 if status == EMPTY else sum_trees(workspace, progress)
    if status == EMPTY or not cycles:
        return counted(total, spent + progress.totals[WORK])
    return probe_core(workspace, progress, budget, spent, random)


@kernel
def probe(index: Index, statistics: Statistics, workspace: Workspace, patterns: Array, budget: Budget) -> ProbeResult:
    """Estimate a connected query's count. Pass its canonical form, since the draws are seeded from the patterns."""
    uses, sizes = patterns_by_join_variable(patterns), pattern_sizes(index, patterns)
    root = narrowest_variable(statistics, patterns, uses, sizes)
    if root == NONE or sizes.min() == 0:
        return counted(float(sizes.min()), 0)

    query, is_prunable, cycles = SizedQuery(patterns, uses, sizes), can_prune(patterns, uses), cycle_count(patterns)
    progress, allowance = begin(index, statistics, patterns, uses), _first_allowance(budget, len(patterns), cycles)
    random, spent = np.full(1, hash_patterns(patterns), np.int64), QUERY + PATTERN * len(patterns)
    status = _count_on(index, patterns, workspace, progress, cycles, allowance) if is_prunable else UNFINISHED
    if status != UNFINISHED:
        return _from_candidates(workspace, progress, status, cycles, budget, spent, random)

    rows = _first_rows(budget, len(patterns), spent + progress.totals[WORK])
    series, rounds = first_runs(index, statistics, query, Start(root, rows), random), 1
    while True:
        best, work = series.best, spent + series.work + progress.totals[WORK]
        if not best.sampled_steps:
            return counted(best.estimate, work)
        method, other = (RUNS, series.other) if series.search_root == NONE else (SEARCHES, best)
        estimate, standard_error = pool(best, other)
        times = min(growth(budget, standard_error, work, best.work), MOST_ROWS / series.start.rows)
        if times < 1:
            break
        # The count gets as much as the next run would, unless a fixed budget has given it its share already.
        allowance = times * best.work * (budget.work == ADAPTIVE)
        if cycles and method == SEARCHES:  # Where degrees are so low, pruning drops little.
            if work_of_all(best) < allowance:
                count, taken = search_all(index, statistics, query, series.search_root, 2 * allowance)
                spent += taken
                if count >= 0:
                    return counted(float(count), work + taken)
        elif is_prunable:
            allowance = min(allowance * (1 if estimate else _WITHOUT_HITS), most_work(budget) - work)
            status = _count_on(index, patterns, workspace, progress, cycles, allowance)
            if status != UNFINISHED:
                return _from_candidates(workspace, progress, status, cycles, budget, spent + series.work, random)
        series, rounds = further_run(index, statistics, query, series, times, random), rounds + 1

    bound = sequence_bound(statistics, patterns, workspace, progress) if is_prunable else np.inf
    # Far below the bound, a rare value may carry most solutions. Only the count is sure to meet it.
    may_miss_many = not estimate and bound > _MANY_MISSED
    if is_prunable and (may_miss_many or not cycles) and budget.work == ADAPTIVE:
        allowance = min(work * np.sqrt(bound / max(estimate, 1.0) / _SUSPECT), _LAST_COUNT * budget.rows)
        allowance = min(allowance * max(triple_count(index) / _LARGE_GRAPH, 1.0), most_work(budget))
        if may_miss_many:
            allowance = _WITHOUT_HITS * most_work(budget)
        status = _count_on(index, patterns, workspace, progress, cycles, allowance)
        if status != UNFINISHED:
            return _from_candidates(workspace, progress, status, cycles, budget, spent + series.work, random)
    work = spent + series.work + progress.totals[WORK]
    return ProbeResult(False, estimate, standard_error, rounds, best, other, series.largest, bound, method, work)
