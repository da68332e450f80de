"""Truth values, what is compiled for whole tables, and the scalar evaluation on which all can fall back."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import CALL_WORK, Terms
from gnce.numeric import Array
from gnce.rdf.values.comparing import truth
from gnce.rdf.values.value import ExpressionError, Value, term_of
from gnce.sparql.algebra import Expression
from gnce.sparql.expressions.closures import LONG_TEXT, compile_expression, outline

FALSE, ERROR, TRUE = range(3)
"""SPARQL's three truth values. In this order, && is the minimum of its operands, || the maximum, and !x is TRUE - x."""
UNDECIDED = 3
"""A fast path's truth value on a row that it leaves to scalar evaluation."""
UNKNOWN_RESULT = -2
"""The same in place of an id."""

_ROW_WORK, _NODE_WORK = 1_500, 400
"""The work of evaluating one row in Python, and what each node of the expression adds to that."""
_GROUPING_WORK, _RECALL_WORK, _WRITING_WORK = 4, 150, 10
"""The work of grouping one row, of finding an earlier result, and of writing one character of a long result."""
_MAX_REMEMBERED, _RESULT_BYTES = 1 << 17, 150
"""Earlier results, each of so many bytes, are forgotten at this number. More spare evaluations, and cost memory."""


class Compute(NamedTuple):
    """An expression that is applied to all the rows of a table at once, and charges its own work."""

    run: Callable[[Array], Array]
    """Takes a table, and returns a new array of its rows' results, as int32 ids."""
    row_cost: float
    """The estimated work for each row."""


class Predicate(NamedTuple):
    """The same for a test."""

    run: Callable[[Array], Array]
    """Takes a table, and returns a new array of its rows' truth values."""
    row_cost: float


class Scope:
    """What the parts of one expression share."""

    __slots__ = ("columns", "intervals", "terms")

    def __init__(self, columns: Mapping[str, int], terms: Terms) -> None:
        self.columns = columns
        """The table's column for each variable. Any other variable is unbound."""
        self.terms = terms
        self.intervals: dict[tuple[int, int, bool], tuple[Array, Array]] = {}
        """The last table and its intervals for each `numeric_column`, so that both ends of a range share one parse."""


class Scalar:
    """Evaluates any expression in Python, once for each distinct combination of its variables' values.

    A volatile expression is evaluated once for each row. Use one object for `truths` or for `ids`, and not for both.
    """

    def __init__(self, expression: Expression, scope: Scope) -> None:
        variables, size, self._is_volatile = outline(expression)
        places = {name: place for place, name in enumerate(name for name in variables if name in scope.columns)}
        self.row_cost = float(_ROW_WORK + _NODE_WORK * size)
        self._closure = compile_expression(expression, places, scope.terms.context)
        self._columns = np.array([scope.columns[name] for name in places], np.int64)
        self._terms = scope.terms
        self._solutions = self._most_remembered = 0
        self._remembered: dict[tuple[int, ...], int] = {}

    def truths(self, table: Array) -> Array:
        """Return each row's effective boolean value: FALSE, ERROR or TRUE."""
        return self._run(table, self._truths_of, np.uint8)

    def ids(self, table: Array) -> Array:
        """Return the int32 id of each row's result, or UNBOUND on an error."""
        return self._run(table, self._ids_of, np.int32)

    def _run(self, table: Array, results_of: Callable[[list[Any]], list[int]], dtype: type) -> Array:
        meter = self._terms.meter
        meter.spend(3 * CALL_WORK + _GROUPING_WORK * len(table))
        if self._is_volatile:
            return np.array(results_of(table.take(self._columns, 1).tolist()), dtype)
        groups, firsts = group_rows(table, self._columns)
        meter.spend(_RECALL_WORK * len(firsts))
        rows = list(map(tuple, table.take(firsts, 0).take(self._columns, 1).tolist()))
        if len(self._remembered) > _MAX_REMEMBERED:
            self._remembered.clear()
        if missing := [row for row in rows if row not in self._remembered]:
            if (added := len(self._remembered) + len(missing) - self._most_remembered) > 0:
                meter.hold(_RESULT_BYTES * added)
                self._most_remembered += added
            self._remembered.update(zip(missing, results_of(missing), strict=True))
        return np.array([self._remembered[row] for row in rows], dtype).take(groups)

    def _truths_of(self, rows: list[Any]) -> list[int]:
        return self._evaluate(rows, lambda value: TRUE if truth(value) else FALSE, ERROR)

    def _ids_of(self, rows: list[Any]) -> list[int]:
        meter, size = self._terms.meter, 0

        def to_text(value: Value) -> str:
            nonlocal size
            if value.written is not None and len(value.written) > LONG_TEXT:
                size += len(value.written)
                meter.require_room(size)
                meter.spend(_WRITING_WORK * len(value.written))
            return term_of(value)

        ids: list[int] = self._terms.ids_of_results(self._evaluate(rows, to_text, None)).tolist()
        return ids

    def _evaluate(self, rows: list[Any], convert: Callable[[Value], Any], failure: Any) -> list[Any]:
        """Return the converted result for each row of ids, or `failure` on an error."""
        closure, value, context = self._closure, self._terms.value, self._terms.context
        context.meter.spend(len(rows) * self.row_cost)
        context.solution = self._solutions
        results = []
        for row in rows:
            context.solution += 1
            try:
                results.append(convert(closure([value(term) if term >= 0 else None for term in row])))
            except ExpressionError:
                results.append(failure)
        self._solutions = context.solution
        return results
