"""The operators that need all of their input: GROUP BY and DISTINCT, and a subquery's LIMIT and OFFSET."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array
from gnce.matching.bounds import EXACT_BELOW
from gnce.matching.filters.aggregates import aggregate
from gnce.matching.filters.ordering import order_rows
from gnce.matching.filters.rows import group_rows
from gnce.matching.filters.terms import UNBOUND
from gnce.matching.operators.evaluation import Evaluation
from gnce.matching.operators.joins import Join
from gnce.matching.operators.operator import Operator
from gnce.matching.operators.tables import REPLICATE, Table, blank_table, columns_of
from gnce.matching.operators.values import Rows, join_rows
from gnce.sparql.algebra import Aggregate

_SURELY_SEEN = 5.0  # Expected hits.
_RECOUNT_BUDGETS, _SORTED_BUDGETS = 4, 16


class BeyondFloatError(Exception):
    """A count needs weights that only Python's ints hold."""


class _Subquery(Operator):
    """Its body runs apart from the table, and the result is then joined with it."""

    def __init__(self, body: Join) -> None:
        self._body = body
        self._passed = 0
        """The columns whose bindings may restrict the body."""

    @abstractmethod
    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table: ...

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        passed, wanted = self._passed & table.sure, self.binds & (needed | table.bound) | 1 << REPLICATE
        key = self, wanted, evaluation.budget
        with evaluation.apart():
            thinnings, (result, was_thinned) = evaluation.thinnings, evaluation.results.get(key, (None, False))
            if passed or result is None:
                result = self._result(evaluation, _distinct(evaluation, table, passed), wanted).merged(wanted)
                if not passed:
                    evaluation.results[key] = result, evaluation.thinnings > thinnings
            elif was_thinned:
                evaluation.thinnings += 1
        columns = columns_of(wanted & (result.bound | 1 << REPLICATE))
        rows = Rows(columns.tolist(), result.ids.take(columns, axis=1), result.sure & wanted, result.weights)
        return join_rows(evaluation, table, rows, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return 1.0 if self.binds & table.sure else self._body.fan_out(evaluation, evaluation.start(table.width), rival)


def _distinct(evaluation: Evaluation, table: Table, columns: int) -> Table:
    """A row of weight 1 for each binding of columns that the table always binds, with nothing else bound."""
    places = columns_of(columns)
    firsts = group_rows(table.ids, places)[1]
    distinct = blank_table(len(firsts), table.width, evaluation.dtype).binding(0, columns)
    distinct.ids[:, places] = table.ids.take(firsts, axis=0).take(places, axis=1)
    return distinct


class Aggregation(NamedTuple):
    node: Aggregate
    reads: int
    """The column of its argument or, for COUNT(DISTINCT *), all of the body's. It is 0 for COUNT(*)."""
    column: int


class Grouping(_Subquery):
    """One row for each binding of the keys. With no aggregates, that is DISTINCT."""

    kind = "group"

    def __init__(self, body: Join, keys: int, aggregations: Sequence[Aggregation], has_empty_group: bool) -> None:
        """`has_empty_group` is for aggregates with no GROUP BY, which give a row even of no input."""
        super().__init__(body)
        self._keys, self._aggregations, self._has_empty_group = keys & body.binds, aggregations, has_empty_group
        self.uses = self.binds = self._keys | sum(1 << aggregation.column for aggregation in aggregations)
        self._passed = self.certain = keys & body.certain

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        aggregations = [aggregation for aggregation in self._aggregations if needed >> aggregation.column & 1]
        if self._has_empty_group and not aggregations:
            return start
        columns, thinnings = self._keys, evaluation.thinnings
        body = self._body if aggregations else self._body.for_distinct(self._keys)
        for aggregation in aggregations:
            columns |= aggregation.reads
        rows = evaluation.collected(body.run(evaluation, start, columns | 1), columns | 1, start.width)
        if evaluation.thinnings > thinnings and self.certain and evaluation.work_left > 0:
            return self._from_sample(evaluation, body, rows, columns, aggregations)
        evaluation.is_cut_short |= evaluation.thinnings > thinnings
        return self._groups(evaluation, rows, aggregations)

    def _groups(self, evaluation: Evaluation, rows: Table, aggregations: Sequence[Aggregation]) -> Table:
        groups, firsts = group_rows(rows.ids, columns_of(self._keys & rows.bound))
        ids = evaluation.start(rows.width).ids if self._has_empty_group else rows.ids.take(firsts, axis=0)
        ids[:, REPLICATE] = UNBOUND
        if (
            aggregations
            and evaluation.budget is None
            and evaluation.dtype is float
            and rows.weights.sum() >= EXACT_BELOW
        ):
            raise BeyondFloatError
        for node, reads, column in aggregations:
            if node.argument is None and node.is_distinct:
                distinct = group_rows(rows.ids, columns_of(reads & rows.bound))[1]
                values, weights, owners = None, np.ones(len(distinct)), groups.take(distinct)
                node = Aggregate("COUNT", None)
            else:
                values = rows.ids[:, reads.bit_length() - 1].copy() if reads else None
                weights, owners = rows.weights, groups
            evaluation.spend(rows.size * (1 if node.name == "COUNT" else 40))
            ids[:, column] = aggregate(node, values, weights, owners, len(ids), evaluation.terms)
        return Table(ids, np.ones(len(ids), evaluation.dtype), self.binds, self.certain)

    def _from_sample(
        self, evaluation: Evaluation, body: Join, sample: Table, columns: int, aggregations: Sequence[Aggregation]
    ) -> Table:
        """Counting the sample's distinct keys would be far too low. So each sampled key is looked up again.

        A key that the sample gives the weight W, and that has f rows, stands for W / f keys, which is unbiased. One
        that any sample would have held stands for itself.
        """
        sample = evaluation.thinned(sample.merged(self.certain | 1), max((evaluation.budget or 0) // 2, 1))
        if not sample.size:
            return sample
        owners, firsts = group_rows(sample.ids, columns_of(self.certain))
        keys = _distinct(evaluation, sample, self.certain).numbered()
        columns |= 1 << sample.width
        with evaluation.tracing(keys, is_fair=True) as has_lost, evaluation.budget_times(_RECOUNT_BUDGETS):
            rows = evaluation.collected(body.run(evaluation, keys, columns), columns, keys.width)
        evaluation.is_cut_short |= bool(has_lost.any() and (aggregations or self._keys != self.certain))
        frequencies = np.bincount(rows.ids[:, -1], rows.weights, keys.size)
        weights, hits = np.bincount(owners, sample.weights), np.bincount(owners)
        is_certain = np.bincount(owners, sample.ids[:, REPLICATE] == UNBOUND) > 0
        is_certain |= (frequencies >= _SURELY_SEEN * weights / hits) | (frequencies == 0)
        if not aggregations and self._keys == self.certain:
            groups = keys
        else:
            groups = self._groups(evaluation, rows, aggregations)
        own = groups.ids[:, -1]
        groups.ids[:, REPLICATE] = np.where(is_certain, UNBOUND, sample.ids[firsts, REPLICATE]).take(own)
        stand_for = np.where(is_certain, 1.0, weights / np.maximum(frequencies, 1e-200))
        return groups.weighted(stand_for.take(own)).narrowed(sample.width)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return super().fan_out(evaluation, table, rival) if self._keys else 1.0

    def most(self, sure: int) -> float:
        if self._has_empty_group or not self._keys & ~(sure & self.certain):
            return 1.0
        return self._body.most(sure & self.certain)


class Slice(_Subquery):
    """With no ORDER BY, the standard lets it take any rows, and it takes the first that it finds."""

    kind, is_set = "slice", False

    def __init__(
        self, body: Join, columns: int, order: Sequence[tuple[int, bool]], window: tuple[int, float], is_distinct: bool
    ) -> None:
        """`order` has the column of each key, and whether it descends. `window` is the offset and the limit."""
        super().__init__(body)
        self._order, (self._offset, self._limit), self._is_distinct = order, window, is_distinct
        self.uses = self.binds = columns & body.binds
        self.certain = columns & body.certain

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        """Whatever is needed of it, it must be the same rows."""
        return super().run(evaluation, table, needed | self.binds)

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        columns, thinnings = needed | sum({1 << column for column, _ in self._order}), evaluation.thinnings
        with evaluation.budget_times(_SORTED_BUDGETS if self._order else 1):
            rows = evaluation.collected(self._enough(self._body.run(evaluation, start, columns)), columns, start.width)
        is_sample, total = evaluation.thinnings > thinnings, rows.weights.sum()
        if evaluation.budget is None and evaluation.dtype is float and total >= EXACT_BELOW:
            raise BeyondFloatError
        evaluation.is_cut_short |= is_sample and bool(self._order or self._offset)
        if is_sample and not self._order:
            return rows.weighted(rows.weights * min(max(total - self._offset, 1.0), self._limit) / max(total, 1.0))
        if self._order:
            evaluation.spend(40 * rows.size)
            keys: list[tuple[Array, bool]] = [
                (rows.ids[:, column].copy(), descends) for column, descends in self._order
            ]
            rows = rows.take(order_rows(keys, evaluation.terms))
        if self._is_distinct:
            rows = rows.merged(self.binds)
            rows = rows.weighted(np.ones(rows.size, evaluation.dtype))
        ends = np.clip(rows.weights.cumsum(), self._offset, self._offset + self._limit)
        kept = np.diff(ends, prepend=self._offset)
        return rows.weighted(kept).where(kept > 0)

    def _enough(self, tables: Iterator[Table]) -> Iterator[Table]:
        total = 0
        for table in tables:
            yield table
            total += table.weights.sum()
            if not self._order and total >= self._offset + self._limit:
                return

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return min(super().fan_out(evaluation, table, rival), self._limit)

    def most(self, sure: int) -> float:
        return min(self._body.most(sure & self.binds), self._limit)
