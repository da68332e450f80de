"""FILTER and BIND over tables.

`columns` says which of a table's columns has each variable. Any other variable is unbound. Costs and work are in
units of about 40 ns.
"""

from collections.abc import Callable, Mapping

import numpy as np

from gnce.execute.filters import term_tests as term_stages
from gnce.execute.filters import text_tests as text_stages
from gnce.execute.filters.lexical_forms import FAILED
from gnce.execute.filters.numeric_intervals import KIND, NUMBER, VALUE
from gnce.execute.filters.operands import Measured, measured_operand
from gnce.execute.filters.rows import few_values, spread_few
from gnce.execute.filters.scalar import Scalar, Scope
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.filters.truth_values import ERROR, FALSE, TRUE, UNSURE, Stage
from gnce.numeric import Array
from gnce.rdf.terms import literal
from gnce.rdf.values.comparing import OUTCOMES
from gnce.rdf.values.value import BOOLEAN, DATATYPES, INTEGER
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline

# MERGED: A condition as a tree of judges, each of which gives a table's verdicts: FALSE, ERROR or TRUE.

Judge = Stage
"""A stage that is never UNSURE, and that adds its work to the scope's."""

_CALL_WORK = 50
_MANY_ROWS = 256
"""From here on, it pays to spend a call on having fewer rows to judge."""
_LONGEST_SPELLED_OUT = 32
_NEGATIONS = {"!=": "=", "NOT IN": "IN"}
_STAGES: dict[tuple[str, int], Callable[[Call, Scope], list[Stage]]] = {
    **{(name, 1): term_stages.kind_stages for name in ("BOUND", "ISIRI", "ISBLANK", "ISLITERAL", "ISNUMERIC")},
    **{(symbol, 2): term_stages.comparison_stages for symbol in OUTCOMES},
    **{(name, 2): text_stages.substring_stages for name in ("CONTAINS", "STRSTARTS", "STRENDS")},
    ("SAMETERM", 2): term_stages.same_term_stages,
    ("LANGMATCHES", 2): text_stages.language_stages,
    ("REGEX", 2): text_stages.regex_stages,
    ("REGEX", 3): text_stages.regex_stages,
}
"""By a function's name and its number of arguments."""
TESTS = frozenset(("&&", "||", "!", "IN", *_NEGATIONS, *(name for name, _ in _STAGES)))
"""Functions whose value is a boolean."""


def compile_judge(expression: Expression, scope: Scope) -> Judge:
    if not isinstance(expression, Call):
        return _Test(expression, [], scope).judge()
    name, arguments = expression.name, expression.arguments
    if name in ("&&", "||") and arguments:
        return _connective(name, [compile_judge(argument, scope) for argument in arguments])
    if name == "!" or name in _NEGATIONS:
        run, row_cost = compile_judge(arguments[0] if name == "!" else Call(_NEGATIONS[name], arguments), scope)
        return Judge(lambda table: TRUE - run(table), row_cost)
    if name == "IN":
        stages = term_stages.membership_stages(expression, scope)
        if not stages and 1 < len(arguments) <= _LONGEST_SPELLED_OUT and _is_simple(arguments[0]):
            return compile_judge(Call("||", tuple(Call("=", (arguments[0], item)) for item in arguments[1:])), scope)
    else:
        find_stages = _STAGES.get((name, len(arguments)))
        stages = find_stages(expression, scope) if find_stages else []
    return _Test(expression, stages, scope).judge()


def _is_simple(expression: Expression) -> bool:
    """Whether it may be evaluated several times over."""
    _, size, is_volatile = outline(expression)
    return size <= 3 and not is_volatile


def _connective(name: str, operands: list[Judge]) -> Judge:
    combine, decisive = (np.minimum, FALSE) if name == "&&" else (np.maximum, TRUE)
    first, *others = sorted(operands, key=lambda operand: operand.row_cost)

    def run(table: Array) -> Array:
        verdicts = first.run(table)
        for operand in others:
            if operand.row_cost * len(table) >= _MANY_ROWS:
                is_open = verdicts != decisive
                open_rows = np.count_nonzero(is_open)
                if operand.row_cost * (len(table) - open_rows) > len(table):
                    rows = is_open.nonzero()[0]
                    verdicts[rows] = combine(verdicts[rows], operand.run(table.take(rows, 0)))
                    continue
            combine(verdicts, operand.run(table), out=verdicts)
        return verdicts

    return Judge(run, sum(operand.row_cost for operand in operands))


class _Test:
    """Each stage takes the rows of which the one before was unsure. Scalar code is the last."""

    def __init__(self, expression: Expression, stages: list[Stage], scope: Scope) -> None:
        self._expression = expression
        self._stages = stages
        self._scope = scope
        self._scalar = None if stages else Scalar(expression, scope)
        self._columns: list[int] | None = None

    def judge(self) -> Judge:
        if self._scalar is None:
            return Judge(self._run, self._stages[0].row_cost)
        # A bare variable or a constant has few values as a rule.
        return Judge(self._run, 1.0 if isinstance(self._expression, str) else self._scalar.row_cost)

    def _run(self, table: Array) -> Array:
        if len(table) >= _MANY_ROWS and (column := self._only_column()) is not None:
            firsts = few_values(table, column)
            if len(firsts):
                self._scope.work += len(table) / 20
                return spread_few(table, column, firsts, self._settle(table.take(firsts, 0), 0))
        return self._settle(table, 0)

    def _only_column(self) -> int | None:
        if self._columns is None:
            variables, _, is_volatile = outline(self._expression)
            columns = self._scope.columns
            self._columns = [] if is_volatile else [columns[name] for name in variables if name in columns]
        return self._columns[0] if len(self._columns) == 1 else None

    def _settle(self, table: Array, stage: int) -> Array:
        if stage == len(self._stages):
            self._scalar = self._scalar or Scalar(self._expression, self._scope)
            return self._scalar.verdicts(table)
        run, row_cost = self._stages[stage]
        self._scope.work += _CALL_WORK + row_cost * len(table)
        verdicts = run(table)
        if UNSURE in verdicts.tobytes():
            rows = (verdicts == UNSURE).nonzero()[0]
            verdicts[rows] = self._settle(table.take(rows, 0), stage + 1)
        return verdicts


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
        self._scope.measures.clear()  # The caller may have filled the last table anew.
        return self._verdicts(table) == TRUE


class Computation(_Compiled):
    def __init__(self, expression: Expression, columns: Mapping[str, int], terms: Terms) -> None:
        super().__init__(expression, columns, terms)
        self._ids, self.row_cost = _compile(expression, self._scope)

    def ids(self, table: Array) -> Array:
        """An int32 id for each row, or UNBOUND on an error."""
        self._scope.measures.clear()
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
