"""Recognizing the operands that the fast paths can read: the text of a variable, or a numeric expression."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.execute.filters.numeric_intervals import (
    AS_IS,
    DAY_OF,
    LENGTH_OF,
    MONTH_OF,
    NUMBER,
    OPERATORS,
    YEAR_OF,
    Interval,
    absolute_intervals,
    calculate_intervals,
    constant_interval,
    read_intervals,
)
from gnce.execute.filters.predicates import Scope
from gnce.execute.filters.rows import per_term
from gnce.execute.filters.terms import CALL_WORK, Terms
from gnce.execute.filters.text_matching import LANG, PLAIN, STR
from gnce.numeric import Array
from gnce.rdf.values.value import DATATYPES, INTEGER, NUMBERS, value_of
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import constant_of

FUNCTIONS = {"YEAR": YEAR_OF, "MONTH": MONTH_OF, "DAY": DAY_OF, "STRLEN": LENGTH_OF}
"""The functions that `read_intervals` applies, by their names."""
FUNCTIONS |= {DATATYPES[kind]: kind for kind in NUMBERS}
ARITHMETIC = (*OPERATORS, "ABS")
INTERVAL_WORK = 2
"""The work of one step of arithmetic on a row, or of one comparison."""
_READ_WORK = 16
_AS_INTEGER, _EXACT_DIGITS = f'"^^{DATATYPES[INTEGER]}', 16
_ZERO = np.array([(0.0, 0.0, NUMBER)])


class TextOperand(NamedTuple):
    """The text ?x, STR(?x), LANG(?x) or DATATYPE(?x), perhaps in lower case."""

    column: int
    selector: int
    """PLAIN, STR, LANG or DATATYPE."""
    fold_case: int
    """1 under LCASE, and otherwise 0."""


class NumericSource(NamedTuple):
    """The last arguments of `read_intervals`."""

    column: int
    function: int
    is_str: bool


class NumericOperand(NamedTuple):
    read: Callable[[Array], Array]
    """Takes a table, and returns its rows' numeric intervals."""
    row_cost: float
    """The estimated work for each row. It is 0 only for a constant."""


def is_constant(expression: Expression) -> bool:
    return isinstance(expression, str) and expression[0] != "?"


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


def numeric_source(expression: Expression, scope: Scope) -> NumericSource | None:
    """Recognize a variable, or one of the FUNCTIONS of a variable or of its STR."""
    if isinstance(expression, str):
        return None if (column := scope.columns.get(expression)) is None else NumericSource(column, AS_IS, False)
    if isinstance(expression, Call) and (function := FUNCTIONS.get(expression.name)) and len(expression.arguments) == 1:
        inner = argument_of(expression.arguments[0], "STR") if function >= LENGTH_OF else None
        if (column := column_of(inner or expression.arguments[0], scope)) is not None:
            return NumericSource(column, function, inner is not None)
    return None


def constant_operand(expression: Expression, scope: Scope) -> Interval | None:
    """Return the interval of an expression that is the same number or date in every row."""
    if isinstance(expression, str):
        if expression[0] != '"':
            return None
        digits = expression[1 : -len(_AS_INTEGER)]
        if expression.endswith(_AS_INTEGER) and len(digits) < _EXACT_DIGITS and digits.isascii() and digits.isdigit():
            return float(digits), 0.0, NUMBER  # The usual constant needs no Value.
        return constant_interval(value_of(expression))
    return constant_interval(value) if (value := constant_of(expression, scope.terms.context)) else None


def numeric_operand(expression: Expression, scope: Scope) -> NumericOperand | None:
    """Recognize a `numeric_source`, a constant, or arithmetic on those."""
    if source := numeric_source(expression, scope):
        return numeric_column(source, scope)
    if isinstance(expression, Call) and expression.name in ARITHMETIC:
        operands = [operand for argument in expression.arguments if (operand := numeric_operand(argument, scope))]
        if len(operands) == len(expression.arguments):
            return _arithmetic(expression.name, operands, scope)
    # A constant may have an interval although its parts have none, such as a date minus a duration.
    if constant := constant_operand(expression, scope):
        intervals = np.array((constant,))
        return NumericOperand(lambda table: intervals, 0.0)
    return None


def column_intervals(terms: Terms, table: Array, column: int, function: int, is_str: bool) -> Array:
    """Apply `read_intervals`, and charge for it."""
    return per_term(read_intervals, _READ_WORK, terms, table, column, function, is_str)


def numeric_column(source: NumericSource, scope: Scope) -> NumericOperand:
    """Return the operand that applies `read_intervals` to a column, at most once for each table."""

    def read(table: Array) -> Array:
        kept = scope.intervals.get(source)
        if kept is None or kept[0] is not table:
            kept = scope.intervals[source] = table, column_intervals(scope.terms, table, *source)
        return kept[1]

    return NumericOperand(read, _READ_WORK)


def _arithmetic(name: str, operands: list[NumericOperand], scope: Scope) -> NumericOperand:
    """Combine the operands of one of ARITHMETIC. A sign is read as 0 + x or 0 - x."""
    left, right = operands if len(operands) == 2 else (NumericOperand(lambda table: _ZERO, 0.0), operands[0])

    def read(table: Array) -> Array:
        scope.terms.meter.spend(CALL_WORK + INTERVAL_WORK * len(table))
        if name == "ABS":
            return absolute_intervals(right.read(table))
        return calculate_intervals(OPERATORS.index(name), left.read(table), right.read(table), len(table))

    return NumericOperand(read, left.row_cost + right.row_cost + INTERVAL_WORK)
