"""The probe: count first, under a small work limit, and then take turns at sampling and at counting further.

A cyclic query that gets fully pruned is sampled by ever wider beams instead.
"""

import numpy as np

from gnce.bgp.binding_order import NONE, SizedQuery, narrowest_variable, pattern_sizes
from gnce.bgp.candidates.beam import mini_bucket_bound, run_beam
from gnce.bgp.candidates.core import Core, build_core
from gnce.bgp.candidates.orders import VARIABLE, best_order, describe_shape
from gnce.bgp.candidates.pruning import EMPTY, FINISHED, UNFINISHED, prune, sum_trees
from gnce.bgp.candidates.workspace import CANDIDATES, PAIRS, WORK, Progress, Workspace, can_prune, start_pruning
from gnce.bgp.outcomes import BEAMS, RUNS, SEARCHES, Outcome, ProbeResult, exact_result, is_better, pool
from gnce.bgp.probe.effort import ADAPTIVE, MAX_GROWTH, MAX_ROWS, MIN_GROWTH, Budget, growth_factor, max_work
from gnce.bgp.probe.samples import copy_of, prune_a_sample
from gnce.bgp.probe.searches import exhaustive_work, search_exhaustively
from gnce.bgp.probe.series import Start, first_runs, further_run
from gnce.bgp.sequence_bound import sequence_bound
from gnce.bgp.structure import cycle_count, patterns_by_join_variable
from gnce.bgp.work import BEAM_ROW, CORE_PAIR, ORDER_STEP, PATTERN, QUERY, RUN_ROW
from gnce.index.hashing import hash_patterns
from gnce.index.orders import Index, triple_count
from gnce.index.statistics import Statistics
from gnce.jit.compiling import accessor, inline, kernel, loop
from gnce.numeric import Array

MANY_CYCLES = 3
"""From this many cycles, a fixed budget favours pruning over runs, and no network corrects a beam. Less extends that to
simpler queries, on which runs and the network do help."""

_FIRST_COUNT = 400
"""The first count's work, for each row of the budget and each pattern. More answers more queries exactly, and delays
those that need sampling anyway."""
_MIN_COUNT = 250
"""The first count's work for each pattern, however small a fixed budget is. More overruns small budgets further."""
_MIN_PRUNING = 16_000
"""The same with MANY_CYCLES, where a run would take nearly as long and find nothing."""
_WITHOUT_HITS = 4
"""Multiplies a count's work while no run has found a solution. More tells empty queries from rare solutions more often,
and takes longer over both."""

_LAST_COUNT = 1 << 14
"""The most work for a tree's last count, for each row of the budget. More finds more of the rare values that carry most
solutions, and lengthens the slowest estimates."""
_SUSPECT = 1000
"""The ratio of a tree's bound to its estimate at which its last count gets as much work as all before it. Less checks
more trees at length, most of which were estimated well."""
_LARGE_GRAPH = 1 << 22
"""The triples past which the last count grows with the graph, whose rare values are rarer and whose hubs are larger.
Less gives smaller graphs such longer counts too."""
_MANY_MISSED = 1e6
"""If no run finds a solution but the upper bound is above this, the last count gets _WITHOUT_HITS times `max_work`.
Less misses fewer large counts, and spends that work on more empty queries."""
_FIRST_SAMPLE = 64
"""If that count fails too: the candidates first drawn for a variable, for each row of the budget. More finds rarer
solutions at once and varies less, and takes longer."""
_SAMPLE_GROWTH = 4
"""Multiplies that number after a sample with no solution. More takes fewer rounds, and overshoots further."""
_LARGEST_SAMPLE = 1 << 14
"""The limit on that number. More finds rarer solutions, and takes memory in proportion."""
_MOST_SAMPLES = 4
"""The limit on the samples of one query. More finds rarer solutions, and spends longer on a query that has none."""

