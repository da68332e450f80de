"""A group of operators, run in an order that is chosen a step at a time from the rows in hand. Also UNION."""

import functools
import math
from collections.abc import Iterator, Sequence
from operator import or_

from gnce.execute.evaluation import KEPT_BUDGETS, STEP_LOOKUPS, Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import FILTER, GROW, OPTIONAL, SHRINK, Operator
from gnce.execute.operators.patterns import Pattern, bind_each
from gnce.execute.operators.values import reconcile
from gnce.execute.samples import Step
from gnce.execute.tables import Table, columns_of
from gnce.logical_plan.nodes import Group, Node

_MOST_CONSIDERED = 64
"""Operators among which the next is chosen. More may find a better one, and costs a guess at each one's fan-out."""
_CROSS_PRODUCT_PENALTY, _CLOSING_BONUS = 4.0, 2.0
"""Factors on a fan-out, for what it does not show: a cross product repeats every later step, and rows merge once a
branch is finished. Larger ones override more real differences in fan-out."""
_SELECTIVE = 0.5
"""A join with a smaller fan-out runs before the filters. A higher value delays filters that might drop more."""
_WORTH_NARROWING = 4096
"""The rows from which an exact count tries to start from a filter. Below that, listing its terms costs more."""
_CHOICE_LOOKUPS, _GUESS_LOOKUPS = 4, 20
"""What it takes to consider one pending operator, and to guess its fan-out."""


class Join(Operator):
    """The operators are in their written order, with the filters last.

    One that is not a plain join, such as OPTIONAL, may run as soon as the columns that it `requires` are bound. It
    keeps its place only against the operators that bind a column to which it is `sensitive`.
    """

    kind = ""

    def __init__(self, node: Group, operators: Sequence[Operator]) -> None:
        super().__init__(node)
        self.operators = operators
        self.hides = node.sensitive
        """The columns that must not be passed in, but by the row outside an EXISTS. They are compared afterwards."""
        self._waits_for = [0] * len(operators)
        self._is_compound = [type(operator) is not Pattern for operator in operators]
        for place, operator in enumerate(operators):
            for other, binder in enumerate(operators if operator.sensitive else ()):
                if other != place and binder.binds & operator.sensitive:
                    self._waits_for[max(place, other)] |= 1 << min(place, other)
        self._has_waits = any(self._waits_for)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        hidden = table.bound & self.hides & ~evaluation.given
        return self._run_hiding(evaluation, table, needed, hidden) if hidden else self._run(evaluation, table, needed)

    def _run_hiding(self, evaluation: Evaluation, table: Table, needed: int, hidden: int) -> Iterator[Table]:
        columns = columns_of(hidden)
        wide = table.widened(table.ids.take(columns, axis=1))
        wide.ids[:, columns] = UNBOUND
        copies, wide = (
            wide.bound & ~table.bound,
            wide._replace(bound=wide.bound & ~hidden, certain=wide.certain & ~hidden),
        )
        for result in self._run(evaluation, wide, needed | hidden | copies):
            for place, column in enumerate(columns.tolist(), table.width):
                result = result._replace(ids=result.ids.copy())
                result = result.where(reconcile(result.ids, column, result.ids[:, place]))
            yield result.narrowed(table.width).binding(hidden, table.certain & hidden)

    def _run(self, evaluation: Evaluation, start: Table, needed: int) -> Iterator[Table]:
        """Depth first, so that an exact count holds one chunk for each operator."""
        stack = [(iter([start]), list(range(len(self.operators))))]
        while stack:
            tables, pending = stack[-1]
            table = next(tables, None)
            if table is None:
                stack.pop()
            elif not table.size:
                continue
            elif pending:
                stack.append(self._step(evaluation, table, pending, needed))
            else:
                yield table

    def _step(
        self, evaluation: Evaluation, table: Table, pending: list[int], needed: int
    ) -> tuple[Iterator[Table], list[int]]:
        """Start the next operator. Returns its tables, and the places of the operators after it."""
        evaluation.spend(STEP_LOOKUPS + _CHOICE_LOOKUPS * len(pending))
        used = shared = 0
        for place in pending:
            uses = self.operators[place].uses
            used, shared = used | uses, shared | used & uses
        if table.size > 1 and table.bound & ~(needed | used):
            table = table.merged(needed | used)
        table = evaluation.subsampled(table)
        chosen, rows = self._choose(evaluation, table, pending, needed | shared)
        is_large = rows > (KEPT_BUDGETS * evaluation.budget if evaluation.budget else _WORTH_NARROWING)
        if is_large and (narrowed := self._narrow(evaluation, table, pending, rows)):
            return narrowed
        operator = self.operators[chosen]
        tables = operator.run(evaluation, table, needed | shared | used & ~operator.uses)
        return _recorded(evaluation, operator.kind, table, tables), [place for place in pending if place != chosen]

    def _choose(self, evaluation: Evaluation, table: Table, pending: list[int], kept: int) -> tuple[int, float]:
        """The operator to run, and a guess at the rows that it makes. `kept` are the columns that outlive any one."""
        if len(pending) == 1:
            return pending[0], 0.0
        waiting = sum([1 << place for place in pending]) if self._has_waits else 0
        ready = [
            place
            for place in pending[:_MOST_CONSIDERED]
            if not self._waits_for[place] & waiting and self.operators[place].is_ready(table)
        ]
        ready.sort(key=self._is_compound.__getitem__)  # A path's guess needs a rival.
        best, rival = (OPTIONAL + 1, 0.0, 0, 0.0), math.inf
        for place in ready:
            operator = self.operators[place]
            if operator.turn is not None:
                cost = operator.fan_out(evaluation, table, rival) if operator.turn == FILTER else 1.0
                best = min(best, (operator.turn, cost, place, 0.0))
                continue
            cost = fan_out = operator.fan_out(evaluation, table, rival)
            grows = operator.binds & kept & ~table.certain
            is_cheap = not grows and not self._is_compound[place]
            turn = SHRINK if fan_out < _SELECTIVE or is_cheap else GROW
            if not operator.uses & table.bound:
                cost *= _CROSS_PRODUCT_PENALTY
            elif operator.uses & table.bound & ~kept:  # It finishes a branch, whose rows then merge.
                cost /= _CLOSING_BONUS
            best, rival = min(best, (turn, cost, place, fan_out * table.size if grows else 0.0)), min(rival, fan_out)
        return best[2], best[3]

    def _narrow(
        self, evaluation: Evaluation, table: Table, pending: list[int], rows: float
    ) -> tuple[Iterator[Table], list[int]] | None:
        """Start from the terms that pass a FILTER, if they lead to fewer rows."""
        operators = {place: self.operators[place] for place in pending[:_MOST_CONSIDERED]}
        best = None
        for place, operator in operators.items():
            if operator.turn is not None and not operator.uses & (table.bound | self.hides):
                found = operator.candidates(evaluation, list(operators.values()), table.width)
                if found is not None and (own := float(found.triples.sum()) * table.size) < rows:
                    best, rows = (place, found), own
        if best is None:
            return None
        chosen, (terms, triples, have_passed) = best
        tables = bind_each(evaluation, table, operators[chosen].uses, terms, triples)
        return _recorded(evaluation, "filter", table, tables), [p for p in pending if p != chosen or not have_passed]

    def for_distinct(self, keys: int) -> "Join":
        """Without each OPTIONAL that only repeats the bindings of the keys."""
        kept = list(self.operators)
        for optional in reversed([operator for operator in kept if operator.turn == OPTIONAL][:_MOST_CONSIDERED]):
            others = [operator for operator in kept if operator is not optional]
            read = functools.reduce(or_, (operator.uses for operator in others), keys)
            kept = kept if optional.binds & ~optional.requires & read else others
        if len(kept) == len(self.operators):
            return self
        dropped = {optional.node for optional in self.operators if optional.turn == OPTIONAL and optional not in kept}
        return Join(Group([step for step in self.node.children if step not in dropped]), kept)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        joined = [operator for operator in self.operators[:_MOST_CONSIDERED] if operator.turn is None]
        evaluation.spend(_GUESS_LOOKUPS * len(joined))
        return min((operator.fan_out(evaluation, table, rival) for operator in joined), default=1.0)


