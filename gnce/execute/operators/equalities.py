"""Joins by value: where f(?a) must equal g(?b), the terms of ?b are looked up from those of ?a."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.conditions import Computation
from gnce.execute.filters.join_keys import equality_keys
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.operators.expressions import affordable
from gnce.execute.operators.hints import Hint, affordable_candidates
from gnce.execute.operators.patterns import narrowest_pattern
from gnce.execute.operators.values import Rows, join_rows
from gnce.execute.tables import REPLICATE, Table
from gnce.logical_plan import nodes
from gnce.metering import LOOKUP
from gnce.numeric import Array

_ROWS_TRIED = 16
"""Those that tell whether a table's terms equal only themselves. More misjudges a mixed column less often."""
_KEY_WORK = 2 * LOOKUP
"""Hashing one key, beside computing it."""


class _Side:
    def __init__(self, scalar: nodes.Scalar, terms: Terms) -> None:
        self.columns, self.is_variable = scalar.reads, isinstance(scalar.expression, str)
        self.of_rows = Computation(scalar.expression, scalar.variables, terms)
        self._scalar, self._terms = scalar, terms

    def of_terms(self, terms: Array) -> Array:
        """Its value for each of the terms, as that of its one variable."""
        alone = Computation(self._scalar.expression, dict.fromkeys(self._scalar.variables, 0), self._terms)
        return alone.ids(np.array(terms, np.int32).reshape(-1, 1))


class _Keyed(NamedTuple):
    """The terms that a variable can have, as int32 (terms, 3): a replicate, the key and the term."""

    ids: Array
    weights: Array | None


class Equality(Hint):
    """A hash join."""

    def __init__(self, node: nodes.Equality, terms: Terms) -> None:
        super().__init__(node)
        self._node, sides = node, [_Side(scalar, terms) for scalar in node.sides]
        self._ways = [(source, target) for source, target in (sides, sides[::-1]) if target.columns & node.targets]
        self._keyed: dict[_Side, _Keyed] = {}

    def _way(self, table: Table) -> tuple[_Side, _Side] | None:
        """A side whose value is known, and one whose variable is free."""
        for source, target in self._ways:
            known = table.bound if source.is_variable else table.certain
            if not source.columns & ~known and not target.columns & table.bound:
                return source, target
        return None

    def _keys(self, evaluation: Evaluation, ids: Array) -> tuple[Array, bool]:
        return (ids, True) if self._node.compares_terms else equality_keys(ids, evaluation.terms)

    def is_ready(self, table: Table) -> bool:
        return not self.binds & ~table.bound or self._way(table) is not None

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        """With the work on the other side's keys, as if that made rows."""
        if (way := self._way(table)) is None:
            return 0.0
        source, target = way
        if target.is_variable and self._keys(evaluation, source.of_rows.ids(table.ids[:_ROWS_TRIED]))[1]:
            return 0.0
        pattern = None if target in self._keyed else narrowest_pattern(self.beside, target.columns)
        return 1 + (pattern.distinct_count(target.columns) / table.size if pattern else 0)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        parts = [table] if (way := self._way(table)) is None else affordable(evaluation, table, way[0].of_rows)
        if way is None:
            return iter(parts)
        tables = (own for part in parts for own in self._looked_up(evaluation, part, needed, *way))
        return evaluation.gathered(tables, needed | way[1].columns)

    def _looked_up(
        self, evaluation: Evaluation, table: Table, needed: int, source: _Side, target: _Side
    ) -> Iterator[Table]:
        keys, is_exact = self._keys(evaluation, source.of_rows.ids(table.ids))
        if (is_open := keys == UNBOUND).any():
            if source.columns & ~table.certain:  # The variable may yet be bound, or stay unbound and join with all.
                yield table.where(is_open)
            table, keys = table.where(~is_open), keys[~is_open]
        place = target.columns.bit_length() - 1
        if target.is_variable and is_exact:
            table = table._replace(ids=table.ids.copy()).binding(0, target.columns)
            table.ids[:, place] = keys
            yield table
        elif not table.size or (keyed := self._keyed_terms(evaluation, target)) is None:
            yield table
        else:
            (ids, weights), key = keyed, 1 << table.width
            rows = Rows([REPLICATE, table.width, place], ids, key | target.columns, weights)
            with_keys = table.widened(keys.reshape(-1, 1)).binding(0, key)
            for found in join_rows(evaluation, with_keys, rows, target.columns | 1 << REPLICATE):
                yield found.narrowed(table.width)
            if self._node.is_bind and (has_failed := ids[:, 1] == UNBOUND).any():  # A BIND that fails joins with all.
                failed = ids[has_failed][:, ::2], target.columns, None if weights is None else weights[has_failed]
                yield from join_rows(evaluation, table, Rows([REPLICATE, place], *failed), -1)

    def _keyed_terms(self, evaluation: Evaluation, side: _Side) -> _Keyed | None:
        if side in self._keyed or (candidates := self._candidates(evaluation, side.columns)) is None:
            return self._keyed.get(side)
        terms, _, replicates, weights = affordable_candidates(evaluation, candidates, side.of_rows.row_cost + _KEY_WORK)
        ids = np.empty((len(terms), 3), np.int32)
        ids[:, 0], ids[:, 1], ids[:, 2] = replicates, self._keys(evaluation, side.of_terms(terms))[0], terms
        if weights is None:
            self._keyed[side] = _Keyed(ids, None)
        return _Keyed(ids, weights)
