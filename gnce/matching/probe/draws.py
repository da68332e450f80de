"""Which of a step's rows to visit, and with what weights.

Where the rows are too many, the budget is shared among the entries, and each draws from equal strata of its range. Hubs
are visited for certain, since a few of them often hold most of the solutions.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, inline, loop
from gnce.graph.hashing import uniform
from gnce.graph.index import FREE, LOW_BITS, OBJECT, PREDICATE, Index, find_bound, is_first_with_value, value_at
from gnce.graph.searching import bisect, gallop
from gnce.graph.statistics import HUB_DEGREE, HUB_TERM, HUBS, SUBJECTS, TRIPLES, Statistics, predicate_row
from gnce.matching.plans import CLOSED, OWN, SORTED, VARIABLE
from gnce.matching.probe.frontiers import (
    CHANCE,
    DRAWS,
    DRIVER,
    ENTRIES,
    ENTRY,
    EXPECTED,
    HAS_HUBS,
    IMPORTANCE,
    LEFT_OUT,
    ROWS,
    SIZE,
    START,
    VALUE,
    VALUES,
    WEIGHT,
    Frontiers,
)
from gnce.matching.structure import lowest

MAX_HUBS = 64

_HUB_FACTOR = 4.0  # A hub has at least this many times the mean degree.


class _Row(NamedTuple):
    """One row of `Frontiers.links` and `Frontiers.rows`."""

    entry: int
    value: int
    weight: float
    expected: float
    left_out: float


@inline
def _holds(values: Array, value: int) -> bool:
    found = False
    for held in values:
        found |= held == value
    return found


@loop
def find_hubs(statistics: Statistics, patterns: Array, step: Array, bindings: Array, limit: int, hubs: Array) -> int:
    """List the values of the step's variable that have far more rows than usual in a pattern ahead.

    They go into `hubs`, int64 (MAX_HUBS,), up to `limit` for each pattern. Returns their number.
    """
    count, ahead = 0, step[OWN] & ~step[SORTED]
    while ahead:
        atoms = patterns[lowest(ahead)]
        ahead &= ahead - 1
        side, row = int(atoms[OBJECT] == -1 - step[VARIABLE]), predicate_row(statistics, atoms[PREDICATE])
        far = atoms[2 - 2 * side]
        if atoms[2 * side] != -1 - step[VARIABLE] or far >= 0 or bindings[-1 - far] != FREE:
            continue
        least = _HUB_FACTOR * statistics.predicates[row, TRIPLES] / statistics.predicates[row, SUBJECTS + side]
        for rank in range(min(limit, HUBS)):
            term, degree = statistics.hubs[row, side, rank, HUB_TERM], statistics.hubs[row, side, rank, HUB_DEGREE]
            if degree >= least and count < MAX_HUBS and not _holds(hubs[:count], term):
                hubs[count] = term
                count += 1
    return count


@loop
def allot_draws(ranges: Array, entries: Array, budget: int, random: Array) -> None:
    """Share the budget among the entries, setting their DRAWS and CHANCE.

        due    = min(sqrt(IMPORTANCE * SIZE) / unit, VALUES), with the unit for which they sum to about the budget
        DRAWS  = due, rounded up or down at random so that its mean is due
        CHANCE = min(due, 1)

    The square root favours small entries, since one that looks small so far may still lead to a hub.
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
    links[count, ENTRY], links[count, VALUE] = row.entry, row.value
    rows[count, WEIGHT], rows[count, EXPECTED], rows[count, LEFT_OUT] = row.weight, row.expected, row.left_out
    return count + (row.weight > 0)  # The next row overwrites an empty one: a branch here would be mispredicted.


