"""Joins on an order or a band: a variable's terms are sorted by value, and each row gets those within its limits."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import STEP_WORK, Evaluation
from gnce.execute.filters.conditions import Computation
from gnce.execute.filters.lexical_forms import ABSOLUTE_ERROR, DOUBLE_ERROR, RELATIVE_ERROR, TYPE_COUNT, UNPARSED
from gnce.execute.filters.numeric_intervals import AS_IS, IS_ORDERED, KIND, MIDPOINT, NUMBER, ORDERED_KINDS, RADIUS
from gnce.execute.filters.operands import column_intervals, numeric_operand
from gnce.execute.filters.predicates import Scope
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import Terms
from gnce.execute.operators.hints import Candidates, Hint, affordable_candidates
from gnce.execute.operators.patterns import narrowest_pattern
from gnce.execute.operators.values import reconcile
from gnce.execute.tables import REPLICATE, Table
from gnce.logical_plan import nodes
from gnce.metering import LOOKUP
from gnce.numeric import Array

_ROWS_TRIED, _TERMS_TRIED = 16, 256
"""Those from which the fan-out is guessed. More misjudges it less often, and slows each guess."""
_WORTH_SORTING = 4096
"""The rows that another operator must make before a range is considered. Fewer are filtered sooner than that."""
_WIDEST_SHARE = 0.25
"""A sample takes no range that has more of the triples. A pattern's own draws then hit often enough, and know hubs."""
_SORT_WORK = _SEARCH_WORK = 2 * LOOKUP
"""For each term, and for each row."""


class _Values(NamedTuple):
    """As in `numeric_intervals`, but that a term of a kind with no order there is at 0."""

    kinds: Array
    midpoints: Array
    radii: Array

    @property
    def may_be_float(self) -> Array:
        return (self.kinds == NUMBER) & (self.radii > abs(self.midpoints) * RELATIVE_ERROR / 2)


class _Operand:
    def __init__(self, scalar: nodes.Scalar, terms: Terms) -> None:
        self._expression, self._scope = scalar.expression, Scope(scalar.variables, terms)
        self._numeric = numeric_operand(scalar.expression, self._scope)
        self.row_cost = self._numeric.row_cost if self._numeric else self._computation.row_cost

    @cached_property
    def _computation(self) -> Computation:
        return Computation(self._expression, self._scope.columns, self._scope.terms)

    def _computed(self, ids: Array) -> Array:
        return column_intervals(self._scope.terms, self._computation.ids(ids).reshape(-1, 1), 0, AS_IS, False)

    def values(self, ids: Array) -> _Values:
        intervals = self._numeric.read(ids) if self._numeric else self._computed(ids)
        intervals = np.broadcast_to(intervals, (len(ids), 3)).copy()
        self._scope.intervals.clear()
        is_left = intervals[:, KIND] == UNPARSED  # Such as a date plus a duration.
        if self._numeric and not isinstance(self._expression, str) and is_left.any():
            intervals[is_left] = self._computed(ids[is_left])
        kinds = intervals[:, KIND].astype(np.uint8)
        intervals[~IS_ORDERED.take(kinds)] = 0
        # Where two dates have an order at all, it is that of their instants, whether or not they have zones.
        radii = np.where(kinds == NUMBER, intervals[:, RADIUS], np.minimum(intervals[:, RADIUS], 1))
        return _Values(kinds, intervals[:, MIDPOINT], radii)