_BEAM_WIDTH = 3
"""The first beam's rows, for each row of the budget. More settles more cores in one round, and slows the easy ones."""
_MIN_BEAM_ROWS = 16
"""The first beam's rows, however small a fixed budget is. More finds more solutions, and overruns the budget."""
_ORDERS = 3
"""The binding orders compared for each beam. More finds better ones, at ORDER_STEP for each variable of each."""
_LOOSE_BOUND = 200
"""The ratio of bound to estimate from which a second beam always follows. Less catches more underestimates, and at
least triples the beams' work on more queries."""


@kernel
def probe_core(core: Core, weights: Array, budget: Budget, spent: int, random: Array) -> ProbeResult:
    """Estimate a pruned cyclic query's count by ever wider beams, until one is exact or `growth_factor` says to stop.

    The result pools the best beam with one other. Its upper bound is the least mini-bucket bound of any round.
    `weights` is `Workspace.weights`, and `spent` the work done so far.
    """
    shape = describe_shape(core)
    best = other = Outcome(0.0, np.inf, 0, np.inf, 0)
    rows, rounds, bound, largest, avoided = _BEAM_WIDTH * budget.rows, 0, np.inf, 0.0, 0
    while True:
        steps = best_order(core, shape, _ORDERS, avoided, random)[0]
        buckets = mini_bucket_bound(core, steps, weights)
        spent += ORDER_STEP * _ORDERS * len(steps) + 2 * len(core.neighbours) + 4 * len(core.starts)
        if budget.work != ADAPTIVE and rounds == 0:
            rows = max(min(rows, int((max_work(budget) - spent) / (BEAM_ROW * len(steps)))), _MIN_BEAM_ROWS)
        latest = run_beam(core, buckets, steps, rows, random)
        spent, rounds = spent + latest.work, rounds + 1
        if not latest.sampled_steps:
            return exact_result(latest.estimate, spent)
        best, other = (latest, best) if rounds == 1 or is_better(latest, best) else (best, latest)
        other = other if rounds > 1 else best
        estimate, standard_error = pool(best, other)
        bound, largest = min(bound, buckets.bound), max(largest, latest.estimate)
        times = growth_factor(budget, standard_error, spent, latest.work)
        # Where the bound is loose, a value of low priority can carry most solutions, and a beam shows no sign of it.
        if rounds == 1 and bound > _LOOSE_BOUND * estimate and budget.work == ADAPTIVE:
            times = max(times, min(MIN_GROWTH * (bound / max(estimate, 1.0) / _LOOSE_BOUND) ** 0.25, MAX_GROWTH))
        if times == 0 or rows == MAX_ROWS:
            return ProbeResult(False, estimate, standard_error, rounds, best, other, largest, bound, BEAMS, spent)
        rows = min(int(rows * times + 0.5), MAX_ROWS)
        avoided |= (latest.variance > 0.25) << steps[0, VARIABLE]  # An order that does well is kept.


@accessor
def first_allowance(budget: Budget, patterns: int, cycles: int) -> float:
    """Return the work that the first count may take, for a query with so many patterns and cycles.

    An adaptive budget allows _FIRST_COUNT * rows * patterns * max(cycles - 1, 1)^2, up to half of `max_work`. A fixed
    one allows half of its work, or 80% with MANY_CYCLES. A run rarely closes many cycles and cannot tell that it failed
    to, so those get far more pruning.
    """
    if budget.work != ADAPTIVE:
        left = budget.work - QUERY - PATTERN * patterns
        if cycles >= MANY_CYCLES:
            return max(0.8 * left, _MIN_PRUNING * patterns)
        return max(0.5 * left, _MIN_COUNT * patterns)
    return min(_FIRST_COUNT * budget.rows * patterns * max(cycles - 1.0, 1.0) ** 2, max_work(budget) / 2)


@inline
def _first_rows(budget: Budget, patterns: int, spent: int) -> int:
    """Return the first run's rows: the budget's, or fewer if a fixed budget cannot afford four such runs."""
    affordable = (budget.work - spent) // (4 * RUN_ROW * patterns)
    return budget.rows if budget.work == ADAPTIVE else max(min(budget.rows, affordable), 1)


