"""The parts of a step that draw nothing: finding its entries, their ranges, and the patterns that a row closes."""

import numpy as np

from gnce.graph.compiling import Array, loop
from gnce.graph.index import FREE, OBJECT, PREDICATE, SUBJECT, Index, find_bound
from gnce.graph.statistics import OBJECTS, Statistics, predicate_row
from gnce.matching.outcomes import capped
from gnce.matching.plans import CLOSED, CONTEXT, NONE, OWN, PARENT, PART, SORTED, VARIABLE
from gnce.matching.probe.frontiers import (
    COUNT,
    DRIVER,
    ENTRY,
    EXPECTED,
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

_HASH_MULTIPLIER = 0x2545F4914F6CDD1D


@loop
def find_drivers(
    index: Index,
    statistics: Statistics,
    patterns: Array,
    step: Array,
    bindings: Array,
    ranges: Array,
    entries: Array,
) -> None:
    """Give each entry its driver: the step's pattern whose range has the fewest values under its bindings.

    `step`, `bindings`, `ranges` and `entries` are one step's slices of the plan and of `Frontiers`.
    """
    own, is_first = step[OWN], True
    while own:
        pattern = lowest(own)
        own &= own - 1
        atoms = patterns[pattern]
        # Only ?s p ?o, with ?o the step's variable, has a value's rows together.
        is_object = atoms[OBJECT] == -1 - step[VARIABLE] and atoms[PREDICATE] >= 0 and atoms[SUBJECT] != atoms[OBJECT]
        is_object &= not step[SORTED] >> pattern & 1
        objects = int(statistics.predicates[predicate_row(statistics, atoms[PREDICATE]), OBJECTS])
        start = end = 0
        is_fixed = True
        for atom in atoms:
            is_fixed &= atom >= 0 or bindings[0, -1 - atom] < 0
        for entry in range(len(bindings)):
            if entry == 0 or not is_fixed:
                start, end = find_bound(index, patterns, pattern, bindings[entry])
            values = min(end - start, objects) if is_object else end - start
            if is_first or values < ranges[entry, VALUES]:
                ranges[entry, DRIVER], ranges[entry, START] = pattern, start
                ranges[entry, SIZE], ranges[entry, VALUES] = end - start, values
                entries[entry, COUNT] = end - start
        is_first = False


@loop
def gather_entries(steps: Array, step: int, uses: Array, frontiers: Frontiers) -> int:
    """Make an entry of each distinct binding that the parent's rows give the step. Returns their number."""
    parent = steps[step, PARENT]
    links, variable = frontiers.links[parent, : frontiers.sizes[parent, ROWS]], steps[parent, VARIABLE]
    above, bindings, asked = frontiers.bindings[parent], frontiers.bindings[step], frontiers.asked[step]
    has_one_variable = steps[step, CONTEXT + 1] == NONE  # The parent's value is then the whole key.
    bits = 2
    while 1 << bits < 2 * len(links):
        bits += 1
    table, mask, count = frontiers.table, (1 << bits) - 1, 0
    table[: mask + 1] = -1
    for row in range(len(links)):
        source, value = above[links[row, ENTRY]], links[row, VALUE]
        code = value * _HASH_MULTIPLIER
        for other in range(0 if has_one_variable else len(uses)):
            if uses[other] & steps[step, PART] and other != variable:
                code = (code + source[other]) * _HASH_MULTIPLIER
        slot = np.uint64(code >> (64 - bits) & mask)
        while table[slot] >= 0:
            held = bindings[table[slot]]
            is_same = held[variable] == value
            for other in range(0 if has_one_variable else len(uses)):
                is_same &= other == variable or not uses[other] & steps[step, PART] or held[other] == source[other]
            if is_same:
                break
            slot = np.uint64(np.int64(slot) + 1 & mask)
        if table[slot] < 0:
            table[slot] = count
            for other in range(len(uses)):
                bindings[count, other] = source[other]
            bindings[count, variable] = value
            count += 1
        asked[row] = table[slot]
    return count


@loop
def close_patterns(index: Index, patterns: Array, steps: Array, step: int, frontiers: Frontiers) -> None:
    """Multiply each row by the patterns that its value closes, and drop those that fall to 0.

    One pattern at a time and with no branch on the result, so that the lookups overlap in the processor.
    """
    links, rows, variable = frontiers.links[step], frontiers.rows[step], steps[step, VARIABLE]
    for among in (steps[step, SORTED], steps[step, CLOSED] & ~steps[step, SORTED]):
        while among:
            pattern, kept = lowest(among), 0
            among &= among - 1
            for row in range(frontiers.sizes[step, ROWS]):
                entry, value, size = np.uint32(links[row, ENTRY]), links[row, VALUE], 1
                if frontiers.ranges[step, entry, DRIVER] != pattern:
                    bindings = frontiers.bindings[step, entry]
                    bindings[variable] = value
                    start, end = find_bound(index, patterns, pattern, bindings)
                    bindings[variable], size = FREE, end - start
                links[kept, ENTRY], links[kept, VALUE] = entry, value
                rows[kept, WEIGHT] = capped(rows[row, WEIGHT] * size)
                rows[kept, EXPECTED], rows[kept, LEFT_OUT] = rows[row, EXPECTED], rows[row, LEFT_OUT]
                kept += size > 0
            frontiers.sizes[step, ROWS] = kept
