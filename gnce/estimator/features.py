"""What the network reads of one connected query: a preset's `Features`, and the query as a graph.

Training and serving both get them from here. Stored models rest on the features' meaning and order, so a change needs a
new model format, with these kept for old models.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from gnce.bgp.structure import cycle_count, patterns_by_join_variable
from gnce.index.searching import bisect
from gnce.index.statistics import ANY_PREDICATE, Statistics, is_known, occurrence_count, predicate_triples
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array

KINDS = (
    "small star",
    "star",
    "small tree",
    "tree",
    "small cyclic",
    "cyclic",
    "no hits",
    "open world",
    "large",
    "pruned",
    "searched",
    "dense",
)
"""Classes of queries that differ in difficulty. Each kind's interval is calibrated by itself."""
SMALL_STAR, STAR, SMALL_TREE, TREE, SMALL_CYCLIC, CYCLIC, NO_HITS, OPEN_WORLD = range(8)
LARGE, PRUNED, SEARCHED, DENSE = range(8, len(KINDS))
"""DENSE is a beam over many cycles. Its own error is reliable and its examples are few, so no network corrects it."""
_MAX_SMALL_PATTERNS = 3
"""Divides the small kinds from the others. More gives the small kinds more examples, but less alike ones."""

# The first rows of a table of vectors. The fixed random vector stands for every term that has none.
RANDOM_VECTOR, VARIABLE_VECTOR, FIRST_TERM_VECTOR = range(3)
# An atom's scalars. The paper's model reads the first, and puts the variable's number in its vector.
OCCURRENCE, IS_VARIABLE, IS_NEW, VARIABLE_NUMBER = range(4)


class Features(NamedTuple):
    """What a preset makes of one connected query. The estimate is exp(baseline + scale * the network's correction)."""

    is_settled: bool
    """Whether the count is known, so that no network is asked. `upper_bound` is then the count."""
    upper_bound: float
    has_solutions: bool
    """Whether a solution was found, so that the count is at least 1."""
    baseline: float
    scale: float
    kind: int
    of_patterns: Array
    """float32 (patterns, the preset's pattern features)."""
    of_query: Array
    """float32 (the preset's query features)."""


class QueryGraphs(NamedTuple):
    """Queries end to end. A query's nodes are its distinct subjects and objects, and its edges are its patterns."""

    node_offsets: Array
    """int64 (queries + 1,): where each query's nodes start."""
    node_vectors: Array
    """int64 (nodes,): each node's row in the table of vectors."""
    node_scalars: Array
    """float32 (nodes, 4)."""
    edge_ends: Array
    """int64 (patterns, 2): the subject and the object, as nodes counted from the query's first."""
    edge_vectors: Array
    """With `edge_scalars`, the same as for a node, of each pattern's predicate."""
    edge_scalars: Array


@kernel
def settled(count: float) -> Features:
    """Return the features of a query whose count is known, so that no network is asked."""
    nothing = np.empty((0, 0), np.float32)
    return Features(True, count, count > 0, 0.0, 0.0, 0, nothing, nothing.reshape(0))


@kernel
def kind_of(patterns: Array, is_open: bool) -> int:
    """Return a connected query's place in KINDS by its shape and size, or OPEN_WORLD if it has new entities.

    A query with no cycle is a star if it has at most one join variable, and otherwise a tree.
    """
    if is_open:
        return OPEN_WORLD
    is_small, join_variables = len(patterns) <= _MAX_SMALL_PATTERNS, 0
    for uses in patterns_by_join_variable(patterns):
        join_variables += uses != 0
    if cycle_count(patterns):
        return SMALL_CYCLIC if is_small else CYCLIC
    if join_variables > 1:
        return SMALL_TREE if is_small else TREE
    return SMALL_STAR if is_small else STAR


@inline
def write_features(named: Any, columns: Array, first: int) -> int:
    """Copy a named tuple of floats into columns[first:]. Returns the next free column."""
    for place in range(len(named)):
        columns[first + place] = named[place]
    return first + len(named)


@inline
def clipped(value: float, limit: float) -> float:
    """Return the value, kept between -limit and limit."""
    return max(-limit, min(value, limit))


@inline
def _describe(statistics: Statistics, vector_ids: Array, atom: int, scalars: Array) -> int:
    """Fill in an atom's four scalars, and return its row in the table of vectors.

    A term's OCCURRENCE is ln(1 + its occurrences) / ln(1 + triples). `vector_ids` lists the terms that have a vector,
    in ascending order.
    """
    scalars[:] = 0.0
    if atom < 0:
        scalars[OCCURRENCE], scalars[IS_VARIABLE], scalars[VARIABLE_NUMBER] = 1.0, 1.0, -atom
        return VARIABLE_VECTOR
    if not is_known(statistics, atom):
        scalars[IS_NEW] = 1.0
        return RANDOM_VECTOR
    triples = predicate_triples(statistics, ANY_PREDICATE)
    scalars[OCCURRENCE] = math.log1p(occurrence_count(statistics, atom)) / math.log1p(triples)
    place = bisect(vector_ids, 0, len(vector_ids), atom)
    return FIRST_TERM_VECTOR + place if place < len(vector_ids) and vector_ids[place] == atom else RANDOM_VECTOR


@kernel
def query_graphs(statistics: Statistics, vector_ids: Array, patterns: Array, offsets: Array) -> QueryGraphs:
    """Return the queries as graphs for the network. Query i is patterns[offsets[i]:offsets[i + 1]].

    `vector_ids` lists the terms that have a vector, in ascending order.
    """
    edges = len(patterns)
    node_offsets, atoms = np.zeros(len(offsets), np.int64), np.empty(2 * edges, np.int32)
    node_vectors, node_scalars = np.empty(2 * edges, np.int64), np.empty((2 * edges, 4), np.float32)
    edge_vectors, edge_scalars = np.empty(edges, np.int64), np.empty((edges, 4), np.float32)
    edge_ends, nodes = np.empty((edges, 2), np.int64), 0
    for query in range(len(offsets) - 1):
        first = nodes
        for edge in range(offsets[query], offsets[query + 1]):
            edge_vectors[edge] = _describe(statistics, vector_ids, patterns[edge, 1], edge_scalars[edge])
            for end in range(2):
                atom = atoms[nodes] = patterns[edge, 2 * end]
                node = first
                while atoms[node] != atom:
                    node += 1
                if node == nodes:
                    node_vectors[node] = _describe(statistics, vector_ids, atom, node_scalars[node])
                    nodes += 1
                edge_ends[edge, end] = node - first
        node_offsets[query + 1] = nodes
    return QueryGraphs(node_offsets, node_vectors[:nodes], node_scalars[:nodes], edge_ends, edge_vectors, edge_scalars)
