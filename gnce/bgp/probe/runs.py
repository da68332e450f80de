"""One run of the probe: an unbiased estimate of a connected query's count, and of that estimate's variance.

A run follows a binding order a whole step at a time. The result is the count of the first step's only entry, where

    count(entry) = sum over its visited rows of weight(row) * product over the child steps of count(child's entry)

Rows that give a child the same bindings share one entry, so a hub costs the same however many paths reach it. A run
that never had to draw is exact. `frontiers` defines entries and rows, and names their columns.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import CHILD, NONE, OWN, PARENT, SIBLING
from gnce.bgp.outcomes import Outcome, capped
from gnce.bgp.probe.draws import add_drawn_rows, add_hub_rows, allocate_draws, find_hubs
from gnce.bgp.probe.frontiers import (
    CHANCE,
    COUNT,
    DRAWS,
    ENTRIES,
    ENTRY,
    EXPECTED,
    HAS_HUBS,
    IMPORTANCE,
    LEFT_OUT,
    MAX_HUBS,
    ROWS,
    VALUES,
    WEIGHT,
    Frontiers,
    close_patterns,
    find_drivers,
    gather_entries,
    new_frontiers,
)
from gnce.bgp.structure import set_size
from gnce.bgp.work import RUN_ROW, RUN_STEP
from gnce.index.orders import FREE, Index
from gnce.index.statistics import Statistics
from gnce.jit.compiling import inline, kernel, loop
from gnce.metering import LOOKUP
from gnce.numeric import Array

_EXHAUSTIVE_BUDGETS = 2
"""A step visits all its rows if they are at most this many budgets. More makes more runs exact, and steps slower."""
_SUM_EXPECTED, _SUM_SQUARES = range(2)  # The columns of `_RunArrays.sums`.


class _RunArrays(NamedTuple):
    """What `run` allocates, so that the loop itself needs no reference counts."""

    frontiers: Frontiers
    hub_room: int
    """The most rows that a step may spend on hubs."""
    sums: Array
    """float64 (steps, 2): two sums over each step's drawn rows, including those that later fall to 0."""
    random: Array


@inline
def _record_draws(rows: Array, step_sums: Array) -> None:
    """Add a step's rows to its two sums: that of EXPECTED over the drawn rows, and that of LEFT_OUT * EXPECTED^2."""
    for row in rows:
        step_sums[_SUM_EXPECTED] += row[EXPECTED] if row[LEFT_OUT] > 0 else 0.0
        step_sums[_SUM_SQUARES] += row[LEFT_OUT] * row[EXPECTED] ** 2


@loop
def _relative_variance(steps: Array, frontiers: Frontiers, sums: Array) -> float:
    """Return the variance of a finished run's estimate, divided by the estimate's square. Each step that drew adds

        sum of LEFT_OUT * (share - ratio * EXPECTED)^2  +  1 / ((1 + drawn_hits) * (1 + hits))

    The sum runs over its drawn rows. A row's share is the fraction of the estimate that passes through it, a hit is a
    row with a share, and ratio = sum of share / sum of EXPECTED. The shares overwrite WEIGHT and IMPORTANCE.
    """
    variance = 0.0
    frontiers.entries[0, 0, IMPORTANCE] = 1.0
    for step in range(len(steps)):
        entries, parent = frontiers.entries[step], steps[step, PARENT]
        if parent != NONE:
            entries[: frontiers.sizes[step, ENTRIES], IMPORTANCE] = 0.0
            for row in range(frontiers.sizes[parent, ROWS]):
                entries[frontiers.asked[step, row], IMPORTANCE] += frontiers.rows[parent, row, WEIGHT]
        drawn_share = squares = products = 0.0
        hits = drawn_hits = 0
        for number in range(frontiers.sizes[step, ROWS]):
            row, entry = frontiers.rows[step, number], entries[frontiers.links[step, number, ENTRY]]
            if row[WEIGHT] > 0:
                share = row[WEIGHT] = entry[IMPORTANCE] * row[WEIGHT] / entry[COUNT]
                if share > 0:
                    hits += 1
                    if row[LEFT_OUT] > 0:
                        drawn_hits += 1
                        drawn_share += share
                squares += row[LEFT_OUT] * share * share
                products += row[LEFT_OUT] * share * row[EXPECTED]
        if sums[step, _SUM_EXPECTED] > 0:
            ratio = drawn_share / sums[step, _SUM_EXPECTED]
            variance += max(squares - 2 * ratio * products + ratio * ratio * sums[step, _SUM_SQUARES], 0.0)
            variance += 1 / (1 + drawn_hits) / (1 + hits)  # Few hits say little about what was missed.
    return variance


