"""The triples in four sorted orders, so that any triple pattern is one range of rows."""

from typing import NamedTuple

import numpy as np

from gnce.index.searching import between, bisect, prefetch
from gnce.jit.compiling import as_int64, inline
from gnce.numeric import Array

SUBJECT, PREDICATE, OBJECT = range(3)
"""The positions in a triple or a pattern."""
RANGE_START, RANGE_END = range(2)
"""The columns of an array that keeps results of `find`."""
ORDERS = ((0, 1, 2), (2, 1, 0), (1, 2, 0), (2, 0, 1))
"""The positions by which each order sorts. OPS spares a search through all of a predicate's triples."""
SPO, OPS, POS, OSP = range(4)
_COLUMNS = np.argsort(np.array(ORDERS), axis=1)
LOW_BITS = 0xFFFFFFFF
FREE = -1
"""In place of a term, where a variable has no value yet."""


class Index(NamedTuple):
    offsets: Array
    """int64 (4, terms + 1): the first row, in each order, whose first column is the term."""
    rows: Array
    """int64 (4 * triples): the orders end to end, each row as second column << 32 | third column."""


@inline
def triple_count(index: Index) -> int:
    return len(index.rows) >> 2


@inline
def term_count(index: Index) -> int:
    return index.offsets.shape[1] - 1


@inline
def find(index: Index, subject: int, predicate: int, target: int) -> tuple[int, int]:
    """The rows [start, end) that match a pattern. A negative atom matches anything."""
    if subject >= 0 and (predicate >= 0 or target < 0):
        order, first, second, third = SPO, subject, predicate, target
    elif subject >= 0:
        order, first, second, third = OSP, target, subject, FREE
    elif target >= 0:
        order, first, second, third = OPS, target, predicate, FREE
    elif predicate >= 0:
        order, first, second, third = POS, predicate, FREE, FREE
    else:
        return 0, triple_count(index)
    start, end = index.offsets[order, np.uint64(first)], index.offsets[order, np.uint64(first + 1)]
    if second < 0:
        return start, end
    key = (second << 32) | max(third, 0)
    return between(index.rows, start, end, key, key + (1 if third >= 0 else 1 << 32))


@inline
def prefetch_offsets(index: Index, order: int, term: int) -> None:
    """Well before a `find` that starts from the term. Most of a lookup's time is the wait for memory."""
    prefetch(index.offsets, order * index.offsets.shape[1] + term)


@inline
def prefetch_rows(index: Index, order: int, term: int) -> None:
    """Between `prefetch_offsets` and the `find`."""
    start = index.offsets[order, np.uint64(term)]
    prefetch(index.rows, start)
    prefetch(index.rows, start + 8)
    prefetch(index.rows, start + 15)


@inline
def column_of(index: Index, row: int, position: int) -> int:
    """Whether a row's order sorts by a position first (0), second (1) or last (2)."""
    triples = triple_count(index)
    return _COLUMNS[(row >= triples) + (row >= 2 * triples) + (row >= 3 * triples), position]


@inline
def term_at(index: Index, row: int, position: int) -> int:
    """A row's term at a position. It costs a search where that is the first column of the row's order."""
    column = column_of(index, row, position)
    if column == 2:
        return index.rows[np.uint64(row)] & LOW_BITS
    if column == 1:
        return index.rows[np.uint64(row)] >> 32
    return bisect(index.offsets[row // triple_count(index)], 0, term_count(index) + 1, row + 1) - 1


@inline
def resolve(atom: int, bindings: Array) -> int:
    """The term that an atom stands for, or FREE. `bindings` holds each variable's term, or FREE."""
    return as_int64(atom if atom >= 0 else bindings[np.uint64(-1 - atom)])


@inline
def find_bound(index: Index, patterns: Array, pattern: int, bindings: Array) -> tuple[int, int]:
    """`find` for one of the patterns, with its bound variables replaced by their terms."""
    return find(
        index,
        resolve(patterns[pattern, SUBJECT], bindings),
        resolve(patterns[pattern, PREDICATE], bindings),
        resolve(patterns[pattern, OBJECT], bindings),
    )


@inline
def is_first_with_value(index: Index, atoms: Array, bindings: Array, row: int, first: int) -> bool:
    """Whether `row` is the triple at `first`, the start of its pattern's range under the bindings."""
    is_same = True
    for position in range(3):
        if resolve(atoms[position], bindings) == FREE:
            is_same &= term_at(index, row, position) == term_at(index, first, position)
    return is_same


@inline
def value_at(index: Index, row: int, atoms: Array, atom: int) -> int:
    """What a row gives a pattern's variable, or FREE where the variable repeats and the row disagrees."""
    value = FREE
    for position in range(3):
        if atoms[position] == atom:
            term = term_at(index, row, position)
            if value != FREE and term != value:
                return FREE
            value = term
    return value
