"""FILTER (`Condition`) and BIND (`Computation`) over tables."""

from collections.abc import Callable, Mapping
from functools import cached_property

import numpy as np

from gnce.execute.filters.compiling import compile_test, compile_value
from gnce.execute.filters.listing import MANY_TERMS, Search, find_search
from gnce.execute.filters.predicates import TRUE, Scope
from gnce.execute.filters.rows import MANY_ROWS, PIECE_ROWS, without_repeats
from gnce.execute.filters.terms import CALL_WORK, Terms
from gnce.execute.filters.value_index import ValueIndex
from gnce.numeric import Array
from gnce.sparql.algebra import Expression
from gnce.sparql.expressions.closures import outline

_WORTH_A_PASS = 8
"""From this work for each row, a pass is spent on finding repeated terms. It is wasted if there are none."""


def _in_pieces(run: Callable[[Array], Array], rows: Array) -> Array:
    if len(rows) <= PIECE_ROWS:
        return run(rows)
    return np.concatenate([run(rows[start : start + PIECE_ROWS]) for start in range(0, len(rows), PIECE_ROWS)])


class Condition:
    """The expression of a FILTER, for tables in which `columns` gives each variable's column. Any other is unbound."""

    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        variables, _, self.is_volatile = outline(expression)
        """Whether equal rows may have different results."""
        used = [name for name in variables if name in columns]
        self._column = columns[used[0]] if len(used) == 1 else None
        self._expression, self._scope = expression, Scope({used[0]: 0} if len(used) == 1 else columns, terms)
        self._truths, self.row_cost = compile_test(expression, self._scope)
        """The estimated work for each row."""

    def holds(self, table: Array) -> Array:
        """Return a bool for each row. An error counts as false."""
        return _in_pieces(self._holds, table) if self._column is None else self.holds_for(table[:, self._column])

    def holds_for(self, ids: Array) -> Array:
        """For a condition on one variable: return a bool for each of the ids, as that variable's term."""
        if len(ids) < MANY_ROWS or self.is_volatile or self.row_cost < _WORTH_A_PASS:
            return self._holds_for_distinct(ids)
        return _in_pieces(self._holds_once_a_term, ids)

    def listing_work(self, values: ValueIndex, predicate: int, position: int) -> float:
        """Return a guess at the work of `passing`."""
        count = values.distinct_count(predicate, position)
        if count >= MANY_TERMS and (search := self._search) and search.fits(values, count):
            return 8 * CALL_WORK + count * search.term_work
        return 3 * CALL_WORK + count * self.row_cost

    def passing(self, values: ValueIndex, predicate: int, position: int) -> tuple[Array, Array]:
        """For a condition on one variable: return the terms that pass, among a predicate's at SUBJECT or OBJECT.

        They are distinct int32 ids, in no order, and come with their numbers of triples, as int64.
        """
        count = values.distinct_count(predicate, position)
        if count >= MANY_TERMS and (search := self._search) and search.fits(values, count):
            return search.passing(values, predicate, position, self._holds_for_distinct)
        if count >= MANY_TERMS:
            self._scope.terms.meter.spend(count)
        ids, triples = values.distinct(predicate, position)
        places = self._holds_for_distinct(ids).nonzero()[0]
        return ids.take(places), triples.take(places)

    @cached_property
    def _search(self) -> Search | None:
        return None if self.is_volatile else find_search(self._expression, self._scope)

    def _holds_for_distinct(self, ids: Array) -> Array:
        return _in_pieces(self._holds, ids.astype(np.int32).reshape(-1, 1))

    def _holds_once_a_term(self, ids: Array) -> Array:
        distinct, places = without_repeats(ids.astype(np.int32).reshape(-1, 1), 0, self._scope.terms.meter)
        return self._holds(distinct) if places is None else self._holds(distinct).take(places)

    def _holds(self, table: Array) -> Array:
        self._scope.intervals.clear()  # The caller may have refilled the last table's array.
        return self._truths(table) == TRUE


class Computation:
    """An expression whose value is needed, as in BIND. Its arguments and fields are those of a Condition."""

    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        self.is_volatile = outline(expression).is_volatile
        self._scope = Scope(columns, terms)
        self._ids, self.row_cost = compile_value(expression, self._scope)

    def ids(self, table: Array) -> Array:
        """Return the int32 id of each row's result, or UNBOUND on an error."""
        self._scope.intervals.clear()
        self._scope.terms.meter.spend(CALL_WORK + len(table))
        return _in_pieces(self._ids, table)
