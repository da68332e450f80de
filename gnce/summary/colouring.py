"""Give each term of a graph a colour.

    predicates and hubs  have one each.
    followers            are objects of a few triples and subjects of none. They share a colour where they have the same
                         predicates from subjects of the same colours. So a name in a query tells its bearer's colour.
    the other nodes      are clustered by a short vector of their degrees by predicate and their neighbours' colours.

Each predicate and side has a fixed random direction, so that vector is a random projection of a very long one.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.execute.graph import Graph
from gnce.index.hashing import mix
from gnce.index.orders import OPS, SPO, Index, run_end, second_at, term_range, third_at
from gnce.index.statistics import ALL, Statistics, node_degree, predicate_ids, predicate_row_count, row_of_term
from gnce.jit.compiling import kernel, vector_loop
from gnce.numeric import Array
from gnce.summary.clustering import Splits, fit_splits, leaves_of, number_leaves

NO_COLOUR = -1

_WIDTH = 64
"""The length of a node's vector. A longer one confuses fewer predicates, and makes clustering slower."""
_PRESENCE = 0.3
"""What having a predicate adds to the logarithm of its degree. More separates nodes by their predicates, and less by
their degrees."""
_MOST_NEIGHBOURS = 8
"""The neighbours that are read for each predicate of a node. More of them steady its vector, and each costs a cache
miss."""
_NEIGHBOURS_SHARE = 0.4
"""The weight of the neighbours in a node's vector. More separates nodes by what they lead to, and less by their own
degrees."""
_HUBS_A_CLUSTER = 2
"""The hubs that get their own colour, for each cluster. More of them make more constants precise, and take links from
the clusters."""
_SUBJECTS_SHARE = 0.2
"""The weight of the out-degree in ranking hubs. It is low since queries name objects far more often than subjects."""
_MOST_TRIPLES_OF_FOLLOWER, _CLUSTERS_A_TRIPLE_OF_FOLLOWER = 8, 32
"""A follower may have one triple for every 32 clusters, up to 8. With more, rare constants tell more about their
subjects, and cost more colours and links."""
_MOST_SAMPLED = 150_000
"""The nodes on which the clusters are fitted. More of them fit rare kinds of node better, and cost the driver time and
memory."""
_WEIGHT_POWER = 0.75
"""A node weighs its degree to this power. A higher one gives busy nodes more of the clusters, and the rest fewer."""


class Neighbourhoods(NamedTuple):
    """What the nodes' vectors are computed from, beside the graph."""

    directions: Array
    """float32 (lists, width): the random direction of each predicate and side."""
    colours: Array
    """int32 (terms,): the colours of the round before. It is empty in the first round."""
    colour_vectors: Array
    """float32 (colours + 1, width): what a node of each colour adds to its neighbour's vector."""


class Palette(NamedTuple):
    """All that a task needs to colour its terms, but for the followers."""

    singletons: Array
    """The terms with a colour to themselves: the predicates in order, and then the hubs from the largest down."""
    follower_degree: int
    """The highest in-degree that a follower has."""
    splits: Splits

    @property
    def colours(self) -> int:
        return len(self.singletons) + len(self.splits.thresholds) + 1


@vector_loop
def _add_neighbour(neighbour_vector: Array, direction: Array, rotation: int, share: float, vector: Array) -> None:
    """Add to `vector` a `share` of the neighbour's vector, rotated and with the signs of the predicate's direction.

        vector[i] += share * sign(direction[i]) * neighbour_vector[(i + rotation) % width]

    So the same neighbour under another predicate counts as something else. All three arrays are float32 (width,).
    """
    width = len(vector)
    for column in range(width):
        source = column + rotation - (width if column + rotation >= width else 0)
        vector[column] += neighbour_vector[source] * (share if direction[column] > 0 else -share)


