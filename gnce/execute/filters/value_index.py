"""Each predicate's distinct subjects and objects, and its objects in the order of their values."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.execute.filters.lexical_forms import ABSOLUTE_MARGIN, FORMS, RELATIVE_MARGIN, UNREAD
from gnce.execute.filters.numeric_intervals import AS_IS, KIND, MEASURED, NUMBER, VALUE, measure, measure_constant
from gnce.execute.filters.operands import argument_of
from gnce.index.dictionary import Dictionary
from gnce.index.orders import LOW_BITS, OBJECT, POS, Index
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.rdf.values.comparing import GREATER, LESS, MIRRORED, OUTCOMES
from gnce.rdf.values.times import DAY, ZONE_REACH, day_number
from gnce.rdf.values.value import DATE, DATE_TIME
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_of
from gnce.sparql.expressions.context import Context

# MERGED: The values of a variable for which a condition can hold, as ranges of measures.


class Range(NamedTuple):
    """Both ends are in it, and it allows for the margins of the measures."""

    kind: int
    least: float
    greatest: float


def find_ranges(expression: Expression, variable: str) -> list[Range] | None:
    """In order, and with no overlap. None if the condition may hold for any value."""
    if not isinstance(expression, Call):
        return None
    name, arguments = expression.name, expression.arguments
    if name == "&&":
        known = [ranges for argument in arguments if (ranges := find_ranges(argument, variable)) is not None]
        return _covered(known, len(known)) if known else None
    if name in ("||", "IN"):
        options = arguments if name == "||" else [Call("=", (arguments[0], item)) for item in arguments[1:]]
        known = [ranges for option in options if (ranges := find_ranges(option, variable)) is not None]
        return _covered(known, 1) if len(known) == len(options) else None
    if name not in OUTCOMES:
        return None
    for symbol, (operand, limit) in (name, arguments), (MIRRORED[name], arguments[::-1]):
        if operand == variable or argument_of(operand, "YEAR") == variable:
            return _comparison(OUTCOMES[symbol], limit, is_year=operand != variable)
    return None


def _comparison(outcomes: int, limit: Expression, is_year: bool) -> list[Range] | None:
    if not (value := constant_of(limit, Context())) or not (constant := measure_constant(value)):
        return None
    middle, margin, kind = constant
    if is_year:
        if kind != NUMBER:
            return None
        kinds = [DATE_TIME, DATE]
        least = day_number(math.ceil(middle - margin), 1, 1) * DAY - ZONE_REACH - 1.0
        greatest = day_number(math.floor(middle + margin) + 1, 1, 1) * DAY + ZONE_REACH + 1.0
    else:
        margin += 2 * (abs(middle) * RELATIVE_MARGIN + ABSOLUTE_MARGIN) if kind == NUMBER else ZONE_REACH + 1
        kinds, least, greatest = [kind], middle - margin, middle + margin
    least, greatest = -math.inf if outcomes & LESS else least, math.inf if outcomes & GREATER else greatest
    return [Range(kind, least, greatest) for kind in kinds]


def _covered(lists: list[list[Range]], times: int) -> list[Range]:
    """What at least so many of the lists have."""
    starts = [(kind, least, False) for ranges in lists for kind, least, _ in ranges]
    ends = [(kind, greatest, True) for ranges in lists for kind, _, greatest in ranges]
    covered, depth, start = [], 0, 0.0
    for kind, place, is_end in sorted(starts + ends):
        if is_end and depth == times:
            covered.append(Range(kind, start, place))
        depth += -1 if is_end else 1
        if not is_end and depth == times:
            start = place
    return covered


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
