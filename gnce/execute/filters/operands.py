"""The operands of tests that the quick lane can read."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.execute.filters.numeric_intervals import (
    AS_IS,
    LENGTH_OF,
    NUMBER,
    OPERATORS,
    YEAR_OF,
    calculate_measures,
    measure,
    measure_constant,
)
from gnce.execute.filters.scalar import Scope
from gnce.execute.filters.texts import LANG, PLAIN, STR
from gnce.numeric import Array
from gnce.rdf.values.value import DATATYPES, NUMBERS
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_of

READINGS = {"YEAR": YEAR_OF, "STRLEN": LENGTH_OF} | {DATATYPES[kind]: kind for kind in NUMBERS}
_ZERO = np.array([(0.0, 0.0, NUMBER)])


class Text(NamedTuple):
    column: int
    source: int
    folds: int
    """1 under LCASE, else 0."""


class Measured(NamedTuple):
    read: Callable[[Array], Array]
    """From a table to its measures."""
    row_cost: float


def argument_of(expression: Expression, name: str) -> Expression | None:
    """The x of name(x)."""
    if isinstance(expression, Call) and expression.name == name and len(expression.arguments) == 1:
        return expression.arguments[0]
    return None


def column_of(expression: Expression | None, scope: Scope) -> int | None:
    return scope.columns.get(expression) if isinstance(expression, str) else None


def text_operand(expression: Expression, scope: Scope) -> Text | None:
    """?x, STR(?x) or LANG(?x), or LCASE of one."""
    folded = argument_of(expression, "LCASE")
    inner = folded or expression
    for source, variable in (PLAIN, inner), (STR, argument_of(inner, "STR")), (LANG, argument_of(inner, "LANG")):
        if (column := column_of(variable, scope)) is not None:
            return Text(column, source, 1 if folded else 0)
    return None


def measured_operand(expression: Expression, scope: Scope) -> Measured | None:
    if (column := column_of(expression, scope)) is not None:
        return measured_column(column, AS_IS, False, scope)
    if isinstance(expression, Call):
        name, arguments = expression.name, expression.arguments
        if name in OPERATORS:
            operands = [measured_operand(argument, scope) for argument in arguments]
            if measured := _arithmetic(OPERATORS.index(name), operands):
                return measured
        if name in READINGS and len(arguments) == 1:
            inner = None if name == "YEAR" else argument_of(arguments[0], "STR")
            if (column := column_of(inner or arguments[0], scope)) is not None:
                return measured_column(column, READINGS[name], inner is not None, scope)
    # A constant may have a measure though its parts have none, as a date less a duration has.
    if (value := constant_of(expression, scope.terms.context)) and (constant := measure_constant(value)):
        measures = np.array([constant])
        return Measured(lambda table: measures, 0.0)
    return None


def measured_column(column: int, reading: int, is_str: bool, scope: Scope) -> Measured:
    text, offsets, _ = scope.terms.dictionary
    key = column, reading, is_str

    def read(table: Array) -> Array:
        kept = scope.measures.get(key)
        if kept is None or kept[0] is not table:
            kept = scope.measures[key] = table, measure(text, offsets, table, column, reading, is_str)
        return kept[1]

    return Measured(read, 1.0)


def _arithmetic(operator: int, operands: list[Measured | None]) -> Measured | None:
    left, right = operands if len(operands) == 2 else (Measured(lambda table: _ZERO, 0.0), operands[0])
    if left is None or right is None:
        return None
    return Measured(
        lambda table: calculate_measures(operator, left.read(table), right.read(table), len(table)),
        left.row_cost + right.row_cost + 0.25,
    )
