"""A growing table of the terms that a query computes, and how kernels find any term's text by its id."""

import numpy as np

from gnce.index.dictionary import (
    UNKNOWN,
    as_dictionary,
    dictionary_size,
    prefetch_span,
    same_text,
    term_bytes,
    term_span,
)
from gnce.index.hashing import mix
from gnce.index.sorting import LOW_BITS
from gnce.jit.compiling import array_accessor, inline, kernel
from gnce.jit.intrinsics import prefetch, word_at
from gnce.metering import Meter
from gnce.numeric import Array

Arrays = tuple[Array, ...]
"""`tuple(dictionary)`, and then the `text` and the `offsets` of a ComputedTerms."""

_AHEAD = 8
"""How many rows ahead a kernel prefetches. More hides longer waits for memory, and helps short tables less."""
_MULTIPLIER = 0x2545F4914F6CDD1D


class ComputedTerms:
    """Term i is text[offsets[i]:offsets[i + 1]]. The arrays have room to spare, and are replaced when that runs out."""

    text, offsets, count = np.empty(0, np.uint8), np.zeros(1, np.int64), 0
    _slots = np.zeros(0, np.int64)
    """A hash table with linear probing. A slot has 31 bits of a term's hash above i + 1, or 0 where it is free."""

    def add(self, lines: Array, starts: Array, ids: Array, first_id: int, meter: Meter) -> None:
        """Replace each UNKNOWN in `ids` by first_id + i, where term i has the text of that line. Add any that is new.

        Line k is lines[starts[k]:starts[k + 1] - 1].
        """
        count, size = _measure_unknown(starts, ids)
        if count:
            self._reserve(self.count + count, int(self.offsets[self.count]) + size, meter)
            self.count = _insert(self.text, self.offsets, self._slots, self.count, lines, starts, ids, first_id)

    def _reserve(self, count: int, size: int, meter: Meter) -> None:
        if size > len(self.text):
            room = max(size, len(self.text) * 3 // 2, 1_024)
            meter.require_room(room)
            meter.hold(room - len(self.text))
            old, self.text = self.text[: self.offsets[self.count]], np.empty(room, np.uint8)
            self.text[: len(old)] = old
        if count >= len(self.offsets):
            room = 2 << max(count, 8).bit_length() - 1
            meter.require_room(24 * room)
            meter.hold(24 * (room + 1 - len(self.offsets)))
            self.offsets, self._slots = _with_room(self.offsets, self._slots, room)


@kernel
def _measure_unknown(starts: Array, ids: Array) -> tuple[int, int]:
    """Return how many lines have the id UNKNOWN, and their bytes."""
    count = size = 0
    for line in range(len(ids)):
        if ids[line] == UNKNOWN:
            count, size = count + 1, size + starts[line + 1] - starts[line]
    return count, size


@kernel
def _with_room(offsets: Array, slots: Array, room: int) -> tuple[Array, Array]:
    """Return a table's offsets and slots, with room for so many terms, which is a power of two."""
    new_offsets, new_slots = np.empty(room + 1, np.int64), np.zeros(2 * room, np.int64)
    for term in range(len(offsets)):
        new_offsets[term] = offsets[term]
    for entry in slots:
        if entry != 0:
            slot = entry >> 32 & (2 * room - 1)
            while new_slots[slot] != 0:
                slot = (slot + 1) & (2 * room - 1)
            new_slots[slot] = entry
    return new_offsets, new_slots


@inline
def _hash(text: Array, start: int, end: int) -> int:
    """Hash text[start:end] to 31 bits, eight bytes at a time."""
    state = end - start
    while start + 8 <= end:
        state = (state ^ word_at(text, start)) * _MULTIPLIER
        state, start = state ^ state >> 29, start + 8
    tail = 0
    for position in range(start, end):
        tail = tail << 8 | text[np.uint64(position)]
    return mix(state, tail) >> 32


@kernel
def _insert(
    text: Array, offsets: Array, slots: Array, count: int, lines: Array, starts: Array, ids: Array, first_id: int
) -> int:
    """Do what `ComputedTerms.add` does, on a table of `count` terms that has room for all. Return its new count."""
    codes, last = np.zeros(len(ids) + _AHEAD, np.int64), len(slots) - 1
    for line in range(len(ids)):
        if ids[line] == UNKNOWN:
            codes[line] = _hash(lines, starts[line], starts[line + 1] - 1)
    for line in range(len(ids)):
        prefetch(slots, codes[line + _AHEAD] & last)
        start, size, slot = starts[line], starts[line + 1] - 1 - starts[line], codes[line] & last
        while ids[line] == UNKNOWN:
            if slots[slot] == 0:
                end = offsets[count]
                for step in range(size):
                    text[np.uint64(end + step)] = lines[np.uint64(start + step)]
                ids[line], count = first_id + count, count + 1
                offsets[count], slots[slot] = end + size, codes[line] << 32 | count
            elif slots[slot] >> 32 == codes[line]:
                term = (slots[slot] & LOW_BITS) - 1
                if offsets[term + 1] - offsets[term] == size and same_text(text, offsets[term], lines, start, size):
                    ids[line] = first_id + term
            slot = (slot + 1) & last
    return count


# Reading any term, of the graph or computed


@array_accessor
def text_of(arrays: Arrays, term: int) -> Array:
    """Return the uint8 array that holds a term's text. Call it in a `loop`, where the choice counts no references."""
    dictionary = as_dictionary(arrays)
    return term_bytes(dictionary) if term < dictionary_size(dictionary) else arrays[3]


@inline
def span_of(arrays: Arrays, term: int) -> tuple[int, int]:
    """Return where a term starts and ends in `text_of`. The span of UNBOUND is empty."""
    dictionary = as_dictionary(arrays)
    if term < 0:
        return 0, 0
    if term < dictionary_size(dictionary):
        return term_span(dictionary, term)
    place = np.uint64(term - dictionary_size(dictionary))
    return arrays[4][place], arrays[4][place + np.uint64(1)]


@inline
def prefetch_terms(arrays: Arrays, table: Array, row: int, column: int) -> None:
    """Start to load the terms that a loop down a column, now at `row`, will soon read."""
    if row + 2 * _AHEAD < len(table):
        prefetch_span(as_dictionary(arrays), table[np.uint64(row + 2 * _AHEAD), np.uint64(column)])
        term = table[np.uint64(row + _AHEAD), np.uint64(column)]
        start, end = span_of(arrays, term)
        prefetch(text_of(arrays, term), start)
        prefetch(text_of(arrays, term), end - 1)


@kernel
def text_sizes(arrays: Arrays, table: Array, column: int) -> Array:
    """Return the bytes (int64) of each term in a column, as N-Triples."""
    sizes = np.empty(len(table), np.int64)
    for row in range(len(table)):
        start, end = span_of(arrays, table[row, column])
        sizes[row] = end - start
    return sizes
