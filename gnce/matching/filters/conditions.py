"""FILTER and BIND over tables.

`columns` says which of a table's columns has each variable. Any other variable is unbound. Costs and work are in units of
about 40 ns.
"""

from collections.abc import Callable, Mapping

import numpy as np

from gnce.graph.compiling import Array
from gnce.matching.filters.judges import TESTS, compile_judge
from gnce.matching.filters.measures import KIND, NUMBER, VALUE
from gnce.matching.filters.operands import Measured, measured_operand
from gnce.matching.filters.scalar import Scalar, Scope
from gnce.matching.filters.spelling import FAILED
from gnce.matching.filters.terms import UNBOUND, Terms
from gnce.matching.filters.verdicts import ERROR, FALSE, TRUE
from gnce.rdf.terms import literal
from gnce.rdf.values.value import BOOLEAN, DATATYPES, INTEGER
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline

_BOOLEANS = [literal(text, datatype=DATATYPES[BOOLEAN]) for text in ("true", "false")]
_INTEGER_FUNCTIONS = ("STRLEN", "YEAR")

Compute = tuple[Callable[[Array], Array], float]
"""From a table to its ids, and the cost of a row."""


class _Compiled:
    row_cost: float
    """Roughly."""

    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        self.is_volatile = outline(expression).is_volatile
        """Whether equal rows may have different results."""
        self._scope = Scope(columns, terms)

    @property
    def work(self) -> float:
        """All that it has done so far."""
        return self._scope.work


class Condition(_Compiled):
    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        super().__init__(expression, columns, terms)
        self._verdicts, self.row_cost = compile_judge(expression, self._scope)

    def holds(self, table: Array) -> Array:
        """A bool for each row. An error is false."""
        return self._verdicts(table) == TRUE


class Computation(_Compiled):
    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        super().__init__(expression, columns, terms)
        self._ids, self.row_cost = _compile(expression, self._scope)

    def ids(self, table: Array) -> Array:
        """An int32 id for each row, or UNBOUND on an error."""
        self._scope.work += len(table) / 20
        return self._ids(table)


def _compile(expression: Expression, scope: Scope) -> Compute:
    if isinstance(expression, str):
        return _atom(expression, scope)
    if isinstance(expression, Call):
        name, arguments = expression.name, expression.arguments
        if name in TESTS:
            return _choice(expression, _BOOLEANS, scope)
        if name == "IF" and len(constants := [a for a in arguments[1:] if isinstance(a, str) and a[0] != "?"]) == 2:
            return _choice(arguments[0], constants, scope)
        if name in _INTEGER_FUNCTIONS and (measured := measured_operand(expression, scope)) and measured.row_cost:
            return lambda table: _integers(expression, measured, table, scope), 3.0
    scalar = Scalar(expression, scope)
    return scalar.ids, scalar.row_cost


def _atom(atom: str, scope: Scope) -> Compute:
    if (column := scope.columns.get(atom)) is not None:
        return lambda table: table[:, column].copy(), 0.05
    term = UNBOUND if atom[0] == "?" else scope.terms.id_of(atom)
    return lambda table: np.full(len(table), term, np.int32), 0.05


def _choice(condition: Expression, constants: list[str], scope: Scope) -> Compute:
    verdicts, row_cost = compile_judge(condition, scope)
    ids = np.empty(3, np.int32)
    ids[TRUE], ids[FALSE], ids[ERROR] = *scope.terms.ids_of(constants), UNBOUND
    return lambda table: ids.take(verdicts(table)), row_cost + 0.05


def _integers(expression: Expression, measured: Measured, table: Array, scope: Scope) -> Array:
    measures, ids = measured.read(table), np.full(len(table), UNBOUND, np.int32)
    is_known = measures[:, KIND] == NUMBER
    numbers, places = np.unique(measures[is_known, VALUE], return_inverse=True)
    texts = [f'"{int(number)}"^^{DATATYPES[INTEGER]}' for number in numbers.tolist()]
    ids[is_known] = np.array(scope.terms.ids_of(texts), np.int32)[places]
    scope.work += 3 * len(table) + 25 * len(texts)
    if len(rows := (~is_known & (measures[:, KIND] != FAILED)).nonzero()[0]):
        ids[rows] = Scalar(expression, scope).ids(table.take(rows, 0))
    return ids
