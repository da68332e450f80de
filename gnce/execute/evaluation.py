"""One pass of operators over a graph: its budget, its work, and what it had to leave out."""

import functools
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.graph import Graph
from gnce.execute.samples import Step
from gnce.execute.tables import REPLICATE, REPLICATES, Table, blank_table, concatenated
from gnce.index.hashing import uniform
from gnce.jit.compiling import inline, kernel, loop
from gnce.metering import LOOKUP, NO_DEADLINE, OutOfTimeError, OutOfWorkError
from gnce.numeric import EXACT_BELOW, Array

STEP_LOOKUPS = 500
"""What Python takes for one operator on one table."""
KEPT_BUDGETS = 2
"""A step keeps all its rows if they are at most this many budgets. More makes more answers exact, and steps dearer."""
_CELLS_A_LOOKUP = 16
"""Copying so many of a table's cells takes as long as a lookup."""
_CHUNK_CELLS = 1 << 20
"""Of a table in an exact count. More needs fewer turns in Python, and more memory for each operator."""
_LEAST_BUDGET = 8
"""The rows with which a sample goes on once its work has run out. More is steadier, and overruns the limit further."""
_MOST_BUDGETS = 16
"""Nested operators would otherwise multiply their shares of the budget without end."""


Children = tuple[Array, Array, Array]
"""The rows that a join makes, where row i of a table has a child at each position in starts[i] + range(sizes[i]).

They are (a copy of each child's parent, as int32 (children, columns); the parent's row; the child's position, such as
the row of the index that it is to be filled from). A plain tuple leaves a kernel sooner than a named one.
"""


@inline
def _copy_row(source: Array, row: int, target: Array, child: int) -> None:
    """Do target[child] = source[row], with no temporary array. Unsigned indices spare a check for negative ones."""
    for column in range(np.uint64(source.shape[1])):
        target[np.uint64(child), column] = source[np.uint64(row), column]


@kernel
def list_children(ids: Array, starts: Array, sizes: Array, skipped: int, count: int) -> Children:
    """Return `count` of the `Children` of the table `ids`, in order, after the first `skipped`."""
    children = np.empty((count, ids.shape[1]), np.int32), np.empty(count, np.int64), np.empty(count, np.int64)
    _list_children(ids, starts, sizes, skipped, children)
    return children


@loop
def _list_children(ids: Array, starts: Array, sizes: Array, skipped: int, children: Children) -> None:
    """Fill `children` for `list_children`."""
    copies, parents, positions = children
    child = 0
    for row in range(len(ids)):
        start, size = starts[row], sizes[row]
        for offset in range(skipped, min(size, skipped + len(parents) - child)):
            _copy_row(ids, row, copies, child)
            parents[np.uint64(child)], positions[np.uint64(child)] = row, start + offset
            child += 1
        skipped = max(skipped - size, 0)


@loop
def _threshold(importance: Array, sizes: Array, budget: int) -> float:
    """Return about the t at which the sum of sizes * min(1, importance / t) is the budget, by fixed-point iteration.

    It errs towards a larger t, and so towards fewer draws.
    """
    threshold = np.inf
    for _ in range(6):
        certain, mass = 0, 0.0
        for row in range(len(sizes)):
            if importance[row] >= threshold:
                certain += sizes[row]
            else:
                mass += importance[row] * sizes[row]
        if certain >= budget or mass == 0 or mass > 0.9 * threshold * (budget - certain):
            break
        threshold = mass / (budget - certain)
    return threshold


@kernel
def draw_children(
    ids: Array, starts: Array, sizes: Array, importance: Array, budget: int, random: Array
) -> tuple[Children, Array, Array]:
    """About `budget` children, how many each stands for, and whether each row lost any.

    A child of row i is kept with the chance p = min(1, importance[i] / threshold). The row's number of draws is
    p * sizes[i], rounded systematically, and each draw is from its own stratum of the row's children. A draw stands for
    sizes[i] / draws where one is certain, and for 1 / p otherwise, so any weighted sum stays unbiased. A child that
    stands for several, and has no replicate yet, is dealt into one.
    """
    threshold, carry = _threshold(importance, sizes, budget), uniform(random)
    draws, factors, count = np.empty(len(ids), np.int64), np.empty(len(ids)), 0
    for row in range(len(ids)):
        due = min(importance[row] / threshold, 1.0) * sizes[row]
        draws[row] = min(int(carry + due), sizes[row])
        carry += due - int(carry + due)
        factors[row] = sizes[row] / (draws[row] if due >= 1 else due)
        count += draws[row]
    copies = np.empty((count, ids.shape[1]), np.int32)
    parents, positions = np.empty(count, np.int64), np.empty(count, np.int64)
    stand_for, has_lost, child = np.empty(count), np.empty(len(ids), np.bool_), 0
    for row in range(len(ids)):
        has_lost[row] = draws[row] < sizes[row]
        shift = uniform(random) if draws[row] and has_lost[row] else 0.5
        for draw in range(draws[row]):
            _copy_row(ids, row, copies, child)
            offset = min(int((draw + shift) * sizes[row] / draws[row]), sizes[row] - 1)
            parents[child], positions[child] = row, starts[row] + offset
            stand_for[child] = factors[row]
            if factors[row] > 1 and ids[row, REPLICATE] == UNBOUND:
                copies[child, REPLICATE] = child % REPLICATES
            child += 1
    return (copies, parents, positions), stand_for, has_lost


