"""The operators that evaluate an expression: FILTER and BIND."""

from collections.abc import Iterator, Sequence

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.operators.base import FILTER, SHRINK, Candidates, Operator
from gnce.execute.operators.patterns import Pattern
from gnce.execute.operators.values import reconcile
from gnce.execute.tables import Table
from gnce.index.dictionary import as_dictionary, dictionary_size, term_bytes, term_span
from gnce.jit.compiling import kernel
from gnce.logical_plan import nodes
from gnce.metering import LOOKUP
from gnce.numeric import Array

_LOOKUPS_A_BUDGET = 16
"""What an expression may cost for each row of the budget. More tests more rows, and makes a dear filter slower."""
_QUOTE, _CLOSING_BRACKET = b'">'


def _affordable(evaluation: Evaluation, table: Table, code: Condition | Computation) -> Iterator[Table]:
    """The table, or a sample that the expression has time for. One such as RAND() gets a row for each solution."""
    if code.is_volatile and evaluation.budget is not None:  # Another run may give another count.
        evaluation.is_truncated = True
    if code.is_volatile and (table.weights != 1).any():
        yield from evaluation.one_row_a_solution(table)
    elif evaluation.budget is None:
        yield table
    else:
        yield evaluation.subsampled(
            table, max(int(evaluation.budget * _LOOKUPS_A_BUDGET / max(code.row_cost / LOOKUP, 1)), 1)
        )


class Filter(Operator):
    kind, turn = "filter", FILTER

    def __init__(self, node: nodes.Filter, terms: Terms) -> None:
        super().__init__(node)
        self._expression, self._columns, _ = node.scalar
        self._condition = Condition(self._expression, self._columns, terms)
        self._passed: Candidates | None = None

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        for part in _affordable(evaluation, table, self._condition):
            yield part.where(self._holds(evaluation, self._condition, part.ids))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return self._condition.row_cost / LOOKUP

    @staticmethod
    def _holds(evaluation: Evaluation, condition: Condition, ids: Array) -> Array:
        before = evaluation.terms.meter.work
        holds = condition.holds(ids)
        evaluation.spend((evaluation.terms.meter.work - before) / LOOKUP)
        return holds

    def candidates(self, evaluation: Evaluation, others: Sequence[Operator], width: int) -> Candidates | None:
        """For a filter on one variable: from the value index, or by testing the distinct terms if there is time."""
        if self._passed is not None or len(self._columns) != 1 or self.requires != self.uses or self.node.is_volatile:
            return self._passed
        values = evaluation.graph.values
        ends = [
            (pattern.distinct_terms(end), pattern.atoms[1], end)
            for pattern in others
            if isinstance(pattern, Pattern)
            and pattern.uses & self.uses
            and (end := pattern.lone_end(self.uses)) is not None
        ]
        if not ends:
            return None
        _, predicate, end = min(ends)
        allowance = np.inf if evaluation.budget is None else evaluation.budget * _LOOKUPS_A_BUDGET
        if self._condition.listing_work(values, predicate, end) / LOOKUP > allowance:
            return None
        before = evaluation.terms.meter.work
        self._passed = Candidates(*self._condition.passing(values, predicate, end), have_passed=True)
        evaluation.spend((evaluation.terms.meter.work - before) / LOOKUP)
        return self._passed


class Extend(Operator):
    """BIND. Where the expression fails, the column stays as it is."""

    kind, turn = "bind", FILTER

    def __init__(self, node: nodes.Extend, terms: Terms) -> None:
        super().__init__(node)
        self._column = node.variable
        self._computation = Computation(node.scalar.expression, node.scalar.variables, terms)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if not self.binds & (needed | table.bound):
            yield table
            return
        for part in _affordable(evaluation, table, self._computation):
            before, bound = evaluation.terms.meter.work, part._replace(ids=part.ids.copy()).binding(self.binds)
            is_compatible = reconcile(bound.ids, self._column, self._computation.ids(part.ids))
            evaluation.spend((evaluation.terms.meter.work - before) / LOOKUP)
            yield bound.where(is_compatible) if table.bound & self.binds else bound


@kernel
def _copy_equal_terms(arrays: tuple[Array, ...], ids: Array, source: int, target: int) -> None:
    """In each row of `ids` whose column `target` is unbound, copy in the term of `source` if it equals only itself.

    A literal with a datatype may equal others, as 1 = 1.0, and so is not copied. `arrays` are a Dictionary's.
    """
    dictionary = as_dictionary(arrays)
    text = term_bytes(dictionary)
    for row in range(len(ids)):
        term = ids[row, source]
        if ids[row, target] == UNBOUND and 0 <= term < dictionary_size(dictionary):
            start, end = term_span(dictionary, term)
            is_typed = text[start] == _QUOTE and text[end - 1] == _CLOSING_BRACKET
            ids[row, target] = UNBOUND if is_typed else term


class Equality(Operator):
    """Beside FILTER(?a = ?b): gives one variable the other's term, so that a lookup replaces a cross product."""

    kind, turn = "", SHRINK

    def __init__(self, node: nodes.Equality) -> None:
        super().__init__(node)
        both_ways = (node.first, node.second), (node.second, node.first)
        self._pairs = [(source, target) for source, target in both_ways if node.targets >> target & 1]

    def is_ready(self, table: Table) -> bool:
        return bool(self.uses & table.bound)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        dictionary = tuple(evaluation.graph.dictionary)
        for source, target in self._pairs:
            if table.bound >> source & 1 and not table.certain >> target & 1:
                table = table._replace(ids=table.ids.copy()).binding(1 << target)
                _copy_equal_terms(dictionary, table.ids, source, target)
        yield table
