"""Tables of weighted bindings. A variable is a column, and a set of columns is the bits of an integer."""

import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from gnce.execute.filters.rows import group_rows, sum_by
from gnce.execute.filters.terms import UNBOUND
from gnce.logical_plan.nodes import members
from gnce.numeric import Array

REPLICATE = 0
"""The column that deals the rows of a sample into REPLICATES groups, whose totals show its variance. It is UNBOUND in a
row that was kept for certain."""
REPLICATES = 16
"""More groups give a steadier variance, but need more drawn rows to fill them all."""


class Table(NamedTuple):
    ids: Array
    """int32 (rows, columns): a term's id, or UNBOUND. A column outside `bound` may hold what is no longer needed."""
    weights: Array
    """The solutions that each row stands for: float64, or Python's ints in a count that a float cannot hold."""
    bound: int
    """The columns that may be bound."""
    certain: int
    """The columns that are bound in every row."""

    @property
    def size(self) -> int:
        return len(self.weights)

    @property
    def width(self) -> int:
        return self.ids.shape[1]

    def take(self, rows: Array) -> "Table":
        """A copy of the rows with these numbers."""
        return Table(self.ids.take(rows, axis=0), self.weights.take(rows), self.bound, self.certain)

    def where(self, is_kept: Array) -> "Table":
        return self.take(is_kept.nonzero()[0])

    def weighted(self, weights: Array) -> "Table":
        return Table(self.ids, weights, self.bound, self.certain)

    def times(self, factors: Array) -> "Table":
        """Without the rows whose factor is 0."""
        rows = factors.nonzero()[0]
        if len(rows) == len(factors):
            return self.weighted(self.weights * factors)
        return Table(
            self.ids.take(rows, axis=0), self.weights.take(rows) * factors.take(rows), self.bound, self.certain
        )

    def binding(self, bound: int, certain: int = 0) -> "Table":
        """The same rows, once more columns have been filled in."""
        return Table(self.ids, self.weights, self.bound | bound | certain, self.certain | certain)

    def widened(self, values: Array) -> "Table":
        """With these columns after its own."""
        added = ((1 << values.shape[1]) - 1) << self.width
        return Table(np.concatenate([self.ids, values], axis=1), self.weights, self.bound | added, self.certain)

    def numbered(self) -> "Table":
        """With each row's number in a new last column, by which the rows that come from it are traced back."""
        return self.widened(np.arange(self.size, dtype=np.int32).reshape(-1, 1))

    def narrowed(self, width: int) -> "Table":
        kept = (1 << width) - 1
        return Table(np.ascontiguousarray(self.ids[:, :width]), self.weights, self.bound & kept, self.certain & kept)

    def split_by_bound(self, columns: int) -> Iterator["Table"]:
        """Parts in which each of these columns is bound in every row, or in none."""
        uncertain = columns & self.bound & ~self.certain
        if not uncertain:
            yield self
            return
        places = columns_of(uncertain)
        kinds, kind_of = np.unique(self.ids[:, places] != UNBOUND, axis=0, return_inverse=True)
        for number, is_bound in enumerate(kinds):
            bound = sum(1 << column for column in places[is_bound].tolist())
            yield self.where(kind_of.ravel() == number)._replace(bound=self.bound & ~uncertain).binding(0, bound)

    def merged(self, needed: int) -> "Table":
        """One row for each binding of the needed columns, with the sum of their weights."""
        groups, firsts = group_rows(self.ids, columns_of(needed & (self.bound | 1 << REPLICATE)))
        if len(firsts) == self.size:
            return Table(self.ids, self.weights, self.bound & needed, self.certain & needed)
        weights = sum_by(groups, self.weights, len(firsts))
        return Table(self.ids.take(firsts, axis=0), weights, self.bound & needed, self.certain & needed)


def blank_table(rows: int, width: int, dtype: type) -> Table:
    """Rows that bind nothing. One of them is the start of an evaluation."""
    ids = np.empty((rows, width), np.int32)
    weights: Array = np.empty(rows, dtype)
    ids.fill(UNBOUND)  # On one row, np.full and np.ones take several times as long.
    weights.fill(1)
    return Table(ids, weights, 0, 0)


def table_of(column: int, terms: Array, width: int) -> Table:
    """A row of weight 1 for each of the terms, which it has in the column. That is given as a bit."""
    table = blank_table(len(terms), width, float)
    table.ids[:, column.bit_length() - 1] = terms
    return Table(table.ids, table.weights, column, column)


def concatenated(tables: Sequence[Table]) -> Table:
    if len(tables) == 1:
        return tables[0]
    bound, certain = 0, -1
    for table in tables:
        bound, certain = bound | table.bound, certain & table.certain
    return Table(np.concatenate([t.ids for t in tables]), np.concatenate([t.weights for t in tables]), bound, certain)


@functools.lru_cache(4096)
def columns_of(columns: int) -> Array:
    return np.array(members(columns), np.int64)
