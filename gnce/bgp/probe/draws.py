"""Which of a step's rows to visit, and with what weights.

Where the rows are too many, the budget is shared among the entries, and each draws from equal strata of its range. Hubs
are visited for certain, since a few of them often hold most of the solutions.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import CLOSED, OWN, SORTED, VARIABLE
from gnce.bgp.probe.frontiers import (
    CHANCE,
    DRAWS,
    DRIVER,
    ENTRIES,
    ENTRY,
    EXPECTED,
    HAS_HUBS,
    IMPORTANCE,
    LEFT_OUT,
    MAX_HUBS,
    ROWS,
    SIZE,
    START,
    VALUE,
    VALUES,
    WEIGHT,
    Frontiers,
)
from gnce.bgp.structure import is_single, lowest
from gnce.index.hashing import uniform
from gnce.index.orders import (
    FREE,
    OBJECT,
    OPS,
    PREDICATE,
    SPO,
    SUBJECT,
    Index,
    find_bound,
    is_first_with_value,
    prefetch_offsets,
    prefetch_row,
    prefetch_rows,
    run_end,
    third_at,
    value_at,
)
from gnce.index.searching import bisect
from gnce.index.statistics import (
    HUBS,
    Statistics,
    distinct_nodes,
    hub_degree,
    hub_term,
    predicate_row,
    predicate_triples,
)
from gnce.jit.compiling import accessor, as_int64, inline, loop
from gnce.numeric import Array

_HUB_FACTOR = 4.0
"""A hub has at least this many times the mean degree. Less visits more nodes for certain, at a lookup for each."""


class _Row(NamedTuple):
    """One row of `Frontiers.links` and `Frontiers.rows`."""

    entry: int
    value: int
    weight: float
    expected: float
    left_out: float


@inline
def is_hub(hubs: Array, count: int, value: int) -> bool:
    """Return whether a value is among the first `count` of `hubs`, which ascend."""
    return count > 0 and hubs[np.uint64(bisect(hubs, 0, count - 1, value))] == value


@accessor
def least_hub_degree(statistics: Statistics, row: int, side: int) -> float:
    """Return the degree from which a node is a hub on one side of a predicate row: _HUB_FACTOR times the mean."""
    return _HUB_FACTOR * predicate_triples(statistics, row) / distinct_nodes(statistics, row, side)


@loop
def find_hubs(statistics: Statistics, patterns: Array, step: Array, bindings: Array, limit: int, hubs: Array) -> int:
    """List the values of the step's variable that have far more rows than usual in a pattern with a free far end.

    They are those of the predicate's `limit` highest degrees that reach _HUB_FACTOR times its mean. Up to MAX_HUBS go
    into `hubs`, in ascending order. Returns their number. `bindings` are those of any one of the step's entries.
    """
    count, ahead = 0, step[OWN] & ~step[SORTED]
    while ahead:
        atoms = patterns[lowest(ahead)]
        ahead &= ahead - 1
        side, row = int(atoms[OBJECT] == -1 - step[VARIABLE]), predicate_row(statistics, atoms[PREDICATE])
        far = atoms[2 - 2 * side]
        if atoms[2 * side] != -1 - step[VARIABLE] or far >= 0 or bindings[-1 - far] != FREE:
            continue
        least = least_hub_degree(statistics, row, side)
        for rank in range(min(limit, HUBS)):
            term, degree = hub_term(statistics, row, side, rank), hub_degree(statistics, row, side, rank)
            if degree >= least and count < MAX_HUBS and not is_hub(hubs, count, term):
                place, count = count, count + 1
                while place and hubs[place - 1] > term:
                    hubs[place], place = hubs[place - 1], place - 1
                hubs[place] = term
    return count


@loop
def allocate_draws(ranges: Array, entries: Array, budget: int, random: Array) -> None:
    """Share the budget among the entries, setting their DRAWS and CHANCE.

        due    = min(sqrt(IMPORTANCE * SIZE) / unit, VALUES), with the unit for which they sum to about the budget
        DRAWS  = due, rounded up or down at random so that its mean is due
        CHANCE = min(due, 1)

    The square root favours small entries, since one that looks small so far may still lead to a hub. `ranges` and
    `entries` are one step's slices of `Frontiers`.
    """
    for entry in range(len(entries)):
        entries[entry, CHANCE] = math.sqrt(entries[entry, IMPORTANCE] * ranges[entry, SIZE])
    unit = np.inf
    for _ in range(8):
        certain, mass = 0, 0.0
        for entry in range(len(entries)):
            if entries[entry, CHANCE] >= unit * ranges[entry, VALUES]:
                certain += ranges[entry, VALUES]
            else:
                mass += entries[entry, CHANCE]
        if certain >= budget or mass == 0 or mass > 0.9 * unit * (budget - certain):
            break
        unit = mass / (budget - certain)
    carry = uniform(random)
    for entry in range(len(entries)):
        due = min(entries[entry, CHANCE] / unit, ranges[entry, VALUES])
        carry += due
        ranges[entry, DRAWS] = min(int(carry), ranges[entry, VALUES])
        carry -= int(carry)
        entries[entry, CHANCE] = min(due, 1.0)


@inline
def _add_row(links: Array, rows: Array, count: int, row: _Row) -> int:
    """Write a row at place `count` of one step's `links` and `rows`, and return the new number of rows.

    A row of weight 0 is not counted.
    """
    links[count, ENTRY], links[count, VALUE] = row.entry, row.value
    rows[count, WEIGHT], rows[count, EXPECTED], rows[count, LEFT_OUT] = row.weight, row.expected, row.left_out
    return count + (row.weight > 0)  # The next row overwrites an empty one: a branch here would be mispredicted.


@loop
def add_hub_rows(
    index: Index, patterns: Array, steps: Array, step: int, frontiers: Frontiers, hub_count: int, room: int
) -> int:
    """Add a row for each hub in each entry's range, if that range is only sampled. Returns the number of rows.

    A hub is visited for certain, so its weight is 1, times its rows in the driver if it closes that pattern. Such an
    entry gets HAS_HUBS, so that its draws skip the hubs. The hubs are the first `hub_count` of `frontiers.hubs`. It
    stops before an entry whose hubs might take it past `room` rows, or once it has made 4 * `room` lookups.
    """
    links, rows, variable = frontiers.links[step], frontiers.rows[step], steps[step, VARIABLE]
    hubs, count, lookups = frontiers.hubs, 0, 4 * room
    for entry in range(frontiers.sizes[step, ENTRIES]):
        span, bindings = frontiers.ranges[step, entry], frontiers.bindings[step, entry]
        if count + hub_count > room or lookups <= 0:
            break
        if span[VALUES] == 0 or (span[DRAWS] == span[VALUES] and frontiers.entries[step, entry, CHANCE] == 1):
            continue
        span[HAS_HUBS] = True
        start, end = span[START], span[START] + span[SIZE]
        lookups -= min(hub_count, span[SIZE])
        if steps[step, SORTED] >> span[DRIVER] & 1 and span[SIZE] < 2 * hub_count:
            for row in range(start, end):
                value = third_at(index, row)
                count = _add_row(links, rows, count, _Row(entry, value, is_hub(hubs, hub_count, value), 0.0, 0.0))
            continue
        for hub in hubs[:hub_count]:
            bindings[variable] = hub
            start, end = find_bound(index, patterns, span[DRIVER], bindings)
            weight = end - start if steps[step, CLOSED] >> span[DRIVER] & 1 else min(end - start, 1)
            count = _add_row(links, rows, count, _Row(entry, hub, weight, 0.0, 0.0))
        bindings[variable] = FREE
    return count


@loop
def _draw_places(index: Index, steps: Array, step: int, frontiers: Frontiers, random: Array) -> int:
    """Pick each entry's DRAWS rows of the index: one from each equal stratum of its range, or one for each value.

    Each draw's entry goes into `links` and its row into `places`, after the step's hub rows. Returns where they end.
    Where a value's rows are adjacent, all strata share one random offset, so that the draws are evenly spaced.
    """
    links, places, count = frontiers.links[step], frontiers.places, frontiers.sizes[step, ROWS]
    for entry in range(frontiers.sizes[step, ENTRIES]):
        span = frontiers.ranges[step, entry]
        start, end, draws = span[START], span[START] + span[SIZE], span[DRAWS]
        if draws == 0:
            continue
        if draws == span[VALUES]:
            while start < end:
                links[count, ENTRY], places[count], count = entry, start, count + 1
                start = run_end(index, start, end) if draws < span[SIZE] else start + 1
            continue
        stride, offset = span[SIZE] / draws, uniform(random)
        for draw in range(draws):
            place = min(start + int((draw + offset) * stride), end - 1)
            prefetch_row(index, place)
            links[count, ENTRY], places[count], count = entry, place, count + 1
            offset = offset if span[VALUES] < span[SIZE] else uniform(random)
    return count


@loop
def _read_values(index: Index, patterns: Array, steps: Array, step: int, frontiers: Frontiers, end: int) -> None:
    """Set the VALUE of each draw before `end` from its row of the index, and prefetch the rows that it will look up."""
    links, first, atom = frontiers.links[step], frontiers.sizes[step, ROWS], -1 - steps[step, VARIABLE]
    for draw in range(first, end):
        driver, place = frontiers.ranges[step, np.uint32(links[draw, ENTRY]), DRIVER], frontiers.places[draw]
        is_sorted = steps[step, SORTED] >> driver & 1
        value = third_at(index, place) if is_sorted else value_at(index, place, patterns[driver], atom)
        links[draw, VALUE] = value
    for order in (SPO, OPS):
        # The one sorted pattern of a step is its driver, unless another has fewer rows.
        own, is_needed = steps[step, OWN] & ~(steps[step, SORTED] * is_single(steps[step, SORTED])), False
        while own:
            is_needed |= patterns[lowest(own), SUBJECT if order == SPO else OBJECT] == atom
            own &= own - 1
        for draw in range(first, end if is_needed else first):
            prefetch_offsets(index, order, links[min(draw + 16, end - 1), VALUE])
            prefetch_rows(index, order, max(links[draw, VALUE], 0))


@loop
def add_drawn_rows(
    index: Index, patterns: Array, steps: Array, step: int, frontiers: Frontiers, hub_count: int, random: Array
) -> int:
    """Add the rows that each entry was allocated, after the step's hub rows. Returns the number of all its rows.

    With stride = SIZE / DRAWS, or 1 where every value is visited, a value that has k rows in the range weighs:

        stride / CHANCE               where the range is sorted by the value, so that k is 1
        max(stride / k, 1) / CHANCE   where its rows are adjacent: draws are evenly spaced, and it is taken once
        stride / (k * CHANCE)         where they are scattered: it is taken each time that it is drawn

    Where such a scattered range is visited in full, only the value's first row is taken, with weight 1. If the value
    closes the driver, the weight is then multiplied by k.
    """
    links, rows, variable = frontiers.links[step], frontiers.rows[step], steps[step, VARIABLE]
    count, end, previous = frontiers.sizes[step, ROWS], _draw_places(index, steps, step, frontiers, random), (-1, -1)
    _read_values(index, patterns, steps, step, frontiers, end)
    hubs = frontiers.hubs
    for draw in range(count, end):
        entry, value = as_int64(links[draw, ENTRY]), as_int64(links[draw, VALUE])
        span, chance = frontiers.ranges[step, np.uint64(entry)], frontiers.entries[step, np.uint64(entry), CHANCE]
        driver, is_exhaustive, is_grouped = span[DRIVER], span[DRAWS] == span[VALUES], span[VALUES] < span[SIZE]
        if (
            value == FREE
            or (is_grouped and (entry, value) == previous)
            or (span[HAS_HUBS] and is_hub(hubs, hub_count, value))
        ):
            continue
        stride, previous = 1.0 if is_exhaustive else span[SIZE] / span[DRAWS], (entry, value)
        weight, left_out = stride / chance, 1 - chance / stride
        expected = frontiers.entries[step, np.uint64(entry), IMPORTANCE] * weight
        if not steps[step, SORTED] >> driver & 1:
            bindings = frontiers.bindings[step, entry]
            bindings[variable] = value
            first, last = find_bound(index, patterns, driver, bindings)
            size = last - first
            if is_grouped:
                weight = max(stride / size, 1.0) / chance
                left_out = 1 - 1 / weight
            elif not is_exhaustive:
                weight /= size
            elif size > 1 and not is_first_with_value(index, patterns[driver], bindings, frontiers.places[draw], first):
                weight = 0.0
            weight *= size if steps[step, CLOSED] >> driver & 1 else 1
            bindings[variable] = FREE
        count = _add_row(links, rows, count, _Row(entry, value, weight, expected, left_out))
    return count
