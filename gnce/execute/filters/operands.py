"""Recognizing the operands that the fast paths can read: the text of a variable, or a numeric expression."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.execute.filters.numeric_intervals import (
    AS_IS,
    LENGTH_OF,
    NUMBER,
    OPERATORS,
    YEAR_OF,
    calculate_intervals,
    constant_interval,
    read_intervals,
)
from gnce.execute.filters.predicates import Scope
from gnce.execute.filters.terms import Terms
from gnce.execute.filters.text_matching import LANG, PLAIN, STR
from gnce.numeric import Array
from gnce.rdf.values.value import DATATYPES, NUMBERS
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_of

_FUNCTIONS = {"YEAR": YEAR_OF, "STRLEN": LENGTH_OF} | {DATATYPES[kind]: kind for kind in NUMBERS}
_ZERO = np.array([(0.0, 0.0, NUMBER)])


class TextOperand(NamedTuple):
    """The text ?x, STR(?x), LANG(?x) or DATATYPE(?x), perhaps in lower case."""

    column: int
    selector: int
    """PLAIN, STR, LANG or DATATYPE."""
    fold_case: int
    """1 under LCASE, and otherwise 0."""


class NumericOperand(NamedTuple):
    read: Callable[[Array], Array]
    """Takes a table, and returns its rows' numeric intervals."""
    row_cost: float
    """The estimated work for each row. It is 0 only for a constant."""


def argument_of(expression: Expression, name: str) -> Expression | None:
    """Return x if the expression is name(x), and otherwise None."""
    if isinstance(expression, Call) and expression.name == name and len(expression.arguments) == 1:
        return expression.arguments[0]
    return None


def column_of(expression: Expression | None, scope: Scope) -> int | None:
    """Return the table's column if the expression is a variable that has one, and otherwise None."""
    return scope.columns.get(expression) if isinstance(expression, str) else None


def text_operand(expression: Expression, scope: Scope) -> TextOperand | None:
    """Recognize ?x, STR(?x) or LANG(?x), or LCASE of one of them."""
    folded = argument_of(expression, "LCASE")
    inner = folded or expression
    for selector, variable in (PLAIN, inner), (STR, argument_of(inner, "STR")), (LANG, argument_of(inner, "LANG")):
        if (column := column_of(variable, scope)) is not None:
            return TextOperand(column, selector, 1 if folded else 0)
    return None


def numeric_operand(expression: Expression, scope: Scope) -> NumericOperand | None:
    """Recognize a variable, its YEAR, STRLEN or cast to a number, a constant, or arithmetic on those."""
    if (column := column_of(expression, scope)) is not None:
        return numeric_column(column, AS_IS, False, scope)
    if isinstance(expression, Call):
        name, arguments = expression.name, expression.arguments
        if name in OPERATORS:
            operands = [numeric_operand(argument, scope) for argument in arguments]
            if operand := _arithmetic(OPERATORS.index(name), operands):
                return operand
        if name in _FUNCTIONS and len(arguments) == 1:
            inner = None if name == "YEAR" else argument_of(arguments[0], "STR")
            if (column := column_of(inner or arguments[0], scope)) is not None:
                return numeric_column(column, _FUNCTIONS[name], inner is not None, scope)
    # A constant may have an interval although its parts have none, such as a date minus a duration.
    if (value := constant_of(expression, scope.terms.context)) and (constant := constant_interval(value)):
        intervals = np.array([constant])
        return NumericOperand(lambda table: intervals, 0.0)
    return None


def column_intervals(terms: Terms, table: Array, column: int, function: int, is_str: bool) -> Array:
    """Apply `read_intervals`, and charge for it."""
    return read_intervals(terms.arrays, table, column, function, is_str)


def numeric_column(column: int, function: int, is_str: bool, scope: Scope) -> NumericOperand:
    """Return the operand that applies `read_intervals` to a column, at most once for each table."""
    key = column, function, is_str

    def read(table: Array) -> Array:
        kept = scope.intervals.get(key)
        if kept is None or kept[0] is not table:
            kept = scope.intervals[key] = table, column_intervals(scope.terms, table, column, function, is_str)
        return kept[1]

    return NumericOperand(read, 24.0)


def _arithmetic(operator: int, operands: list[NumericOperand | None]) -> NumericOperand | None:
    """Combine the operands of + - * or /. A sign is read as 0 + x or 0 - x."""
    left, right = operands if len(operands) == 2 else (NumericOperand(lambda table: _ZERO, 0.0), operands[0])
    if left is None or right is None:
        return None
    return NumericOperand(
        lambda table: calculate_intervals(operator, left.read(table), right.read(table), len(table)),
        left.row_cost + right.row_cost + 6,
    )
