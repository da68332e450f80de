"""Each predicate's distinct subjects and objects, and its objects in the order of their values."""

import threading
from collections import OrderedDict
from collections.abc import Callable

import numpy as np

from gnce.graph.compiling import Array, kernel
from gnce.graph.dictionary import Dictionary
from gnce.graph.index import LOW_BITS, OBJECT, POS, Index
from gnce.matching.filters.measures import AS_IS, KIND, MEASURED, VALUE, measure
from gnce.matching.filters.ranges import find_ranges
from gnce.matching.filters.spelling import FORMS, UNREAD
from gnce.sparql.algebra import Expression

Entry = tuple[Array, ...]

_ENTRY_BYTES = 512
_BY_VALUE = -1
"""In an entry's key, in place of a position."""


@kernel
def _runs(rows: Array, shift: int) -> tuple[Array, Array]:
    """The distinct values (int32) and their counts (int64) in sorted int64 rows, less their last `shift` bits."""
    ids, counts = np.empty(len(rows), np.int32), np.zeros(len(rows), np.int64)
    last, count = -1, 0
    for row in rows:
        count += row >> shift != last
        last = row >> shift
        ids[count - 1] = last
        counts[count - 1] += 1
    return ids[:count].copy(), counts[:count].copy()


class ValueIndex:
    """Built as it is asked for, and kept within `max_bytes`. Any number of threads may share one."""

    def __init__(self, dictionary: Dictionary, index: Index, max_bytes: int = 256 << 20) -> None:
        self._dictionary = dictionary
        self._index = index
        self._max_bytes = max_bytes
        self._bytes = 0
        self._entries: OrderedDict[tuple[int, int], Entry] = OrderedDict()
        self._lock = threading.Lock()

    def distinct(self, predicate: int, position: int) -> tuple[Array, Array]:
        """The terms at SUBJECT or OBJECT (int32, ascending), and the triples of each (int64). Both are read-only."""
        ids, counts = self._kept((predicate, position), lambda: self._find_distinct(predicate, position))
        return ids, counts

    def in_range(self, predicate: int, expression: Expression, variable: str) -> Array | None:
        """Distinct int32 ids, in no order: all the objects for which a condition on one variable holds, and a few more.

        None if the condition gives no range.
        """
        if (ranges := find_ranges(expression, variable)) is None:
            return None
        ids, values, starts = self._kept((predicate, _BY_VALUE), lambda: self._sort_objects(predicate))
        parts = [ids[starts[UNREAD] :]]
        for kind, least, greatest in ranges:
            start, end = starts[kind : kind + 2].tolist()
            of_kind = values[start:end]
            parts.append(ids[start + of_kind.searchsorted(least) : start + of_kind.searchsorted(greatest, "right")])
        return np.concatenate(parts)

    def _sort_objects(self, predicate: int) -> Entry:
        """The ids and values of the objects that a range can take, by kind and value; and where each kind starts."""
        ids, _ = self.distinct(predicate, OBJECT)
        text, offsets, _ = self._dictionary
        measures = measure(text, offsets, ids.reshape(-1, 1).copy(), 0, AS_IS, False)
        rows = np.isin(measures[:, KIND], (*MEASURED, UNREAD)).nonzero()[0]
        rows = rows[np.lexsort((measures[rows, VALUE], measures[rows, KIND]))]
        return ids[rows], measures[rows, VALUE], measures[rows, KIND].searchsorted(np.arange(FORMS))

    def _find_distinct(self, predicate: int, position: int) -> Entry:
        offsets = self._index.offsets
        start, end = offsets[POS, predicate : predicate + 2] if 0 <= predicate < offsets.shape[1] - 1 else (0, 0)
        rows = self._index.rows[start:end]
        if position == OBJECT:
            return _runs(rows, 32)
        subjects = np.sort((rows & LOW_BITS).astype(np.int32)).astype(np.int64)  # numpy sorts int32 the quickest.
        subjects.flags.writeable = False
        return _runs(subjects, 0)

    def _kept(self, key: tuple[int, int], build: Callable[[], Entry]) -> Entry:
        with self._lock:
            if key in self._entries:
                self._entries.move_to_end(key)
                return self._entries[key]
        entry = build()  # Outside the lock, so that other predicates do not wait.
        for array in entry:
            array.flags.writeable = False
        with self._lock:
            if key not in self._entries and _size(entry) <= self._max_bytes:
                self._entries[key] = entry
                self._bytes += _size(entry)
                while self._bytes > self._max_bytes:
                    self._bytes -= _size(self._entries.popitem(last=False)[1])
        return entry


def _size(entry: Entry) -> int:
    return _ENTRY_BYTES + sum(array.nbytes for array in entry)
