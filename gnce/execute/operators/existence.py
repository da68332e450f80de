"""The operators that ask whether a row has a match: OPTIONAL, EXISTS and MINUS.

A sample may miss a match, and max(1, a sample) is biased. So a row with no match that lost descendants is asked again,
with a larger share of the budget, until it is settled.
"""

import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gnce.bgp.probe.effort import Budget
from gnce.execute.evaluation import ROW_WORK, Effort, Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import NEGATION, OPTIONAL, Listing, Operator
from gnce.execute.operators.joins import Join
from gnce.execute.tables import Table
from gnce.logical_plan import nodes
from gnce.numeric import Array, are_among
from gnce.rdf import terms

Matches = Callable[[Evaluation, Table, int], Iterator[Table]]
"""From numbered rows and the columns that are needed, to their matches."""

_GROWTH, _PASSES, _MOST_GROWTH = 4, 5, 16
"""Each further pass asks a quarter of the open rows, on four times the budget, up to sixteen times. More passes leave
fewer rows that are wrongly taken to have no match, and each costs as much as the one before."""
_FEWEST_ASKED_AGAIN = 8
"""Open rows. More lowers the variance, and splits the larger budget further."""
_LISTING_WORK, _LISTING_WORK_A_ROW = 1 << 20, 1 << 11
"""What a count spends on listing all matches, before it looks for just one. More wastes more where they are many."""
_FEWEST_SEARCHED, _MOST_SEARCHED = 1 << 12, 1 << 15
"""The rows of one sample in that search. More need fewer turns in Python, and more memory."""
_MOST_DRAWS, _WORTH_GOING_ON = 1 << 12, 0.7
"""The search ends at so many draws for each row, or once a pass leaves this share of its rows open."""
_LISTING_ALLOWANCES = 8
"""What a sample may spend to list the right side of MINUS. More spares more cross products."""
_BOOLEANS = [terms.literal(text, datatype=f"<{terms.XSD}boolean>") for text in ("false", "true")]


def _ask(evaluation: Evaluation, table: Table, matches: Matches) -> tuple[Array, Array]:
    """Whether each row has a match, and whether it has none so far but lost descendants."""
    numbered, has_match = table.weighted(np.ones(table.size)).numbered(), np.zeros(table.size, np.bool_)
    with evaluation.apart(is_settled_later=True), evaluation.tracing(numbered, is_fair=True) as has_lost:
        for found in matches(evaluation, numbered, 1 << table.width):
            has_match[found.ids[:, table.width]] = True
    return has_match, has_lost & ~has_match


def _open_after_sample(evaluation: Evaluation, table: Table, matches: Matches, draws: int) -> tuple[Array, Array]:
    """As `_ask`, within an exact evaluation, with about so many draws for each row."""
    rows = max(table.size * draws, _FEWEST_SEARCHED)
    sample = Evaluation(evaluation.setting, Effort(rows, _LISTING_WORK / 4, math.inf, Budget(64), seed=draws))
    sample.given, sample.pruning = evaluation.given, evaluation.pruning
    has_match, is_open = _ask(sample, table, matches)
    return has_match & (not sample.is_truncated), is_open | sample.is_truncated


