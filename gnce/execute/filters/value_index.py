"""A cache of each predicate's distinct subjects and objects, and of its objects in the order of their values.

With it, a filter on a range of numbers or dates finds its candidates by binary search.
"""

import math
import threading
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache

from gnce.execute.filters.lexical_forms import (
    ABSOLUTE_ERROR,
    CLOSING,
    QUOTE,
    RELATIVE_ERROR,
    TYPE_COUNT,
    UNPARSED,
    Arrays,
)
from gnce.execute.filters.numeric_intervals import (
    AS_IS,
    KIND,
    MIDPOINT,
    NUMBER,
    ORDERED_KINDS,
    constant_interval,
    read_intervals,
)
from gnce.execute.filters.operands import argument_of
from gnce.index.dictionary import Dictionary, as_dictionary, term_bytes, term_span
from gnce.index.orders import OBJECT, POS, SECOND, THIRD, Index, column_slice, term_count, term_range
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.rdf.values.comparing import GREATER, LESS, MIRRORED, OUTCOMES
from gnce.rdf.values.times import DAY, MAX_ZONE_OFFSET, day_number
from gnce.rdf.values.value import DATE, DATE_TIME
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_of
from gnce.sparql.expressions.context import Context

_Entry = tuple[Array, ...]

_ENTRY_BYTES = 512
"""What an entry is charged beside its arrays, so that many tiny ones cannot outgrow the limit."""
_BY_VALUE = -1
"""In an entry's key, this stands in place of SUBJECT or OBJECT for the objects sorted by value."""


@kernel
def _count_runs(terms: Array) -> tuple[Array, Array]:
    """Return the distinct ids (int32) in a sorted int32 array, in order, and how often each occurs (int64)."""
    ids, counts = np.empty(len(terms), np.int32), np.zeros(len(terms), np.int64)
    last, count = -1, 0
    for term in terms:
        count += term != last
        last = term
        ids[count - 1] = last
        counts[count - 1] += 1
    return ids[:count].copy(), counts[:count].copy()


@kernel
def _has_typed_literal(arrays: Arrays, ids: Array) -> bool:
    """Return whether any of the graph's terms `ids` starts with a quote and ends with an angle bracket."""
    dictionary = as_dictionary(arrays)
    text = term_bytes(dictionary)
    for term in ids:
        start, end = term_span(dictionary, term)
        if text[start] == QUOTE and text[end - 1] == CLOSING:
            return True
    return False


class ValueIndex:
    """Builds each entry when it is first needed, and keeps the most recently used ones within `max_bytes`.

    More bytes spare passes over a predicate's triples. Any number of threads may share one.
    """

    def __init__(self, dictionary: Dictionary, index: Index, max_bytes: int = 256 << 20) -> None:
        self._dictionary = dictionary
        self._index = index
        self._entries: LRUCache[tuple[int, int], _Entry] = LRUCache(max_bytes, getsizeof=_size)
        self._lock = threading.Lock()
        self._has_typed: dict[int, bool] = {}

    def distinct(self, predicate: int, position: int) -> tuple[Array, Array]:
        """Return a predicate's distinct terms at SUBJECT or OBJECT, and the number of its triples that each has.

        The terms are int32 and ascending, and the numbers int64. Both arrays are read-only.
        """
        ids, counts = self._cached((predicate, position), lambda: self._find_distinct(predicate, position))
        return ids, counts

    def distinct_count(self, predicate: int, position: int) -> int:
        return len(self.distinct(predicate, position)[0])

    def has_typed_literals(self, predicate: int) -> bool:
        """Return whether any object of a predicate is a literal with a datatype, and so may equal another term."""
        if (found := self._has_typed.get(predicate)) is None:
            objects = self.distinct(predicate, OBJECT)[0]
            found = self._has_typed[predicate] = _has_typed_literal(tuple(self._dictionary), objects)
        return found

    def in_range(self, predicate: int, expression: Expression, variable: str) -> Array | None:
        """Return all the objects of a predicate that pass a condition on `variable`, and perhaps some more.

        They are distinct int32 ids, in no order. Return None if the condition does not limit the variable to ranges.
        """
        if (ranges := _find_ranges(expression, variable)) is None:
            return None
        ids, values, starts = self._cached((predicate, _BY_VALUE), lambda: self._sort_objects(predicate))
        parts = [ids[starts[UNPARSED] :]]
        for kind, least, greatest in ranges:
            start, end = starts[kind : kind + 2].tolist()
            of_kind = values[start:end]
            parts.append(ids[start + of_kind.searchsorted(least) : start + of_kind.searchsorted(greatest, "right")])
        return np.concatenate(parts)

    def _sort_objects(self, predicate: int) -> _Entry:
        """Return the ids and midpoints of the objects that may lie in a range, and where each kind starts.

        They are sorted by kind and then by midpoint. The UNPARSED ones come last, and are candidates for every range.
        """
        ids, _ = self.distinct(predicate, OBJECT)
        intervals = read_intervals(tuple(self._dictionary), ids.reshape(-1, 1).copy(), 0, AS_IS, False)
        rows = np.isin(intervals[:, KIND], (*ORDERED_KINDS, UNPARSED)).nonzero()[0]
        rows = rows[np.lexsort((intervals[rows, MIDPOINT], intervals[rows, KIND]))]
        return ids[rows], intervals[rows, MIDPOINT], intervals[rows, KIND].searchsorted(np.arange(TYPE_COUNT))

    def _find_distinct(self, predicate: int, position: int) -> _Entry:
        start, end = term_range(self._index, POS, predicate) if 0 <= predicate < term_count(self._index) else (0, 0)
        if position == OBJECT:
            return _count_runs(column_slice(self._index, start, end, SECOND).astype(np.int32))
        return _count_runs(np.sort(column_slice(self._index, start, end, THIRD).astype(np.int32)))

    def _cached(self, key: tuple[int, int], build: Callable[[], _Entry]) -> _Entry:
        with self._lock:
            if key in self._entries:
                return self._entries[key]
        entry = build()  # Outside the lock, so that other predicates do not wait.
        for array in entry:
            array.flags.writeable = False
        if _size(entry) <= self._entries.maxsize:
            with self._lock:
                self._entries[key] = entry
        return entry


