"""GROUP BY and DISTINCT."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnce.matching.filters.aggregates import aggregate
from gnce.matching.filters.rows import group_rows
from gnce.matching.filters.terms import UNBOUND
from gnce.matching.operators.evaluation import Evaluation
from gnce.matching.operators.joins import Join
from gnce.matching.operators.subqueries import Subquery, distinct_rows, in_fixed_order
from gnce.matching.operators.tables import REPLICATE, Table, columns_of
from gnce.sparql.algebra import Aggregate
from gnce.sparql.order_dependence import FIRST_COME_AGGREGATES

_SURELY_SEEN = 5.0  # Expected hits.
_RECOUNT_BUDGETS = 4


class Aggregation(NamedTuple):
    node: Aggregate
    reads: int
    """The column of its argument or, for COUNT(DISTINCT *), all of the body's. It is 0 for COUNT(*)."""
    column: int


class Grouping(Subquery):
    """One row for each binding of the keys. With no aggregates, that is DISTINCT."""

    kind = "group"

    def __init__(
        self, body: Join, correlated: int, keys: int, aggregations: Sequence[Aggregation], has_empty_group: bool
    ) -> None:
        """`has_empty_group` is for aggregates with no GROUP BY, which give a row even of no input."""
        super().__init__(body, correlated)
        self._keys, self._aggregations, self._has_empty_group = keys & body.binds, aggregations, has_empty_group
        self.binds = self._keys | sum(1 << aggregation.column for aggregation in aggregations)
        self.uses |= self.binds
        self._passed = self.certain = keys & body.certain
        self.is_set = self._keys == self.certain  # A row with an unbound key joins like the rows that bind it.

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        aggregations = [aggregation for aggregation in self._aggregations if needed >> aggregation.column & 1]
        if self._has_empty_group and not aggregations:
            return start
        columns, thinnings = self._keys | start.sure, evaluation.thinnings
        body = self._body if aggregations else self._body.for_distinct(columns)
        for aggregation in aggregations:
            columns |= aggregation.reads
        rows = evaluation.collected(body.run(evaluation, start, columns | 1), columns | 1, start.width)
        can_look_up = self.certain and not start.sure & ~self.certain
        if evaluation.thinnings > thinnings and can_look_up and evaluation.work_left > 0:
            return self._from_sample(evaluation, body, rows, columns, aggregations)
        evaluation.is_cut_short |= evaluation.thinnings > thinnings
        return self._groups(evaluation, rows, aggregations, start)

    def _groups(self, evaluation: Evaluation, rows: Table, aggregations: Sequence[Aggregation], start: Table) -> Table:
        """Apart for each of the rows `start`."""
        if any(aggregation.node.name in FIRST_COME_AGGREGATES for aggregation in aggregations):
            rows = in_fixed_order(rows, sum({own.reads for own in aggregations if own.node.argument}), evaluation.terms)
        empty_groups = start.size if self._has_empty_group else 0
        ids = np.concatenate([start.ids, rows.ids]) if empty_groups else rows.ids
        groups, firsts = group_rows(ids, columns_of(self._keys & rows.bound | start.sure))
        groups, ids = groups[empty_groups:], ids.take(firsts, axis=0)
        ids[:, REPLICATE] = UNBOUND
        if aggregations:
            evaluation.require_exact_weights(rows.weights.sum())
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
        return Table(ids, np.ones(len(ids), evaluation.dtype), self.binds | start.sure, self.certain | start.sure)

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
        keys = distinct_rows(evaluation, sample, self.certain).numbered()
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
            groups = self._groups(evaluation, rows, aggregations, keys)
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
