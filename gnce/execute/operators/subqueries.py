"""What the operators share that need all of their input, such as GROUP BY and a subquery's LIMIT."""

import math
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.aggregates import aggregate
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.operators.base import Operator
from gnce.execute.operators.joins import Join
from gnce.execute.operators.values import Rows, join_rows
from gnce.execute.tables import REPLICATE, Table, blank_table, columns_of
from gnce.numeric import EXACT_BELOW, Array
from gnce.sparql.algebra import Aggregate
from gnce.sparql.order_dependence import FIRST_COME_AGGREGATES


class Subquery(Operator):
    """Its body runs apart from the table, and the result is then joined with it."""

    def __init__(self, body: Join, correlated: int) -> None:
        """Within EXISTS, it has a result of its own for each binding that the outer row gives to `correlated`."""
        self._body, self._correlated, self.uses = body, correlated, correlated
        self._passed = 0
        """The columns whose bindings may restrict the body."""

    @abstractmethod
    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        """For each of the rows `start`, whose columns it keeps."""

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        given = self._correlated & evaluation.given
        passed, wanted = self._passed & table.sure | given, self.binds & (needed | table.bound) | given | 1 << REPLICATE
        key = self, wanted, evaluation.budget
        with evaluation.apart():
            thinnings, (result, was_thinned) = evaluation.thinnings, evaluation.results.get(key, (None, False))
            if passed or result is None:
                result = self._result(evaluation, distinct_rows(evaluation, table, passed), wanted).merged(wanted)
                if not passed:
                    evaluation.results[key] = result, evaluation.thinnings > thinnings
            elif was_thinned:
                evaluation.thinnings += 1
        columns = columns_of(wanted & (result.bound | 1 << REPLICATE))
        rows = Rows(columns.tolist(), result.ids.take(columns, axis=1), result.sure & wanted, result.weights)
        return join_rows(evaluation, table, rows, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return 1.0 if self.binds & table.sure else self._body.fan_out(evaluation, evaluation.start(table.width), rival)


def distinct_rows(evaluation: Evaluation, table: Table, columns: int) -> Table:
    """A row of weight 1 for each binding of columns that the table always binds, with nothing else bound."""
    places = columns_of(columns)
    firsts = group_rows(table.ids, places)[1]
    distinct = blank_table(len(firsts), table.width, evaluation.dtype).binding(0, columns)
    distinct.ids[:, places] = table.ids.take(firsts, axis=0).take(places, axis=1)
    return distinct


def in_fixed_order(rows: Table, columns: int, terms: Terms) -> Table:
    """Sorted by their terms in these columns, so that an estimate and a count agree wherever they may choose."""
    keys = rows.ids[:, columns_of(columns & rows.bound)]
    if (is_computed := keys >= terms.term_count).any():  # Their ids tell only which was computed first.
        computed, places = np.unique(keys[is_computed], return_inverse=True)
        texts = np.array([terms.text(term) for term in computed.tolist()], object)
        keys[is_computed] = terms.term_count + texts.argsort().argsort().take(places)
    return rows.take(np.lexsort(keys.T)) if keys.size else rows


# MERGED: GROUP BY and DISTINCT.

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


# MERGED: What must give the same rows whenever it is asked: a subquery's LIMIT and OFFSET, and random values.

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
