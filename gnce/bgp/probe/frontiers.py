"""What a run keeps for each step, and the parts of a step that draw nothing.

A step's entries are the distinct bindings under which its count is needed. Its rows are the values of its variable that
it visited, each for one entry. The kernels here find the entries and their ranges, and apply the patterns that a row
closes.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import CLOSED, CONTEXT, NONE, OWN, PARENT, PART, SORTED, VARIABLE
from gnce.bgp.outcomes import capped
from gnce.bgp.structure import lowest
from gnce.index.orders import FREE, OBJECT, PREDICATE, SUBJECT, Index, find_bound
from gnce.index.statistics import Statistics, distinct_nodes, predicate_row
from gnce.jit.compiling import kernel, loop
from gnce.numeric import Array

MAX_HUBS = 64
"""The most hubs of one step. More covers more of its patterns' hubs, at a lookup for each hub and entry."""
_HASH_MULTIPLIER = 0x2545F4914F6CDD1D

# The columns of `Frontiers.ranges`.
DRIVER = 0  # The pattern from whose range the entry's values are drawn.
START, SIZE = 1, 2  # That range's first row in the index, and its length.
VALUES = 3  # At most how many distinct values it holds.
DRAWS = 4  # How many of them to visit.
HAS_HUBS = 5  # Whether its hubs were visited apart, so that draws must skip them.

# The columns of `Frontiers.entries`.
COUNT = 0  # The entry's estimated count. Until the step is done, the size of its range stands in.
IMPORTANCE = 1  # What the count will be multiplied by, as far as is known, scaled so that the largest is 1.
CHANCE = 2  # The probability that the entry gets any draw.

# The columns of `Frontiers.links`: the entry that a row belongs to, and the value that it gives the step's variable.
ENTRY, VALUE = range(2)

# The columns of `Frontiers.rows`.
WEIGHT = 0  # 1 / inclusion probability, times the sizes of the closed patterns and, later, the children's counts.
EXPECTED = 1  # What the row was expected to add to the result when it was drawn, up to a factor for the whole step.
LEFT_OUT = 2  # 1 - inclusion probability.

# The columns of `Frontiers.sizes`.
ENTRIES, ROWS = range(2)


class Frontiers(NamedTuple):
    """The arrays of one run. `room` is the most entries, and the most rows, that a step can have."""

    sizes: Array
    """int64 (steps, 2): how many entries and rows are in use."""
    bindings: Array
    """int32 (steps, room, variables): each entry's bindings."""
    ranges: Array
    """int64 (steps, room, 6): each entry's range in the index."""
    entries: Array
    """float64 (steps, room, 3): each entry's count, importance and chance of a draw."""
    links: Array
    """int32 (steps, room, 2): each row's entry and value."""
    rows: Array
    """float64 (steps, room, 3): each row's weight, and what the variance needs."""
    asked: Array
    """int32 (steps, room): the entry of this step that each of the parent's rows leads to."""
    table: Array
    """int32 (4 * room,): a hash table for merging equal entries, which all steps reuse."""
    places: Array
    """int64 (room,): where in the index the current step's draws lie."""
    hubs: Array
    """int64 (2 * MAX_HUBS,): the current step's hubs. The spare half keeps searches off their slow path."""


@kernel
def new_frontiers(steps: int, room: int, variables: int) -> Frontiers:
    """Allocate the arrays of a run with so many steps and variables. Only `sizes` is initialized."""
    return Frontiers(
        np.zeros((steps, 2), np.int64),
        np.empty((steps, room, variables), np.int32),
        np.empty((steps, room, 6), np.int64),
        np.empty((steps, room, 3)),
        np.empty((steps, room, 2), np.int32),
        np.empty((steps, room, 3)),
        np.empty((steps, room), np.int32),
        np.empty(4 * room, np.int32),
        np.empty(room, np.int64),
        np.empty(2 * MAX_HUBS, np.int64),
    )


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
    """Give each entry its driver: the step's pattern whose range has the fewest values under the entry's bindings.

    Fills in DRIVER, START, SIZE and VALUES of `ranges`, and sets each entry's COUNT to the range's size. `bindings`,
    `ranges` and `entries` are one step's slices of `Frontiers`.
    """
    own, is_first = step[OWN], True
    while own:
        pattern = lowest(own)
        own &= own - 1
        atoms = patterns[pattern]
        # Only ?s p ?o, with ?o the step's variable, has a value's rows together.
        is_object = atoms[OBJECT] == -1 - step[VARIABLE] and atoms[PREDICATE] >= 0 and atoms[SUBJECT] != atoms[OBJECT]
        is_object &= not step[SORTED] >> pattern & 1
        objects = int(distinct_nodes(statistics, predicate_row(statistics, atoms[PREDICATE]), 1))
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
    """Make an entry of each distinct binding that the parent's rows give the step, and return their number.

    Only the variables that occur in the step's PART tell bindings apart. Fills in the step's `bindings` and `asked`.
    """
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
    """Multiply each row's WEIGHT by the sizes of the patterns that its value closes, and drop the rows that fall to 0.

    The driver is skipped, since the draw has counted it. It takes one pattern at a time and does not branch on the
    result, so that the lookups overlap in the processor.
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
