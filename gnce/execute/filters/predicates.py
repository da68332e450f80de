"""Truth values, predicates on tables, and the scalar evaluation on which every expression can fall back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeVar

import numpy as np

from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import Terms
from gnce.numeric import Array
from gnce.rdf.values.comparing import truth
from gnce.rdf.values.value import ExpressionError, Value
from gnce.sparql.algebra import Expression
from gnce.sparql.expressions.closures import compile_expression, outline

FALSE, ERROR, TRUE = range(3)
"""SPARQL's three truth values. In this order, && is the minimum of its operands, || the maximum, and !x is TRUE - x."""
UNDECIDED = 3
"""A fast path's result on a row that it leaves to scalar evaluation."""


Result = TypeVar("Result")

_ROW_COST, _NODE_COST = 1_000, 200
"""The work of evaluating one row in Python, and what each node of the expression adds to that."""


class Predicate(NamedTuple):
    """A test that is applied to all the rows of a table at once."""

    run: Callable[[Array], Array]
    """Takes a table, and returns a new array of its rows' truth values."""
    row_cost: float
    """The estimated work for each row."""


@dataclass(slots=True)
class Scope:
    """What the parts of one expression share."""

    columns: Mapping[str, int]
    """The table's column for each variable. Any other variable is unbound."""
    terms: Terms
    intervals: dict[tuple[int, int, bool], tuple[Array, Array]] = field(default_factory=dict)
    """The last table and its intervals for each `numeric_column`, so that both ends of a range share one parse."""


class Scalar:
    """Evaluates any expression in Python, once for each distinct combination of its variables' values.

    A volatile expression is evaluated once for each row.
    """

    def __init__(self, expression: Expression, scope: Scope) -> None:
        variables, size, self._is_volatile = outline(expression)
        places = {name: place for place, name in enumerate(name for name in variables if name in scope.columns)}
        self.row_cost = float(_ROW_COST + _NODE_COST * size)
        self._closure = compile_expression(expression, places, scope.terms.context)
        self._columns = np.array([scope.columns[name] for name in places], np.int64)
        self._scope = scope
        self._solutions = 0

    def truths(self, table: Array) -> Array:
        """Return each row's effective boolean value: FALSE, ERROR or TRUE."""
        results, groups = self._run(table, lambda value: TRUE if truth(value) else FALSE, ERROR)
        return np.array(results, np.uint8)[groups]

    def ids(self, table: Array) -> Array:
        """Return the int32 id of each row's result, or UNBOUND on an error."""
        terms = self._scope.terms
        ids, groups = self._run(table, terms.id_of_value, -1)
        return np.array(ids, np.int32)[groups]

    def _run(self, table: Array, convert: Callable[[Value], Result], failure: Result) -> tuple[list[Result], Array]:
        """Return the converted result for each group of equal rows, or `failure` on an error, and each row's group."""
        if self._is_volatile:
            firsts = groups = np.arange(len(table))
        else:
            groups, firsts = group_rows(table, self._columns)
        closure, value, context = self._closure, self._scope.terms.value, self._scope.terms.context
        context.solution = self._solutions
        context.meter.spend(6 * len(table) + len(firsts) * self.row_cost)
        results = []
        for row in table.take(firsts, 0).take(self._columns, 1).tolist():
            context.solution += 1
            try:
                results.append(convert(closure([value(term) if term >= 0 else None for term in row])))
            except ExpressionError:
                results.append(failure)
        self._solutions = context.solution
        return results, groups