@loop
def _weigh_entries(steps: Array, step: int, frontiers: Frontiers) -> None:
    """Set each entry's importance, scaled so that the largest is 1.

    It is the sum, over the parent's rows that lead to the entry, of their WEIGHT, times their own entry's IMPORTANCE,
    times the COUNT of the entries that they lead to in the sibling steps still to come.
    """
    parent, entries = steps[step, PARENT], frontiers.entries[step, : frontiers.sizes[step, ENTRIES]]
    entries[:, IMPORTANCE] = 0.0
    largest = 1e-300
    for row in range(frontiers.sizes[parent, ROWS]):
        mass = frontiers.rows[parent, row, WEIGHT]
        if mass == 0:
            continue
        mass *= frontiers.entries[parent, frontiers.links[parent, row, ENTRY], IMPORTANCE]
        sibling = steps[step, SIBLING]
        while sibling != NONE:
            mass = capped(mass * frontiers.entries[sibling, frontiers.asked[sibling, row], COUNT])
            sibling = steps[sibling, SIBLING]
        entry = frontiers.asked[step, row]
        entries[entry, IMPORTANCE] += mass
        largest = max(largest, entries[entry, IMPORTANCE])
    for entry in range(len(entries)):
        if entries[entry, IMPORTANCE] > 0:
            entries[entry, IMPORTANCE] = max(entries[entry, IMPORTANCE] / largest, 1e-30)


@loop
def _allocate_all(ranges: Array, entries: Array) -> int:
    """Set each entry's DRAWS to all its VALUES, with a CHANCE of 1, and return the total.

    An entry with no importance gets none. `ranges` and `entries` are one step's slices of `Frontiers`.
    """
    total = 0
    for entry in range(len(entries)):
        if not entries[entry, IMPORTANCE] > 0:
            ranges[entry, VALUES] = 0
        ranges[entry, DRAWS], ranges[entry, HAS_HUBS] = ranges[entry, VALUES], False
        entries[entry, CHANCE] = 1.0
        total += ranges[entry, VALUES]
    return total


@loop
def _finish(steps: Array, step: int, frontiers: Frontiers) -> None:
    """Sum a step's rows into its entries' counts, and multiply the parent's rows by those."""
    entries, parent = frontiers.entries[step], steps[step, PARENT]
    entries[: frontiers.sizes[step, ENTRIES], COUNT] = 0.0
    for row in range(frontiers.sizes[step, ROWS]):
        entries[frontiers.links[step, row, ENTRY], COUNT] += frontiers.rows[step, row, WEIGHT]
    if parent == NONE:
        return
    for row in range(frontiers.sizes[parent, ROWS]):
        count = entries[frontiers.asked[step, row], COUNT]
        frontiers.rows[parent, row, WEIGHT] = capped(frontiers.rows[parent, row, WEIGHT] * count)


@kernel
def run(
    index: Index, statistics: Statistics, patterns: Array, uses: Array, steps: Array, budget: int, random: Array
) -> Outcome:
    """Return an unbiased estimate of a connected query's count, by the formula above, along the binding order `steps`.

    A step that has too many values to visit draws about `budget` of them, and also visits the hubs among them.
    """
    return run_and_keep(index, statistics, patterns, uses, steps, budget, random)[0]


