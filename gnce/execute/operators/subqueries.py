"""The operators that need all of their input: a subquery's LIMIT, what must run only once, and the base of `groups`."""

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.ordering import order_rows
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import Operator
from gnce.execute.operators.joins import Join
from gnce.execute.operators.values import Rows, join_rows
from gnce.execute.tables import REPLICATE, Table, blank_table, columns_of
from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Node
from gnce.numeric import EXACT_BELOW, Array

_EXACT_ALLOWANCES = 2
"""What a sample may spend on the exact result. More has fewer results from a sample, and wastes more where it fails."""
_SORTED_BUDGETS = 16
"""For the input of ORDER BY with LIMIT. More sees the true first rows more often, and takes that much longer."""
_SEEN_BEFORE_CHOOSING = 10_000
"""A count reads so many solutions before an unordered LIMIT stops it. Among fewer, it chooses as an estimate does, so
more makes the two agree more often, and a count under a small LIMIT slower."""
_SORT_WORK = 60
"""What it takes to sort one row by one column of ids."""
_LARGEST = 1e200  # Of weights, so that their sums stay finite.


class Subquery(Operator):
    """Its body runs apart from the table, and the result is then joined with it."""

    def __init__(self, node: Node, body: Join, correlated: int) -> None:
        """Within EXISTS, it has a result of its own for each binding that the outer row gives to `correlated`."""
        super().__init__(node)
        self._body, self._correlated = body, correlated
        self._passed = 0
        """The columns whose bindings may restrict the body."""
        self._exact: dict[tuple[int, type], Table] = {}
        """Its exact results with no bindings, by their columns and type of weight. Later rounds reuse them."""

    @abstractmethod
    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        """For each of the rows `start`, whose columns it keeps."""

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        given = self._correlated & evaluation.given
        passed, wanted = (
            self._passed & table.certain | given,
            self.binds & (needed | table.bound) | given | 1 << REPLICATE,
        )
        with evaluation.apart():
            result = self._result_for(evaluation, table, passed, wanted)
        columns = columns_of(wanted & (result.bound | 1 << REPLICATE))
        rows = Rows(columns.tolist(), result.ids.take(columns, axis=1), result.certain & wanted, result.weights)
        return join_rows(evaluation, table, rows, needed)

    def _result_for(self, evaluation: Evaluation, table: Table, passed: int, wanted: int) -> Table:
        """Exact if that is affordable. One that takes no bindings is kept, so that all rows meet the same."""

        def compute(own: Evaluation) -> Table:
            return own.merged(self._result(own, distinct_rows(own, table, passed), wanted), wanted)

        key, exact_key = (self, wanted, evaluation.budget), (wanted, evaluation.dtype)
        if not passed and key in evaluation.results:
            result, was_subsampled = evaluation.results[key]
            evaluation.subsamplings += was_subsampled
            return result
        subsamplings, known = evaluation.subsamplings, None if passed else self._exact.get(exact_key)
        exact = known or evaluation.exactly(compute, _EXACT_ALLOWANCES)
        result = exact or compute(evaluation)
        if not passed:
            evaluation.meter.hold(0 if known else result.ids.nbytes + result.weights.nbytes)
            evaluation.results[key] = result, evaluation.subsamplings > subsamplings
            if exact and evaluation.may_weigh and not evaluation.is_truncated:
                self._exact[exact_key] = exact
        return result

    def listing_work(self, evaluation: Evaluation, column: int, others: Sequence[Operator], rival: float) -> float:
        self.is_listing_certain = not column & self._passed
        return super().listing_work(evaluation, column, others, rival)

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


def in_fixed_order(evaluation: Evaluation, rows: Table, columns: int) -> Table:
    """Sorted by their terms in these columns, so that an estimate and a count agree wherever they may choose."""
    keys, terms = rows.ids[:, columns_of(columns & rows.bound)], evaluation.terms
    evaluation.spend(_SORT_WORK * keys.size)
    if (is_computed := keys >= terms.term_count).any():  # Their ids tell only which was computed first.
        computed, places = np.unique(keys[is_computed], return_inverse=True)
        texts = np.array([terms.text(term) for term in computed.tolist()], object)
        keys[is_computed] = terms.term_count + texts.argsort().argsort().take(places)
    return rows.take(np.lexsort(keys.T)) if keys.size else rows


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
        if is_sample or total >= enough:  # A count without a work limit may stop at other rows.
            evaluation.is_truncated |= self._is_distinct or (is_sample and self._window.offset > 0)
            evaluation.is_truncated |= is_read and (self._window.offset > 0 or self._body_bound() > self._window.limit)
        if not is_sample or order or start.certain or self._is_distinct:
            is_top_k = not (is_sample or start.certain or self._is_distinct) and self._window.end < rows.size
            rows = self._in_order(evaluation, rows, order, int(self._window.end) if is_top_k else None)
            return self._windowed(evaluation, rows, start.certain)
        wanted = max(self._window.kept_of(total), min(self._window.limit, 1.0))  # A sample may have missed rows.
        rows, is_filled = _so_many(rows, wanted)
        if is_filled and wanted == self._window.limit:  # No larger sample would give more.
            evaluation.subsamplings = subsamplings
        return rows

    def _in_order(
        self, evaluation: Evaluation, rows: Table, order: Sequence[tuple[int, bool]], first: int | None
    ) -> Table:
        rows = in_fixed_order(evaluation, rows, self.binds)
        if order:
            keys: list[tuple[Array, bool]] = [(rows.ids[:, column].copy(), descends) for column, descends in order]
            rows = rows.take(order_rows(keys, evaluation.terms, first))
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