@kernel
def _node_vectors(index: Index, statistics: Statistics, neighbourhoods: Neighbourhoods, terms: Array) -> Array:
    """Return float32 (terms, width): for each term, the sum over its predicates and sides of

        direction * (_PRESENCE + ln(degree)) + the mean of its neighbours' colour vectors, as `_add_neighbour` adds them

    The neighbours are up to _MOST_NEIGHBOURS evenly spaced ones, and none in the first round.
    """
    width = neighbourhoods.directions.shape[1]
    vectors = np.zeros((len(terms), width), np.float32)
    for place, term in enumerate(terms):
        for side in (SPO, OPS):
            start, last = term_range(index, side, term)
            while start < last:
                end = run_end(index, start, last)
                own_list = 2 * row_of_term(statistics, second_at(index, start)) + side
                direction, length = neighbourhoods.directions[own_list], _PRESENCE + math.log(end - start)
                for column in range(width):
                    vectors[place, column] += length * direction[column]
                taken = min(end - start, _MOST_NEIGHBOURS) if len(neighbourhoods.colours) else 0
                for number in range(taken):
                    neighbour = third_at(index, start + number * (end - start) // taken)
                    neighbour_vector = neighbourhoods.colour_vectors[neighbourhoods.colours[neighbour]]
                    _add_neighbour(neighbour_vector, direction, mix(0, own_list) % width, 1 / taken, vectors[place])
                start = end
    return vectors


@kernel
def follower_signatures(index: Index, colours: Array, terms: Array) -> tuple[Array, Array]:
    """Return two int64 (terms,) that describe the pairs predicate << 32 | subject's colour of each term's triples.

    The terms are only objects. The first array has the sum of the pairs' hashes, which is equal for followers that are
    to share a colour. The second has the least pair, by which those colours are ordered.
    """
    hashes, least = np.zeros(len(terms), np.int64), np.full(len(terms), 1 << 62, np.int64)
    for place, term in enumerate(terms):
        start, end = term_range(index, OPS, term)
        for row in range(start, end):
            pair = second_at(index, row) << 32 | colours[third_at(index, row)]
            hashes[place] += mix(0, pair)
            least[place] = min(least[place], pair)
    return hashes, least


def no_neighbourhoods(graph: Graph) -> Neighbourhoods:
    """Return those of the first round, in which a node's vector follows from its degrees alone."""
    directions = (
        np.random.default_rng(0).choice([-1, 1], (2 * predicate_row_count(graph.statistics), _WIDTH)) / _WIDTH**0.5
    )
    return Neighbourhoods(directions.astype(np.float32), np.zeros(0, np.int32), np.zeros((1, _WIDTH), np.float32))


def _is_clustered(statistics: Statistics, terms: slice, follower_degree: int) -> Array:
    """Return whether each term is a node, and no follower."""
    return (node_degree(statistics, terms, 0) > 0) | (node_degree(statistics, terms, 1) > follower_degree)


def _sample(graph: Graph, singletons: Array, follower_degree: int) -> tuple[Array, Array]:
    """Return nodes to fit the clusters on, and their weights: the more triples a node has, the more joins pass through
    it.
    """
    statistics = graph.statistics
    is_wanted = _is_clustered(statistics, ALL, follower_degree)
    is_wanted[singletons] = False
    nodes = np.flatnonzero(is_wanted)
    weights = (node_degree(statistics, nodes, 0) + node_degree(statistics, nodes, 1) + 1.0) ** _WEIGHT_POWER
    if len(nodes) <= _MOST_SAMPLED:
        return nodes, weights
    chances = np.minimum(weights * _MOST_SAMPLED / weights.sum(), 1.0)
    is_drawn = np.random.default_rng(0).random(len(nodes)) < chances
    return nodes[is_drawn], (weights / chances)[is_drawn]


def fit_palette(graph: Graph, neighbourhoods: Neighbourhoods, clusters: int) -> Palette:
    """Choose the hubs, and fit at most so many clusters. With more clusters there are more hubs and followers too."""
    statistics = graph.statistics
    ranks = node_degree(statistics, ALL, 1) + _SUBJECTS_SHARE * node_degree(statistics, ALL, 0)
    predicates = predicate_ids(statistics)
    ranks[predicates] = 0
    follower_degree = min(clusters // _CLUSTERS_A_TRIPLE_OF_FOLLOWER, _MOST_TRIPLES_OF_FOLLOWER)
    count = min(_HUBS_A_CLUSTER * (clusters - 1), int(np.count_nonzero(ranks > 1)))
    hubs = np.argpartition(-ranks, count)[:count]
    singletons = np.concatenate([predicates, hubs[np.lexsort((hubs, -ranks[hubs]))]])
    nodes, weights = _sample(graph, singletons, follower_degree)
    vectors = _node_vectors(graph.index, graph.statistics, neighbourhoods, nodes)
    return Palette(singletons, follower_degree, fit_splits(vectors, weights, clusters - 1))


def colour_range(graph: Graph, neighbourhoods: Neighbourhoods, palette: Palette, first: int, end: int) -> Array:
    """Return the int32 colours of the terms [first, end). A follower, or a term that has left the graph, has
    NO_COLOUR.
    """
    colours = np.full(end - first, NO_COLOUR, np.int32)
    own = np.flatnonzero((first <= palette.singletons) & (palette.singletons < end))
    colours[palette.singletons[own] - first] = own
    nodes = np.flatnonzero(_is_clustered(graph.statistics, slice(first, end), palette.follower_degree) & (colours < 0))
    leaves = leaves_of(palette.splits, _node_vectors(graph.index, graph.statistics, neighbourhoods, first + nodes))
    colours[nodes] = len(palette.singletons) + number_leaves(palette.splits)[leaves]
    return colours


def colour_vectors_of(graph: Graph, palette: Palette) -> Array:
    """Return what a node of each colour adds to its neighbours' vectors. The last row, of zeros, is for NO_COLOUR."""
    vectors, splits = np.zeros((palette.colours + 1, _WIDTH), np.float32), palette.splits
    vectors[: len(palette.singletons)] = _node_vectors(
        graph.index, graph.statistics, no_neighbourhoods(graph), palette.singletons
    )
    is_leaf = splits.split_of >= len(splits.thresholds)
    vectors[len(palette.singletons) + number_leaves(splits)[is_leaf]] = np.nan_to_num(splits.means[is_leaf])
    return _NEIGHBOURS_SHARE * vectors / np.sqrt(np.linalg.norm(vectors, axis=1, keepdims=True) + np.float32(1e-9))