@loop
def _continue_pruning(
    index: Index, patterns: Array, workspace: Workspace, progress: Progress, cycles: int, allowance: float
) -> int:
    """Prune for `allowance` more work, and return the status of `prune`.

    A cyclic query that is fully read still counts as UNFINISHED while building its core would take the query's work
    past twice the limit.
    """
    limit = progress.totals[WORK] + allowance
    status = prune(index, patterns, workspace, progress, limit)
    if status == FINISHED and cycles and CORE_PAIR * progress.totals[PAIRS] > 2 * limit - progress.totals[WORK]:
        return UNFINISHED
    return status


@kernel
def _from_candidates(
    workspace: Workspace, progress: Progress, status: int, cycles: int, budget: Budget, spent: int, random: Array
) -> ProbeResult:
    """Return the result for a query whose pruning ended as FINISHED or EMPTY: 0, a tree's count, or `probe_core`."""
    total = 0.0 if status == EMPTY else sum_trees(workspace, progress, 0)
    if status == EMPTY or not cycles:
        return exact_result(total, spent + progress.totals[WORK])
    core = build_core(workspace, progress)
    return probe_core(core, workspace.weights, budget, spent + progress.totals[WORK], random)


@accessor
def size_factor(index: Index) -> float:
    """Return how many times _LARGE_GRAPH the graph is, or 1 for a smaller one."""
    return max(triple_count(index) / _LARGE_GRAPH, 1.0)


@kernel
def _from_samples(
    index: Index,
    statistics: Statistics,
    patterns: Array,
    workspace: Workspace,
    progress: Progress,
    budget: Budget,
    random: Array,
) -> ProbeResult:
    """Estimate the count from a stalled pruning, by finishing copies of it on ever larger samples of candidates.

    It stops once two samples have found solutions, or else at _MOST_SAMPLES or _WITHOUT_HITS times `max_work`. The
    result has no upper bound, and only the work done here.
    """
    best = other = Outcome(0.0, np.inf, 1, np.inf, 0)
    size, rounds, largest, work = min(_FIRST_SAMPLE * budget.rows, _LARGEST_SAMPLE), 0, 0.0, 0
    while other.estimate == 0 and rounds < _MOST_SAMPLES and work < _WITHOUT_HITS * max_work(budget):
        copy, state = copy_of(workspace, progress, size)
        status, variance = prune_a_sample(index, statistics, patterns, copy, state, size, random)
        pruned = state.totals[WORK]  # The beams get a budget of their own.
        found = _from_candidates(copy, state, status, cycle_count(patterns), budget, -pruned, random)
        spent = pruned + found.work + progress.totals[CANDIDATES] + progress.totals[PAIRS] + size
        work, rounds, largest = work + spent, rounds + 1, max(largest, found.estimate)
        if variance == 0 and found.is_settled:
            return exact_result(found.estimate, work)
        variance = variance + found.standard_error**2 if found.estimate else np.inf
        latest = Outcome(found.estimate, variance, found.best.sampled_steps + 1, found.best.log_subsampling, spent)
        best, other = (latest, best) if is_better(latest, best) else (best, latest)
        size = size if found.estimate else min(_SAMPLE_GROWTH * size, _LARGEST_SAMPLE)
    estimate, standard_error = pool(best, other)
    return ProbeResult(False, estimate, standard_error, rounds, best, other, largest, np.inf, BEAMS, work)


