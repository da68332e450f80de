"""Give each term of a graph a colour.

predicates and hubs  have one each.
followers            are objects of a few triples and subjects of none. They share a colour where they have the same
                     predicates from subjects of the same colours. So a name in a query tells its bearer's colour.
the other nodes      are split into clusters by their behaviour.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from gnce.execute.graph import Graph
from gnce.index.hashing import mix
from gnce.index.orders import LOW_BITS, OPS, SPO, Index
from gnce.index.searching import gallop
from gnce.index.statistics import IN_DEGREE, OUT_DEGREE, PREDICATE_ROW, Statistics
from gnce.jit.compiling import kernel, loop, vector_loop
from gnce.numeric import Array

# MERGED: How a node behaves in joins, as a short vector: its degrees by predicate, and what its neighbours are like.
#
# Each predicate and side has a fixed random direction, so the vector is a random projection of a very long one.

WIDTH = 64
_PRESENCE = 0.3  # What having a predicate at all counts for, beside the logarithm of its degree.
_MOST_NEIGHBOURS = 8


class Surroundings(NamedTuple):
    directions: Array
    """float32 (lists, width)"""
    colours: Array
    """int32 (terms,): those of the round before. It is empty in the first."""
    looks: Array
    """float32 (colours, width): what a node of each colour adds to its neighbour's vector."""


@vector_loop
def _add_neighbour(look: Array, direction: Array, turn: int, share: float, vector: Array) -> None:
    """Turned and mirrored, so that the same neighbour under another predicate counts as something else."""
    width = len(vector)
    for column in range(width):
        source = column + turn - (width if column + turn >= width else 0)
        vector[column] += look[source] * (share if direction[column] > 0 else -share)


