"""A query's matches in the summary.

Weights are passed up a spanning tree, which is the whole answer for a tree with distinct predicates. For other
queries each match is visited or, where there are too many, some are drawn in proportion to those weights.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.config.baselines import Options
from gnce.evaluation.baselines.base import (
    TIMED_OUT,
    UNSUPPORTED,
    Baseline,
    Examples,
    NamedArrays,
    class_list,
    find_class_predicate,
    for_patterns,
)
from gnce.evaluation.baselines.sumrdf.expectation import Match, expectation, new_workspace
from gnce.evaluation.baselines.sumrdf.summary import Summary, summarize
from gnce.evaluation.baselines.walking import has_variable_predicate
from gnce.execute.graph import Graph
from gnce.index.hashing import hash_patterns, uniform
from gnce.index.orders import OBJECT, PREDICATE, SUBJECT
from gnce.index.searching import bisect
from gnce.index.sorting import LOW_BITS
from gnce.index.statistics import Statistics, predicate_row
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_WEIGHT, _WAYS = range(2)  # The expected number of solutions, and the number of matches in the summary.
_PARENT, _CHILD, _LIST = range(3)
_FEWEST_DRAWS, _SHARE_FOR_DRAWS = 8, 0.02
"""Drawing stops once it has this many matches and has used this share of the work limit. More of either lowers the
variance, and costs time on queries with many partitions."""


class _Tree(NamedTuple):
    branches: Array
    """int64 (nodes - 1, 3): (parent, child, list), from the root down. The root is node 0."""
    of_nodes: Array
    """float64 (2, nodes, buckets): _WEIGHT and _WAYS of the subtree below a node, if it lies in that bucket."""
    of_branches: Array
    """float64 (2, nodes - 1, buckets): the same for a branch, by its parent's bucket."""


@inline
def _span(summary: Summary, first: int, last: int) -> tuple[int, int]:
    """Return the summary's edges [start, end) whose keys are from `first` to `last`, both included."""
    return bisect(summary.keys, 0, len(summary.keys), first), bisect(summary.keys, 0, len(summary.keys), last + 1)


@inline
def _chance(summary: Summary, row: int) -> float:
    """Return the probability that a pair of nodes on a summary edge is a triple: triples / (source's size *
    target's).
    """
    return summary.triples[row] / summary.sizes[summary.keys[row] & LOW_BITS] / summary.sizes[summary.targets[row]]


@kernel
def _nodes(statistics: Statistics, summary: Summary, patterns: Array) -> tuple[Array, Array, Array, Array]:
    """Return the query as a graph whose nodes are its variables, and then each occurrence of a constant.

    The int64 arrays are: each pattern's two nodes (patterns, 2); its list (patterns,); each node's term (nodes,); and
    its bucket (nodes,). The last two are -1 for a variable.
    """
    ends, lists = np.empty((len(patterns), 2), np.int64), np.empty(len(patterns), np.int64)
    nodes = variable_count(patterns)
    atoms, buckets = np.full(nodes + ends.size, -1, np.int64), np.full(nodes + ends.size, -1, np.int64)
    for pattern in range(len(patterns)):
        lists[pattern] = 2 * predicate_row(statistics, patterns[pattern, PREDICATE])
        for side in range(2):
            atom = patterns[pattern, 2 * side]
            ends[pattern, side] = -1 - atom if atom < 0 else nodes
            if atom >= 0:
                atoms[nodes], buckets[nodes], nodes = atom, summary.buckets[atom], nodes + 1
        if (
            patterns[pattern, SUBJECT] < 0 <= patterns[pattern, OBJECT]
            and patterns[pattern, PREDICATE] == summary.class_predicate[0]
        ):
            lists[pattern] = class_list(statistics, patterns[pattern, OBJECT])
            buckets[nodes - 1] = len(summary.sizes) - 1
    return ends, lists, atoms[:nodes], buckets[:nodes]


@kernel
def _weigh_tree(summary: Summary, ends: Array, lists: Array, fixed: Array) -> _Tree:
    """Return a spanning tree of the query's nodes, with the weights passed up it.

        weight(node, bucket) = size * product over its branches of the sum over edges of chance * weight(child, target)

    The size is the bucket's for a variable and 1 for a constant. _WAYS is the same with every size and chance at 1.
    `ends` and `lists` are from `_nodes`, and so is `fixed`: each constant's bucket, and -1 for a variable.
    """
    branches, is_reached, found = np.empty((len(fixed) - 1, 3), np.int64), np.zeros(len(fixed), np.bool_), 0
    is_reached[0] = True
    while found < len(branches):
        for end in range(ends.size):
            parent, child = ends[end >> 1, end & 1], ends[end >> 1, 1 - (end & 1)]
            if is_reached[parent] and not is_reached[child]:
                branches[found, _PARENT], branches[found, _CHILD] = parent, child
                branches[found, _LIST], is_reached[child], found = lists[end >> 1] + (end & 1), True, found + 1
    width = len(summary.sizes)
    of_nodes, of_branches = np.zeros((2, len(fixed), width)), np.zeros((2, len(branches), width))
    for node, bucket in enumerate(fixed):
        for each in range(width - 1) if bucket < 0 else range(bucket, bucket + 1):
            of_nodes[_WEIGHT, node, each], of_nodes[_WAYS, node, each] = summary.sizes[each] if bucket < 0 else 1, 1
    for branch in range(len(branches) - 1, -1, -1):
        parent, child, number = branches[branch, _PARENT], branches[branch, _CHILD], branches[branch, _LIST]
        start, end = _span(summary, number << 32, number << 32 | LOW_BITS)
        for row in range(start, end):
            source, target = summary.keys[row] & LOW_BITS, summary.targets[row]
            of_branches[_WEIGHT, branch, source] += _chance(summary, row) * of_nodes[_WEIGHT, child, target]
            of_branches[_WAYS, branch, source] += of_nodes[_WAYS, child, target]
        for kind in range(2):
            for bucket in range(width):
                of_nodes[kind, parent, bucket] *= of_branches[kind, branch, bucket]
    return _Tree(branches, of_nodes, of_branches)


