"""What must give the same rows whenever it is asked: a subquery's LIMIT and OFFSET, and random values."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from gnce.graph.compiling import Array
from gnce.matching.bounds import EXACT_BELOW
from gnce.matching.filters.ordering import order_rows
from gnce.matching.filters.rows import group_rows
from gnce.matching.filters.terms import UNBOUND
from gnce.matching.operators.evaluation import Evaluation
from gnce.matching.operators.joins import Join
from gnce.matching.operators.subqueries import Subquery, in_fixed_order
from gnce.matching.operators.tables import REPLICATE, Table, columns_of

_SORTED_BUDGETS = 16
_LARGEST = 1e200  # Of weights, so that their sums stay finite.
_SEEN_BEFORE_CHOOSING = 10_000
"""Solutions. A count reads so many before an unordered LIMIT stops it. Among fewer, it chooses as an estimate does."""


class Once(Subquery):
    """Solutions with a value such as UUID()'s. What is joined with them must not make them anew."""

    kind, is_set = "", False

    def __init__(self, body: Join, correlated: int, columns: int = -1) -> None:
        """It gives only `columns`."""
        super().__init__(body, correlated)
        self.binds, self.certain = columns & body.binds, columns & body.certain
        self.uses |= self.binds

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if table is evaluation.origin:  # It runs only this once, so its rows need not be kept.
            return self._body.run(evaluation, table, needed)
        return self._run_kept(evaluation, table, needed)

    def _run_kept(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        """All columns or none, since a result is kept for each set of columns."""
        is_read = self.binds & (needed | table.bound) & ~(self._correlated & evaluation.given)
        return super().run(evaluation, table, needed | self.binds if is_read else needed)

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        return evaluation.collected(self._body.run(evaluation, start, needed), needed, start.width)

    def most(self, sure: int) -> float:
        return self._body.most(sure & self.binds)


class Slice(Once):
    """Where ORDER BY leaves it a choice, it takes the first rows by their terms."""

    kind = "slice"

    def __init__(
        self,
        body: Join,
        correlated: int,
        columns: int,
        order: Sequence[tuple[int, bool]],
        window: tuple[int, float],
        is_distinct: bool,
    ) -> None:
        """`order` has the column of each key, and whether it descends. `window` is the offset and the limit."""
        super().__init__(body, correlated, columns)
        self._order, (self._offset, self._limit), self._is_distinct = order, window, is_distinct

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        return self._run_kept(evaluation, table, needed | self.binds if self._is_distinct else needed)

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        is_read = bool(needed & self.binds & ~start.sure)  # If not, any rows will do.
        order, thinnings = self._order if is_read else (), evaluation.thinnings
        columns, enough = needed | sum({1 << column for column, _ in order}), self._offset + self._limit
        if order or start.sure or self._is_distinct:
            enough = math.inf
        elif is_read:
            enough = max(enough, _SEEN_BEFORE_CHOOSING)
        with evaluation.budget_times(_SORTED_BUDGETS if order else 1):
            rows = evaluation.collected(
                _up_to(enough, self._body.run(evaluation, start, columns)), columns, start.width
            )
        is_sample, total = evaluation.thinnings > thinnings, rows.weights.sum()
        if self._offset + self._limit >= EXACT_BELOW / 2:
            evaluation.require_exact_weights(total)
        if evaluation.budget is not None and (is_sample or total >= enough):
            evaluation.is_cut_short |= self._is_distinct or (is_sample and self._offset > 0)
            evaluation.is_cut_short |= is_read and (self._offset > 0 or self._body.most(0) > self._limit)
        if not is_sample or order or start.sure or self._is_distinct:
            return self._window(evaluation, self._in_order(evaluation, rows, order), start.sure)
        wanted = min(max(total - self._offset, 1.0), self._limit)
        rows, is_filled = _so_many(rows, wanted)
        if is_filled and wanted == self._limit:  # No larger sample would give more.
            evaluation.thinnings = thinnings
        return rows

    def _in_order(self, evaluation: Evaluation, rows: Table, order: Sequence[tuple[int, bool]]) -> Table:
        rows = in_fixed_order(rows, self.binds, evaluation.terms)
        if order:
            evaluation.spend(40 * rows.size)
            keys: list[tuple[Array, bool]] = [(rows.ids[:, column].copy(), descends) for column, descends in order]
            rows = rows.take(order_rows(keys, evaluation.terms))
        if self._is_distinct:
            rows = rows.merged(self.uses)
            rows = rows.weighted(np.ones(rows.size, evaluation.dtype))
        return rows

    def _window(self, evaluation: Evaluation, rows: Table, given: int) -> Table:
        """OFFSET and LIMIT, apart for each binding of the given columns."""
        offset, end = self._offset, self._offset + self._limit
        if evaluation.dtype is float:
            offset, end = float(offset), min(float(end), _LARGEST)  # type: ignore[assignment]
        groups = group_rows(rows.ids, columns_of(given))[0]
        rows = rows.take(order := groups.argsort(kind="stable"))
        groups, weights = groups.take(order), np.minimum(rows.weights, end)
        before = weights.cumsum() - weights
        if given:
            evaluation.require_exact_weights(weights.sum())
            before -= before.take(groups.searchsorted(groups))
        kept = np.clip(before + weights, offset, end) - np.clip(before, offset, end)
        return rows.weighted(kept).where(kept > 0)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return min(super().fan_out(evaluation, table, rival), self._limit)

    def most(self, sure: int) -> float:
        return min(super().most(sure), self._limit)


def _up_to(enough: float, tables: Iterator[Table]) -> Iterator[Table]:
    """Until they hold so many solutions. A sample is one table."""
    total = 0
    for table in tables:
        yield table
        total += table.weights.sum()
        if total >= enough:
            return


def _so_many(sample: Table, wanted: float) -> tuple[Table, bool]:
    """Rows whose weights sum to `wanted`, and whether each of them stands for itself alone.

    No weight is below 1. A share of a row would still be a whole match for MINUS, and a whole group for GROUP BY.
    """
    weights = np.minimum(sample.weights, _LARGEST)
    seen = np.where(sample.ids[:, REPLICATE] == UNBOUND, weights, 1.0)
    if seen.sum() >= wanted:
        kept = np.diff(np.minimum(seen.cumsum(), wanted), prepend=0)
        rows = sample.weighted(kept).where(kept > 0)
        rows.ids[:, REPLICATE] = UNBOUND
        return rows, True
    unseen = weights - seen
    return sample.weighted(seen + unseen * (wanted - seen.sum()) / (unseen.sum() or 1.0)), False
