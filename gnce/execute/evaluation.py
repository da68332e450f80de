"""One pass of operators over a graph: its budget, its work, and what it had to leave out."""

import functools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import numpy as np

from gnce.bgp.candidates.weights import Pruning
from gnce.bgp.candidates.workspace import Workspace
from gnce.bgp.probe.effort import Budget
from gnce.execute.children import draw_children, list_children
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.graph import Graph
from gnce.execute.samples import Step
from gnce.execute.tables import REPLICATE, REPLICATES, Table, blank_table, concatenated
from gnce.metering import OutOfMemoryError, OutOfWorkError
from gnce.numeric import EXACT_BELOW, Array

STEP_WORK = 10_000
"""What Python takes for one operator on one table."""
ROW_WORK = 12
"""Making, hashing or summing one row of a table. Each of its cells takes one unit more."""
KEPT_BUDGETS = 2
"""A step keeps all its rows if they are at most this many budgets. More makes more answers exact, and steps dearer."""
_CHUNK_CELLS = 1 << 20
"""Of a table in an exact count. More needs fewer turns in Python, and more memory for each operator."""
_MOST_CELLS = 1 << 21
"""Of a table in a sample, whatever its budget. More lets a wide table have more rows, and takes memory."""
_SMALL_BUDGET, _LEAST_BUDGET = 128, 8
"""The rows with which a sample goes on once its work has run out, and once half of the overrun has too. More is
steadier, and overruns the limit further."""
_RESERVE = 12
"""An allowance is at most this share of the work that is left. More keeps more for the sample itself."""
_MOST_BUDGETS = 16
"""Nested operators would otherwise multiply their shares of the budget without end."""
_STEPS_AHEAD = 2
"""A count with a work limit lists no rows unless it could afford so many steps on them. More wastes less on counts that
cannot finish, and gives up on more that could."""
_MERGE_BYTES = 40
"""What merging takes for each row, beside two copies of the row itself."""

Result = TypeVar("Result")


class BeyondFloatError(Exception):
    """A count needs weights that only Python's ints hold."""


class Setting(NamedTuple):
    """What all passes over one query share."""

    graph: Graph
    terms: Terms
    workspace: Workspace
    width: int
    """Of each table."""
    is_volatile: bool
    """Whether equal rows may fare differently, so that no operator is a weight."""


class Effort(NamedTuple):
    """What one round of sampling may do."""

    rows: int
    """About how many a step draws."""
    allowance: float
    """The work for each attempt to count a part exactly."""
    work_limit: float
    """The meter's reading from which it goes on with very few rows."""
    probe: Budget
    seed: int = 0
    takes_other_start: bool = False
    """Whether to pass over the best way to start, for a second opinion."""


