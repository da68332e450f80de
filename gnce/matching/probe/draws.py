"""Which of a step's rows to visit.

Where they are more than the budget, it is shared among the entries by their importance, and each draws
from equal strata of its range. Hubs are not left to chance: a few of them often hold most of the solutions.
"""

import math

import numpy as np

from gnce.graph.compiling import Array, inline, loop
from gnce.graph.hashing import uniform
from gnce.graph.index import FREE, LOW_BITS, Index, find_bound, is_first_with_value, value_at
from gnce.graph.searching import bisect, gallop
from gnce.graph.statistics import HUBS, SUBJECTS, TRIPLES, Statistics, predicate_row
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
    SIZE,
    START,
    VALUE,
    VALUES,
    WEIGHT,
    Frontiers,
)
from gnce.matching.structure import lowest

MAX_HUBS = 64

_HUB_DEGREE = 4.0  # Times the mean.


@inline
def _holds(values: Array, value: int) -> bool:
    found = False
    for held in values:
        found |= held == value
    return found


@loop
def find_hubs(statistics: Statistics, patterns: Array, step: Array, bindings: Array, limit: int, hubs: Array) -> int:
    """List the values of the step's variable that have far more rows than usual in a pattern ahead."""
    count, ahead = 0, step[OWN] & ~step[SORTED]
    while ahead:
        atoms = patterns[lowest(ahead)]
        ahead &= ahead - 1
        side, row = int(atoms[2] == -1 - step[VARIABLE]), predicate_row(statistics, atoms[1])
        far = atoms[2 - 2 * side]
        if atoms[2 * side] != -1 - step[VARIABLE] or far >= 0 or bindings[-1 - far] != FREE:
            continue
        least = _HUB_DEGREE * statistics.predicates[row, TRIPLES] / statistics.predicates[row, SUBJECTS + side]
        for rank in range(min(limit, HUBS)):
            term, degree = statistics.hubs[row, side, rank, 0], statistics.hubs[row, side, rank, 1]
            if degree >= least and count < MAX_HUBS and not _holds(hubs[:count], term):
                hubs[count] = term
                count += 1
    return count


@loop
def allot_draws(ranges: Array, entries: Array, budget: int, random: Array) -> None:
    """Share the budget among the entries. One that is due less than a draw gets one with that chance.

    Shares follow the root of their mass, since what looks light so far may still lead to a hub.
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
def _add_row(
    links: Array,
    rows: Array,
    count: int,
    entry: int,
    value: int,
    weight: float,
    expected: float,
    left_out: float,
) -> int:
    links[count, ENTRY], links[count, VALUE] = entry, value
    rows[count, WEIGHT], rows[count, EXPECTED], rows[count, LEFT_OUT] = weight, expected, left_out
    return count + (weight > 0)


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
                count = _add_row(links, rows, count, entry, row & LOW_BITS, _holds(hubs, row & LOW_BITS), 0.0, 0.0)
            continue
        for hub in hubs:
            bindings[variable] = hub
            start, end = find_bound(index, patterns, span[DRIVER], bindings)
            weight = end - start if steps[step, CLOSED] >> span[DRIVER] & 1 else min(end - start, 1)
            count = _add_row(links, rows, count, entry, hub, weight, 0.0, 0.0)
        bindings[variable] = FREE
    return count


@loop
def add_drawn_rows(
    index: Index,
    patterns: Array,
    steps: Array,
    step: int,
    frontiers: Frontiers,
    count: int,
    hubs: Array,
    random: Array,
) -> int:
    """Visit the rows that each entry was allotted, after the first `count`. Returns the number of rows."""
    links, rows, variable = frontiers.links[step], frontiers.rows[step], steps[step, VARIABLE]
    for entry in range(frontiers.sizes[step, ENTRIES]):
        span, bindings = frontiers.ranges[step, entry], frontiers.bindings[step, entry]
        if span[DRAWS] == 0:
            continue
        driver, start, end = span[DRIVER], span[START], span[START] + span[SIZE]
        is_sorted, is_whole = steps[step, SORTED] >> driver & 1, span[DRAWS] == span[VALUES]
        # Where a range holds a value's rows together, they are one draw, and the likelier the more they are.
        has_runs = not is_sorted and span[VALUES] < span[SIZE]
        stride, chance = 1.0 if is_whole else span[SIZE] / span[DRAWS], frontiers.entries[step, entry, CHANCE]
        expected = frontiers.entries[step, entry, IMPORTANCE] * stride / chance
        drawn, place = 0, start + (0.0 if is_whole else uniform(random) * stride)
        while place < end and drawn < span[DRAWS]:
            row, weight, left_out = int(place), stride / chance, 1 - chance / stride
            drawn += 1
            place = place + stride if has_runs or is_whole else start + (drawn + uniform(random)) * stride
            if is_sorted:
                value = index.rows[np.uint64(row)] & LOW_BITS
            else:
                value = bindings[variable] = value_at(index, row, patterns[driver], -1 - variable)
                if value == FREE:
                    continue
                if has_runs:
                    key = value << 32
                    run_end = gallop(index.rows, row, end, key + (1 << 32))
                    size = run_end - (row if is_whole else bisect(index.rows, start, row, key))
                    weight = max(stride / size, 1.0) / chance
                    left_out = 1 - 1 / weight
                    place += max(math.ceil((run_end - place) / stride), 0) * stride
                else:
                    first, last = find_bound(index, patterns, driver, bindings)
                    size = last - first
                    if not is_whole:
                        weight /= size
                    elif size > 1 and not is_first_with_value(index, patterns[driver], bindings, row, first):
                        continue
                weight *= size if steps[step, CLOSED] >> driver & 1 else 1
            if not (span[HAS_HUBS] and _holds(hubs, value)):
                count = _add_row(links, rows, count, entry, value, weight, expected, left_out)
        bindings[variable] = FREE
    return count
