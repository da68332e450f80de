"""GROUP BY and DISTINCT. A sample of rows cuts groups, so what is sampled here is keys, each with all its rows."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import ROW_WORK, Evaluation
from gnce.execute.filters.aggregates import aggregate
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.joins import Join
from gnce.execute.operators.patterns import Pattern
from gnce.execute.operators.subqueries import Subquery, distinct_rows, in_fixed_order
from gnce.execute.tables import REPLICATE, REPLICATES, Table, columns_of, concatenated, table_of
from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Aggregation, members, variables_in
from gnce.numeric import Array
from gnce.sparql.algebra import FIRST_COME_AGGREGATES, Aggregate

_SURELY_SEEN = 5.0
"""A key with so many expected hits is taken to be in every sample. Fewer lowers the variance, and adds bias."""
_RECOUNT_BUDGETS = 4
"""For looking up the sampled keys again. More leaves fewer groups incomplete, and takes that much longer."""
_KEY_ALLOWANCES, _KEY_TRIES, _FEWER_KEYS = 2, 3, 8
"""The work for the evenly drawn keys, and how often it is tried again with so many times fewer of them."""
_UNSEEN_ERROR = 0.25
"""The most relative error that is assumed of the number of unseen groups. More asks for larger rounds."""


class _Wanted(NamedTuple):
    body: Join
    columns: int
    """Those that the groups are made from."""
    aggregations: Sequence[Aggregation]


class _EvenDraw(NamedTuple):
    """All rows of some terms of one key. Each of the `eligible` terms, which ascend, had the same `chance`."""

    place: int
    eligible: Array
    chance: float
    rows: Table
    is_of_all: bool
    """Whether no term had too many triples to be eligible."""


def _has_no_duplicates(body: Join, columns: int) -> bool:
    return body.node.key is not None and not body.node.key & ~columns


def _noting_unseen(evaluation: Evaluation, groups: Table, resolution: float) -> Table:
    """One more small group would stand for `resolution` of them. The large groups, all alike, show nothing of that."""
    evaluation.resolution = resolution
    evaluation.extrapolation_variance += min((resolution - 1) / max(groups.weights.sum(), 1.0), 1.0) ** 2
    return groups


def _in_order_for(evaluation: Evaluation, rows: Table, aggregations: Sequence[Aggregation]) -> Table:
    if not any(aggregation.function.name in FIRST_COME_AGGREGATES for aggregation in aggregations):
        return rows
    return in_fixed_order(evaluation, rows, sum({own.reads for own in aggregations if own.function.argument}))


class Grouping(Subquery):
    """One row for each binding of the keys. With no aggregates, that is DISTINCT."""

    kind = "group"

    def __init__(self, node: nodes.Grouping | nodes.Distinct, body: Join, correlated: int) -> None:
        super().__init__(node, body, correlated)
        self._aggregations = () if isinstance(node, nodes.Distinct) else node.aggregations
        self._keys = node.binds & ~variables_in([aggregation.variable for aggregation in self._aggregations])
        self._has_empty_group = isinstance(node, nodes.Grouping) and not node.keys
        self._passed = node.certain
        self._distinct_bodies: dict[int, Join] = {}

    def _distinct_body(self, columns: int) -> Join:
        if columns not in self._distinct_bodies:
            self._distinct_bodies[columns] = self._body.for_distinct(columns)
        return self._distinct_bodies[columns]

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float:
        if self._has_empty_group:
            return 1
        body, keys = self._distinct_body(self._keys), self._keys
        if _has_no_duplicates(body, keys):
            return body.total(evaluation, enough)
        if keys == self.certain and keys.bit_count() == 1:
            return len(body.listed(evaluation, keys, ()).terms)
        start = evaluation.start()
        return evaluation.collected(body.run(evaluation, start, keys), keys, start.width).size

    def _result(self, evaluation: Evaluation, start: Table, needed: int) -> Table:
        aggregations = [aggregation for aggregation in self._aggregations if needed >> aggregation.variable & 1]
        if self._has_empty_group and not aggregations:
            return start
        columns, subsamplings = self._keys | start.certain | 1 << REPLICATE, evaluation.subsamplings
        body = self._body if aggregations else self._distinct_body(columns)
        for aggregation in aggregations:
            columns |= aggregation.reads
        rows = evaluation.collected(body.run(evaluation, start, columns), columns, start.width)
        if not aggregations and _has_no_duplicates(body, columns):
            return rows
        if evaluation.subsamplings == subsamplings:
            return self._groups(evaluation, rows, aggregations, start)
        if self.certain and not start.certain & ~self.certain and evaluation.work_left > 0:
            return self._from_sample(evaluation, rows, _Wanted(body, columns, aggregations), not start.certain)
        evaluation.is_truncated |= bool(aggregations or start.certain)
        rows = _in_order_for(evaluation, rows, aggregations)  # So that the groups come in the order of these rows.
        return self._with_unseen(evaluation, rows, self._groups(evaluation, rows, aggregations, start), start)

    def _groups(self, evaluation: Evaluation, rows: Table, aggregations: Sequence[Aggregation], start: Table) -> Table:
        """Apart for each of the rows `start`."""
        rows = _in_order_for(evaluation, rows, aggregations)
        evaluation.spend(ROW_WORK * rows.size)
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
            ids[:, column] = aggregate(node, values, weights, owners, len(ids), evaluation.terms)
        return Table(ids, np.ones(len(ids), evaluation.dtype), self.binds | start.certain, self.certain | start.certain)

    def _with_unseen(self, evaluation: Evaluation, sample: Table, groups: Table, start: Table) -> Table:
        """For keys that cannot be looked up, such as computed ones. The groups that were drawn once stand for the
        unseen too, whose number is Chao and Lin's estimate. With f1 and f2 the groups drawn once and twice:

            unseen = f1^2 / (2 * f2 + f1 / (the mean weight of those drawn once - 1))
        """
        if self._has_empty_group or not sample.size:
            return groups
        owners, firsts = group_rows(sample.ids, columns_of(self._keys & sample.bound | start.certain))
        hits, replicates = np.bincount(owners), sample.ids[firsts, REPLICATE]
        is_drawn = np.bincount(owners, sample.ids[:, REPLICATE] == UNBOUND) == 0
        is_single = is_drawn & (hits == 1)
        once, twice = np.count_nonzero(is_single), np.count_nonzero(is_drawn & (hits == 2))
        evaluation.resolution = 1.0
        if not once:
            return groups
        left_out = max(float(sample.weights.take(firsts)[is_single].mean()) - 1, 1e-9)
        unseen = once * once / (2 * twice + once / left_out + (twice == 0) * (once < REPLICATES))
        error = _UNSEEN_ERROR * min(math.log1p(left_out) / 3, 1.0) * unseen / (groups.size + unseen)
        evaluation.extrapolation_variance += error**2
        groups.ids[:, REPLICATE] = np.where(is_single, replicates, UNBOUND)
        return groups.weighted(np.where(is_single, 1 + unseen / once, 1.0))

    def _from_sample(self, evaluation: Evaluation, sample: Table, wanted: _Wanted, is_free: bool) -> Table:
        """Drawing rows finds the large groups, and drawing keys evenly finds the small ones. Each group's size tells
        which of the two was likelier to find it, and only that one counts it. So the sum is unbiased.
        """
        sample = evaluation.subsampled(sample.merged(self.certain | 1), max((evaluation.budget or 0) // 2, 1))
        row_weight = float(sample.weights.mean()) if sample.size else evaluation.resolution
        even = self._draw_evenly(evaluation, wanted) if is_free else None
        least_large = 0.0 if even is None else math.inf if even.chance == 1 else row_weight / even.chance
        if even is not None and even.chance == 1:  # No need to look those up again.
            sample = sample.where(~np.isin(sample.ids[:, even.place], even.eligible))
        groups, sizes = self._looked_up(evaluation, sample, wanted)
        if even is None:
            return _noting_unseen(evaluation, groups, row_weight)
        is_large = (sizes >= least_large) | ~np.isin(groups.ids[:, even.place], even.eligible)
        owners = group_rows(even.rows.ids, columns_of(self.certain))[0]
        rows = even.rows.where(np.bincount(owners, even.rows.weights).take(owners) < least_large)
        small = self._groups(evaluation, rows, wanted.aggregations, evaluation.start(rows.width))
        if even.chance < 1:
            small.ids[:, REPLICATE] = even.eligible.searchsorted(small.ids[:, even.place]) * 7919 % 104_729 % REPLICATES
        is_covered = even.is_of_all or self.certain.bit_count() == 1
        resolution = min(row_weight, 1 / even.chance if is_covered else math.sqrt(row_weight / even.chance))
        both = concatenated([groups.where(is_large), small.weighted(small.weights / even.chance)])
        return _noting_unseen(evaluation, both, resolution)

    def _draw_evenly(self, evaluation: Evaluation, wanted: _Wanted) -> _EvenDraw | None:
        """By the key with the most terms, which cuts the rows finest. None if even a few terms take too long."""
        patterns = [own for own in wanted.body.operators if type(own) is Pattern]
        narrowest = {
            1 << place: min(own, key=lambda pattern: pattern.distinct_count(1 << place))
            for place in members(self.certain & ~wanted.body.hides)
            if (own := [pattern for pattern in patterns if pattern.uses >> place & 1])
        }
        if not narrowest or evaluation.budget is None:
            return None
        column = max(narrowest, key=lambda own: narrowest[own].distinct_count(own))
        listing = evaluation.exactly(lambda exact: narrowest[column].listed(exact, column, ()), _KEY_ALLOWANCES)
        if listing is None or listing.weights is None:
            return None
        is_eligible = listing.weights <= evaluation.budget
        eligible, triples = listing.terms[is_eligible], float(listing.weights[is_eligible].sum())
        eligible = eligible if narrowest[column].lone_end(column) is not None else np.sort(eligible)
        count = min(_RECOUNT_BUDGETS * evaluation.budget / max(triples, 1.0), 1.0) * len(eligible)
        for _ in range(_KEY_TRIES if len(eligible) else 0):
            count, shift = max(int(count), 1), evaluation.generator.random()
            terms = eligible.take(((np.arange(count) + shift) * (len(eligible) / count)).astype(np.int64))
            keys, columns = table_of(column, terms, evaluation.setting.width), wanted.columns
            rows = evaluation.exactly(
                lambda exact: exact.collected(wanted.body.run(exact, keys, columns), columns, keys.width),  # noqa: B023
                _KEY_ALLOWANCES,
            )
            if rows is not None:
                return _EvenDraw(
                    column.bit_length() - 1, eligible, count / len(eligible), rows, bool(is_eligible.all())
                )
            count /= _FEWER_KEYS
        return None

    def _looked_up(self, evaluation: Evaluation, sample: Table, wanted: _Wanted) -> tuple[Table, Array]:
        """The groups of a sample's keys, which are looked up again, and the number of each one's rows.

        A key that the sample gives the weight W, and that has f rows, stands for W / f keys. One that any sample would
        have held stands for itself.
        """
        if not sample.size:
            return sample, np.zeros(0)
        owners, firsts = group_rows(sample.ids, columns_of(self.certain))
        keys = distinct_rows(evaluation, sample, self.certain).numbered()
        columns, aggregations = wanted.columns | 1 << sample.width, wanted.aggregations
        with evaluation.tracing(keys, is_fair=True) as has_lost, evaluation.budget_times(_RECOUNT_BUDGETS):
            rows = evaluation.collected(wanted.body.run(evaluation, keys, columns), columns, keys.width)
        evaluation.is_truncated |= bool(has_lost.any() and (aggregations or self._keys != self.certain))
        weights, hits = np.bincount(owners, sample.weights), np.bincount(owners)
        frequencies = np.maximum(np.bincount(rows.ids[:, -1], rows.weights, keys.size), hits)  # A lookup may miss some.
        is_certain = np.bincount(owners, sample.ids[:, REPLICATE] == UNBOUND) > 0
        is_certain |= frequencies >= _SURELY_SEEN * weights / hits
        if not aggregations and self._keys == self.certain:
            groups = keys
        else:
            groups = self._groups(evaluation, rows, aggregations, keys)
        own = groups.ids[:, -1].copy()
        groups.ids[:, REPLICATE] = np.where(is_certain, UNBOUND, sample.ids[firsts, REPLICATE]).take(own)
        stand_for = np.where(is_certain, 1.0, weights / frequencies)
        return groups.weighted(stand_for.take(own)).narrowed(sample.width), frequencies.take(own)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return super().fan_out(evaluation, table, rival) if self._keys else 1.0
