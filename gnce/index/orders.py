"""The triples in four sorted orders, so that the matches of any triple pattern are one range of rows.

A row is a triple's number in the index, with the orders laid end to end. An order has three columns: in POS, the FIRST
holds the predicate, the SECOND the object and the THIRD the subject.
"""

from typing import NamedTuple

import numpy as np

from gnce.index.searching import between, bisect, gallop
from gnce.index.sorting import LOW_BITS
from gnce.jit.compiling import accessor, array_accessor, as_int64, inline
from gnce.jit.intrinsics import prefetch
from gnce.numeric import Array

SUBJECT, PREDICATE, OBJECT = range(3)
"""The positions in a triple or a pattern."""
FIRST, SECOND, THIRD = range(3)
"""The columns of an order."""
RANGE_START, RANGE_END = range(2)
"""The columns of an array that keeps results of `find`."""
ORDERS = ((0, 1, 2), (2, 1, 0), (1, 2, 0), (2, 0, 1))
"""The positions by which each order sorts. OPS spares a search through all of a predicate's triples."""
SPO, OPS, POS, OSP = range(4)
_COLUMNS = np.argsort(np.array(ORDERS), axis=1)
FREE = -1
"""In place of a term, where a variable has no value yet."""


class Index(NamedTuple):
    offsets: Array
    """int64 (4, terms + 1): the first row, in each order, whose first column is the term."""
    rows: Array
    """int64 (4 * triples): the orders end to end, each row as second column << 32 | third column."""


@array_accessor
def as_index(arrays: tuple[Array, ...]) -> Index:
    """Undo `tuple(index)`. Python passes a plain tuple to a kernel about 0.3 µs sooner than a named one."""
    return Index(arrays[0], arrays[1])


@accessor
def triple_count(index: Index) -> int:
    """Return the number of triples, which is 0 for `no_rows(Index)`."""
    return len(index.rows) >> 2


@accessor
def term_count(index: Index) -> int:
    """Return the number of term ids, including those of terms that have left the graph."""
    return index.offsets.shape[1] - 1


@accessor
def first_row(index: Index, order: int, term: int) -> int:
    """Return the order's first row whose FIRST column is at least the term. For `term_count`, it is the order's end."""
    return index.offsets[order, np.uint64(term)]


@accessor
def term_range(index: Index, order: int, term: int) -> tuple[int, int]:
    """Return the order's rows [start, end) whose FIRST column is the term."""
    return index.offsets[order, np.uint64(term)], index.offsets[order, np.uint64(term + 1)]


@accessor
def second_at(index: Index, row: int) -> int:
    """Return the term in a row's SECOND column: the predicate in SPO and OPS, and the object in POS."""
    return index.rows[np.uint64(row)] >> 32


@accessor
def third_at(index: Index, row: int) -> int:
    """Return the term in a row's THIRD column: the object in SPO, and the subject in OPS and POS."""
    return index.rows[np.uint64(row)] & LOW_BITS


@accessor
def column_at(index: Index, row: int, column: int) -> int:
    """Return the term in a row's SECOND or THIRD column, with no branch on which."""
    return index.rows[np.uint64(row)] >> 32 * (THIRD - column) & LOW_BITS


@array_accessor
def neighbour_lists(index: Index, order: int) -> tuple[Array, Array]:
    """Return SPO or OPS as adjacency lists (starts, far), whatever the predicate.

    Node v has a neighbour np.uint32(far[i]) for each i in range(starts[v], starts[v + 1]).
    """
    return index.offsets[order], index.rows


def column_slice(index: Index, start: int, end: int, column: int) -> Array:
    """Return the SECOND or THIRD column of the rows [start, end), as a new int64 array."""
    rows = index.rows[start:end]
    return rows >> 32 if column == SECOND else rows & LOW_BITS


def order_columns(index: Index, order: int, first: int = 0, end: int | None = None) -> tuple[Array, Array, Array]:
    """Return the three columns of an order, for the terms in [first, end) of its FIRST column, as int64 arrays."""
    offsets = index.offsets[order, first : None if end is None else end + 1]
    rows = index.rows[offsets[0] : offsets[-1]]
    return first + np.repeat(np.arange(len(offsets) - 1), np.diff(offsets)), rows >> 32, rows & LOW_BITS