class BeyondFloatError(Exception):
    """A count needs weights that only Python's ints hold."""


class Evaluation:
    """With no budget it is exact, and an operator gives its rows in chunks. With one, a table that outgrows the
    budget is subsampled, and its weights are scaled up.
    """

    def __init__(
        self, graph: Graph, terms: Terms, budget: int | None, work_limit: float, seed: int = 0, dtype: type = float
    ) -> None:
        self.graph, self.terms, self.budget, self.dtype = graph, terms, budget, dtype
        self.work_left, self.deadline = work_limit, NO_DEADLINE
        self.random = np.array([seed << 32], np.int64)
        """The kernels' generator."""
        self.subsamplings = 0
        """How often rows were left out."""
        self.step_reduction = 1.0
        """The rows that the current operator would have given, for each that it kept."""
        self.resolution = 1.0
        """What one row stood for in the latest table that was subsampled."""
        self.is_truncated = False
        """Whether something that had to be whole was not, so that a row may be wrong or the estimate biased."""
        self.steps: list[Step] = []
        self.results: dict[object, tuple[Table, bool]] = {}
        """Of the subqueries that take no bindings, and whether each was subsampled."""
        self.origin: Table | None = None
        """The row with which the whole query starts."""
        self.given = 0
        """Within EXISTS, the columns that the outer rows bind and that are therefore taken for constants."""
        self._traced: list[tuple[int, Array]] = []
        self._fair_column: int | None = None
        self._most_budget = _MOST_BUDGETS * (budget or 0)

    @property
    def is_exhaustive(self) -> bool:
        """Whether its rows are the true ones. What is truncated within EXISTS may leave no subsampling behind."""
        return not self.subsamplings and not self.is_truncated

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        return np.random.default_rng(int(self.random[0]))

    @property
    def lookups_left(self) -> float:
        return self.work_left / LOOKUP

    def spend(self, lookups: float) -> None:
        """Charge the work of so many lookups. Past the limit, a count ends, and a sample has the least budget."""
        if self.deadline != NO_DEADLINE and time.monotonic() > self.deadline:
            raise OutOfTimeError
        self.work_left -= LOOKUP * lookups
        if self.work_left < 0:
            if self.budget is None:
                raise OutOfWorkError
            self.budget = min(self.budget, _LEAST_BUDGET)

    def require_exact_weights(self, total: float) -> None:
        """For an operator whose rows depend on the weights' last digit, which a large float lacks."""
        if self.dtype is float and not total < EXACT_BELOW:
            if self.budget is None:
                raise BeyondFloatError
            self.is_truncated = True

    @contextmanager
    def budget_times(self, factor: int) -> Iterator[None]:
        budget = self.budget
        if budget is not None and self.work_left > 0:
            self.budget = min(budget * factor, self._most_budget)
        yield
        if self.work_left > 0:
            self.budget = budget

    @contextmanager
    def giving(self, columns: int) -> Iterator[None]:
        outer, self.given = self.given, columns
        yield
        self.given = outer

    @contextmanager
    def tracing(self, table: Table, is_fair: bool) -> Iterator[Array]:
        """For a table from `numbered`. Yields whether each of its rows has lost any descendant within the block.

        With `is_fair`, its rows share the budget equally, so that those with few descendants lose none.
        """
        has_lost, fair_column = np.zeros(table.size, np.bool_), self._fair_column
        self._traced.append((table.width - 1, has_lost))
        self._fair_column = table.width - 1 if is_fair else fair_column
        yield has_lost
        self._fair_column = fair_column
        self._traced.pop()

    @contextmanager
    def apart(self, is_settled_later: bool = False) -> Iterator[None]:
        """For tables that do not come from the traced rows. What they lose, any of those may have lost, unless the
        caller makes up for it.
        """
        traced, fair_column, before = self._traced, self._fair_column, (self.subsamplings, self.resolution)
        self._traced, self._fair_column = [], None
        yield
        self._traced, self._fair_column = traced, fair_column
        if is_settled_later:
            self.subsamplings, self.resolution = before
        elif self.subsamplings > before[0]:
            self.lose_track()

    def lose_track(self) -> None:
        self.subsamplings += 1
        for _, has_lost in self._traced:
            has_lost[:] = True

    def note_losses(self, table: Table, has_lost: Array, reduction: float) -> None:
        self.subsamplings += 1
        self.step_reduction *= reduction
        for column, marks in self._traced:
            marks[table.ids[has_lost, column]] = True

    def rescaled(self, table: Table, factors: Array) -> Table:
        """A sample of the rows, in which each stands for so many, and for none where its factor is 0."""
        if not (factors != 1).any():
            return table
        self.note_losses(table, factors == 0, len(factors) / max(int(np.count_nonzero(factors)), 1))
        ids = table.ids.copy()
        drawn = ((factors > 1) & (ids[:, REPLICATE] == UNBOUND)).nonzero()[0]
        ids[drawn, REPLICATE] = np.arange(len(drawn)) % REPLICATES
        return Table(ids, table.weights, table.bound, table.certain).times(factors)

    def children(
        self, table: Table, starts: Array, sizes: Array, importance: Array | None = None, budget: int | None = None
    ) -> Iterator[tuple[Table, Array]]:
        """Row i has a child at each position from starts[i] to starts[i] + sizes[i]. Yields copies of the rows, one for
        each child that is kept, and those children's positions.
        """
        total, cells = int(np.add.reduce(sizes)), 1 + table.width / _CELLS_A_LOOKUP
        budget = budget or self.budget
        if budget is None or total <= KEPT_BUDGETS * budget:
            chunk = total if budget else max(_CHUNK_CELLS // table.width, 1)
            for skipped in range(0, total, chunk or 1):
                count = min(chunk, total - skipped)
                self.spend(count * cells)
                ids, parents, positions = list_children(table.ids, starts, sizes, skipped, count)
                yield Table(ids, table.weights.take(parents), table.bound, table.certain), positions
            return
        importance = self._importance(table, sizes, importance)
        (ids, parents, positions), factors, has_lost = draw_children(
            table.ids, starts, sizes, importance, budget, self.random
        )
        self.spend(len(factors) * cells + table.size / 4)
        self.note_losses(table, has_lost, total / max(len(factors), 1))
        weights = table.weights.take(parents) * factors
        self.resolution = float(np.dot(table.weights, sizes)) / max(len(factors), 1)
        yield Table(ids, weights, table.bound, table.certain), positions

    def _importance(self, table: Table, sizes: Array, given: Array | None) -> Array:
        weights = np.minimum(table.weights, 1e200)
        importance = weights if given is None else weights * given
        if self._fair_column is None:
            return importance
        owners = table.ids[:, self._fair_column]
        return importance / np.maximum(np.bincount(owners, importance * sizes), 1e-200).take(owners)

    def subsampled(self, table: Table, budget: int | None = None, importance: Array | None = None) -> Table:
        budget = budget or self.budget
        if budget is None or table.size <= KEPT_BUDGETS * budget:
            return table
        ones = np.ones(table.size, np.int64)
        return next(self.children(table, ones, ones, importance, budget))[0]

    def one_row_a_solution(self, table: Table) -> Iterator[Table]:
        """For a function such as RAND(), which must see each solution, and not one row for many."""
        if not (table.weights != 1).any():
            yield table
            return
        copies = np.rint(np.clip(table.weights, 1, 2.0**62 / table.size).astype(float)).astype(np.int64)
        shares = table.weights // copies if self.budget is None else table.weights / copies
        for children, _ in self.children(table.weighted(shares), copies, copies):
            yield children

    def start(self, width: int) -> Table:
        return blank_table(1, width, self.dtype)

    def gathered(self, tables: Iterable[Table], needed: int) -> Iterator[Table]:
        """Small tables together, so that the operators after them run once. A sample is always one table."""
        waiting, cells = [], 0
        for table in tables:
            waiting.append(table)
            cells += table.ids.size
            if cells > _CHUNK_CELLS and self.budget is None:
                yield concatenated(waiting)
                waiting, cells = [], 0
            elif cells > _CHUNK_CELLS and len(waiting) > 1:
                waiting = [self.subsampled(concatenated(waiting).merged(needed))]
                cells = 0
        if waiting:
            yield concatenated(waiting)

    def collected(self, tables: Iterable[Table], needed: int, width: int) -> Table:
        """All of the rows, merged."""
        waiting, rows, kept = [], 0, 0
        for table in tables:
            waiting.append(table)
            rows += table.size
            if rows > 2 * kept + _CHUNK_CELLS // width:
                waiting = [concatenated(waiting).merged(needed)]
                rows = kept = waiting[0].size
        return concatenated(waiting).merged(needed) if waiting else blank_table(0, width, self.dtype)
