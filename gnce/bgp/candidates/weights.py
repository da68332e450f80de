"""Pruning with weights from outside: the caller multiplies a variable's candidates by numbers of its own.

The count is then the sum, over the solutions, of the product of their values' weights. That is how a FILTER, an
OPTIONAL or any other operator on one variable joins a basic graph pattern's count.

Working out a weight may take a pruning of its own. That one uses the part of the workspace beyond the outer one's.
"""

import numba
import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.pruning import (
    EMPTY,
    UNFINISHED,
    WORTH_CHECKING,
    apply_factors,
    cheapest_read,
    mark,
    propagate,
    prune,
    sum_trees,
    work_ahead,
)
from gnce.bgp.candidates.workspace import (
    CANDIDATES,
    COUNT,
    FIRST,
    PAIRS,
    WORK,
    Progress,
    Workspace,
    alive_of,
    start_pruning,
)
from gnce.bgp.structure import patterns_by_variable
from gnce.bgp.work import PAIR
from gnce.index.orders import RANGE_END, RANGE_START, Index
from gnce.index.statistics import Statistics
from gnce.jit.compiling import bind, kernel, loop, types_of
from gnce.metering import Meter
from gnce.numeric import Array

TOO_LARGE = EMPTY + 1
"""Beside the results of `prune`: no amount of work would finish it, since it does not fit or has nowhere to start."""
_NO_TOTALS, _NO_WEIGHTS = np.zeros(WORK + 1, np.int64), np.zeros(0)


@kernel
def uses_of(patterns: Array, joins: Array) -> Array:
    """Return `uses` in which just the variables listed in `joins`, int64, are join variables."""
    every = patterns_by_variable(patterns)
    uses = np.zeros(len(every), np.int64)
    for variable in joins:
        uses[variable] = every[variable]
    return uses


@kernel
def _begin(index: Index, statistics: Statistics, patterns: Array, joins: Array, outer_totals: Array) -> Progress:
    """Return the `Progress` of a connected query, whose variable joins[i] gets the number i. `joins` must ascend.

    `outer_totals` are those of the pruning that this one is nested in, or zeros.
    """
    progress = start_pruning(index, statistics, patterns, uses_of(patterns, joins))
    progress.totals[CANDIDATES], progress.totals[PAIRS] = outer_totals[CANDIDATES], outer_totals[PAIRS]
    return progress


@loop
def _seed(workspace: Workspace, progress: Progress, variable: int, terms: Array, weights: Array) -> None:
    """Make terms[i] the variable's candidate FIRST + i. One that the graph lacks, or of weight 0, is dropped."""
    first = alive = progress.totals[CANDIDATES]
    for place in range(len(terms)):
        candidate, weight = np.uint64(first + place), weights[place] if len(weights) else 1.0
        weight = weight if terms[place] < len(workspace.slots) - 1 else 0.0
        workspace.terms[candidate], workspace.weights[candidate] = terms[place], weight
        workspace.factors[candidate], workspace.alive[np.uint64(alive)] = 0.0, candidate
        alive += weight > 0
    progress.variables[variable, FIRST], progress.variables[variable, COUNT] = first, alive - first
    progress.totals[CANDIDATES] += len(terms)


@kernel
def _restrict(workspace: Workspace, progress: Progress, variable: int, terms: Array, weights: Array) -> bool:
    """Multiply the weight of terms[i] by weights[i], and that of any other term by 0. Returns whether they fitted.

    `terms` are int32 and distinct. With no `weights`, each is 1.
    """
    if progress.variables[variable, COUNT] == NONE:
        if progress.totals[CANDIDATES] + len(terms) >= len(workspace.terms):
            return False
        _seed(workspace, progress, variable, terms, weights)
    else:
        alive = workspace.alive[alive_of(progress, variable)]
        mark(workspace, alive, True)
        for place in range(len(terms)):
            slot = workspace.slots[min(terms[place], len(workspace.slots) - 1)]
            if slot:
                workspace.factors[slot - 1] = weights[place] if len(weights) else 1.0
        mark(workspace, alive, False)
        apply_factors(workspace, progress, variable)
    progress.totals[WORK] += PAIR * len(terms)
    return True


@kernel
def _advance(index: Index, workspace: Workspace, progress: Progress, patterns: Array, work: float) -> tuple[int, float]:
    """Prune for up to so much more work. Returns the status and, for UNFINISHED, the work that it would go on with."""
    for pattern in range(len(patterns)):
        if progress.ranges[pattern, RANGE_START] == progress.ranges[pattern, RANGE_END]:
            return EMPTY, 0.0
    for variable in range(len(progress.variables)):
        if progress.variables[variable, COUNT] == 0:
            return EMPTY, 0.0
    limit = progress.totals[WORK] + work
    propagate(workspace, progress, WORTH_CHECKING)
    status = prune(index, patterns, workspace, progress, limit)
    if status != UNFINISHED:
        return status, 0.0
    wanted = work_ahead(progress, cheapest_read(patterns, progress)[2])
    return UNFINISHED if limit < progress.totals[WORK] + wanted < np.inf else TOO_LARGE, wanted