@kernel
def behaviours(index: Index, statistics: Statistics, surroundings: Surroundings, terms: Array) -> Array:
    """float32 (terms, width)."""
    width = surroundings.directions.shape[1]
    vectors = np.zeros((len(terms), width), np.float32)
    for place, term in enumerate(terms):
        for side in (SPO, OPS):
            start, last = index.offsets[side, term], index.offsets[side, term + 1]
            while start < last:
                predicate = index.rows[start] >> 32
                end = gallop(index.rows, start, last, (predicate + 1) << 32)
                own_list = 2 * statistics.terms[predicate, PREDICATE_ROW] + side
                direction, length = surroundings.directions[own_list], _PRESENCE + math.log(end - start)
                for column in range(width):
                    vectors[place, column] += length * direction[column]
                taken = min(end - start, _MOST_NEIGHBOURS) if len(surroundings.colours) else 0
                for number in range(taken):
                    neighbour = index.rows[start + number * (end - start) // taken] & LOW_BITS
                    look = surroundings.looks[surroundings.colours[neighbour]]
                    _add_neighbour(look, direction, mix(0, own_list) % width, 1 / taken, vectors[place])
                start = end
    return vectors


@kernel
def signatures(index: Index, colours: Array, terms: Array) -> tuple[Array, Array]:
    """For terms that are only objects: a hash of their predicates with their subjects' colours, and the least pair."""
    hashes, least = np.zeros(len(terms), np.int64), np.full(len(terms), 1 << 62, np.int64)
    for place, term in enumerate(terms):
        for row in index.rows[index.offsets[OPS, term] : index.offsets[OPS, term + 1]]:
            pair = row >> 32 << 32 | colours[row & LOW_BITS]
            hashes[place] += mix(0, pair)
            least[place] = min(least[place], pair)
    return hashes, least


# MERGED: Colours from vectors: split the group of the greatest weighted variance in two, again and again.

_ITERATIONS = 4
_LEAST_VARIANCE = 1e-3


class Splits(NamedTuple):
    """Split k turns one node of the tree into the nodes 2k + 1 and 2k + 2. Node 0 is the root."""

    split_of: Array
    """int64 (nodes,): the split that divides each node, or one past the last."""
    normals: Array
    thresholds: Array
    means: Array
    """float32 (nodes, width)"""


@vector_loop
def _dot(first: Array, second: Array) -> float:
    total = np.float32(0)
    for column in range(len(first)):
        total += first[column] * second[column]
    return float(total)


@vector_loop
def _add(source: Array, factor: float, target: Array) -> None:
    for column in range(len(source)):
        target[column] += np.float32(factor) * source[column]


@vector_loop
def _distance(first: Array, second: Array) -> float:
    total = np.float32(0)
    for column in range(len(first)):
        total += (first[column] - second[column]) ** 2
    return float(total)


@loop
def _describe(vectors: Array, weights: Array, members: Array, mean: Array, sums: Array) -> float:
    """Write the members' mean, and return their weighted sum of squared distances from it."""
    sums[:], total, squares = 0.0, 0.0, 0.0
    for member in members:
        _add(vectors[member], weights[member], sums)
        total += weights[member]
    for column in range(len(mean)):
        mean[column] = sums[column] / total
    for member in members:
        squares += weights[member] * _distance(vectors[member], mean)
    return squares if squares > _LEAST_VARIANCE * total else 0.0


@kernel
def _plane(vectors: Array, weights: Array, members: Array, mean: Array, normal: Array) -> float:
    """Two means, from the member that adds most to the variance. Writes the plane's normal; returns its threshold."""
    farthest, most = members[0], 0.0
    for member in members:
        if weights[member] * _distance(vectors[member], mean) > most:
            farthest, most = member, weights[member] * _distance(vectors[member], mean)
    for column in range(len(mean)):
        normal[column] = vectors[farthest, column] - mean[column]
    threshold, sums, totals = _dot(normal, mean), np.zeros((2, len(mean))), np.zeros(2)
    for _ in range(_ITERATIONS):
        sums[:], totals[:] = 0.0, 0.0
        for member in members:
            half = int(_dot(normal, vectors[member]) > threshold)
            _add(vectors[member], weights[member], sums[half])
            totals[half] += weights[member]
        if totals[0] == 0 or totals[1] == 0:
            return math.inf
        threshold = 0.0
        for column in range(len(mean)):
            lower, upper = sums[0, column] / totals[0], sums[1, column] / totals[1]
            normal[column] = upper - lower
            threshold += normal[column] * (upper + lower) / 2
    return threshold


@kernel
def fit_splits(vectors: Array, weights: Array, most: int) -> Splits:
    """At most so many, and fewer if all groups are uniform before that."""
    width, order = vectors.shape[1], np.arange(len(vectors))
    split_of, means = np.full(2 * most + 1, most), np.zeros((2 * most + 1, width), np.float32)
    normals, thresholds, sums = np.zeros((most, width), np.float32), np.zeros(most), np.zeros(width)
    waiting, made = [(-_describe(vectors, weights, order, means[0], sums), 0, 0, len(order))], 0
    while made < most and len(waiting) and waiting[0][0] < 0:
        _, node, start, end = heapq.heappop(waiting)
        thresholds[made], middle = _plane(vectors, weights, order[start:end], means[node], normals[made]), start
        for place in range(start, end):
            if _dot(normals[made], vectors[order[place]]) <= thresholds[made]:
                order[place], order[middle] = order[middle], order[place]
                middle += 1
        if start < middle < end:
            split_of[node] = made
            for child, first, last in ((2 * made + 1, start, middle), (2 * made + 2, middle, end)):
                squares = _describe(vectors, weights, order[first:last], means[child], sums)
                heapq.heappush(waiting, (-squares, child, first, last))
            made += 1
    return Splits(split_of[: 2 * made + 1], normals[:made], thresholds[:made], means[: 2 * made + 1])


@kernel
def leaves_of(splits: Splits, vectors: Array) -> Array:
    """int32: the node of the tree at which each vector ends."""
    leaves = np.zeros(len(vectors), np.int32)
    for place in range(len(vectors)):
        split = splits.split_of[0]
        while split < len(splits.thresholds):
            leaves[place] = 2 * split + 1 + (_dot(splits.normals[split], vectors[place]) > splits.thresholds[split])
            split = splits.split_of[leaves[place]]
    return leaves


@kernel
def number_leaves(splits: Splits) -> Array:
    """int32: each leaf's place from left to right. Colours that are alike thus get close numbers, which pack well."""
    numbers, waiting, count = np.zeros(len(splits.split_of), np.int32), [0], 0
    while len(waiting):
        node = waiting.pop()
        if splits.split_of[node] < len(splits.thresholds):
            waiting.append(2 * splits.split_of[node] + 2)
            waiting.append(2 * splits.split_of[node] + 1)
        else:
            numbers[node], count = count, count + 1
    return numbers


NO_COLOUR = -1
_HUBS_A_CLUSTER, _MOST_TRIPLES_OF_FOLLOWER, _CLUSTERS_A_TRIPLE_OF_FOLLOWER = 2, 8, 32
_SUBJECTS_SHARE = 0.2  # Queries name objects far more often than subjects.
_MOST_SAMPLED, _WEIGHT_POWER, _NEIGHBOURS_SHARE = 150_000, 0.75, 0.4


class Palette(NamedTuple):
    """All that a task needs to colour its terms, but for the followers."""

    singles: Array
    """The predicates in order, and then the hubs from the largest down."""
    follower_degree: int
    splits: Splits

    @property
    def colours(self) -> int:
        return len(self.singles) + len(self.splits.thresholds) + 1


def no_surroundings(graph: Graph) -> Surroundings:
    directions = np.random.default_rng(0).choice([-1, 1], (2 * len(graph.statistics.predicates), WIDTH)) / WIDTH**0.5
    return Surroundings(directions.astype(np.float32), np.zeros(0, np.int32), np.zeros((1, WIDTH), np.float32))


def _is_clustered(degrees: Array, follower_degree: int) -> Array:
    return (degrees[:, OUT_DEGREE] > 0) | (degrees[:, IN_DEGREE] > follower_degree)


def _sample(graph: Graph, singles: Array, follower_degree: int) -> tuple[Array, Array]:
    """Nodes to fit clusters on, with weights: the more triples a node has, the more joins pass through it."""
    degrees = graph.statistics.terms
    is_wanted = _is_clustered(degrees, follower_degree)
    is_wanted[singles] = False
    nodes = np.flatnonzero(is_wanted)
    weights = (degrees[nodes, OUT_DEGREE] + degrees[nodes, IN_DEGREE] + 1.0) ** _WEIGHT_POWER
    if len(nodes) <= _MOST_SAMPLED:
        return nodes, weights
    chances = np.minimum(weights * _MOST_SAMPLED / weights.sum(), 1.0)
    is_drawn = np.random.default_rng(0).random(len(nodes)) < chances
    return nodes[is_drawn], (weights / chances)[is_drawn]


def fit_palette(graph: Graph, surroundings: Surroundings, clusters: int) -> Palette:
    """With at most so many clusters. The hubs and the followers grow with them."""
    degrees = graph.statistics.terms
    ranks = np.where(degrees[:, PREDICATE_ROW], 0, degrees[:, IN_DEGREE] + _SUBJECTS_SHARE * degrees[:, OUT_DEGREE])
    follower_degree = min(clusters // _CLUSTERS_A_TRIPLE_OF_FOLLOWER, _MOST_TRIPLES_OF_FOLLOWER)
    count = min(_HUBS_A_CLUSTER * (clusters - 1), int(np.count_nonzero(ranks > 1)))
    hubs = np.argpartition(-ranks, count)[:count]
    singles = np.concatenate([np.flatnonzero(degrees[:, PREDICATE_ROW]), hubs[np.lexsort((hubs, -ranks[hubs]))]])
    nodes, weights = _sample(graph, singles, follower_degree)
    vectors = behaviours(graph.index, graph.statistics, surroundings, nodes)
    return Palette(singles, follower_degree, fit_splits(vectors, weights, clusters - 1))


def colour_range(graph: Graph, surroundings: Surroundings, palette: Palette, first: int, end: int) -> Array:
    """int32. A follower, or a term that has left the graph, has NO_COLOUR."""
    colours = np.full(end - first, NO_COLOUR, np.int32)
    own = np.flatnonzero((first <= palette.singles) & (palette.singles < end))
    colours[palette.singles[own] - first] = own
    nodes = np.flatnonzero(_is_clustered(graph.statistics.terms[first:end], palette.follower_degree) & (colours < 0))
    leaves = leaves_of(palette.splits, behaviours(graph.index, graph.statistics, surroundings, first + nodes))
    colours[nodes] = len(palette.singles) + number_leaves(palette.splits)[leaves]
    return colours


def looks_of(graph: Graph, palette: Palette) -> Array:
    """What a node of each colour adds to its neighbours' behaviour. The last row, of zeros, is for NO_COLOUR."""
    looks, splits = np.zeros((palette.colours + 1, WIDTH), np.float32), palette.splits
    looks[: len(palette.singles)] = behaviours(graph.index, graph.statistics, no_surroundings(graph), palette.singles)
    is_leaf = splits.split_of >= len(splits.thresholds)
    looks[len(palette.singles) + number_leaves(splits)[is_leaf]] = np.nan_to_num(splits.means[is_leaf])
    return _NEIGHBOURS_SHARE * looks / np.sqrt(np.linalg.norm(looks, axis=1, keepdims=True) + np.float32(1e-9))
