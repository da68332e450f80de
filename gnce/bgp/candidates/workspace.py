"""A query's candidates: the values that each join variable may still take."""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.structure import cycle_count, first_patterns, is_plain
from gnce.index.orders import FREE, PREDICATE, RANGE_END, RANGE_START, Index, find
from gnce.index.statistics import SUBJECTS, TRIPLES, Statistics, predicate_row
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_MOST_ROOM = 1 << 22

# The columns of `Progress.variables` and `Progress.edges`.
FIRST, COUNT = range(2)
CHECKED = 2  # Two more of an edge: how many candidates its subject and its object had when its pairs were last checked.
# The elements of `Progress.totals`.
UNREAD, CANDIDATES, PAIRS, WORK = range(4)


class Workspace(NamedTuple):
    """Memory that one thread reuses from query to query. Only what a query needs of it is ever touched."""

    slots: Array
    """int32 (terms + 1,): a term's candidate + 1, while one variable is marked. Otherwise all 0."""
    terms: Array
    """int32 (room,): each candidate's term. A variable's candidates are adjacent."""
    weights: Array
    """float64 (room,): the product of the sizes of the patterns that weigh it. 0 once it is pruned."""
    tallies: Array
    """float64 (room,): a sum for each candidate. 0 between uses."""
    alive: Array
    """int32 (room,): from each variable's FIRST on, its COUNT candidates that are left."""
    pairs: Array
    """int32 (room, 2): from each edge's FIRST on, the candidates at the two sides of its COUNT rows."""
    ranges: Array
    """int64 (room, 2): results of `find`."""


class Progress(NamedTuple):
    """How far one query has been read. Its join variables are numbered afresh, so that a set of them is an int64."""

    ends: Array
    """int64 (2 * patterns,): the join variable at each end, or NONE."""
    ranges: Array
    """int64 (patterns, 2): each pattern's rows in the index."""
    fan_outs: Array
    """float64 (2 * patterns,): the rows to expect for each candidate at an end."""
    variables: Array
    """int64 (variables, 2). COUNT is NONE until one of the variable's patterns has been read."""
    edges: Array
    """int64 (patterns, 4). COUNT is NONE but for an edge that has been read."""
    totals: Array
    """int64 (4,): the set of unread patterns, the candidates and the pairs in use, and the work done."""


def new_workspace(index: Index) -> Workspace:
    room = min(32 * len(index.rows), _MOST_ROOM)
    return Workspace(
        slots=np.zeros(index.offsets.shape[1], np.int32),
        terms=np.empty(room, np.int32),
        weights=np.empty(room),
        tallies=np.empty(room),
        alive=np.empty(room, np.int32),
        pairs=np.empty((room, 2), np.int32),
        ranges=np.empty((room, 2), np.int64),
    )


@inline
def alive_of(progress: Progress, variable: int) -> slice:
    """A variable's part of `Workspace.alive`."""
    first = progress.variables[variable, FIRST]
    return slice(first, first + progress.variables[variable, COUNT])


@inline
def pairs_of(progress: Progress, pattern: int) -> slice:
    """An edge's part of `Workspace.pairs`."""
    first = progress.edges[pattern, FIRST]
    return slice(first, first + progress.edges[pattern, COUNT])


@kernel
def can_prune(patterns: Array, uses: Array) -> bool:
    """A variable predicate can join two candidates more than once, which only a tree's sums allow for."""
    has_repeats = False
    for atoms in patterns:
        if max(atoms[0], atoms[1], atoms[2]) < 0:
            has_repeats |= uses[-1 - atoms[0]] != 0 and uses[-1 - atoms[2]] != 0
    return is_plain(patterns) and not (has_repeats and cycle_count(patterns) > 0)


@loop
def _describe(index: Index, statistics: Statistics, patterns: Array, numbers: Array, progress: Progress) -> None:
    for pattern in range(len(patterns)):
        subject, predicate, target = patterns[pattern, 0], patterns[pattern, PREDICATE], patterns[pattern, 2]
        start, end = find(index, max(subject, FREE), max(predicate, FREE), max(target, FREE))
        progress.ranges[pattern, RANGE_START], progress.ranges[pattern, RANGE_END] = start, end
        counts = statistics.predicates[predicate_row(statistics, predicate)]
        for side in range(2):
            atom = patterns[pattern, 2 * side]
            progress.ends[2 * pattern + side] = NONE if atom >= 0 else numbers[-1 - atom]
            progress.fan_outs[2 * pattern + side] = counts[TRIPLES] / max(counts[SUBJECTS + side], 1.0)


@kernel
def begin(index: Index, statistics: Statistics, patterns: Array, uses: Array) -> Progress:
    """For a connected query that has a join variable, and that `can_prune`. `uses` are those of the join variables."""
    numbers, count = np.full(len(uses), NONE, np.int64), 0
    for variable in range(len(uses)):
        if uses[variable]:
            numbers[variable] = count
            count += 1
    progress = Progress(
        np.empty(2 * len(patterns), np.int64),
        np.empty((len(patterns), 2), np.int64),
        np.empty(2 * len(patterns)),
        np.full((count, 2), NONE, np.int64),
        np.full((len(patterns), 4), NONE, np.int64),
        np.zeros(4, np.int64),
    )
    progress.totals[UNREAD] = first_patterns(len(patterns))
    _describe(index, statistics, patterns, numbers, progress)
    return progress
