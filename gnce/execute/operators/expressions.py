"""The operators that evaluate an expression: FILTER and BIND."""

from collections.abc import Iterator, Sequence

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import Candidates, Operator, Turn
from gnce.execute.operators.patterns import Pattern
from gnce.execute.operators.values import reconcile
from gnce.execute.tables import Table
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.sparql.algebra import Expression

_WORK_A_BUDGET = 16
"""An expression may take this much work for each row of the budget."""
_QUOTE, _CLOSING_BRACKET = b'">'


def _affordable(evaluation: Evaluation, table: Table, code: Condition | Computation) -> Iterator[Table]:
    """The table, or a sample that the expression has time for. One such as RAND() gets a row for each solution."""
    if code.is_volatile and evaluation.budget is not None:  # Another run may give another count.
        evaluation.is_cut_short = True
    if code.is_volatile and (table.weights != 1).any():
        yield from evaluation.one_row_a_solution(table)
    elif evaluation.budget is None:
        yield table
    else:
        yield evaluation.thinned(table, max(int(evaluation.budget * _WORK_A_BUDGET / max(code.row_cost, 1)), 1))


class Filter(Operator):
    kind, turn = "filter", Turn.FILTER

    def __init__(self, expression: Expression, columns: dict[str, int], condition: Condition) -> None:
        self._expression, self._columns, self._condition = expression, columns, condition
        self.uses = sum(1 << column for column in columns.values())
        self.is_volatile = condition.is_volatile
        self._passed: Candidates | None = None

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        for part in _affordable(evaluation, table, self._condition):
            yield part.where(self._holds(evaluation, self._condition, part.ids))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return self._condition.row_cost

    @staticmethod
    def _holds(evaluation: Evaluation, condition: Condition, ids: Array) -> Array:
        before = condition.work
        holds = condition.holds(ids)
        evaluation.spend(condition.work - before)
        return holds

    def candidates(self, evaluation: Evaluation, others: Sequence[Operator], width: int) -> Candidates | None:
        """For a filter on one variable: from the value index, or by testing the distinct terms if there is time."""
        if self._passed is not None or len(self._columns) != 1 or self.requires != self.uses or self.is_volatile:
            return self._passed
        values, [variable] = evaluation.graph.values, self._columns
        ends = [
            (pattern.distinct_terms(end), pattern.atoms[1], end)
            for pattern in others
            if isinstance(pattern, Pattern)
            and pattern.uses & self.uses
            and (end := pattern.lone_end(self.uses)) is not None
        ]
        if not ends:
            return None
        count, predicate, end = min(ends)
        in_range = values.in_range(predicate, self._expression, variable) if end else None
        allowance = np.inf if evaluation.budget is None else evaluation.budget * _WORK_A_BUDGET
        if count * self._condition.row_cost > allowance and (in_range is None or len(in_range) > allowance):
            return None
        terms, triples = values.distinct(predicate, end)
        if in_range is not None:
            terms, triples = in_range, triples.take(terms.searchsorted(in_range))
        if len(terms) * self._condition.row_cost > allowance:
            return Candidates(terms, triples, have_passed=False)
        alone = Condition(self._expression, {variable: 0}, evaluation.terms)
        holds = self._holds(evaluation, alone, np.array(terms, np.int32).reshape(-1, 1))
        self._passed = Candidates(terms[holds], triples[holds], have_passed=True)
        return self._passed


class Assignment(Operator):
    """BIND. Where the expression fails, the column stays as it is."""

    kind, turn = "bind", Turn.FILTER

    def __init__(self, reads: int, column: int, computation: Computation) -> None:
        self._column, self._computation = column, computation
        self.binds, self.uses, self.is_volatile = 1 << column, reads | 1 << column, computation.is_volatile

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if not self.binds & (needed | table.bound):
            yield table
            return
        for part in _affordable(evaluation, table, self._computation):
            before, bound = self._computation.work, part._replace(ids=part.ids.copy()).binding(self.binds)
            is_compatible = reconcile(bound.ids, self._column, self._computation.ids(part.ids))
            evaluation.spend(self._computation.work - before)
            yield bound.where(is_compatible) if table.bound & self.binds else bound


@kernel
def _copy_equal_terms(text: Array, offsets: Array, ids: Array, source: int, target: int) -> None:
    """Where a term equals only itself. A literal with a datatype may equal others: 1 = 1.0."""
    for row in range(len(ids)):
        term = ids[row, source]
        if ids[row, target] == UNBOUND and 0 <= term < len(offsets) - 1:
            is_typed = text[offsets[term]] == _QUOTE and text[offsets[term + 1] - 1] == _CLOSING_BRACKET
            ids[row, target] = UNBOUND if is_typed else term


class Equality(Operator):
    """Beside FILTER(?a = ?b): gives one variable the other's term, so that a lookup replaces a cross product."""

    kind, turn = "", Turn.SHRINK

    def __init__(self, first: int, second: int, targets: int) -> None:
        """`targets` are those of the two columns that the group always binds."""
        self._pairs = [(a, b) for a, b in ((first, second), (second, first)) if targets >> b & 1]
        self.uses, self.binds = 1 << first | 1 << second, targets

    def is_ready(self, table: Table) -> bool:
        return bool(self.uses & table.bound)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        dictionary = evaluation.graph.dictionary
        for source, target in self._pairs:
            if table.bound >> source & 1 and not table.sure >> target & 1:
                table = table._replace(ids=table.ids.copy()).binding(1 << target)
                _copy_equal_terms(dictionary.text, dictionary.offsets, table.ids, source, target)
        yield table
