"""GROUP BY and DISTINCT. A sample of rows cuts groups, so what is sampled here is keys, each with all its rows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import ROW_WORK, Evaluation
from gnce.execute.filters.aggregates import aggregate
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.even_keys import EvenKeys
from gnce.execute.operators.joins import Join
from gnce.execute.operators.subqueries import Subquery, distinct_rows, in_fixed_order
from gnce.execute.operators.unseen import Bindings, with_unseen
from gnce.execute.tables import REPLICATE, REPLICATES, Table, columns_of, concatenated
from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Aggregation, variables_in
from gnce.numeric import Array
from gnce.sparql.algebra import FIRST_COME_AGGREGATES

_SURELY_SEEN = 5.0
"""A key with so many expected hits is taken to be in every sample. Fewer lowers the variance, and adds bias."""
_RECOUNT_BUDGETS = 4
"""For looking up the sampled keys again. More leaves fewer groups incomplete, and takes that much longer."""
_KEY_TRIES, _FEWER_KEYS = 3, 8
"""How often keys are looked up, each time so many times fewer of them."""
_TRUSTED_HITS = 4.0
"""A cut group with so many rows of the sample is taken to be large. Fewer take more small ones for large."""
_MOSTLY_FOUND = 0.15
"""The share of the keys whose lookups may find nothing. Less tries again sooner, with fewer keys and less bias."""
_FEW_UNSEEN = 0.02
"""Keys are drawn evenly once one row of the sample stands for this share of the groups. Less does so more often."""
_CLUSTER_PENALTY = 4.0
"""The groups of one drawn key are alike, and so tell less than as many from drawn rows. More relies more on rows."""
_UNSEEN_ERROR = 0.25
"""The most relative error that is assumed of the number of unseen groups. More asks for larger rounds."""


class _Wanted(NamedTuple):
    body: Join
    columns: int
    """Those that the groups are made from."""
    aggregations: Sequence[Aggregation]


class _Found(NamedTuple):
    """The groups that a sample of rows leads to."""

    groups: Table
    sizes: Array
    """Of each, the rows that share its terms in the columns `sized_by`."""
    sized_by: int
    row_weight: float
    """What one row of the sample stands for."""
    least_trusted: float = 0.0
    """A smaller size may be wrong."""


def _has_no_duplicates(body: Join, columns: int) -> bool:
    return body.node.key is not None and not body.node.key & ~columns


def _rows_of_keys(evaluation: Evaluation, keys: Table, wanted: _Wanted) -> tuple[Table, Array]:
    """For numbered keys, which share the budget equally: their rows, and whether each has lost any."""
    columns = wanted.columns | 1 << keys.width - 1
    with evaluation.tracing(keys, is_fair=True) as has_lost, evaluation.budget_times(_RECOUNT_BUDGETS):
        return evaluation.collected(wanted.body.run(evaluation, keys, columns), columns, keys.width), has_lost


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
        self._distinct_bodies: dict[tuple[int, bool], Join] = {}
        self._even_keys = EvenKeys()

    def _distinct_body(self, evaluation: Evaluation, columns: int) -> Join:
        key = columns, evaluation.budget is None
        if key not in self._distinct_bodies:
            self._distinct_bodies[key] = self._body.for_distinct(*key)
        return self._distinct_bodies[key]

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float:
        if self._has_empty_group:
            return 1
        body, keys = self._distinct_body(evaluation, self._keys), self._keys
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
        body = self._body if aggregations else self._distinct_body(evaluation, columns)
        for aggregation in aggregations:
            columns |= aggregation.reads
        wanted = _Wanted(body, columns, aggregations)
        if evaluation.budget is not None and start.certain and not self._keys & ~start.certain:
            rows, has_lost = _rows_of_keys(evaluation, start.numbered(), wanted)
            is_open = has_lost if aggregations else has_lost & (np.bincount(rows.ids[:, -1], minlength=start.size) == 0)
            evaluation.is_truncated |= bool(is_open.any())
            return self._groups(evaluation, rows.narrowed(start.width), aggregations, start)
        variance = evaluation.extrapolation_variance
        rows = evaluation.collected(body.run(evaluation, start, columns), columns, start.width)
        if not aggregations and _has_no_duplicates(body, columns):
            return rows
        if evaluation.subsamplings == subsamplings:
            return self._groups(evaluation, rows, aggregations, start)
        is_free = not start.certain and evaluation.work_left > 0
        if self.certain and not start.certain & ~self.certain and evaluation.work_left > 0:
            was_truncated = evaluation.is_truncated
            if (found := self._from_sample(evaluation, rows, wanted)) is not None:
                may_miss_many = aggregations or found.row_weight > _FEW_UNSEEN * found.groups.weights.sum()
                groups = self._with_small_groups(evaluation, found, wanted) if is_free and may_miss_many else None
                return groups or _noting_unseen(evaluation, found.groups, found.row_weight)
            evaluation.is_truncated = was_truncated
        evaluation.is_truncated |= bool(aggregations or start.certain)
        if self._has_empty_group or not rows.size:
            return self._groups(evaluation, rows, aggregations, start)
        found, error = self._extrapolated(evaluation, rows, aggregations, start)
        if aggregations and is_free and (groups := self._with_small_groups(evaluation, found, wanted)):
            return groups
        groups, evaluation.resolution = found.groups, 1.0
        if aggregations:  # Those of a group with few rows in the sample are a guess.
            guessed = float(np.average(found.sizes < found.least_trusted, weights=groups.weights))
            evaluation.extrapolation_variance += max(error, guessed) ** 2
        else:  # The body's error does not reach the groups that were seen several times.
            drawn = groups.weights[groups.ids[:, REPLICATE] != UNBOUND].sum() / max(groups.weights.sum(), 1.0)
            added = evaluation.extrapolation_variance + error**2 - variance
            evaluation.extrapolation_variance = variance + added * drawn
        return groups

    def _groups(self, evaluation: Evaluation, rows: Table, aggregations: Sequence[Aggregation], start: Table) -> Table:
        """Apart for each of the rows `start`."""
        rows = _in_order_for(evaluation, rows, aggregations)
        evaluation.spend(ROW_WORK * rows.size)
        empty_groups = start.size if self._has_empty_group else 0
        ids = np.concatenate([start.ids, rows.ids]) if empty_groups else rows.ids
        keys = self._keys & rows.bound | start.certain
        groups, firsts = group_rows(ids, columns_of(keys))
        groups, ids = groups[empty_groups:], ids.take(firsts, axis=0)
        ids[:, REPLICATE] = UNBOUND
        if aggregations:
            evaluation.require_exact_weights(rows.weights.sum())
        is_sample = evaluation.budget is not None and bool(aggregations) and (rows.ids[:, REPLICATE] != UNBOUND).any()
        for node, reads, column in aggregations:
            values = rows.ids[:, reads.bit_length() - 1].copy() if node.argument and reads else None
            weights, owners = rows.weights, groups
            if node.is_distinct and is_sample:
                seen = with_unseen(rows, reads, keys)
                values = None if values is None else values.take(seen.firsts)
                node, weights, owners = replace(node, is_distinct=False), seen.stand_for, groups.take(seen.firsts)
            elif node.is_distinct and node.argument is None:
                owners = groups.take(group_rows(rows.ids, columns_of(reads & rows.bound))[1])
                weights = np.ones(len(owners))
            ids[:, column] = aggregate(node, values, weights, owners, len(ids), evaluation.terms)
        return Table(ids, np.ones(len(ids), evaluation.dtype), self.binds | start.certain, self.certain | start.certain)

    def _cut_groups(
        self, evaluation: Evaluation, sample: Table, aggregations: Sequence[Aggregation], start: Table
    ) -> tuple[Table, Bindings]:
        """The groups of a sample that may hold only some rows of each. A row's weight is shared among the groups that
        its group stands for. Otherwise each would look as large as all of them, and pass a HAVING.
        """
        sample = _in_order_for(evaluation, sample, aggregations)  # So that the groups come in the order of these rows.
        seen = with_unseen(sample, self._keys | start.certain)
        shared = sample.weighted(np.maximum(sample.weights / seen.stand_for.take(seen.of_rows), 1.0))
        groups = self._groups(evaluation, shared, aggregations, start).weighted(seen.stand_for)
        groups.ids[:, REPLICATE] = np.where(seen.is_single, sample.ids[seen.firsts, REPLICATE], UNBOUND)
        return groups, seen

    def _extrapolated(
        self, evaluation: Evaluation, sample: Table, aggregations: Sequence[Aggregation], start: Table
    ) -> tuple[_Found, float]:
        """For keys that cannot be looked up, such as computed ones. With the relative error of the groups' number."""
        groups, seen = self._cut_groups(evaluation, sample, aggregations, start)
        drawn = sample.weights[sample.ids[:, REPLICATE] != UNBOUND]
        row_weight = max(float(drawn.mean()), 1.0) if len(drawn) else 1.0
        # The estimate is too low where a few groups are seen often, and a long tail of others once.
        error = _UNSEEN_ERROR * (1 - groups.size / groups.weights.sum())
        error += 2 * np.mean(seen.is_single) * np.mean(seen.hits > 2)
        sizes = np.where(seen.is_single, 1.0, seen.weights)  # One heavy row is no sign of a large group.
        found = _Found(groups, sizes, self._keys & sample.bound, row_weight, _TRUSTED_HITS * row_weight)
        return found, error * min(math.log(row_weight) / 3, 1.0)

    def _from_sample(self, evaluation: Evaluation, sample: Table, wanted: _Wanted) -> _Found | None:
        """None where only some keys can be looked up, and those have too many rows to tell the other keys' values."""
        sample, budget = sample.merged(self.certain | 1 << REPLICATE), (evaluation.budget or 0) // 2
        for attempt in range(_KEY_TRIES):
            sample = evaluation.subsampled(
                sample, max(budget // _FEWER_KEYS**attempt, REPLICATES), np.ones(sample.size)
            )
            row_weight = float(sample.weights.mean()) if sample.size else evaluation.resolution
            groups, sizes, guessed = self._looked_up(evaluation, sample, wanted)
            if guessed >= _MOSTLY_FOUND and self._keys != self.certain:
                return None
            if guessed < _MOSTLY_FOUND or sample.size <= 2 * REPLICATES or evaluation.work_left < 0:
                break
        evaluation.extrapolation_variance += guessed**2
        return _Found(groups, sizes, self.certain, row_weight)

    def _with_small_groups(self, evaluation: Evaluation, found: _Found, wanted: _Wanted) -> Table | None:
        """Drawing rows finds the large groups, and drawing keys evenly finds the small ones. Each group's size tells
        which of the two was likelier to find it, and only that one counts it. So the sum is unbiased.
        """
        groups, sizes, sized_by, row_weight, least_trusted = found
        are_cut = least_trusted > 0
        even = self._even_keys.draw(evaluation, wanted.body, sized_by, wanted.columns, groups.width, are_cut)
        if even is None:
            return None
        least_large = math.inf if even.chance == 1 else max(row_weight * even.chance / _CLUSTER_PENALTY, least_trusted)
        owners = group_rows(even.rows.ids, columns_of(sized_by & even.rows.bound))[0]
        rows = even.rows.where(np.bincount(owners, even.rows.weights).take(owners) < least_large)
        small = self._groups(evaluation, rows, wanted.aggregations, evaluation.start(rows.width))
        if even.chance < 1:
            small.ids[:, REPLICATE] = np.unique(small.ids[:, even.place], return_inverse=True)[1] % REPLICATES
        large = groups.where((sizes >= least_large) | ~even.is_eligible(groups))
        resolution = 1 / even.chance if sized_by.bit_count() == 1 else math.sqrt(row_weight / even.chance)
        both = concatenated([large, small.weighted(small.weights / even.chance)])
        return _noting_unseen(evaluation, both, min(resolution, row_weight) if least_large > 1 else row_weight)

    def _looked_up(self, evaluation: Evaluation, sample: Table, wanted: _Wanted) -> tuple[Table, Array, float]:
        """The groups of a sample's keys, which are looked up again; the number of each one's rows; and the share of the
        keys whose lookup was itself a sample, and so left their groups unknown.

        A key that the sample gives the weight W, and that has f rows, stands for W / f keys. One that any sample would
        have held stands for itself.
        """
        if not sample.size:
            return sample, np.zeros(0), 0.0
        owners, firsts = group_rows(sample.ids, columns_of(self.certain))
        keys, aggregations = distinct_rows(evaluation, sample, self.certain).numbered(), wanted.aggregations
        rows, has_lost = _rows_of_keys(evaluation, keys, wanted)
        evaluation.is_truncated |= bool(has_lost.any() and (aggregations or self._keys != self.certain))
        weights, hits = np.bincount(owners, sample.weights), np.bincount(owners)
        found = np.bincount(rows.ids[:, -1], rows.weights, keys.size)
        frequencies = np.maximum(np.where(found > 0, found, math.sqrt(evaluation.resolution)), hits)
        is_certain = np.bincount(owners, sample.ids[:, REPLICATE] == UNBOUND) > 0
        is_certain |= frequencies >= _SURELY_SEEN * weights / hits
        if not aggregations and self._keys == self.certain:
            groups = keys
        elif self._keys != self.certain and has_lost.any() and rows.size:
            groups = self._cut_groups(evaluation, rows, aggregations, keys)[0]
        else:
            groups = self._groups(evaluation, rows, aggregations, keys)
        own = groups.ids[:, -1].copy()
        groups.ids[:, REPLICATE] = np.where(is_certain, UNBOUND, sample.ids[firsts, REPLICATE]).take(own)
        stand_for = np.where(is_certain, 1.0, np.maximum(weights / frequencies, 1.0 * (found == 0)))
        needs_all_rows = self._keys != self.certain or any(own.function.is_distinct for own in aggregations)
        is_guessed = has_lost if needs_all_rows else (found == 0) & ~is_certain
        guessed = float(stand_for[is_guessed].sum() / stand_for.sum())
        weights = groups.weights * stand_for.take(own)
        if self._keys != self.certain and groups.size:
            if aggregations:  # The few keys that lost rows may have most of the groups.
                guessed = max(guessed, float(np.average(has_lost.take(own), weights=weights)))
            else:  # A few rows may show all of a key's groups.
                guessed = min(guessed, 1 - stand_for.take(own).sum() / weights.sum())
        return groups.weighted(weights).narrowed(sample.width), frequencies.take(own), guessed

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return super().fan_out(evaluation, table, rival) if self._keys else 1.0