class Evaluation:
    """With no `effort` it is exact, and an operator gives its rows in chunks. With one, a table that outgrows the
    budget is subsampled, and its weights are scaled up.
    """

    budget: int | None = None
    subsamplings = 0
    """How often rows were left out."""
    step_reduction = 1.0
    """The rows that the current operator would have given, for each that it kept."""
    resolution = 1.0
    """What one row stood for in the latest table that was subsampled."""
    is_truncated = False
    """Whether something that had to be whole was not, so that a row may be wrong or the estimate biased."""
    extrapolation_variance = probe_variance = 0.0
    """Relative variances that the replicates do not show. Only the first falls in a larger round."""
    rows_may_repeat = False
    """Whether one solution may have been drawn several times."""
    has_other_start = False
    """Whether an `Effort` that `takes_other_start` would make a difference."""
    origin: Table | None = None
    """The row with which the whole query starts."""
    given = 0
    """Within EXISTS, the columns that the outer rows bind and that are therefore taken for constants."""
    pruning: Pruning | None = None
    """The innermost one that is under way."""
    _fair_column: int | None = None

    def __init__(self, setting: Setting, effort: Effort | None = None, dtype: type = float) -> None:
        self.setting, self.effort, self.dtype = setting, effort, dtype
        self.graph, self.terms, self.meter = setting.graph, setting.terms, setting.terms.meter
        self.may_weigh = dtype is float and not setting.is_volatile
        self.steps: list[Step] = []
        self.results: dict[object, tuple[Table, bool]] = {}
        """Of the subqueries that take no bindings, and whether each was subsampled."""
        self._traced: list[tuple[int, Array]] = []
        if effort is not None:
            self._most_budget = min(_MOST_BUDGETS * effort.rows, _MOST_CELLS // (KEPT_BUDGETS * setting.width))
            self.budget = min(effort.rows, self._most_budget)
            self.random = np.array([effort.seed << 32], np.int64)
            """The kernels' generator."""

    @property
    def is_exhaustive(self) -> bool:
        """Whether its rows are the true ones. What is truncated within EXISTS may leave no subsampling behind."""
        return not self.subsamplings and not self.is_truncated

    @property
    def is_biased(self) -> bool:
        return self.is_truncated or self.extrapolation_variance > 0

    @functools.cached_property
    def generator(self) -> np.random.Generator:
        return np.random.default_rng(int(self.random[0]))

    # Work

    @property
    def work_left(self) -> float:
        return self.meter.work_left if self.effort is None else self.effort.work_limit - self.meter.work

    @property
    def allowance(self) -> float:
        """The work that one part may take, if it is to be exact."""
        return self.work_left if self.effort is None else min(self.effort.allowance, self.work_left / _RESERVE)

    def spend(self, work: float) -> None:
        """Past its own limit, a sample has the least budget. Past the meter's, it ends as a count does."""
        self.meter.spend(work)
        if self.effort is not None and self.meter.work > self.effort.work_limit:
            is_far_past = self.meter.work > (self.effort.work_limit + self.meter.work_limit) / 2
            self.budget = min(self.effort.rows, _LEAST_BUDGET if is_far_past else _SMALL_BUDGET)

    def attempt(self, work: float, count: Callable[["Evaluation"], Result]) -> Result | None:
        """What a function gives on this exact evaluation, or None if that takes more work, or is not certain."""
        meter, limit = self.meter, self.meter.work_limit
        meter.work_limit = min(limit, meter.work + work)
        try:
            result = count(self)
        except (OutOfWorkError, OutOfMemoryError, BeyondFloatError):
            return None
        finally:
            meter.work_limit = limit
        return None if self.is_truncated else result

    def within(self, work: float, count: Callable[["Evaluation"], Result]) -> Result | None:
        """An `attempt` on a new exact evaluation, so that this one can go on whatever happens there."""
        exact = Evaluation(self.setting)
        exact.given, exact.pruning = self.given, self.pruning
        return exact.attempt(work, count)

    def exactly(self, count: Callable[["Evaluation"], Result], allowances: float = 1) -> Result | None:
        """What a function gives exactly. In a sample it is None if that takes more than so many allowances."""
        if self.effort is None:
            return count(self)
        work = allowances * self.allowance
        return self.within(work, count) if work > 0 and self.may_weigh else None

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
        try:
            yield
        finally:
            self.given = outer

    # Which rows have lost descendants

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

    # Tables

    def start(self, width: int = 0) -> Table:
        return blank_table(1, width or self.setting.width, self.dtype)

    def rescaled(self, table: Table, factors: Array) -> Table:
        """A sample of the rows, in which each stands for so many, and for none where its factor is 0."""
        if not (factors != 1).any():
            return table
        self.note_losses(table, factors == 0, len(factors) / max(int(np.count_nonzero(factors)), 1))
        ids = table.ids.copy()
        drawn = ((factors > 1) & (ids[:, REPLICATE] == UNBOUND)).nonzero()[0]
        ids[drawn, REPLICATE] = np.arange(len(drawn)) % REPLICATES
        return Table(ids, table.weights, table.bound, table.certain).times(factors)

    def must_draw(self, rows: float) -> bool:
        return self.budget is not None and rows > KEPT_BUDGETS * self.budget

    def children(
        self, table: Table, starts: Array, sizes: Array, importance: Array | None = None, budget: int | None = None
    ) -> Iterator[tuple[Table, Array, Array]]:
        """Row i has a child at each position from starts[i] to starts[i] + sizes[i]. Yields copies of the rows, one for
        each child that is kept, and those children's parents and positions. A sample is at most one table.
        """
        total, row_work = int(np.add.reduce(sizes)), ROW_WORK + table.width
        budget = min(budget, self._most_budget) if budget else self.budget
        if budget is None and _STEPS_AHEAD * total * row_work > self.meter.work_left:
            raise OutOfWorkError
        if budget is None or total <= KEPT_BUDGETS * budget:
            chunk = total if budget else max(_CHUNK_CELLS // table.width, 1)
            for skipped in range(0, total, chunk or 1):
                count = min(chunk, total - skipped)
                self.spend(count * row_work)
                ids, parents, positions = list_children(table.ids, starts, sizes, skipped, count)
                yield Table(ids, table.weights.take(parents), table.bound, table.certain), parents, positions
            return
        self.spend(budget * row_work + table.size * ROW_WORK)
        (ids, parents, positions), factors, has_lost = draw_children(
            table.ids, starts, sizes, self._importance(table, sizes, importance), budget, self.random
        )
        self.note_losses(table, has_lost, total / max(len(factors), 1))
        weights = table.weights.take(parents) * factors
        self.resolution = float(np.dot(table.weights, sizes)) / max(len(factors), 1)
        yield Table(ids, weights, table.bound, table.certain), parents, positions

    def drawn_by(self, row: Table, masses: Array, budget: int) -> tuple[Table, Array, Array]:
        """As `children`, for one row with a child at each position of `masses`, drawn in proportion to that."""
        masses = np.asarray(masses, float)
        ones, blank = np.ones(len(masses), np.int64), np.full((len(masses), 1), row.ids[0, REPLICATE], np.int32)
        (replicates, positions, _), factors, _ = draw_children(blank, ones, ones, masses, budget, self.random)
        self.note_losses(row, np.ones(1, np.bool_), len(masses) / max(len(factors), 1))
        self.resolution = float(row.weights[0] * masses.sum()) / max(len(factors), 1)
        children = row.take(parents := np.zeros(len(factors), np.int64))
        children.ids[:, REPLICATE] = replicates[:, 0]
        return children.weighted(children.weights * factors), parents, positions

    def _importance(self, table: Table, sizes: Array, given: Array | None) -> Array:
        """Of each of a row's children. The root favours light rows, since one may still lead to a hub."""
        weights = np.minimum(table.weights, 1e200)
        importance = np.sqrt(weights / np.maximum(sizes, 1)) if given is None else weights * given
        if self._fair_column is None:
            return importance
        owners = table.ids[:, self._fair_column]
        return importance / np.maximum(np.bincount(owners, importance * sizes), 1e-200).take(owners)

    def subsampled(self, table: Table, budget: int | None = None, importance: Array | None = None) -> Table:
        budget = budget or self.budget
        if budget is None or table.size <= KEPT_BUDGETS * min(budget, self._most_budget):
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
        for children, *_ in self.children(table.weighted(shares), copies, copies):
            yield children

    def merged(self, table: Table, needed: int) -> Table:
        self.meter.require_room(2 * table.ids.nbytes + _MERGE_BYTES * table.size)
        self.spend(table.size * (ROW_WORK + table.width))
        return table.merged(needed)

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
                waiting = [self.subsampled(self.merged(concatenated(waiting), needed))]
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
                self.meter.require_room(rows * (8 * width + _MERGE_BYTES))
                waiting = [self.merged(concatenated(waiting), needed)]
                rows = kept = waiting[0].size
        return self.merged(concatenated(waiting), needed) if waiting else blank_table(0, width, self.dtype)