@kernel
def _candidates(workspace: Workspace, progress: Progress, variable: int) -> Array:
    """Return the int32 terms of a variable's remaining candidates. It must have been given some."""
    propagate(workspace, progress, WORTH_CHECKING)
    alive = workspace.alive[alive_of(progress, variable)]
    terms = np.empty(len(alive), np.int32)
    for place in range(len(alive)):
        terms[place] = workspace.terms[np.uint32(alive[place])]
    return terms


@kernel
def _scale(workspace: Workspace, progress: Progress, variable: int, weights: Array) -> int:
    """Multiply the weight of each of the latest `_candidates` by its own of `weights`. Returns how many are left."""
    for place, candidate in enumerate(workspace.alive[alive_of(progress, variable)]):
        workspace.factors[np.uint32(candidate)] = weights[place]
    apply_factors(workspace, progress, variable)
    return progress.variables[variable, COUNT]


@kernel
def _sum(workspace: Workspace, progress: Progress, kept: int) -> float:
    """Call `sum_trees` from Python."""
    return sum_trees(workspace, progress, kept)


class Kernels:
    """The entry points for one graph's arrays. numba's dispatcher would take longer than many a pruning."""

    def __init__(self, index: Index, statistics: Statistics, workspace: Workspace) -> None:
        row, table = np.zeros(1, np.int64), np.zeros((1, 1), np.int64)
        state = types_of(workspace, Progress(row, table, np.zeros(1), table, table, row))
        patterns, numbers, weights = numba.int32[:, ::1], numba.int64[::1], numba.float64[::1]
        self.begin = bind(_begin, index, statistics, then=(patterns, numbers, numbers))
        self.restrict = bind(_restrict, then=(*state, numba.int64, numba.int32[::1], weights))
        self.advance = bind(_advance, index, then=(*state, patterns, numba.float64))
        self.candidates = bind(_candidates, then=(*state, numba.int64))
        self.scale = bind(_scale, then=(*state, numba.int64, weights))
        self.sum = bind(_sum, then=(*state, numba.int64))


class Pruning:
    """One connected query that `can_prune`, all of whose terms are the graph's. It charges its work to the meter.

    `joins`, int64 and ascending, lists the join variables and those that get weights. A method takes a variable as its
    place in that list.
    """

    __slots__ = ("_charged", "_kernels", "_meter", "_patterns", "progress", "workspace")

    def __init__(
        self,
        kernels: Kernels,
        workspace: Workspace,
        patterns: Array,
        joins: Array,
        meter: Meter,
        outer: "Pruning | None",
    ) -> None:
        self._kernels, self.workspace, self._patterns, self._meter = kernels, workspace, patterns, meter
        self.progress: Progress = kernels.begin(patterns, joins, _NO_TOTALS if outer is None else outer.progress.totals)
        self._charged = 0

    def charge(self) -> None:
        work = self.progress.totals.item(WORK)
        self._meter.work += work - self._charged
        self._charged = work

    def candidate_count(self, variable: int) -> int:
        """NONE until the variable has been given some."""
        count: int = self.progress.variables.item(variable, COUNT)
        return count

    def candidates(self, variable: int) -> Array:
        terms: Array = self._kernels.candidates(self.workspace, self.progress, variable)
        return terms

    def restrict(self, variable: int, terms: Array, weights: Array | None = None) -> bool:
        weights = _NO_WEIGHTS if weights is None else np.ascontiguousarray(weights, np.float64)
        terms = np.ascontiguousarray(terms, np.int32)
        has_fitted: bool = self._kernels.restrict(self.workspace, self.progress, variable, terms, weights)
        return has_fitted

    def advance(self, work: float) -> tuple[int, float]:
        outcome: tuple[int, float] = self._kernels.advance(self.workspace, self.progress, self._patterns, float(work))
        self.charge()
        return outcome

    def scale(self, variable: int, weights: Array) -> int:
        left: int = self._kernels.scale(
            self.workspace, self.progress, variable, np.ascontiguousarray(weights, np.float64)
        )
        return left

    def sum_trees(self, kept: int = 0) -> float:
        total: float = self._kernels.sum(self.workspace, self.progress, kept)
        self.charge()
        return total

    def weights_of_first(self, variable: int, count: int) -> Array:
        """Of the `count` terms to which the variable was restricted before it had any candidates, in their order."""
        first = self.progress.variables.item(variable, FIRST)
        return self.workspace.weights[first : first + count].copy()

    def weights(self, variable: int) -> Array:
        """Of the variable's `candidates`, in their order."""
        first, count = self.progress.variables[variable].tolist()
        return self.workspace.weights.take(self.workspace.alive[first : first + count])
