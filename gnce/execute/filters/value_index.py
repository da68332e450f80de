"""A cache of each predicate's distinct subjects and objects: by id, in the order of their values, and as one text.

An entry is built once for a graph, like an index, and so is charged to no query's meter.
"""

import threading
from collections.abc import Callable
from typing import Any

import numpy as np
from cachetools import LRUCache

from gnce.execute.filters.computed_terms import text_sizes
from gnce.execute.filters.lexical_forms import TYPE_COUNT
from gnce.execute.filters.needles import pack_text
from gnce.execute.filters.numeric_intervals import KIND, MIDPOINT, read_intervals
from gnce.execute.filters.terms import Terms
from gnce.index.dictionary import Dictionary
from gnce.index.orders import (
    OBJECT,
    OPS,
    POS,
    SECOND,
    SPO,
    THIRD,
    Index,
    as_index,
    column_at,
    prefix_range,
    term_count,
    term_range,
)
from gnce.index.statistics import Statistics, distinct_nodes, row_of_term
from gnce.jit.compiling import kernel
from gnce.numeric import Array

_Entry = tuple[Array, ...]

_ENTRY_BYTES = 512
"""What an entry is charged beside its arrays, so that many tiny ones cannot outgrow the limit."""


@kernel
def _column(index_arrays: tuple[Array, ...], start: int, end: int, column: int) -> Array:
    """Return the SECOND or THIRD column of the index's rows [start, end), as int32."""
    index, terms = as_index(index_arrays), np.empty(end - start, np.int32)
    for row in range(end - start):
        terms[row] = column_at(index, start + row, column)
    return terms


@kernel
def _count_runs(terms: Array) -> tuple[Array, Array]:
    """Return the distinct ids (int32) in a sorted int32 array, in order, and how often each occurs (int64)."""
    count = min(len(terms), 1)
    for row in range(1, len(terms)):
        count += terms[np.uint64(row)] != terms[np.uint64(row - 1)]
    ids, counts, run, last = np.empty(count, np.int32), np.empty(count, np.int64), -1, -1
    for row in range(len(terms)):
        run, last = run + (terms[row] != last), terms[row]
        ids[np.uint64(run)], counts[np.uint64(run)] = last, row + 1
    for run in range(count - 1, 0, -1):
        counts[run] -= counts[run - 1]
    return ids, counts


class ValueIndex:
    """Builds each entry when it is first needed, and keeps the most recently used ones within `max_bytes`.

    More bytes spare passes over a predicate's triples. Any number of threads may share one. A position is SUBJECT or
    OBJECT, and all the arrays are read-only.
    """

    def __init__(
        self, dictionary: Dictionary, index: Index, statistics: Statistics, max_bytes: int = 256 << 20
    ) -> None:
        self._arrays, self._index, self._statistics = Terms(dictionary).arrays, index, statistics
        self._max_bytes = max_bytes
        self._entries: LRUCache[tuple[Any, ...], _Entry] = LRUCache(max_bytes, getsizeof=_size)
        self._lock = threading.Lock()
        self._counts: dict[tuple[int, int], int] = {}

    def has_room_for(self, size: float) -> bool:
        """Return whether an entry of so many bytes is worth building, as it would stay beside the others."""
        return 2 * size <= self._max_bytes

    def distinct_count(self, predicate: int, position: int) -> int:
        """Return the length of `distinct`, without building it."""
        if (count := self._counts.get((predicate, position))) is None:
            if not 0 <= predicate < term_count(self._index):
                return 0
            row = row_of_term(self._statistics, predicate)
            count = self._counts[predicate, position] = int(
                distinct_nodes(self._statistics, row, int(position == OBJECT))
            )
        return count

    def distinct(self, predicate: int, position: int) -> tuple[Array, Array]:
        """Return a predicate's distinct terms (int32, ascending), and how many of its triples each has (int64)."""
        ids, triples = self._cached(ValueIndex._find_distinct, predicate, position)
        return ids, triples

    def triple_count(self, predicate: int, position: int, term: int) -> int:
        """Return how many of a predicate's triples have a term, which may be a computed one, at the position."""
        if term >= term_count(self._index):
            return 0
        start, end = prefix_range(self._index, OPS if position == OBJECT else SPO, term, predicate)
        return end - start

    def by_value(self, predicate: int, position: int, function: int, is_str: bool) -> _Entry:
        """Return the arrays of `distinct` and the midpoints of `read_intervals`, sorted by kind and then by midpoint.

        A fourth array has where each kind starts, and then their length.
        """
        return self._cached(ValueIndex._sort, predicate, position, function, is_str)

    def packed_text(self, predicate: int, position: int) -> _Entry:
        """Return `pack_text` of the distinct terms, or no arrays if there is no room for it."""
        return self._cached(ValueIndex._pack, predicate, position)

    def _find_distinct(self, predicate: int, position: int) -> _Entry:
        start, end = term_range(self._index, POS, predicate) if 0 <= predicate < term_count(self._index) else (0, 0)
        terms = _column(tuple(self._index), start, end, SECOND if position == OBJECT else THIRD)
        if position != OBJECT:
            terms.sort()
        return _count_runs(terms)

    def _sort(self, predicate: int, position: int, function: int, is_str: bool) -> _Entry:
        ids, triples = self.distinct(predicate, position)
        intervals = read_intervals(self._arrays, ids.reshape(-1, 1).copy(), 0, function, is_str)
        midpoints, kinds = intervals[:, MIDPOINT].copy(), intervals[:, KIND].astype(np.uint8)
        order = midpoints.argsort()
        order = order.take(kinds.take(order).argsort(kind="stable"))
        starts = kinds.take(order).searchsorted(np.arange(TYPE_COUNT + 1, dtype=np.uint8))
        return ids.take(order), triples.take(order), midpoints.take(order), starts

    def _pack(self, predicate: int, position: int) -> _Entry:
        table = self.distinct(predicate, position)[0].reshape(-1, 1).copy()
        size = int(text_sizes(self._arrays, table, 0).sum())
        return pack_text(self._arrays, table, size) if self.has_room_for(size) and size < 1 << 30 else ()

    def _cached(self, build: Callable[..., _Entry], *arguments: Any) -> _Entry:
        key = build, *arguments
        with self._lock:
            try:
                return self._entries[key]
            except KeyError:
                pass
        entry = build(self, *arguments)  # Outside the lock, so that other predicates do not wait.
        for array in entry:
            array.flags.writeable = False
        if _size(entry) <= self._max_bytes:
            with self._lock:
                self._entries[key] = entry
        return entry


def _size(entry: _Entry) -> int:
    return _ENTRY_BYTES + sum(array.nbytes for array in entry)
