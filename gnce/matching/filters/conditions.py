"""FILTER and BIND over tables."""

from collections.abc import Mapping

from gnce.graph.compiling import Array
from gnce.matching.filters.scalar import Scalar, Scope
from gnce.matching.filters.terms import Terms
from gnce.matching.filters.verdicts import TRUE
from gnce.sparql.algebra import Expression
from gnce.sparql.expressions.closures import outline


class _Compiled:
    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        self.is_volatile = outline(expression).is_volatile
        self._scope = Scope(columns, terms)
        self._scalar = Scalar(expression, self._scope)
        self.row_cost = self._scalar.row_cost

    @property
    def work(self) -> float:
        return self._scope.work


class Condition(_Compiled):
    def holds(self, table: Array) -> Array:
        return self._scalar.verdicts(table) == TRUE


class Computation(_Compiled):
    def ids(self, table: Array) -> Array:
        return self._scalar.ids(table)