@kernel
def run_and_keep(
    index: Index, statistics: Statistics, patterns: Array, uses: Array, steps: Array, budget: int, random: Array
) -> tuple[Outcome, Frontiers]:
    """Return what `run` does, and the rows that it visited."""
    hub_room = budget // 2 + MAX_HUBS
    frontiers = new_frontiers(len(steps), _EXHAUSTIVE_BUDGETS * budget + hub_room + 2, len(uses))
    arrays = _RunArrays(frontiers, hub_room, np.zeros((len(steps), 2)), random)
    return _run(index, statistics, patterns, uses, steps, budget, arrays), frontiers


@loop
def _run(
    index: Index, statistics: Statistics, patterns: Array, uses: Array, steps: Array, budget: int, arrays: _RunArrays
) -> Outcome:
    """Compute `run` in arrays that are already allocated.

    The steps are visited parents first. Each shares the budget among its entries, adds its hub rows and drawn rows,
    applies the patterns that it closes, and gathers its children's entries. It is finished once its children are.
    """
    frontiers, hub_room, sums, random = arrays
    sizes, bindings = frontiers.sizes, frontiers.bindings
    sizes[0, ENTRIES], bindings[0, 0, :], frontiers.entries[0, 0, IMPORTANCE] = 1, FREE, 1.0
    find_drivers(index, statistics, patterns, steps[0], bindings[0, :1], frontiers.ranges[0], frontiers.entries[0])
    step, sampled_steps, log_subsampling, work = 0, 0, 0.0, 0
    while True:
        ranges, entries = frontiers.ranges[step], frontiers.entries[step, : sizes[step, ENTRIES]]
        wanted, hub_count = _allocate_all(ranges, entries), 0
        if wanted > _EXHAUSTIVE_BUDGETS * budget:
            sampled_steps += 1
            log_subsampling += np.log(wanted / budget)
            allocate_draws(ranges, entries, budget, random)
            hub_count = find_hubs(statistics, patterns, steps[step], bindings[step, 0], budget // 4, frontiers.hubs)
        if hub_count:
            sizes[step, ROWS] = add_hub_rows(index, patterns, steps, step, frontiers, hub_count, hub_room)
        sizes[step, ROWS] = add_drawn_rows(index, patterns, steps, step, frontiers, hub_count, random)
        if sampled_steps:
            _record_draws(frontiers.rows[step, : sizes[step, ROWS]], sums[step])
        lookups = set_size(steps[step, OWN]) * (sizes[step, ENTRIES] + sizes[step, ROWS])
        lookups += min(hub_count * sizes[step, ENTRIES], 4 * hub_room)
        work += RUN_STEP + LOOKUP * lookups + RUN_ROW * (sizes[step, ENTRIES] + sizes[step, ROWS]) // 4
        close_patterns(index, patterns, steps, step, frontiers)
        child = first_child = steps[step, CHILD] if sizes[step, ROWS] else NONE
        while child != NONE:
            count = sizes[child, ENTRIES] = gather_entries(steps, child, uses, frontiers)
            find_drivers(
                index,
                statistics,
                patterns,
                steps[child],
                bindings[child, :count],
                frontiers.ranges[child],
                frontiers.entries[child],
            )
            child = steps[child, SIBLING]

        # Go down to the first child or else, finishing steps on the way up, to the next sibling.
        following = first_child
        while following == NONE:
            _finish(steps, step, frontiers)
            if step == 0:
                estimate = capped(frontiers.entries[0, 0, COUNT])
                variance = 0.0
                if sampled_steps:
                    variance = _relative_variance(steps, frontiers, sums) if estimate else np.inf
                return Outcome(estimate, variance, sampled_steps, log_subsampling, work)
            following, step = steps[step, SIBLING], steps[step, PARENT]
        step = following
        _weigh_entries(steps, step, frontiers)
