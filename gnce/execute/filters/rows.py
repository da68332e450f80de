"""Grouping a table's equal rows, so that each is evaluated or kept only once."""

import numpy as np

from gnce.jit.compiling import kernel
from gnce.numeric import Array

_SLOTS = 256
"""The size of the table of `first_rows_if_few`. A larger one has fewer collisions, but takes longer to clear."""
_MULTIPLIER = 0x2545F4914F6CDD1D
"""An odd number for multiplicative hashing."""


@kernel
def group_rows(ids: Array, columns: Array) -> tuple[Array, Array]:
    """Group the rows of a table that have the same ids in the `columns`, an int64 array of column numbers.

    Return int64 arrays (groups, firsts): row i is in the group groups[i], and firsts[g] is the first row of group g.
    Groups are numbered in the order of their first rows. This takes one pass, with a linear-probing hash table that is
    at most half full.
    """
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
    """Return the sum of the weights in each of `count` groups. The sums are exact if the weights are Python's ints."""
    if weights.dtype != object:
        return np.bincount(groups, weights, count)
    sums = np.zeros(count, object)
    np.add.at(sums, groups, weights)
    return sums


@kernel
def first_rows_if_few(table: Array, column: int) -> Array:
    """Return the first row (int64) of each distinct id in a column, provided that the column has only a few.

    Each id takes the slot id % _SLOTS. At the first collision, which comes early in a column of many ids, the search
    gives up and returns an empty array.
    """
    ids = np.empty(_SLOTS, np.int32)
    for slot in range(_SLOTS):
        ids[slot] = slot + 1  # This marks a free slot, since the id slot + 1 belongs in another.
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
def spread_by_id(table: Array, column: int, firsts: Array, truths: Array) -> Array:
    """Return every row's truth value, given in `truths` those of the rows `firsts` from `first_rows_if_few`.

    Each row gets the truth value of the one in `firsts` that has the same id in the column.
    """
    by_slot, result = np.empty(_SLOTS, np.uint8), np.empty(len(table), np.uint8)
    for place in range(len(firsts)):
        by_slot[table[firsts[place], column] & (_SLOTS - 1)] = truths[place]
    for row in range(len(table)):
        result[row] = by_slot[table[row, np.uint64(column)] & (_SLOTS - 1)]
    return result
