"""A condition as a tree of judges, each of which gives a table's verdicts: FALSE, ERROR or TRUE."""

from collections.abc import Callable

import numpy as np

from gnce.graph.compiling import Array
from gnce.matching.filters import term_stages, text_stages
from gnce.matching.filters.rows import few_values, spread_few
from gnce.matching.filters.scalar import Scalar, Scope
from gnce.matching.filters.stages import Stage
from gnce.matching.filters.verdicts import FALSE, TRUE, UNSURE
from gnce.rdf.values.comparing import OUTCOMES
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline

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
            if operand.row_cost < 1 or operand.row_cost * len(table) < _MANY_ROWS:
                combine(verdicts, operand.run(table), out=verdicts)
            elif len(rows := (verdicts != decisive).nonzero()[0]):
                verdicts[rows] = combine(verdicts[rows], operand.run(table.take(rows, 0)))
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