class _Limit:
    def __init__(self, limit: nodes.Limit, terms: Terms) -> None:
        self.is_upper = limit.is_upper
        self._summands = [(sign, _Operand(scalar, terms)) for sign, scalar in limit.summands]

    def of(self, ids: Array, has_float_key: bool) -> tuple[Array, Array]:
        """For each row, the kind of the keys that may pass, or UNPARSED for any, and the value that none is beyond.

        That allows for the rounding of each promotion and sum, in whatever order the filter makes them.
        """
        parts = [(sign, operand.values(ids)) for sign, operand in self._summands]
        kinds, has_float = parts[0][1].kinds, np.full(len(ids), has_float_key)
        total, size, slack = np.zeros((3, len(ids)))
        for sign, own in parts:
            total, size, slack = total + sign * own.midpoints, size + abs(own.midpoints), slack + own.radii
            has_float |= own.may_be_float
            if len(parts) > 1:
                kinds = np.where(own.kinds == NUMBER, kinds, UNPARSED)
        error = np.where(has_float & (kinds == NUMBER), RELATIVE_ERROR, DOUBLE_ERROR)
        slack = slack + len(parts) * (size + slack) * error + ABSOLUTE_ERROR
        return kinds, total + slack if self.is_upper else total - slack


class _Sorted:
    """Candidates by the kind of their keys, and then by value. Only keys of one kind compare. An UNPARSED key may be
    of any, so those come last, and go to every row.
    """

    def __init__(self, candidates: Candidates, keys: _Values) -> None:
        order = keys.midpoints.argsort()
        self.order = order = order.take(keys.kinds.take(order).argsort(kind="stable"))
        self.candidates, self._has_float = candidates, bool(keys.may_be_float.any())
        self._starts = keys.kinds.take(order).searchsorted(np.arange(TYPE_COUNT + 1)).tolist()
        self._lows, self._highs = ((keys.midpoints + sign * keys.radii).take(order) for sign in (-1, 1))
        for kind in ORDERED_KINDS:  # Radii differ, so the ends need not ascend as the midpoints do.
            lows, highs = (own[self._starts[kind] : self._starts[kind + 1]] for own in (self._lows, self._highs))
            lows[::-1], highs[:] = np.minimum.accumulate(lows[::-1]), np.maximum.accumulate(highs)
        triples = np.ones(len(order)) if candidates.triples is None else candidates.triples.astype(float)
        triples = triples if candidates.weights is None else np.ceil(triples * candidates.weights)
        self.triples_before = np.concatenate([[0], triples.take(order).astype(np.int64).cumsum()])

    def ranges(self, ids: Array, limits: Sequence[_Limit]) -> list[tuple[Array, Array]]:
        """One or two disjoint ranges of the order for each row, as starts and ends."""
        unparsed, count = self._starts[UNPARSED:]
        starts, ends = np.zeros(len(ids), np.int64), np.full(len(ids), unparsed, np.int64)
        for limit in limits:
            kinds, values = limit.of(ids, self._has_float)
            for kind in np.bincount(kinds)[:UNPARSED].nonzero()[0].tolist():
                rows, (start, end) = (kinds == kind).nonzero()[0], self._starts[kind : kind + 2]
                if limit.is_upper:
                    end = start + self._lows[start:end].searchsorted(values.take(rows), "right")
                else:
                    start = start + self._highs[start:end].searchsorted(values.take(rows), "left")
                starts[rows], ends[rows] = np.maximum(starts.take(rows), start), np.minimum(ends.take(rows), end)
        ranges = [(starts, np.maximum(starts, ends))]
        return ranges if unparsed == count else [*ranges, (np.full_like(starts, unparsed), np.full_like(ends, count))]


def _one_row_a_term(children: Table, parents: Array, positions: Array, triples_before: Array) -> tuple[Table, Array]:
    """From children at the positions of triples to those of their terms, within each replicate. A row that kept all of
    its children thus gives each of them its own weight.
    """
    places = triples_before.searchsorted(positions, "right") - 1
    keys = np.column_stack([parents, places, children.ids[:, REPLICATE]]).astype(np.int32)
    groups, firsts = group_rows(keys, np.arange(3))
    places = places.take(firsts)
    triples = triples_before.take(places + 1) - triples_before.take(places)
    return children.take(firsts).times(np.bincount(groups) / triples), places