@loop
def _pick(summary: Summary, tree: _Tree, kind: int, ranks: Array, buckets: Array, random: Array) -> float:
    """Write into `buckets`, (nodes,), one match of the tree, and return the product of its edges' chances, or 0 for
    none.

    For the `kind` _WAYS it is the match numbered ranks[0]. For _WEIGHT it is drawn in proportion to its weight, and
    ranks[0] is uniform below the total. The rest of `ranks`, float64 (nodes,), is scratch space.
    """
    buckets[0], chance = 0, 1.0
    while buckets[0] < len(summary.sizes) - 1 and ranks[0] >= tree.of_nodes[kind, 0, buckets[0]]:
        ranks[0], buckets[0] = ranks[0] - tree.of_nodes[kind, 0, buckets[0]], buckets[0] + 1
    for branch in range(len(tree.branches)):
        parent, child, number = (
            tree.branches[branch, _PARENT],
            tree.branches[branch, _CHILD],
            tree.branches[branch, _LIST],
        )
        total = tree.of_branches[kind, branch, buckets[parent]]
        rank = ranks[parent] % total if kind == _WAYS else uniform(random) * total
        ranks[parent] //= total
        start, end = _span(summary, number << 32 | buckets[parent], number << 32 | buckets[parent])
        if start == end:
            return 0.0
        row = start
        while True:
            share = tree.of_nodes[kind, child, summary.targets[row]] * (1.0 if kind == _WAYS else _chance(summary, row))
            if rank < share or row == end - 1:
                break
            rank, row = rank - share, row + 1
        ranks[child], buckets[child], chance = rank, summary.targets[row], chance * _chance(summary, row)
    return chance


@loop
def _lay_match(summary: Summary, lists: Array, buckets: Array, match: Match) -> float:
    """Write the sizes, edges and triples of `match`, for nodes in these `buckets` and patterns with these `lists`.

    Returns the product of the variables' bucket sizes, or 0 if the summary lacks a pattern's edge.
    """
    assignments = 1.0
    for node in range(len(buckets)):
        match.sizes[node] = summary.sizes[buckets[node]]
        assignments *= match.sizes[node] if match.atoms[node] < 0 else 1.0
    for pattern in range(len(lists)):
        key, target = lists[pattern] << 32 | buckets[match.ends[pattern, 0]], buckets[match.ends[pattern, 1]]
        start, end = _span(summary, key, key)
        row = bisect(summary.targets, start, end, target)
        if row == end or summary.targets[row] != target:
            return 0.0
        match.edges[pattern], match.triples[pattern] = row, summary.triples[row]
    return assignments


@kernel
def _count(statistics: Statistics, summary: Summary, most_matches: int, work_limit: int, patterns: Array) -> float:
    """Return the mean count over all graphs with this summary: the sum of `expectation` over the query's matches in it.

    Past `most_matches` matches, it estimates that sum by importance sampling. It returns TIMED_OUT after `work_limit`
    partitions, and UNSUPPORTED for a variable predicate.
    """
    if has_variable_predicate(patterns):
        return UNSUPPORTED
    ends, lists, atoms, buckets = _nodes(statistics, summary, patterns)
    tree = _weigh_tree(summary, ends, lists, buckets)
    weight, ways = tree.of_nodes[_WEIGHT, 0].sum(), tree.of_nodes[_WAYS, 0].sum()
    is_independent = len(tree.branches) == len(lists)
    for pattern in range(len(lists)):
        for earlier in range(pattern):
            is_independent &= lists[earlier] != lists[pattern]
    if ways == 0 or is_independent:
        return weight
    match = Match(ends, atoms, np.empty(len(atoms)), np.empty(len(lists), np.int64), np.empty(len(lists)))
    workspace, random = new_workspace(len(lists), len(atoms), work_limit), np.full(1, hash_patterns(patterns), np.int64)
    kind, ranks, total, visited = _WAYS if ways <= most_matches else _WEIGHT, np.zeros(len(atoms)), 0.0, 0
    while visited < min(ways, most_matches):
        ranks[0] = visited if kind == _WAYS else uniform(random) * weight
        chance = _pick(summary, tree, kind, ranks, buckets, random)
        assignments = _lay_match(summary, lists, buckets, match) if chance else 0.0
        if assignments:
            total += expectation(match, workspace) * (1.0 if kind == _WAYS else weight / (assignments * chance))
        visited += 1
        if workspace.left[0] < 0:
            return TIMED_OUT
        if kind == _WEIGHT and visited >= _FEWEST_DRAWS and workspace.left[0] < (1 - _SHARE_FOR_DRAWS) * work_limit:
            break
    return total if kind == _WAYS else total / visited


class SumRdf(Baseline):
    prepared_with = ("class_predicate", "summary_edges")
    needs_index, is_slow = False, True

    @classmethod
    def prepare(cls, graph: Graph, options: Options, examples: Callable[[], Examples]) -> NamedArrays:
        return summarize(graph, find_class_predicate(graph, options), options.summary_edges)._asdict()

    def _counter(self) -> Callable[[Array], float]:
        options = self._options
        return for_patterns(_count, self._graph.statistics, Summary(**self._state), options.matches, options.work_limit)
