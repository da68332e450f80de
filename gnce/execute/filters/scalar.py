"""Scalar code over a table: once for each distinct combination of an expression's variables."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import TypeVar

import numpy as np

from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import MAX_NEW_TEXT, Terms, too_much_text
from gnce.execute.filters.truth_values import ERROR, FALSE, TRUE
from gnce.numeric import Array
from gnce.rdf.values.comparing import truth
from gnce.rdf.values.value import ExpressionError, Value, spell_value
from gnce.sparql.algebra import Expression
from gnce.sparql.expressions.closures import compile_expression, outline

Result = TypeVar("Result")

_ROW_COST, _NODE_COST = 40, 8
_ROWS_BETWEEN_CHECKS = 256


@dataclass(slots=True)
class Scope:
    """What the parts of one expression share."""

    columns: Mapping[str, int]
    terms: Terms
    work: float = 0.0
    measures: dict[tuple[int, int, bool], tuple[Array, Array]] = field(default_factory=dict)
    """For each reading of a column, the last table and its measures. Both ends of a range use the same."""


class Scalar:
    def __init__(self, expression: Expression, scope: Scope) -> None:
        variables, size, self._is_volatile = outline(expression)
        places = {name: place for place, name in enumerate(name for name in variables if name in scope.columns)}
        self.row_cost = float(_ROW_COST + _NODE_COST * size)
        self._closure = compile_expression(expression, places, scope.terms.context)
        self._columns = np.array([scope.columns[name] for name in places], np.int64)
        self._scope = scope
        self._solutions = 0

    def verdicts(self, table: Array) -> Array:
        results, numbers = self._run(table, lambda value: TRUE if truth(value) else FALSE, ERROR)
        return np.array(results, np.uint8)[numbers]

    def ids(self, table: Array) -> Array:
        length = 0

        def spell(value: Value) -> str | None:
            nonlocal length
            length += len(text := spell_value(value))
            if length > MAX_NEW_TEXT:
                raise too_much_text()
            return text

        texts, numbers = self._run(table, spell, None)
        self._scope.work += _ROW_COST * len(texts) + length / 8
        return np.array(self._scope.terms.ids_of_texts(texts), np.int32)[numbers]

    def _run(self, table: Array, convert: Callable[[Value], Result], failure: Result) -> tuple[list[Result], Array]:
        """The distinct results, and which of them each row has."""
        if self._is_volatile:
            firsts = numbers = np.arange(len(table))
        else:
            numbers, firsts = group_rows(table, self._columns)
        closure, value, context = self._closure, self._scope.terms.value, self._scope.terms.context
        context.start_table()
        context.solution = self._solutions
        context.charge(len(firsts) * self.row_cost)
        results = []
        for row in table.take(firsts, 0).take(self._columns, 1).tolist():
            context.solution += 1
            if not context.solution % _ROWS_BETWEEN_CHECKS:
                context.check_clock()
            try:
                results.append(convert(closure([value(term) if term >= 0 else None for term in row])))
            except ExpressionError:
                results.append(failure)
        self._solutions = context.solution
        self._scope.work += len(table) / 4 + context.table_work
        return results, numbers