class Range(Hint):
    def __init__(self, node: nodes.Range, terms: Terms) -> None:
        super().__init__(node)
        self._node, self._terms = node, terms
        self._limits: dict[int, _Limit] = {}
        self._listed: Candidates | None = None
        self._few: _Sorted | None = None
        self._all: _Sorted | None = None

    @cached_property
    def _key(self) -> _Operand:
        key = self._node.value
        return _Operand(key._replace(variables=dict.fromkeys(key.variables, 0)), self._terms)

    def _known_limits(self, table: Table) -> list[_Limit]:
        places = [place for place, limit in enumerate(self._node.limits) if not limit.reads & ~table.certain]
        for place in places:
            if place not in self._limits:
                self._limits[place] = _Limit(self._node.limits[place], self._terms)
        return [self._limits[place] for place in places]

    def _can_look_up(self, table: Table) -> bool:
        return not self.binds & table.bound and any(not limit.reads & ~table.certain for limit in self._node.limits)

    def is_ready(self, table: Table) -> bool:
        return bool(self.binds & table.bound) or self._can_look_up(table)

    def _sorted(self, evaluation: Evaluation, candidates: Candidates) -> _Sorted:
        evaluation.spend(STEP_WORK + _SORT_WORK * len(candidates.terms))
        return _Sorted(candidates, self._key.values(np.array(candidates.terms, np.int32).reshape(-1, 1)))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        """The triples in a row's range, with the work of sorting as if that made rows."""
        if not self._can_look_up(table) or (pattern := narrowest_pattern(self.beside, self.binds)) is None:
            return math.inf
        unsorted = 0 if self._all else pattern.distinct_count(self.binds)
        if rival * table.size < max(_WORTH_SORTING, unsorted) or rival <= 1:
            return math.inf
        listed = self._listed = self._listed or self._candidates(evaluation, self.binds)
        if listed is None or not len(listed.terms):
            return math.inf
        if (tried := self._all or self._few) is None:
            few = slice(None, None, math.ceil(len(listed.terms) / _TERMS_TRIED))
            triples = None if listed.triples is None else listed.triples[few]
            tried = self._few = self._sorted(evaluation, Candidates(listed.terms[few], triples))
        evaluation.spend(STEP_WORK)
        ids, before = table.ids[:: math.ceil(table.size / _ROWS_TRIED)].copy(), tried.triples_before
        ranges = tried.ranges(ids, self._known_limits(table))
        share = sum(float((before.take(ends) - before.take(starts)).mean()) for starts, ends in ranges) / before[-1]
        if evaluation.budget is not None and share > _WIDEST_SHARE:
            return math.inf
        return float(1 + share * pattern.size + unsorted / table.size)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if self._listed is None or not self._can_look_up(table):
            return iter([table])
        if (terms := self._all) is None:
            candidates = affordable_candidates(evaluation, self._listed, self._key.row_cost + _SORT_WORK)
            terms = self._sorted(evaluation, candidates)
            self._all = terms if candidates.weights is None else None
        limits = self._known_limits(table)
        evaluation.spend(_SEARCH_WORK * table.size * len(limits))
        ranges = terms.ranges(table.ids, limits)
        tables = (own for starts, ends in ranges for own in self._within(evaluation, table, terms, starts, ends))
        return evaluation.gathered(tables, needed | self.binds)

    def _within(
        self, evaluation: Evaluation, table: Table, terms: _Sorted, starts: Array, ends: Array
    ) -> Iterator[Table]:
        """A sample draws triples and not terms, so that it meets the common values."""
        before, (ids, _, replicates, weights) = terms.triples_before, terms.candidates
        if by_triples := evaluation.must_draw((ends - starts).sum()):
            starts, ends, evaluation.rows_may_repeat = before.take(starts), before.take(ends), True
        for children, parents, positions in evaluation.children(table, starts, ends - starts):
            if by_triples:
                evaluation.spend(_SEARCH_WORK * children.size)
                children, positions = _one_row_a_term(children, parents, positions, before)
            chosen = terms.order.take(positions)
            children.ids[:, self.binds.bit_length() - 1] = ids.take(chosen)
            if weights is not None:
                reconcile(children.ids, REPLICATE, np.take(replicates, chosen))
                children = children.weighted(children.weights * weights.take(chosen))
            yield children.binding(0, self.binds)