@loop
def add_hub_rows(
    index: Index, patterns: Array, steps: Array, step: int, frontiers: Frontiers, hubs: Array, room: int
) -> int:
    """Visit the hubs in each range that is only sampled, as far as the room goes. Returns the number of rows."""
    links, rows, variable = frontiers.links[step], frontiers.rows[step], steps[step, VARIABLE]
    count, lookups = 0, 4 * room
    for entry in range(frontiers.sizes[step, ENTRIES]):
        span, bindings = frontiers.ranges[step, entry], frontiers.bindings[step, entry]
        if count + len(hubs) > room or lookups <= 0:
            break
        if span[VALUES] == 0 or (span[DRAWS] == span[VALUES] and frontiers.entries[step, entry, CHANCE] == 1):
            continue
        span[HAS_HUBS] = True
        start, end = span[START], span[START] + span[SIZE]
        lookups -= min(len(hubs), span[SIZE])
        if steps[step, SORTED] >> span[DRIVER] & 1 and span[SIZE] < 2 * len(hubs):
            for row in index.rows[start:end]:
                value = row & LOW_BITS
                count = _add_row(links, rows, count, _Row(entry, value, _holds(hubs, value), 0.0, 0.0))
            continue
        for hub in hubs:
            bindings[variable] = hub
            start, end = find_bound(index, patterns, span[DRIVER], bindings)
            weight = end - start if steps[step, CLOSED] >> span[DRIVER] & 1 else min(end - start, 1)
            count = _add_row(links, rows, count, _Row(entry, hub, weight, 0.0, 0.0))
        bindings[variable] = FREE
    return count


@loop
def add_drawn_rows(
    index: Index, patterns: Array, steps: Array, step: int, frontiers: Frontiers, hubs: Array, random: Array
) -> int:
    """Add the rows that each entry was allotted, after the step's hub rows. Returns the number of all its rows.

    With stride = SIZE / DRAWS, or 1 where every value is visited, a value that has k rows in the range weighs:

        stride / CHANCE               where the range is sorted by the value, so that k is 1
        max(stride / k, 1) / CHANCE   where its rows are adjacent: draws are evenly spaced, and it is taken once
        stride / (k * CHANCE)         where they are scattered: it is taken each time that it is drawn

    Where such a scattered range is visited whole, only the value's first row is taken, with weight 1. If the value
    closes the driver, the weight is then multiplied by k.
    """
    links, rows, variable = frontiers.links[step], frontiers.rows[step], steps[step, VARIABLE]
    count = frontiers.sizes[step, ROWS]
    for entry in range(frontiers.sizes[step, ENTRIES]):
        span, bindings = frontiers.ranges[step, entry], frontiers.bindings[step, entry]
        if span[DRAWS] == 0:
            continue
        driver, start, end = span[DRIVER], span[START], span[START] + span[SIZE]
        is_sorted, is_whole = steps[step, SORTED] >> driver & 1, span[DRAWS] == span[VALUES]
        is_grouped = not is_sorted and span[VALUES] < span[SIZE]
        stride, chance = 1.0 if is_whole else span[SIZE] / span[DRAWS], frontiers.entries[step, entry, CHANCE]
        expected = frontiers.entries[step, entry, IMPORTANCE] * stride / chance
        drawn, place = 0, start + (0.0 if is_whole else uniform(random) * stride)
        while place < end and drawn < span[DRAWS]:
            row, weight, left_out = int(place), stride / chance, 1 - chance / stride
            drawn += 1
            place = place + stride if is_grouped or is_whole else start + (drawn + uniform(random)) * stride
            if is_sorted:
                value = index.rows[np.uint64(row)] & LOW_BITS
            else:
                value = bindings[variable] = value_at(index, row, patterns[driver], -1 - variable)
                if value == FREE:
                    continue
                if is_grouped:
                    key = value << 32
                    group_end = gallop(index.rows, row, end, key + (1 << 32))
                    size = group_end - (row if is_whole else bisect(index.rows, start, row, key))
                    weight = max(stride / size, 1.0) / chance
                    left_out = 1 - 1 / weight
                    place += max(math.ceil((group_end - place) / stride), 0) * stride
                else:
                    first, last = find_bound(index, patterns, driver, bindings)
                    size = last - first
                    if not is_whole:
                        weight /= size
                    elif size > 1 and not is_first_with_value(index, patterns[driver], bindings, row, first):
                        continue
                weight *= size if steps[step, CLOSED] >> driver & 1 else 1
            if not (span[HAS_HUBS] and _holds(hubs, value)):
                count = _add_row(links, rows, count, _Row(entry, value, weight, expected, left_out))
        bindings[variable] = FREE
    return count
