"""Sum the trees that hang from a query into their roots, leaf by leaf:

    weight(candidate) *= sum of weight(partner) over its partners at the leaf

A query that is a tree ends as one variable, whose weights sum to the count.
"""

import numpy as np

from gnce.graph.compiling import Array, inline, loop
from gnce.matching.candidates.reading import apply_tallies
from gnce.matching.candidates.space import COUNT, WORK, Progress, Space, alive_of, pairs_of
from gnce.matching.outcomes import capped
from gnce.matching.plans import NONE


@loop
def take_leaf(progress: Progress) -> int:
    """The end of an edge at a variable that has no other edge, or NONE. The caller sums it, and calls `drop_edge`."""
    once = again = 0
    for end in range(len(progress.ends)):
        if progress.edges[end >> 1, COUNT] != NONE:
            again |= once & 1 << progress.ends[end]
            once |= 1 << progress.ends[end]
    for end in range(len(progress.ends)):
        if progress.edges[end >> 1, COUNT] != NONE and not again >> progress.ends[end] & 1:
            return end
    return NONE


@inline
def drop_edge(progress: Progress, leaf: int) -> None:
    progress.edges[leaf >> 1, COUNT] = NONE


@loop
def sum_trees(space: Space, progress: Progress) -> float:
    """Returns the sum of the last root's weights, which is the count if no edge is left."""
    root, leaf = 0, take_leaf(progress)
    while leaf != NONE:
        pairs, side, root = space.pairs[pairs_of(progress, leaf >> 1)], leaf & 1, progress.ends[leaf ^ 1]
        for pair in range(len(pairs)):
            space.tallies[np.uint32(pairs[pair, 1 - side])] += space.weights[np.uint32(pairs[pair, side])]
        progress.totals[WORK] += 2 * len(pairs)
        apply_tallies(space, progress, root)
        drop_edge(progress, leaf)
        leaf = take_leaf(progress)
    return _total(space.weights, space.alive[alive_of(progress, root)])


@inline
def _total(weights: Array, alive: Array) -> float:
    total = 0.0
    for candidate in alive:
        total += weights[np.uint32(candidate)]
    return capped(total)
