"""Grouping a table's equal rows, so that each is evaluated or kept once."""

import numpy as np

from gnce.jit.compiling import kernel
from gnce.numeric import Array

_SLOTS = 256
_MULTIPLIER = 0x2545F4914F6CDD1D


@kernel
def group_rows(ids: Array, columns: Array) -> tuple[Array, Array]:
    """Each row's group, where a group's rows agree in the columns, and each group's first row."""
    bits = 2
    while 1 << bits < 2 * len(ids):
        bits += 1
    slots, last = np.full(1 << bits, -1, np.int32), (1 << bits) - 1
    groups, firsts, count = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64), 0
    for row in range(len(ids)):
        code = 0
        for place in range(len(columns)):
            code = (code + ids[row, columns[place]]) * _MULTIPLIER
        slot = code >> (64 - bits) & last
        while slots[slot] >= 0:
            first, is_same = firsts[slots[slot]], True
            for place in range(len(columns)):
                is_same &= ids[first, columns[place]] == ids[row, columns[place]]
            if is_same:
                break
            slot = (slot + 1) & last
        if slots[slot] < 0:
            slots[slot], firsts[count] = count, row
            count += 1
        groups[row] = slots[slot]
    return groups, firsts[:count]


def sum_by(groups: Array, weights: Array, count: int) -> Array:
    if weights.dtype != object:
        return np.bincount(groups, weights, count)
    sums = np.zeros(count, object)
    np.add.at(sums, groups, weights)
    return sums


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
