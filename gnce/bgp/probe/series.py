"""Which runs to make of one query: two from different roots, and then the better again, or a search in its place."""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE, SizedQuery, order_from_root
from gnce.bgp.outcomes import Outcome, averaged, is_better
from gnce.bgp.probe.runs import run
from gnce.bgp.probe.searches import choose_search_root, search_run
from gnce.bgp.work import COSTING_STEP
from gnce.index.orders import Index
from gnce.index.statistics import Statistics
from gnce.jit.compiling import kernel
from gnce.numeric import Array

_NEIGHBOUR_PENALTY = 3.0
"""Multiplies the cost of a second root that is next to the first. More makes the two runs see different rows, and
accepts a costlier order for that."""


class Start(NamedTuple):
    """Where a breadth-first run starts, and how much it draws."""

    root: int
    rows: int
    """The rows drawn at a step, by all repeats of the run together."""


class Series(NamedTuple):
    """The runs made so far. `best`, `other` and `largest` are as in `ProbeResult`."""

    best: Outcome
    other: Outcome
    start: Start
    """That of the best breadth-first run."""
    search_root: int
    """NONE unless `best` is a search."""
    search_threshold: float
    """The work from which a search is worth a try: 0 while that is unknown, and infinite after the try."""
    largest: float
    work: int


@kernel
def _other_root(statistics: Statistics, query: SizedQuery, root: int) -> int:
    """Return the root for a second run: the other join variable whose binding order is cheapest, or else `root`.

    The cost of one that shares a pattern with `root` is multiplied by _NEIGHBOUR_PENALTY.
    """
    (patterns, uses, sizes), chosen, least = query, root, np.inf
    for variable in range(len(uses)):
        if uses[variable] and variable != root:
            cost = min(order_from_root(statistics, patterns, uses, sizes, variable)[1], 1e200)
            cost *= _NEIGHBOUR_PENALTY if uses[variable] & uses[root] else 1.0
            if cost < least:
                chosen, least = variable, cost
    return chosen


@kernel
def _run_from(index: Index, statistics: Statistics, query: SizedQuery, start: Start, random: Array) -> Outcome:
    """Return the outcome of one run, along the greedy binding order from `start.root`."""
    steps = order_from_root(statistics, query.patterns, query.uses, query.sizes, start.root)[0]
    return run(index, statistics, query.patterns, query.uses, steps, start.rows, random)


@kernel
def first_runs(index: Index, statistics: Statistics, query: SizedQuery, start: Start, random: Array) -> Series:
    """Make a run from `start` and, unless it was exact, a second from `_other_root`. Returns them as a `Series`."""
    best = other = _run_from(index, statistics, query, start, random)
    work = best.work
    if best.sampled_steps:
        second = Start(_other_root(statistics, query, start.root), start.rows)
        other = _run_from(index, statistics, query, second, random)
        work += other.work + COSTING_STEP * len(query.uses) ** 2
        if not other.sampled_steps or is_better(other, best):
            best, other, start = other, best, second
    return Series(best, other, start, NONE, 0.0, max(best.estimate, other.estimate), work)


@kernel
def further_run(
    index: Index, statistics: Statistics, query: SizedQuery, series: Series, times: float, random: Array
) -> Series:
    """Return the series with one more run, which takes about `times` the work of the best so far.

    As a rule, it repeats the best run with more rows, and is averaged with it. A search is tried once instead, as soon
    as that work would pay for one. If the search beats the best run, later rounds repeat the search.

    A repeat that had to draw nothing is exact, and replaces the best run. A search that gives up adds only its work,
    and none follows it. If the best run was itself a search, the other run then takes its place.
    """
    best, other, start, search_root, search_threshold, largest, work = series
    root, was_search = search_root, search_root != NONE
    if times * best.work > search_threshold:
        root, search_threshold = choose_search_root(statistics, query)
        root, search_threshold = (root, np.inf) if times * best.work > search_threshold else (NONE, search_threshold)
    if root == NONE:
        rows = int(start.rows * times + 0.5)
        latest = _run_from(index, statistics, query, Start(start.root, rows), random)
        best, start = averaged(best, latest) if latest.sampled_steps else latest, Start(start.root, start.rows + rows)
        return Series(best, other, start, NONE, search_threshold, max(largest, latest.estimate), work + latest.work)
    latest = search_run(index, statistics, query, root, int(times * best.work), random)
    if np.isnan(latest.estimate):  # It met a value with a great many matches, which an earlier search must have missed.
        best, other = (other, best) if was_search else (best, other)
        return Series(best, other, start, NONE, np.inf, largest, work + latest.work)
    if was_search:
        best = averaged(best, latest)
    elif is_better(latest, best):
        best, other, search_root = latest, best, root
    elif is_better(latest, other):
        other = latest
    return Series(best, other, start, search_root, np.inf, max(largest, latest.estimate), work + latest.work)