@kernel
def probe(index: Index, statistics: Statistics, workspace: Workspace, patterns: Array, budget: Budget) -> ProbeResult:
    """Count or estimate a connected query's solutions. "The probe" in docs/method.md lists the stages.

    It prunes within `first_allowance`, which counts most queries. Otherwise it makes two runs, and then alternates
    between further pruning and a larger run until `growth_factor` says to stop. A last count follows if the estimate is
    far below the upper bound, and then `_from_samples` if nothing has found a solution. Pass the canonical form, since
    the draws are seeded from the patterns. `workspace` is overwritten.
    """
    uses, sizes = patterns_by_join_variable(patterns), pattern_sizes(index, patterns)
    root = narrowest_variable(statistics, patterns, uses, sizes)
    if root == NONE or sizes.min() == 0:
        return exact_result(float(sizes.min()), 0)

    query, is_prunable, cycles = SizedQuery(patterns, uses, sizes), can_prune(patterns, uses), cycle_count(patterns)
    progress, allowance = (
        start_pruning(index, statistics, patterns, uses),
        first_allowance(budget, len(patterns), cycles),
    )
    random, spent = np.full(1, hash_patterns(patterns), np.int64), QUERY + PATTERN * len(patterns)
    status = _continue_pruning(index, patterns, workspace, progress, cycles, allowance) if is_prunable else UNFINISHED
    if status != UNFINISHED:
        return _from_candidates(workspace, progress, status, cycles, budget, spent, random)

    rows = _first_rows(budget, len(patterns), spent + progress.totals[WORK])
    series, rounds = first_runs(index, statistics, query, Start(root, rows), random), 1
    while True:
        best, work = series.best, spent + series.work + progress.totals[WORK]
        if not best.sampled_steps:
            return exact_result(best.estimate, work)
        method, other = (RUNS, series.other) if series.search_root == NONE else (SEARCHES, best)
        estimate, standard_error = pool(best, other)
        times = min(growth_factor(budget, standard_error, work, best.work), MAX_ROWS / series.start.rows)
        if times < 1:
            break
        # The count gets as much as the next run would, unless a fixed budget has given it its share already.
        allowance = times * best.work * (budget.work == ADAPTIVE)
        if cycles and method == SEARCHES:  # Where degrees are so low, pruning drops little.
            if exhaustive_work(best) < allowance:
                count, taken = search_exhaustively(index, statistics, query, series.search_root, 2 * allowance)
                spent += taken
                if count >= 0:
                    return exact_result(float(count), work + taken)
        elif is_prunable:
            allowance = min(allowance * (1 if estimate else _WITHOUT_HITS), max_work(budget) - work)
            status = _continue_pruning(index, patterns, workspace, progress, cycles, allowance)
            if status != UNFINISHED:
                return _from_candidates(workspace, progress, status, cycles, budget, spent + series.work, random)
        series, rounds = further_run(index, statistics, query, series, times, random), rounds + 1

    bound = sequence_bound(statistics, patterns, workspace, progress) if is_prunable else np.inf
    # Far below the bound, a rare value may carry most solutions. Only the count is sure to meet it.
    may_miss_many = not estimate and bound > _MANY_MISSED
    if is_prunable and (may_miss_many or not cycles) and budget.work == ADAPTIVE:
        allowance = min(work * np.sqrt(bound / max(estimate, 1.0) / _SUSPECT), _LAST_COUNT * budget.rows)
        allowance = min(allowance * size_factor(index), max_work(budget))
        if may_miss_many:
            allowance = _WITHOUT_HITS * max_work(budget)
        status = _continue_pruning(index, patterns, workspace, progress, cycles, allowance)
        if status != UNFINISHED:
            return _from_candidates(workspace, progress, status, cycles, budget, spent + series.work, random)
    work, largest = spent + series.work + progress.totals[WORK], series.largest
    if is_prunable and may_miss_many and budget.work == ADAPTIVE:
        found = _from_samples(index, statistics, patterns, workspace, progress, budget, random)
        work += found.work
        if found.is_settled:
            return exact_result(found.estimate, work)
        if found.estimate:
            estimate, standard_error, rounds, method = found.estimate, found.standard_error, found.rounds, BEAMS
            best, other, largest = found.best, found.other, found.largest
    return ProbeResult(False, estimate, standard_error, rounds, best, other, largest, bound, method, work)
