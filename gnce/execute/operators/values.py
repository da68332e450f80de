"""Joining a table with rows that are at hand: those of VALUES, of a subquery, or of a path."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gnce.execute.evaluation import ROW_WORK, Evaluation
from gnce.execute.filters.rows import group_rows
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.operators.base import Listing, Operator
from gnce.execute.tables import REPLICATE, Table, columns_of
from gnce.logical_plan.nodes import Values
from gnce.numeric import Array

_LISTED_BUDGETS = 16
"""So many budgets of terms are listed, and then subsampled by their weights. More meets more hubs, and takes longer."""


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
    evaluation.spend(2 * ROW_WORK * (table.size + len(rows.ids)))
    shared = table.certain & rows.certain
    keys = [place for place, column in enumerate(rows.columns) if shared >> column & 1]
    wanted = (needed | table.bound) & ~shared
    others = [(place, column) for place, column in enumerate(rows.columns) if wanted >> column & 1]
    order, starts, sizes = _matching_ranges(table, rows, keys)
    if not others and rows.weights is None:
        yield table.times(sizes)
        return
    bound = sum(1 << column for _, column in others if column != REPLICATE)
    for children, _, positions in evaluation.children(table, starts, sizes):
        chosen, is_kept = order.take(positions), np.ones(children.size, np.bool_)
        for place, column in others:
            is_compatible = reconcile(children.ids, column, rows.ids[chosen, place])
            if table.bound >> column & 1 and column != REPLICATE:
                is_kept &= is_compatible
        if rows.weights is not None:
            children = children.weighted(children.weights * rows.weights.take(chosen))
        yield (children if is_kept.all() else children.where(is_kept)).binding(bound, rows.certain & bound)


def bind_each(evaluation: Evaluation, table: Table, column: int, listing: Listing) -> Iterator[Table]:
    """Each row with each of the listed terms in a free column, which is given as a bit.

    A sample favours the terms of high weight, and those that have many triples.
    """
    (terms, weights, triples), budget = listing, evaluation.budget
    is_even = budget is None or (weights is None and triples is None)
    if budget is not None and not is_even and table.size == 1 and evaluation.must_draw(len(terms)):
        evaluation.spend(ROW_WORK * len(terms))
        masses = (1.0 if weights is None else np.minimum(weights, 1e200)) * (1.0 if triples is None else triples)
        chosen = iter([evaluation.drawn_by(table, np.asarray(masses), budget)])
    else:
        ranges = np.zeros(table.size, np.int64), np.full(table.size, len(terms), np.int64)
        chosen = evaluation.children(table, *ranges, budget=budget if is_even else budget and budget * _LISTED_BUDGETS)
    for children, _, positions in chosen:
        children.ids[:, column.bit_length() - 1] = terms.take(positions)
        children = children.binding(0, column)
        children = children if weights is None else children.weighted(children.weights * weights.take(positions))
        if evaluation.must_draw(children.size):
            importance = np.ones(children.size) if triples is None else triples.take(positions)
            children = evaluation.subsampled(children, importance=importance)
        yield children


class InlineData(Operator):
    kind, is_simple, is_listing_certain = "values", True, True

    def __init__(self, node: Values, ids: Array) -> None:
        """`ids` are the node's rows, as int32 (rows, variables)."""
        super().__init__(node)
        self._rows = Rows(list(node.variables), ids, node.certain)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        return join_rows(evaluation, table, self._rows, needed)

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        return 0.25 if self.certain & table.certain else len(self._rows.ids)

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float:
        return len(self._rows.ids)

    def listing_work(self, evaluation: Evaluation, column: int, others: Sequence[Operator], rival: float) -> float:
        return ROW_WORK * len(self._rows.ids) if column & self.certain else math.inf

    def listed(self, evaluation: Evaluation, column: int, others: Sequence[Operator]) -> Listing:
        ids, place = self._rows.ids, self._rows.columns.index(column.bit_length() - 1)
        groups, firsts = group_rows(ids, columns_of(1 << place))
        return Listing(ids[firsts, place], np.bincount(groups) if len(firsts) < len(ids) else None)
