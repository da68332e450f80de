"""The operators that evaluate an expression: FILTER and BIND."""

import math
from collections.abc import Iterator, Sequence

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.conditions import Computation, Condition
from gnce.execute.filters.terms import Terms
from gnce.execute.operators.base import FILTER, Listing, Operator
from gnce.execute.operators.patterns import Pattern
from gnce.execute.operators.values import reconcile
from gnce.execute.tables import Table
from gnce.logical_plan import nodes
from gnce.metering import LOOKUP
from gnce.numeric import Array

_WORK_A_ROW = 16 * LOOKUP
"""What an expression may cost for each row of the budget. More tests more rows, and makes a dear filter slower."""


def affordable(evaluation: Evaluation, table: Table, code: Condition | Computation) -> Iterator[Table]:
    """The table, or a sample that the expression has time for. One such as RAND() gets a row for each solution."""
    if code.is_volatile and evaluation.budget is not None:  # Another run may give another count.
        evaluation.is_truncated = True
    if code.is_volatile and (table.weights != 1).any():
        yield from evaluation.one_row_a_solution(table)
    elif evaluation.budget is None:
        yield table
    else:
        yield evaluation.subsampled(table, max(int(evaluation.budget * _WORK_A_ROW / max(code.row_cost, LOOKUP)), 1))


class Filter(Operator):
    kind, turn, is_simple, is_listing_certain = "filter", FILTER, True, True

    def __init__(self, node: nodes.Filter, terms: Terms) -> None:
        super().__init__(node)
        self._condition = Condition(node.scalar.expression, node.scalar.variables, terms)
        self.term_work, self._passed = self._condition.row_cost, dict[tuple[int, int], Listing]()

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        for part in affordable(evaluation, table, self._condition):
            yield part.where(self._condition.holds(part.ids))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return self._condition.row_cost

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        if column != self.uses:
            return super().weights(evaluation, column, terms)
        return self._condition.holds_for(terms)

    def _narrowest_end(self, column: int, others: Sequence[Operator]) -> tuple[int, int] | None:
        """The predicate and position, among the patterns' ends at the column, that has the fewest terms."""
        best, least = None, math.inf
        for pattern in others if column == self.uses else ():
            if type(pattern) is Pattern and (position := pattern.lone_end(column)) is not None:
                count = pattern.distinct_count(column)
                best, least = ((pattern.atoms[1], position), count) if count < least else (best, least)
        return best

    def listing_work(self, evaluation: Evaluation, column: int, others: Sequence[Operator], rival: float) -> float:
        if (end := self._narrowest_end(column, others)) is None:
            return math.inf
        return 0.0 if end in self._passed else self._condition.listing_work(evaluation.graph.values, *end)

    def listed(self, evaluation: Evaluation, column: int, others: Sequence[Operator]) -> Listing:
        end = self._narrowest_end(column, others)
        assert end is not None
        if end not in self._passed:
            terms, triples = self._condition.passing(evaluation.graph.values, *end)
            self._passed[end] = Listing(terms, None, triples)
        return self._passed[end]


class Extend(Operator):
    """BIND. Where the expression fails, the column stays as it is."""

    kind, turn, is_simple, can_list, only_binds = "bind", FILTER, True, False, True

    def __init__(self, node: nodes.Extend, terms: Terms) -> None:
        super().__init__(node)
        self._column = node.variable
        self._computation = Computation(node.scalar.expression, node.scalar.variables, terms)
        self.term_work = self._computation.row_cost

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if not self.binds & (needed | table.bound):
            yield table
            return
        for part in affordable(evaluation, table, self._computation):
            bound = part._replace(ids=part.ids.copy()).binding(self.binds)
            is_compatible = reconcile(bound.ids, self._column, self._computation.ids(part.ids))
            yield bound.where(is_compatible) if table.bound & self.binds else bound
