"""Grouping a table's equal rows, so that each is evaluated or kept only once."""

from collections.abc import Callable
from typing import Any

import numpy as np

from gnce.execute.filters.terms import CALL_WORK, Terms
from gnce.index.sorting import LOW_BITS
from gnce.jit.compiling import kernel, loop
from gnce.jit.intrinsics import prefetch
from gnce.metering import Meter
from gnce.numeric import Array

PIECE_ROWS = 1 << 15
"""An expression takes so many rows at a time. More find more repeats, but outgrow the processor's cache."""
MANY_ROWS = 512
"""From this many rows, an extra call is spent on having fewer to read. Below it, that costs more than it saves."""
_REPEAT_WORK = 2
_AHEAD = 16
"""How many rows ahead `group_rows` prefetches. More hides longer waits for memory."""
_FIRST_BITS = 14
"""A hash table starts with at most 2 ** _FIRST_BITS slots. More spare it growing, but take longer to clear."""
_MULTIPLIER = 0x2545F4919E3779B1
"""An odd number for multiplicative hashing."""


@kernel
def group_rows(ids: Array, columns: Array) -> tuple[Array, Array]:
    """Group the rows of a table that have the same ids in the `columns`, an int64 array of column numbers.

    Return int64 arrays (groups, firsts): row i is in the group groups[i], and firsts[g] is the first row of group g.
    Groups are numbered in the order of their first rows. This takes one pass, with a linear-probing hash table that
    grows with the groups, and is at most half full. A slot has 32 bits of a hash above g + 1, or 0 where it is free.
    """
    groups, firsts = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64)
    for row in range(len(ids)):  # Until a row's turn comes, `groups` has its hash, so that its slot can be prefetched.
        code = 0
        for place in range(len(columns)):
            code = (code + ids[row, np.uint64(columns[place])]) * _MULTIPLIER
        groups[row] = (code if len(columns) == 1 else code >> 32) & LOW_BITS
    slots, bits, row, count = np.zeros(0, np.int64), 1, 0, 0
    while row < len(ids):
        most = _FIRST_BITS if row == 0 else bits + 2
        while bits < most and 1 << bits <= 2 * (count + len(ids) - row):
            bits += 1
        old, slots = slots, np.zeros(1 << bits, np.int64)
        for entry in old:
            if entry != 0:
                slot = (entry >> 32 & LOW_BITS) >> 32 - bits
                while slots[slot] != 0:
                    slot = (slot + 1) & (len(slots) - 1)
                slots[slot] = entry
        row, count = _fill_groups(ids, columns, slots, bits, groups, firsts, row, count)
    return groups, firsts[:count]


@loop
def _fill_groups(
    ids: Array, columns: Array, slots: Array, bits: int, groups: Array, firsts: Array, start: int, count: int
) -> tuple[int, int]:
    """Go on with `group_rows` from the row `start`, until the table is half full. Return the next row and the count."""
    is_hash_enough = len(columns) == 1 and ids.itemsize == 4  # An odd multiplier then loses no bit.
    for row in range(start, len(ids)):
        if 2 * count >= len(slots):
            return row, count
        prefetch(slots, groups[np.uint64(min(row + _AHEAD, len(ids) - 1))] >> 32 - bits)
        code = groups[np.uint64(row)]
        slot = code >> 32 - bits
        while True:
            entry = slots[np.uint64(slot)]
            if entry == 0:
                firsts[count], count = row, count + 1
                entry = slots[np.uint64(slot)] = code << 32 | count
                break
            is_same = entry >> 32 & LOW_BITS == code
            for place in range(len(columns) if is_same and not is_hash_enough else 0):
                first, column = np.uint64(firsts[np.uint64((entry & LOW_BITS) - 1)]), np.uint64(columns[place])
                is_same &= ids[first, column] == ids[np.uint64(row), column]
            if is_same:
                break
            slot = (slot + 1) & (len(slots) - 1)
        groups[np.uint64(row)] = (entry & LOW_BITS) - 1
    return len(ids), count


def sum_by(groups: Array, weights: Array, count: int) -> Array:
    """Return the sum of the weights in each of `count` groups. The sums are exact if the weights are Python's ints."""
    if weights.dtype != object:
        return np.bincount(groups, weights, count)
    sums = np.zeros(count, object)
    np.add.at(sums, groups, weights)
    return sums


def without_repeats(table: Array, column: int, meter: Meter) -> tuple[Array, Array | None]:
    """Return a table's rows without most of those whose term in a column came before, and the place of each row there.

    The places are None if that would spare few rows, and the table is then the same.
    """
    meter.spend(CALL_WORK + _REPEAT_WORK * len(table))
    firsts, places = _find_repeats(table, column)
    return (table, None) if 8 * len(firsts) > 7 * len(table) else (table.take(firsts, 0), places)


def per_term(read: Callable[..., Array], work: float, terms: Terms, table: Array, column: int, *others: Any) -> Array:
    """Return read(arrays, table, column, *others), for a kernel that takes `work` a row. It skips repeated terms."""
    table, places = (table, None) if len(table) < MANY_ROWS else without_repeats(table, column, terms.meter)
    terms.meter.spend(CALL_WORK + work * len(table))
    found = read(terms.arrays, table, column, *others)
    return found if places is None else found.take(places, 0)


@kernel
def _find_repeats(table: Array, column: int) -> tuple[Array, Array]:
    """Return int64 (firsts, places), such that row i has the same id in the column as the row firsts[places[i]].

    Each id has one slot, which keeps only the latest. So an id may be in `firsts` again, but no row ever probes.
    """
    size = 2
    while size < min(len(table), PIECE_ROWS):
        size *= 2
    ids, slots = np.full(size, -2, np.int32), np.empty(size, np.int32)
    firsts, places, count = np.empty(len(table), np.int64), np.empty(len(table), np.int64), 0
    for row in range(len(table)):
        term = table[row, np.uint64(column)]
        slot = np.uint64(term & (size - 1))
        if ids[slot] != term:
            ids[slot], slots[slot], firsts[count], count = term, count, row, count + 1
        places[row] = slots[slot]
    return firsts[:count], places
