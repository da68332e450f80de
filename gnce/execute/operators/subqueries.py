"""The operators that need all of their input: GROUP BY, DISTINCT, a subquery's LIMIT, and what must run only once."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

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
from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Aggregation, Node, variables_in
from gnce.numeric import EXACT_BELOW, Array
from gnce.sparql.algebra import FIRST_COME_AGGREGATES, Aggregate

_SURELY_SEEN = 5.0
"""A key with so many expected hits is taken to be in every sample. Fewer lowers the variance, and adds bias."""
_RECOUNT_BUDGETS = 4
"""For looking up the sampled keys again. More leaves fewer groups incomplete, and takes that much longer."""
_SORTED_BUDGETS = 16
"""For the input of ORDER BY with LIMIT. More sees the true first rows more often, and takes that much longer."""
_SEEN_BEFORE_CHOOSING = 10_000
"""A count reads so many solutions before an unordered LIMIT stops it. Among fewer, it chooses as an estimate does, so
more makes the two agree more often, and a count under a small LIMIT slower."""
_VALUE_LOOKUPS = 40
"""What it takes to read one term's value, in order to sort or add it."""
_LARGEST = 1e200  # Of weights, so that their sums stay finite.


class Subquery(Operator):
    """Its body runs apart from the table, and the result is then joined with it."""

    def __init__(self, node: Node, body: Join, correlated: int) -> None:
        """Within EXISTS, it has a result of its own for each binding that the outer row gives to `correlated`."""
        super().__init__(node)
        self._body, self._correlated = body, correlated
        self._passed = 0
        """The columns whose bindings may restrict the body."""

    @abstractmethod
    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        """For each of the rows `start`, whose columns it keeps."""

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        given = self._correlated & evaluation.given
        passed, wanted = (
            self._passed & table.certain | given,
            self.binds & (needed | table.bound) | given | 1 << REPLICATE,
        )
        key = self, wanted, evaluation.budget
        with evaluation.apart():
            subsamplings, (result, was_subsampled) = evaluation.subsamplings, evaluation.results.get(key, (None, False))
            if passed or result is None:
                result = self._result(evaluation, distinct_rows(evaluation, table, passed), wanted).merged(wanted)
                if not passed:
                    evaluation.results[key] = result, evaluation.subsamplings > subsamplings
            elif was_subsampled:
                evaluation.subsamplings += 1
        columns = columns_of(wanted & (result.bound | 1 << REPLICATE))
        rows = Rows(columns.tolist(), result.ids.take(columns, axis=1), result.certain & wanted, result.weights)
        return join_rows(evaluation, table, rows, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return (
            1.0 if self.binds & table.certain else self._body.fan_out(evaluation, evaluation.start(table.width), rival)
        )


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


class Grouping(Subquery):
    """One row for each binding of the keys. With no aggregates, that is DISTINCT."""

    kind = "group"

    def __init__(self, node: nodes.Grouping | nodes.Distinct, body: Join, correlated: int) -> None:
        super().__init__(node, body, correlated)
        self._aggregations = () if isinstance(node, nodes.Distinct) else node.aggregations
        self._keys = node.binds & ~variables_in([aggregation.variable for aggregation in self._aggregations])
        self._has_empty_group = isinstance(node, nodes.Grouping) and not node.keys
        self._passed = node.certain

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        aggregations = [aggregation for aggregation in self._aggregations if needed >> aggregation.variable & 1]
        if self._has_empty_group and not aggregations:
            return start
        columns, subsamplings = self._keys | start.certain, evaluation.subsamplings
        body = self._body if aggregations else self._body.for_distinct(columns)
        for aggregation in aggregations:
            columns |= aggregation.reads
        rows = evaluation.collected(body.run(evaluation, start, columns | 1), columns | 1, start.width)
        can_look_up = self.certain and not start.certain & ~self.certain
        if evaluation.subsamplings > subsamplings and can_look_up and evaluation.work_left > 0:
            return self._from_sample(evaluation, body, rows, columns, aggregations)
        evaluation.is_truncated |= evaluation.subsamplings > subsamplings
        return self._groups(evaluation, rows, aggregations, start)

    def _groups(self, evaluation: Evaluation, rows: Table, aggregations: Sequence[Aggregation], start: Table) -> Table:
        """Apart for each of the rows `start`."""
        if any(aggregation.function.name in FIRST_COME_AGGREGATES for aggregation in aggregations):
            rows = in_fixed_order(
                rows, sum({own.reads for own in aggregations if own.function.argument}), evaluation.terms
            )
        empty_groups = start.size if self._has_empty_group else 0
        ids = np.concatenate([start.ids, rows.ids]) if empty_groups else rows.ids
        groups, firsts = group_rows(ids, columns_of(self._keys & rows.bound | start.certain))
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
            evaluation.spend(rows.size * (1 if node.name == "COUNT" else _VALUE_LOOKUPS))
            ids[:, column] = aggregate(node, values, weights, owners, len(ids), evaluation.terms)
        return Table(ids, np.ones(len(ids), evaluation.dtype), self.binds | start.certain, self.certain | start.certain)

    def _from_sample(
        self, evaluation: Evaluation, body: Join, sample: Table, columns: int, aggregations: Sequence[Aggregation]
    ) -> Table:
        """Counting the sample's distinct keys would be far too low. So each sampled key is looked up again.

        A key that the sample gives the weight W, and that has f rows, stands for W / f keys, which is unbiased. One
        that any sample would have held stands for itself.
        """
        sample = evaluation.subsampled(sample.merged(self.certain | 1), max((evaluation.budget or 0) // 2, 1))
        if not sample.size:
            return sample
        owners, firsts = group_rows(sample.ids, columns_of(self.certain))
        keys = distinct_rows(evaluation, sample, self.certain).numbered()
        columns |= 1 << sample.width
        with evaluation.tracing(keys, is_fair=True) as has_lost, evaluation.budget_times(_RECOUNT_BUDGETS):
            rows = evaluation.collected(body.run(evaluation, keys, columns), columns, keys.width)
        evaluation.is_truncated |= bool(has_lost.any() and (aggregations or self._keys != self.certain))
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


class Once(Subquery):
    """Solutions with a value such as UUID()'s. What is joined with them must not make them anew."""

    kind = ""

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


class Slice(Once):
    """Where ORDER BY leaves it a choice, it takes the first rows by their terms."""

    kind = "slice"

    def __init__(
        self, node: nodes.Slice, body: Join, correlated: int, is_distinct: bool, body_bound: Callable[[], float]
    ) -> None:
        """`body_bound` gives an upper bound on the body's solutions."""
        super().__init__(node, body, correlated)
        self._order, self._window, self._is_distinct, self._body_bound = (
            node.input.order,
            node.window,
            is_distinct,
            body_bound,
        )

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        return self._run_kept(evaluation, table, needed | self.binds if self._is_distinct else needed)

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        is_read = bool(needed & self.binds & ~start.certain)  # If not, any rows will do.
        order, subsamplings = self._order if is_read else (), evaluation.subsamplings
        columns, enough = needed | sum({1 << column for column, _ in order}), self._window.end
        if order or start.certain or self._is_distinct:
            enough = math.inf
        elif is_read:
            enough = max(enough, _SEEN_BEFORE_CHOOSING)
        with evaluation.budget_times(_SORTED_BUDGETS if order else 1):
            rows = evaluation.collected(
                _up_to(enough, self._body.run(evaluation, start, columns)), columns, start.width
            )
        is_sample, total = evaluation.subsamplings > subsamplings, rows.weights.sum()
        if self._window.end >= EXACT_BELOW / 2:
            evaluation.require_exact_weights(total)
        if evaluation.budget is not None and (is_sample or total >= enough):
            evaluation.is_truncated |= self._is_distinct or (is_sample and self._window.offset > 0)
            evaluation.is_truncated |= is_read and (self._window.offset > 0 or self._body_bound() > self._window.limit)
        if not is_sample or order or start.certain or self._is_distinct:
            return self._windowed(evaluation, self._in_order(evaluation, rows, order), start.certain)
        wanted = max(self._window.kept_of(total), min(self._window.limit, 1.0))  # A sample may have missed rows.
        rows, is_filled = _so_many(rows, wanted)
        if is_filled and wanted == self._window.limit:  # No larger sample would give more.
            evaluation.subsamplings = subsamplings
        return rows

    def _in_order(self, evaluation: Evaluation, rows: Table, order: Sequence[tuple[int, bool]]) -> Table:
        rows = in_fixed_order(rows, self.binds, evaluation.terms)
        if order:
            evaluation.spend(_VALUE_LOOKUPS * rows.size)
            keys: list[tuple[Array, bool]] = [(rows.ids[:, column].copy(), descends) for column, descends in order]
            rows = rows.take(order_rows(keys, evaluation.terms))
        if self._is_distinct:
            rows = rows.merged(self.uses)
            rows = rows.weighted(np.ones(rows.size, evaluation.dtype))
        return rows

    def _windowed(self, evaluation: Evaluation, rows: Table, given: int) -> Table:
        """OFFSET and LIMIT, apart for each binding of the given columns."""
        offset, end = self._window.offset, self._window.end
        if evaluation.dtype is float:
            offset, end = float(offset), min(float(end), _LARGEST)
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
        return min(super().fan_out(evaluation, table, rival), self._window.limit)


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
