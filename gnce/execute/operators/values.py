"""Joining a table with rows that are at hand: those of VALUES, of a subquery, or of a path."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import Operator
from gnce.execute.tables import REPLICATE, Table
from gnce.logical_plan.nodes import Values
from gnce.numeric import Array


class Rows(NamedTuple):
    columns: list[int]
    ids: Array
    """int32 (rows, len(columns))."""
    certain: int
    weights: Array | None = None


def reconcile(ids: Array, column: int, values: Array) -> Array:
    """Bind a column where it is free. Returns whether each row is compatible with its value."""
    own = ids[:, column]
    np.copyto(own, values, where=own == UNBOUND)
    is_compatible: Array = (own == values) | (values == UNBOUND)
    return is_compatible


def _matching_ranges(table: Table, rows: Rows, keys: list[int]) -> tuple[Array, Array, Array]:
    """An order of the rows, and the start and size of the range in it that matches each of the table's."""
    count = len(rows.ids)
    if not keys:
        return np.arange(count), np.zeros(table.size, np.int64), np.full(table.size, count, np.int64)
    both = np.concatenate([rows.ids[:, keys], table.ids[:, [rows.columns[key] for key in keys]]])
    groups, firsts = group_rows(np.ascontiguousarray(both), np.arange(len(keys)))
    sizes = np.bincount(groups[:count], minlength=len(firsts))
    starts = sizes.cumsum() - sizes
    return groups[:count].argsort(kind="stable"), starts.take(groups[count:]), sizes.take(groups[count:])


def join_rows(evaluation: Evaluation, table: Table, rows: Rows, needed: int) -> Iterator[Table]:
    """A hash join on the columns that both sides always bind. The others are checked row by row."""
    evaluation.spend(table.size + len(rows.ids))
    shared = table.certain & rows.certain
    keys = [place for place, column in enumerate(rows.columns) if shared >> column & 1]
    wanted = (needed | table.bound) & ~shared
    others = [(place, column) for place, column in enumerate(rows.columns) if wanted >> column & 1]
    order, starts, sizes = _matching_ranges(table, rows, keys)
    if not others and rows.weights is None:
        yield table.times(sizes)
        return
    bound = sum(1 << column for _, column in others if column != REPLICATE)
    for children, positions in evaluation.children(table, starts, sizes):
        chosen, is_kept = order.take(positions), np.ones(children.size, np.bool_)
        for place, column in others:
            is_compatible = reconcile(children.ids, column, rows.ids[chosen, place])
            if table.bound >> column & 1 and column != REPLICATE:
                is_kept &= is_compatible
        if rows.weights is not None:
            children = children.weighted(children.weights * rows.weights.take(chosen))
        yield (children if is_kept.all() else children.where(is_kept)).binding(bound, rows.certain & bound)


class InlineData(Operator):
    kind = "values"

    def __init__(self, node: Values, ids: Array) -> None:
        """`ids` are the node's rows, as int32 (rows, variables)."""
        super().__init__(node)
        self._rows = Rows(list(node.variables), ids, node.certain)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        return join_rows(evaluation, table, self._rows, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return 0.25 if self.certain & table.certain else len(self._rows.ids)