def _size(entry: _Entry) -> int:
    return _ENTRY_BYTES + sum(array.nbytes for array in entry)


# The ranges of values for which a condition can hold


class _Range(NamedTuple):
    """A closed range of the midpoints of one kind of numeric interval. It is wide enough to allow for their radii."""

    kind: int
    least: float
    greatest: float


def _find_ranges(expression: Expression, variable: str) -> list[_Range] | None:
    """Return sorted, disjoint ranges outside which the condition fails, or None if it may hold for any value."""
    if not isinstance(expression, Call):
        return None
    name, arguments = expression.name, expression.arguments
    if name == "&&":
        known = [ranges for argument in arguments if (ranges := _find_ranges(argument, variable)) is not None]
        return _covered(known, len(known)) if known else None
    if name in ("||", "IN"):
        options = arguments if name == "||" else [Call("=", (arguments[0], item)) for item in arguments[1:]]
        known = [ranges for option in options if (ranges := _find_ranges(option, variable)) is not None]
        return _covered(known, 1) if len(known) == len(options) else None
    if name not in OUTCOMES:
        return None
    for symbol, (operand, limit) in (name, arguments), (MIRRORED[name], arguments[::-1]):
        if operand == variable or argument_of(operand, "YEAR") == variable:
            return _comparison(OUTCOMES[symbol], limit, is_year=operand != variable)
    return None


def _comparison(outcomes: int, limit: Expression, is_year: bool) -> list[_Range] | None:
    """Return the ranges for `?x OP limit`, or with `is_year` for `YEAR(?x) OP limit`, if the limit is a constant."""
    if not (value := constant_of(limit, Context())) or not (constant := constant_interval(value)):
        return None
    middle, radius, kind = constant
    if is_year:
        if kind != NUMBER:
            return None
        kinds = [DATE_TIME, DATE]
        least = day_number(math.ceil(middle - radius), 1, 1) * DAY - MAX_ZONE_OFFSET - 1.0
        greatest = day_number(math.floor(middle + radius) + 1, 1, 1) * DAY + MAX_ZONE_OFFSET + 1.0
    else:
        radius += 2 * (abs(middle) * RELATIVE_ERROR + ABSOLUTE_ERROR) if kind == NUMBER else MAX_ZONE_OFFSET + 1
        kinds, least, greatest = [kind], middle - radius, middle + radius
    least, greatest = -math.inf if outcomes & LESS else least, math.inf if outcomes & GREATER else greatest
    return [_Range(kind, least, greatest) for kind in kinds]


def _covered(lists: list[list[_Range]], times: int) -> list[_Range]:
    """Return the ranges that at least `times` of the lists cover: their union for 1, or their intersection for all."""
    starts = [(kind, least, False) for ranges in lists for kind, least, _ in ranges]
    ends = [(kind, greatest, True) for ranges in lists for kind, _, greatest in ranges]
    covered, depth, start = [], 0, 0.0
    for kind, place, is_end in sorted(starts + ends):
        if is_end and depth == times:
            covered.append(_Range(kind, start, place))
        depth += -1 if is_end else 1
        if not is_end and depth == times:
            start = place
    return covered