def _settle_exactly(evaluation: Evaluation, table: Table, matches: Matches) -> Array:
    """A match that a sample finds is a match. So where rows have very many, only those left open list theirs."""
    work = _LISTING_WORK + _LISTING_WORK_A_ROW * table.size
    if work > evaluation.work_left or not evaluation.may_weigh:
        return _ask(evaluation, table, matches)[0]
    if (listed := evaluation.within(work, lambda own: _ask(own, table, matches))) is not None:
        return listed[0]
    has_match, rows, draws = np.zeros(table.size, np.bool_), np.arange(table.size), _GROWTH
    while len(rows) and draws <= _MOST_DRAWS:
        parts = np.array_split(rows, min(len(rows) * draws // _MOST_SEARCHED + 1, len(rows)))
        answers = [_open_after_sample(evaluation, table.take(part), matches, draws) for part in parts]
        has_match[rows], is_open = map(np.concatenate, zip(*answers, strict=True))
        rows, draws = rows[is_open], draws * _GROWTH
        if is_open.mean() > _WORTH_GOING_ON:
            break
    if len(rows):
        has_match[rows] = _ask(evaluation, table.take(rows), matches)[0]
    return has_match


def settle(evaluation: Evaluation, table: Table, matches: Matches) -> tuple[Table, Array]:
    """The table, and whether each row has a match. Where many are hard to settle, a sample stands for those."""
    if evaluation.budget is None:
        return table, _settle_exactly(evaluation, table, matches)
    has_match, is_open = _ask(evaluation, table, matches)
    if not is_open.any():
        return table, has_match
    factors, rows = np.ones(table.size), is_open.nonzero()[0]
    matched, unmatched = np.count_nonzero(has_match), np.count_nonzero(~(has_match | is_open))
    for attempt in range(1, _PASSES):
        if not len(rows) or evaluation.work_left < 0:
            break
        if attempt > 1 and len(rows) > _FEWEST_ASKED_AGAIN:
            kept = evaluation.generator.choice(rows, max(len(rows) // _GROWTH, _FEWEST_ASKED_AGAIN), replace=False)
            scaled = factors[kept] * len(rows) / len(kept)
            factors[rows] = 0
            factors[kept], rows = scaled, kept
        with evaluation.budget_times(min(_GROWTH**attempt, _MOST_GROWTH)):
            has_match[rows], is_open = _ask(evaluation, table.take(rows), matches)
        if not is_open.all():
            matched, unmatched = np.count_nonzero(has_match[rows]), np.count_nonzero(~(has_match[rows] | is_open))
        rows = rows[is_open]
    if len(rows):  # They are taken to be like the last that were settled.
        has_match[rows] = evaluation.generator.random(len(rows)) * (matched + unmatched + 1) < matched
        evaluation.is_truncated = True
        evaluation.lose_track()
    return evaluation.rescaled(table, factors), has_match[factors > 0]


class LeftJoin(Operator):
    """OPTIONAL. The right side's filters see the left side's variables."""

    kind, turn, can_list = "optional", OPTIONAL, False

    def __init__(self, node: nodes.LeftJoin, right: Join) -> None:
        super().__init__(node)
        self._right = right

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        parts = evaluation.one_row_a_solution(table) if self.node.is_volatile else [table]
        return evaluation.gathered((own for part in parts for own in self._tables(evaluation, part, needed)), needed)

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        counts: Array = np.maximum(self._right.weights(evaluation, column, terms), 1.0)
        return counts

    def _tables(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        numbered, has_match = table.numbered(), np.zeros(table.size, np.bool_)
        with evaluation.tracing(numbered, is_fair=False) as has_lost:
            found = self._right.run(evaluation, numbered, needed | 1 << table.width)
            found = found if evaluation.budget is None else iter(list(found))
        for part in found:
            has_match[part.ids[:, table.width]] = True
            yield part.narrowed(table.width)
        yield table.where(~(has_match | has_lost))
        is_open = has_lost & ~has_match
        if is_open.any() and evaluation.work_left < 0:  # To ask again would double the work at each level of nesting.
            evaluation.is_truncated = True
            yield table.where(is_open)
        elif is_open.any():
            asked, has_match = settle(evaluation, table.where(is_open), self._right.run)
            yield asked.where(~has_match)


class SemiJoin(Operator):
    """EXISTS or NOT EXISTS: as a filter or, within an expression, as a column of true and false."""

    kind, turn = "negation", NEGATION

    def __init__(self, node: nodes.Exists, group: Join, correlated: int) -> None:
        """`correlated` are the visible columns for which it matters to the group whether the outer row binds them."""
        super().__init__(node)
        self._group, self._correlated, self._is_negated, self._column = (
            group,
            correlated,
            node.is_negated,
            node.variable,
        )
        # An empty path holds for any term that the outer row has, and no listing has all of those.
        self.can_list = not (
            node.is_negated or node.variable or correlated or group.hides or node.contains(nodes.Closure)
        )

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        if self._column is not None or self._correlated:
            return super().weights(evaluation, column, terms)
        counts = self._group.weights(evaluation, column, terms)
        return counts == 0 if self._is_negated else counts > 0

    def listing_work(self, evaluation: Evaluation, column: int, others: Sequence[Operator], rival: float) -> float:
        return self._group.listing_work(evaluation, column, others, rival) if self.requires == column else math.inf

    def listed(self, evaluation: Evaluation, column: int, others: Sequence[Operator]) -> Listing:
        return Listing(self._group.listed(evaluation, column, others).terms)

    def _matches(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        for part in table.split_by_bound(self._correlated):
            with evaluation.giving(self._correlated & part.certain):
                yield from self._group.run(evaluation, part, needed)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        table, has_match = settle(evaluation, table, self._matches)
        holds = has_match != self._is_negated
        if self._column is None:
            yield table.where(holds)
            return
        table = table._replace(ids=table.ids.copy()).binding(0, self.binds)
        table.ids[:, self._column] = np.array(evaluation.terms.ids_of(_BOOLEANS)).take(holds)
        yield table


class AntiJoin(Operator):
    """MINUS. Its right side has columns of its own. A row there removes those that agree with it on some variable."""

    kind, turn, can_list = "negation", NEGATION, False
    _removed: Array | None = None

    def __init__(self, node: nodes.Minus, right: Join) -> None:
        super().__init__(node)
        self._right, self._pairs, self._is_correlated = right, node.pairs, bool(node.input.uses & node.given)

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        if len(self._pairs) != 1 or self._is_correlated or not self._right.certain & (right := 1 << self._pairs[0][1]):
            return super().weights(evaluation, column, terms)
        is_kept: Array = self._right.weights(evaluation, right, terms) == 0
        return is_kept

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if not self._pairs:
            yield table
            return
        table, has_match = settle(evaluation, table, self._matches)
        yield table.where(~has_match)

    def _list(self, evaluation: Evaluation) -> Array:
        """The right side's terms, ascending. One that it only may bind, as BIND does, cannot be looked up there."""
        start, right = evaluation.start(), self._pairs[0][1]
        rows = evaluation.collected(self._right.run(evaluation, start, 1 << right), 1 << right, start.width)
        return np.sort(rows.ids[:, right][rows.ids[:, right] != UNBOUND])

    def _matches(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        """The table is a copy, so it is filled in place."""
        for left, right in self._pairs:
            if self._right.certain >> right & 1:
                table.ids[:, right] = table.ids[:, left]
                table = table.binding(1 << right, (table.certain >> left & 1) << right)
        if all(table.certain >> right & 1 for _, right in self._pairs):
            yield from self._right.run(evaluation, table, needed)
            return
        if len(self._pairs) == 1 and not self._is_correlated and evaluation.may_weigh:
            self._removed = (
                evaluation.exactly(self._list, _LISTING_ALLOWANCES) if self._removed is None else self._removed
            )
            if self._removed is not None:
                evaluation.spend(ROW_WORK * (table.size + len(self._removed)))
                yield table.where(are_among(table.ids[:, self._pairs[0][0]], self._removed))
                return
        lefts, rights = map(list, zip(*self._pairs, strict=True))
        for found in self._right.run(evaluation, table, needed | sum(1 << column for column in (*lefts, *rights))):
            own, other = found.ids[:, lefts], found.ids[:, rights]
            is_shared = (own != UNBOUND) & (other != UNBOUND)
            yield found.where(is_shared.any(axis=1) & ~(is_shared & (own != other)).any(axis=1))