def prefix_range(index: Index, order: int, first: int, second: int) -> tuple[int, int]:
    """Return the order's rows [start, end) that have these FIRST and SECOND columns. A kernel uses `find` instead."""
    start, end = index.offsets[order, first : first + 2].tolist()
    low, high = index.rows[start:end].searchsorted([second << 32, second + 1 << 32]).tolist()
    return start + low, start + high


@inline
def run_end(index: Index, start: int, end: int) -> int:
    """Return the first row in (start, end) whose SECOND column differs from that of `start`, or `end`.

    All rows in [start, end) must share their FIRST column.
    """
    return gallop(index.rows, start, end, second_at(index, start) + 1 << 32)


@inline
def seek_third(index: Index, start: int, end: int, term: int, is_near: bool) -> int:
    """Return the first row in [start, end) whose THIRD column is at least the term, or `end`.

    The rows must share their other two columns. `is_near` says that the result is probably close to `start`.
    """
    key = second_at(index, start) << 32 | term
    return gallop(index.rows, start, end, key) if is_near else bisect(index.rows, start, end, key)


@inline
def find(index: Index, subject: int, predicate: int, target: int) -> tuple[int, int]:
    """Return the rows [start, end) that match a triple pattern, in which a negative atom matches anything.

    `target` is the object. The rows are in SPO where the subject is given, but in OSP for (s, ?, o); otherwise in OPS
    where the object is given, in POS where only the predicate is, and in SPO where nothing is.
    """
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
    """Start to load the term's range, well before a `find` that needs it. A lookup mostly waits for memory."""
    prefetch(index.offsets, order * index.offsets.shape[1] + term)


@inline
def prefetch_rows(index: Index, order: int, term: int) -> None:
    """Start to load the term's first 16 rows. Call it between `prefetch_offsets` and the `find`."""
    start = index.offsets[order, np.uint64(term)]
    prefetch(index.rows, start)
    prefetch(index.rows, start + 8)
    prefetch(index.rows, start + 15)


@inline
def prefetch_row(index: Index, row: int) -> None:
    """Start to load one row, which may lie outside the index."""
    prefetch(index.rows, row)


@inline
def column_of(index: Index, row: int, position: int) -> int:
    """Return the column, FIRST, SECOND or THIRD, in which a row's order holds a position of the triple."""
    triples = triple_count(index)
    return _COLUMNS[(row >= triples) + (row >= 2 * triples) + (row >= 3 * triples), position]


@inline
def term_at(index: Index, row: int, position: int) -> int:
    """Return a row's subject, predicate or object. It costs a binary search where that is the FIRST column."""
    column = column_of(index, row, position)
    if column == THIRD:
        return index.rows[np.uint64(row)] & LOW_BITS
    if column == SECOND:
        return index.rows[np.uint64(row)] >> 32
    return bisect(index.offsets[row // triple_count(index)], 0, term_count(index) + 1, row + 1) - 1


@inline
def resolve(atom: int, bindings: Array) -> int:
    """Return the term that an atom stands for: itself, or its variable's binding, which may be FREE."""
    return as_int64(atom if atom >= 0 else bindings[np.uint64(-1 - atom)])


@inline
def find_bound(index: Index, patterns: Array, pattern: int, bindings: Array) -> tuple[int, int]:
    """Return the rows [start, end) that match patterns[pattern], with its bound variables replaced by their terms."""
    return find(
        index,
        resolve(patterns[pattern, SUBJECT], bindings),
        resolve(patterns[pattern, PREDICATE], bindings),
        resolve(patterns[pattern, OBJECT], bindings),
    )


@inline
def is_first_with_value(index: Index, atoms: Array, bindings: Array, row: int, first: int) -> bool:
    """Return whether two rows that match a pattern under the bindings, perhaps in two orders, hold the same triple.

    With `first` as the start of the pattern's range, that picks one row for each value of a newly bound variable.
    """
    is_same = True
    for position in range(3):
        if resolve(atoms[position], bindings) == FREE:
            is_same &= term_at(index, row, position) == term_at(index, first, position)
    return is_same


@inline
def value_at(index: Index, row: int, atoms: Array, atom: int) -> int:
    """Return the term that a row gives the variable `atom` of a pattern.

    It is FREE where the variable stands in the pattern twice and the row has two different terms there.
    """
    value = FREE
    for position in range(3):
        if atoms[position] == atom:
            term = term_at(index, row, position)
            if value != FREE and term != value:
                return FREE
            value = term
    return value
