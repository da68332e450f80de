"""One run of the probe: an unbiased estimate of a connected query's count.

It follows a plan a whole step at a time. Rows that ask a child the same question share one entry, so a
hub costs the same however many paths reach it. A run that never had to draw is exact.
"""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, kernel, loop
from gnce.graph.index import FREE, Index
from gnce.graph.statistics import Statistics
from gnce.matching.plans import CHILD, NONE, PARENT, SIBLING
from gnce.matching.probe.draws import MAX_HUBS, add_drawn_rows, add_hub_rows, allot_draws, find_hubs
from gnce.matching.probe.frontiers import (
    CHANCE,
    COUNT,
    DRAWS,
    ENTRIES,
    ENTRY,
    EXPECTED,
    HAS_HUBS,
    IMPORTANCE,
    LEFT_OUT,
    ROWS,
    VALUES,
    WEIGHT,
    Frontiers,
    capped,
    close_patterns,
    find_drivers,
    gather_entries,
    new_frontiers,
)

_WHOLE = 2  # A step visits all its rows if they are at most this many budgets.
_MASS, _MASS_SQUARES = range(2)


class Outcome(NamedTuple):
    estimate: float
    variance: float
    """Of the count, divided by its square, as far as the run's own rows show it. Infinite with no hits."""
    sampled_steps: int
    log_thinning: float
    """The logarithm of the product, over the steps, of their rows for each one visited."""


@loop
def _weigh_entries(steps: Array, step: int, frontiers: Frontiers) -> None:
    """An entry's importance is what its count will be multiplied by, as far as is known. The largest is 1."""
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
def _want_all(ranges: Array, entries: Array) -> int:
    """Allot every row that matters, and return their number."""
    total = 0
    for entry in range(len(entries)):
        ranges[entry, VALUES] *= entries[entry, IMPORTANCE] > 0
        ranges[entry, DRAWS], ranges[entry, HAS_HUBS], entries[entry, CHANCE] = (
            ranges[entry, VALUES],
            False,
            1.0,
        )
        total += ranges[entry, VALUES]
    return total


@loop
def _finish(steps: Array, step: int, frontiers: Frontiers) -> None:
    """Sum a step's rows into its entries' counts, and multiply the parent's rows by those."""
    entries, parent = frontiers.entries[step], steps[step, PARENT]
    entries[: frontiers.sizes[step, ENTRIES], COUNT] = 0.0
    for row in range(frontiers.sizes[step, ROWS]):
        entries[frontiers.links[step, row, ENTRY], COUNT] += frontiers.rows[step, row, WEIGHT]
    for row in range(0 if parent == NONE else frontiers.sizes[parent, ROWS]):
        count = entries[frontiers.asked[step, row], COUNT]
        frontiers.rows[parent, row, WEIGHT] = capped(frontiers.rows[parent, row, WEIGHT] * count)


@loop
def _relative_variance(steps: Array, frontiers: Frontiers, tallies: Array) -> float:
    """Compare each drawn row's share of the result with the share that it was drawn for."""
    variance = 0.0
    frontiers.entries[0, 0, IMPORTANCE] = 1.0  # From here on: the entry's share of the result.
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
                hits += share > 0
                drawn_hits += share > 0 and row[LEFT_OUT] > 0
                drawn_share += share if row[LEFT_OUT] > 0 else 0.0
                squares += row[LEFT_OUT] * share * share
                products += row[LEFT_OUT] * share * row[EXPECTED]
        tally = tallies[step]
        if tally[_MASS] > 0:
            ratio = drawn_share / tally[_MASS]
            variance += max(squares - 2 * ratio * products + ratio * ratio * tally[_MASS_SQUARES], 0.0)
            variance += 1 / (1 + drawn_hits) / (1 + hits)  # Few hits say little about what was missed.
    return variance


@kernel
def run(
    index: Index,
    statistics: Statistics,
    patterns: Array,
    uses: Array,
    steps: Array,
    budget: int,
    random: Array,
) -> Outcome:
    hub_room = budget // 2 + MAX_HUBS
    frontiers = new_frontiers(len(steps), _WHOLE * budget + hub_room + 2, len(uses))
    hubs, tallies = np.empty(MAX_HUBS, np.int64), np.zeros((len(steps), 2))
    return _run(index, statistics, patterns, uses, steps, budget, random, frontiers, hubs, hub_room, tallies)


@loop
def _run(
    index: Index,
    statistics: Statistics,
    patterns: Array,
    uses: Array,
    steps: Array,
    budget: int,
    random: Array,
    frontiers: Frontiers,
    hubs: Array,
    hub_room: int,
    tallies: Array,
) -> Outcome:
    sizes, bindings = frontiers.sizes, frontiers.bindings
    sizes[0, ENTRIES], bindings[0, 0, :], frontiers.entries[0, 0, IMPORTANCE] = 1, FREE, 1.0
    find_drivers(index, statistics, patterns, steps[0], bindings[0, :1], frontiers.ranges[0], frontiers.entries[0])
    step, sampled_steps, log_thinning = 0, 0, 0.0
    while True:
        ranges, entries = frontiers.ranges[step], frontiers.entries[step, : sizes[step, ENTRIES]]
        wanted, hub_count, hub_rows = _want_all(ranges, entries), 0, 0
        if wanted > _WHOLE * budget:
            sampled_steps += 1
            log_thinning += np.log(wanted / budget)
            allot_draws(ranges, entries, budget, random)
            hub_count = find_hubs(statistics, patterns, steps[step], bindings[step, 0], budget // 4, hubs)
        if hub_count:
            hub_rows = add_hub_rows(index, patterns, steps, step, frontiers, hubs[:hub_count], hub_room)
        sizes[step, ROWS] = add_drawn_rows(index, patterns, steps, step, frontiers, hub_rows, hubs[:hub_count], random)
        for row in frontiers.rows[step, : sizes[step, ROWS] if sampled_steps else 0]:
            tallies[step, _MASS] += row[EXPECTED] * (row[LEFT_OUT] > 0)
            tallies[step, _MASS_SQUARES] += row[LEFT_OUT] * row[EXPECTED] ** 2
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

        following = first_child
        while following == NONE:
            _finish(steps, step, frontiers)
            if step == 0:
                estimate = capped(frontiers.entries[0, 0, COUNT])
                variance = (
                    0.0 if not sampled_steps else _relative_variance(steps, frontiers, tallies) if estimate else np.inf
                )
                return Outcome(estimate, variance, sampled_steps, log_thinning)
            following, step = steps[step, SIBLING], steps[step, PARENT]
        step = following
        _weigh_entries(steps, step, frontiers)
