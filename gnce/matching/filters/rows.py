"""Finding a table's distinct rows, so that an expression is evaluated once for each."""

import numpy as np

from gnce.graph.compiling import Array, kernel
from gnce.graph.hashing import mix

_SLOTS = 256


@kernel
def distinct_rows(table: Array, columns: Array) -> tuple[Array, Array]:
    """The first row with each combination of the columns (int64), and for each row the number of its combination."""
    size = 4
    while size < 2 * len(table):
        size *= 2
    slots = np.zeros(size, np.int32)  # A combination's number + 1, or 0 where free.
    firsts, numbers = np.empty(len(table), np.int64), np.empty(len(table), np.int64)
    count = 0
    for row in range(len(table)):
        state = 0
        for column in columns:
            state = mix(state, table[row, column] + 1)
        slot = state & (size - 1)
        while slots[slot] != 0:
            is_same = True
            for column in columns:
                is_same &= table[row, column] == table[firsts[slots[slot] - 1], column]
            if is_same:
                break
            slot = (slot + 1) & (size - 1)
        if slots[slot] == 0:
            firsts[count] = row
            count += 1
            slots[slot] = count
        numbers[row] = slots[slot] - 1
    return firsts[:count], numbers


@kernel
def few_values(table: Array, column: int) -> Array:
    """A row for each id in a column, if no two ids end in the same byte. Else no rows, which is soon found out."""
    ids = np.empty(_SLOTS, np.int32)
    for slot in range(_SLOTS):
        ids[slot] = slot + 1  # No id of this slot is that.
    firsts, count = np.empty(_SLOTS, np.int64), 0
    for row in range(len(table)):
        term = table[row, np.uint64(column)]
        slot = term & (_SLOTS - 1)
        if ids[slot] != term:
            if ids[slot] != slot + 1:
                return firsts[:0]
            ids[slot], firsts[count] = term, row
            count += 1
    return firsts[:count]


@kernel
def spread_few(table: Array, column: int, firsts: Array, verdicts: Array) -> Array:
    """From the uint8 verdicts on the rows that `few_values` gave, those on every row."""
    by_slot, result = np.empty(_SLOTS, np.uint8), np.empty(len(table), np.uint8)
    for place in range(len(firsts)):
        by_slot[table[firsts[place], column] & (_SLOTS - 1)] = verdicts[place]
    for row in range(len(table)):
        result[row] = by_slot[table[row, np.uint64(column)] & (_SLOTS - 1)]
    return result