def _recorded(evaluation: Evaluation, kind: str, table: Table, tables: Iterator[Table]) -> Iterator[Table]:
    """A sample's step runs to its end at once, and is noted for the network."""
    if evaluation.budget is None:
        return tables
    outer, evaluation.step_reduction = evaluation.step_reduction, 1.0
    results = list(tables)
    if kind:
        evaluation.steps.append(Step(kind, table.size, sum(part.size for part in results), evaluation.step_reduction))
    evaluation.step_reduction = outer
    return iter(results)


class InOrder(Operator):
    """Operators that run as they are written, so that a volatile one sees just the solutions of those before it."""

    kind = ""

    def __init__(self, node: Group, operators: Sequence[Operator]) -> None:
        super().__init__(node)
        self._operators, self._used_later = operators, [0] * len(operators)
        for place in reversed(range(len(operators) - 1)):
            self._used_later[place] = self._used_later[place + 1] | operators[place + 1].uses

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        stack = [iter([table])]
        while stack:
            place, rows = len(stack) - 1, next(stack[-1], None)
            if rows is None:
                stack.pop()
            elif rows.size and place == len(self._operators):
                yield rows
            elif rows.size:
                operator = self._operators[place]
                tables = operator.run(evaluation, rows, needed | self._used_later[place])
                stack.append(_recorded(evaluation, operator.kind, rows, tables))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return self._operators[0].fan_out(evaluation, table, rival)


class Union(Operator):
    kind = "union"

    def __init__(self, node: Node, branches: Sequence[Operator]) -> None:
        super().__init__(node)
        self._branches = branches

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        tables = (
            result
            for branch in self._branches
            for result in branch.run(evaluation, evaluation.subsampled(table), needed)
        )
        return evaluation.gathered(tables, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        tried = self._branches[:_MOST_CONSIDERED]
        return sum(branch.fan_out(evaluation, table, rival) for branch in tried) * len(self._branches) / len(tried)
