"""The expected number of solutions that one match in the summary stands for.

Patterns on one summary edge are not independent: they may be the same triple. So the sum runs over each way to
partition them, with the weights that Möbius inversion gives to "at least these are the same".
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_MOST_ON_AN_EDGE = 12
"""The most patterns on one summary edge. A query with more times out, since their partitions grow as Bell numbers."""


class Match(NamedTuple):
    """One way to map a query's nodes to buckets, and its patterns to summary edges."""

    ends: Array
    """int64 (patterns, 2): each pattern's two nodes. Each occurrence of a constant is a node of its own."""
    atoms: Array
    """int64 (nodes,): a constant's term, or -1 for a variable."""
    sizes: Array
    """float64 (nodes,): the size of each node's bucket."""
    edges: Array
    """int64 (patterns,): each pattern's row in the summary."""
    triples: Array
    """float64 (patterns,): the triples on each pattern's edge."""


class Workspace(NamedTuple):
    blocks: Array
    """float64, square: [n, k] is (-1)^(k - 1) * (k - 1)! * the number of ways to split n patterns into k blocks."""
    leaders: Array
    """int64 (patterns,): the current partition, as the first pattern of each pattern's block."""
    parents: Array
    """int64 (nodes,): a union-find forest of the nodes that the partition makes equal."""
    polynomials: Array
    """float64 (2, 2 * _MOST_ON_AN_EDGE + 2): room for a product's coefficients."""
    left: Array
    """int64 (1,): how many more partitions may be visited."""


@kernel
def new_workspace(patterns: int, nodes: int, limit: int) -> Workspace:
    """Return a workspace for a query of so many patterns and nodes, which may visit `limit` partitions.

    Its `blocks` are filled from the recurrence of the Stirling numbers of the second kind.
    """
    blocks = np.zeros((_MOST_ON_AN_EDGE + 1, _MOST_ON_AN_EDGE + 1))
    blocks[0, 0] = 1.0
    for size in range(1, len(blocks)):
        for parts in range(1, size + 1):
            blocks[size, parts] = parts * blocks[size - 1, parts] + blocks[size - 1, parts - 1]
    for size in range(1, len(blocks)):
        for parts in range(1, size + 1):
            blocks[size, parts] *= (1 if parts & 1 else -1) * math.gamma(parts)
    indices = np.empty(patterns, np.int64), np.empty(nodes, np.int64)
    return Workspace(blocks, *indices, np.empty((2, 2 * _MOST_ON_AN_EDGE + 2)), np.full(1, limit, np.int64))


@inline
def _root(parents: Array, node: int) -> int:
    """Return the root of a node's tree in a union-find forest."""
    while parents[node] != node:
        node = parents[node]
    return node


@loop
def _assignments(match: Match, workspace: Workspace) -> float:
    """Return the number of ways to give the variables terms, so that each pattern is the same triple as its leader.

    It unifies the ends of those patterns, and multiplies the bucket sizes of the variables that are left. It is 0 where
    two different constants would have to be equal.
    """
    parents, count = workspace.parents, 1.0
    for node in range(len(parents)):
        parents[node] = node
    for pattern in range(len(match.ends)):
        for side in range(2):
            own, other = (
                _root(parents, match.ends[pattern, side]),
                _root(parents, match.ends[workspace.leaders[pattern], side]),
            )
            if match.atoms[own] < 0:
                parents[own] = other
            elif match.atoms[other] < 0 or match.atoms[other] == match.atoms[own]:
                parents[other] = own
            else:
                return 0.0
    for node in range(len(parents)):
        count *= match.sizes[node] if parents[node] == node and match.atoms[node] < 0 else 1.0
    return count


@loop
def _edge_weight(match: Match, workspace: Workspace, first: int) -> float:
    """Return the current partition's weight for the patterns on one summary edge, of which `first` is the first.

        sum over k of c[k] * t (t - 1) ... (t - k + 1) / (m (m - 1) ... (m - k + 1))

    The fraction is the chance that k given pairs of nodes are all triples, where the edge has t triples among m pairs.
    c[k] is the coefficient of x^k in the product, over the blocks, of sum over j of blocks[block's size, j] * x^j.
    """
    product, spare, degree = workspace.polynomials[0], workspace.polynomials[1], 0
    product[0] = 1.0
    for leader in range(first, len(match.ends)):
        if workspace.leaders[leader] == leader and match.edges[leader] == match.edges[first]:
            size = 0
            for pattern in range(leader, len(match.ends)):
                size += workspace.leaders[pattern] == leader
            spare[: degree + size + 1] = 0.0
            for power in range(degree + 1):
                for parts in range(1, size + 1):
                    spare[power + parts] += product[power] * workspace.blocks[size, parts]
            product, spare, degree = spare, product, degree + size
    triples, capacity = match.triples[first], match.sizes[match.ends[first, 0]] * match.sizes[match.ends[first, 1]]
    weight, chance = 0.0, 1.0
    for distinct in range(1, min(degree, int(triples)) + 1):
        chance *= (triples - distinct + 1) / (capacity - distinct + 1)
        weight += product[distinct] * chance
    return weight


@loop
def _next_partition(match: Match, leaders: Array) -> bool:
    """Advance `leaders` to the next partition in which each block lies on one summary edge, or return False after the
    last.

    The first partition has each pattern as its own leader.
    """
    for pattern in range(len(leaders) - 1, 0, -1):
        for earlier in range(leaders[pattern] - 1, -1, -1):
            if leaders[earlier] == earlier and match.edges[earlier] == match.edges[pattern]:
                leaders[pattern] = earlier
                for later in range(pattern + 1, len(leaders)):
                    leaders[later] = later
                return True
    return False


@loop
def expectation(match: Match, workspace: Workspace) -> float:
    """Return the expected solutions of one match: the sum over the partitions of assignments * product of edge weights.

    Each partition takes one from `workspace.left`. The result is void if that falls below 0.
    """
    firsts, total = 0, 0.0
    for pattern in range(len(match.ends)):
        workspace.leaders[pattern], before = pattern, 0
        for earlier in range(pattern):
            if match.edges[earlier] == match.edges[pattern]:
                before += 1
        if before == 0:
            firsts |= 1 << pattern
        if before >= _MOST_ON_AN_EDGE:
            workspace.left[0] = -1
    while workspace.left[0] >= 0:
        workspace.left[0] -= 1
        term = _assignments(match, workspace)
        for pattern in range(len(match.ends)):
            if term != 0 and firsts >> pattern & 1:
                term *= _edge_weight(match, workspace, pattern)
        total += term
        if not _next_partition(match, workspace.leaders):
            break
    return max(total, 0.0)
