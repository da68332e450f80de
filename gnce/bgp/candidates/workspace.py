"""A query's candidates: the values that each join variable may still take."""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.structure import cycle_count, first_patterns, is_plain
from gnce.index.orders import FREE, PREDICATE, RANGE_END, RANGE_START, Index, find, term_count, triple_count
from gnce.index.statistics import Statistics, distinct_nodes, predicate_row, predicate_triples
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_MAX_CAPACITY = 1 << 22
"""The most candidates, and the most pairs, of one query. More lets larger queries be pruned, at 48 bytes each."""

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
    """int32 (capacity,): each candidate's term. A variable's candidates are adjacent."""
    weights: Array
    """float64 (capacity,): the product of the sizes of the patterns that weigh it. 0 once it is pruned."""
    factors: Array
    """float64 (capacity,): a sum for each candidate, by which its weight is then multiplied. 0 between uses."""
    alive: Array
    """int32 (capacity,): from each variable's FIRST on, its COUNT candidates that are left."""
    pairs: Array
    """int32 (capacity, 2): from each edge's FIRST on, the candidates at the two sides of its COUNT rows."""
    ranges: Array
    """int64 (capacity, 2): results of `find`."""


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
    """Allocate a workspace for a graph. The system commits its pages only as queries touch them."""
    capacity = min(128 * triple_count(index), _MAX_CAPACITY)  # Two ends for each row of 64 patterns.
    return Workspace(
        slots=np.zeros(term_count(index) + 1, np.int32),
        terms=np.empty(capacity, np.int32),
        weights=np.empty(capacity),
        factors=np.empty(capacity),
        alive=np.empty(capacity, np.int32),
        pairs=np.empty((capacity, 2), np.int32),
        ranges=np.empty((capacity, 2), np.int64),
    )


@inline
def alive_of(progress: Progress, variable: int) -> slice:
    """Return the slice of `Workspace.alive` that lists a variable's remaining candidates."""
    first = progress.variables[variable, FIRST]
    return slice(first, first + progress.variables[variable, COUNT])


@inline
def pairs_of(progress: Progress, pattern: int) -> slice:
    """Return the slice of `Workspace.pairs` that lists an edge's remaining pairs."""
    first = progress.edges[pattern, FIRST]
    return slice(first, first + progress.edges[pattern, COUNT])


@kernel
def can_prune(patterns: Array, uses: Array) -> bool:
    """Return whether pruning applies: the query `is_plain` and, if it is cyclic, no edge has a variable predicate.

    Such an edge can join two candidates more than once, which only the sums over a tree allow for.
    """
    has_repeats = False
    for atoms in patterns:
        if max(atoms[0], atoms[1], atoms[2]) < 0:
            has_repeats |= uses[-1 - atoms[0]] != 0 and uses[-1 - atoms[2]] != 0
    return is_plain(patterns) and not (has_repeats and cycle_count(patterns) > 0)


@loop
def _describe(index: Index, statistics: Statistics, patterns: Array, numbers: Array, progress: Progress) -> None:
    """Fill in the `ranges`, `ends` and `fan_outs` of `progress`. A fan-out is the predicate's mean degree.

    `numbers`, int64 (variables,), gives each join variable its new number, and any other NONE.
    """
    for pattern in range(len(patterns)):
        subject, predicate, target = patterns[pattern, 0], patterns[pattern, PREDICATE], patterns[pattern, 2]
        start, end = find(index, max(subject, FREE), max(predicate, FREE), max(target, FREE))
        progress.ranges[pattern, RANGE_START], progress.ranges[pattern, RANGE_END] = start, end
        row = predicate_row(statistics, predicate)
        for side in range(2):
            atom = patterns[pattern, 2 * side]
            progress.ends[2 * pattern + side] = NONE if atom >= 0 else numbers[-1 - atom]
            nodes = max(distinct_nodes(statistics, row, side), 1.0)
            progress.fan_outs[2 * pattern + side] = predicate_triples(statistics, row) / nodes


@kernel
def start_pruning(index: Index, statistics: Statistics, patterns: Array, uses: Array) -> Progress:
    """Return the `Progress` of a query of which nothing has been read yet.

    The query must be connected, and have a join variable. `uses` are those of the join variables.
    """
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
