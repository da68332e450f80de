"""Which runs to make of one query: two from different roots, and then the best again, or a search in its place."""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, kernel
from gnce.graph.index import Index
from gnce.graph.statistics import Statistics
from gnce.matching.outcomes import Outcome
from gnce.matching.plans import NONE, SizedQuery, plan_from
from gnce.matching.probe.pooling import is_better, repeated
from gnce.matching.probe.runs import run
from gnce.matching.probe.searches import plan_search, search_run
from gnce.matching.work import PLAN_STEP


class Start(NamedTuple):
    """Of the best breadth-first run."""

    root: int
    rows: int
    """Drawn at a step, by all its repeats together."""


class Series(NamedTuple):
    best: Outcome
    other: Outcome
    start: Start
    search_root: int
    """NONE unless `best` is a search."""
    least_search: float
    """The work from which a search is worth a try: 0 while that is unknown, and infinite after the try."""
    largest: float
    work: int


@kernel
def _other_root(statistics: Statistics, query: SizedQuery, root: int) -> int:
    """That of the cheapest plan. A neighbour of the root costs more, since a run from there sees much the same rows."""
    (patterns, uses, sizes), chosen, least = query, root, np.inf
    for variable in range(len(uses)):
        if uses[variable] and variable != root:
            cost = min(plan_from(statistics, patterns, uses, sizes, variable)[1], 1e200)
            cost *= 3.0 if uses[variable] & uses[root] else 1.0
            if cost < least:
                chosen, least = variable, cost
    return chosen


@kernel
def _run_from(index: Index, statistics: Statistics, query: SizedQuery, start: Start, random: Array) -> Outcome:
    steps = plan_from(statistics, query.patterns, query.uses, query.sizes, start.root)[0]
    return run(index, statistics, query.patterns, query.uses, steps, start.rows, random)


@kernel
def first_runs(index: Index, statistics: Statistics, query: SizedQuery, start: Start, random: Array) -> Series:
    best = other = _run_from(index, statistics, query, start, random)
    work = best.work
    if best.sampled_steps:
        second = Start(_other_root(statistics, query, start.root), start.rows)
        other = _run_from(index, statistics, query, second, random)
        work += other.work + PLAN_STEP * len(query.uses) ** 2
        if not other.sampled_steps or is_better(other, best):
            best, other, start = other, best, second
    return Series(best, other, start, NONE, 0.0, max(best.estimate, other.estimate), work)


@kernel
def further_run(
    index: Index, statistics: Statistics, query: SizedQuery, series: Series, times: float, random: Array
) -> Series:
    """One that takes about so many times the work of the best so far."""
    best, other, start, search_root, least_search, largest, work = series
    root, was_search = search_root, search_root != NONE
    if times * best.work > least_search:
        root, least_search = plan_search(statistics, query)
        root, least_search = (root, np.inf) if times * best.work > least_search else (NONE, least_search)
    if root == NONE:
        rows = int(start.rows * times + 0.5)
        latest = _run_from(index, statistics, query, Start(start.root, rows), random)
        best, start = repeated(best, latest) if latest.sampled_steps else latest, Start(start.root, start.rows + rows)
        return Series(best, other, start, NONE, least_search, max(largest, latest.estimate), work + latest.work)
    latest = search_run(index, statistics, query, root, int(times * best.work), random)
    if np.isnan(latest.estimate):  # It met a value with a great many matches, which an earlier search must have missed.
        best, other = (other, best) if was_search else (best, other)
        return Series(best, other, start, NONE, np.inf, largest, work + latest.work)
    if was_search:
        best = repeated(best, latest)
    elif is_better(latest, best):
        best, other, search_root = latest, best, root
    elif is_better(latest, other):
        other = latest
    return Series(best, other, start, search_root, np.inf, max(largest, latest.estimate), work + latest.work)
