"""From a term to its colour, by a fingerprint of its text.

Most fingerprints are short. Where two terms of the graph would share a short one, both get a long one. So a term of
the graph never gets another's colour. A term from outside may, and a query with it has no solution to exceed a bound.
"""

from typing import NamedTuple

import numpy as np

from gnce.index.arrays import frozen
from gnce.index.dictionary import UNKNOWN, Dictionary, term_bytes, term_span
from gnce.index.hashing import mix
from gnce.index.searching import bisect
from gnce.jit.compiling import as_int64, inline, kernel
from gnce.numeric import Array

HASH_BITS = 63
_OFFSET_BASIS, _PRIME = np.uint64(0xCBF29CE484222325), np.uint64(0x100000001B3)
_LINE_BREAK = ord("\n")


class TermTable(NamedTuple):
    """Short and long fingerprints in ascending order, and the colour of each. The arrays are int64."""

    short: Array
    short_colours: Array
    long: Array
    long_colours: Array
    bits: int
    """The length of a short fingerprint, which is the leading bits of the long one."""
    missing: int
    """What a term with no fingerprint gets: UNKNOWN if all of the graph's have one, or else the number of colours."""


@inline
def _fingerprint(text: Array, start: int, end: int) -> int:
    """Return the long fingerprint of text[start:end]: its FNV-1a hash, mixed with its length. Stored tables
    rest on it.
    """
    state = _OFFSET_BASIS
    for position in range(start, end):
        state = (state ^ np.uint64(text[position])) * _PRIME
    return mix(end - start, as_int64(state))


@kernel
def fingerprints(dictionary: Dictionary, terms: Array) -> Array:
    """Return the long fingerprint of each of the terms, as int64 of HASH_BITS bits."""
    found = np.empty(len(terms), np.int64)
    for place, term in enumerate(terms):
        start, end = term_span(dictionary, term)
        found[place] = _fingerprint(term_bytes(dictionary), start, end)
    return found


def _is_alone(keys: Array) -> Array:
    """Return whether each of the sorted keys occurs only once."""
    differs = np.concatenate([[True], keys[1:] != keys[:-1], [True]])
    return (differs[:-1] & differs[1:])[: len(keys)]


def make_table(long: Array, colours: Array, is_listed: Array, bits: int) -> tuple[TermTable, Array]:
    """Build the table from all the graph's long fingerprints in order, their colours, and which colours to list.

    Also returns which colours are then listed. One is not if a term of it shares its long fingerprint with another.
    """
    short, is_unique = long >> HASH_BITS - bits, _is_alone(long)
    is_listed = is_listed.copy()
    is_listed[colours[~is_unique]] = False
    is_wanted, is_short = is_unique & is_listed[colours], _is_alone(short)
    in_short, in_long = is_wanted & is_short, is_wanted & ~is_short
    arrays = short[in_short], colours[in_short], long[in_long], colours[in_long]
    return table_of(*arrays, bits=bits, is_listed=is_listed), is_listed


def table_of(*arrays: Array, bits: int, is_listed: Array) -> TermTable:
    """Return the table with these four arrays, in the order of its fields."""
    short, short_colours, long, long_colours = (frozen(array.astype(np.int64, copy=False)) for array in arrays)
    return TermTable(
        short, short_colours, long, long_colours, bits, int(UNKNOWN) if is_listed.all() else len(is_listed)
    )


@inline
def _colour_of(table: TermTable, text: Array, start: int, end: int) -> int:
    """Return the colour of the term text[start:end], by its short fingerprint or else its long one, or `missing`."""
    long = _fingerprint(text, start, end)
    short = long >> HASH_BITS - table.bits
    place = bisect(table.short, 0, len(table.short), short)
    if place < len(table.short) and table.short[place] == short:
        return table.short_colours[place]
    place = bisect(table.long, 0, len(table.long), long)
    return table.long_colours[place] if place < len(table.long) and table.long[place] == long else table.missing


@kernel
def colour_atoms(table: TermTable, packed: bytes, patterns: Array) -> None:
    """Replace each UNKNOWN in the patterns by the colour of its text in `packed`, from which they were encoded."""
    text, start = np.frombuffer(packed, np.uint8), 0
    for place in range(patterns.size):
        end = start
        while text[end] != _LINE_BREAK:
            end += 1
        if patterns[place // 3, place % 3] == UNKNOWN:
            patterns[place // 3, place % 3] = _colour_of(table, text, start, end)
        start = end + 1
