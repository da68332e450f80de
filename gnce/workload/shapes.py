"""Growing a random subgraph of a given shape, from which a query with at least one solution is made.

`restart` gives a `Subgraph` its node 0. Each shape's kernel then adds triples of the graph to it in place, and takes
its random numbers from it. A size is a number of edges, and no triple is used twice.
"""

from typing import NamedTuple

import numpy as np

from gnce.index.hashing import below, uniform
from gnce.index.orders import (
    FREE,
    OBJECT,
    OPS,
    PREDICATE,
    SPO,
    SUBJECT,
    Index,
    find,
    second_at,
    term_at,
    term_count,
    term_range,
    third_at,
    triple_count,
)
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

NODES, EDGES = 0, 1
CONSTANT_LEAF = 0.3
"""The probability that a leaf stays a constant in the query. A higher one gives more selective queries."""
_TRIES = 6
"""Scales the random attempts at each step. More of them fail fewer draws, but take longer at a dead end."""
_HARD_TRIES = 8
"""The same for the hard shapes, as attempts for each edge or node that is wanted."""
_SMALLEST_CLASS = 16
"""The fewest members of a class. A lower limit gives more nodes a class, but takes more ordinary objects for one."""
_PREDICATES_TRIED = 16
"""How many of a node's predicates are tried for its class. More find a better one, at two lookups each."""


class Subgraph(NamedTuple):
    """A subgraph under construction. Two of its nodes may stand for the same term."""

    terms: Array
    """(capacity,): the term id of each node."""
    edges: Array
    """(capacity, 3): each edge as (the subject's node, the predicate's term id, the object's node)."""
    sizes: Array
    """int64 (2,): the number of NODES and of EDGES."""
    random: Array
    """int64 (1,): the state of the random number generator."""


@kernel
def new_subgraph(max_patterns: int) -> Subgraph:
    """Return an empty `Subgraph` with room for `max_patterns` edges, and two to spare."""
    room = max_patterns + 2
    return Subgraph(
        np.empty(room, np.int64), np.empty((room, 3), np.int64), np.zeros(2, np.int64), np.zeros(1, np.int64)
    )


@inline
def _degree_in(index: Index, order: int, term: int) -> int:
    """Return the number of triples that have the term as their subject (order SPO) or their object (OPS)."""
    start, end = term_range(index, order, term)
    return end - start


@inline
def _total_degree(index: Index, term: int) -> int:
    """Return the term's in-degree plus its out-degree."""
    return _degree_in(index, OPS, term) + _degree_in(index, SPO, term)


@loop
def _random_subject(index: Index, random: Array) -> int:
    """Return a uniformly random subject, by rejection sampling among all terms.

    After 64 misses, return the subject of a uniformly random triple instead.
    """
    for _ in range(64):
        term = below(random, term_count(index))
        if _degree_in(index, SPO, term):
            return term
    return term_at(index, below(random, triple_count(index)), SUBJECT)


@inline
def _add_node(subgraph: Subgraph, term: int) -> int:
    """Append a node that stands for the term, and return its number."""
    subgraph.terms[subgraph.sizes[NODES]] = term
    subgraph.sizes[NODES] += 1
    return subgraph.sizes[NODES] - 1


@inline
def _add_edge(subgraph: Subgraph, subject: int, predicate: int, target: int) -> None:
    """Append an edge from the node `subject` to the node `target`. `predicate` is a term id."""
    edge = subgraph.edges[subgraph.sizes[EDGES]]
    edge[SUBJECT], edge[PREDICATE], edge[OBJECT] = subject, predicate, target
    subgraph.sizes[EDGES] += 1


@inline
def _drop_last(subgraph: Subgraph) -> None:
    """Remove the last node and the last edge, which undoes a `_grow`."""
    subgraph.sizes[NODES] -= 1
    subgraph.sizes[EDGES] -= 1


@inline
def _has_triple(subgraph: Subgraph, subject: int, predicate: int, target: int) -> bool:
    """Return whether some edge of the subgraph stands for this triple of term ids."""
    for edge in subgraph.edges[: subgraph.sizes[EDGES]]:
        if (
            subgraph.terms[edge[SUBJECT]] == subject
            and edge[PREDICATE] == predicate
            and subgraph.terms[edge[OBJECT]] == target
        ):
            return True
    return False


@loop
def restart(index: Index, predicates: Array, subgraph: Subgraph, rare_share: float = 0.15) -> None:
    """Empty the subgraph, and add a random subject as its node 0.

    The subject is uniform among all. But with probability `rare_share`, it is that of a random triple of a uniformly
    chosen one of the `predicates` (term ids), so that rare predicates are learned too.
    """
    subgraph.sizes[:] = 0
    if uniform(subgraph.random) < 1 - rare_share:
        _add_node(subgraph, _random_subject(index, subgraph.random))
    else:
        start, end = find(index, FREE, predicates[below(subgraph.random, len(predicates))], FREE)
        _add_node(subgraph, term_at(index, start + below(subgraph.random, end - start), SUBJECT))


@loop
def _grow(index: Index, subgraph: Subgraph, node: int, order: int, needs_outgoing: bool) -> int:
    """Add a random unused triple out of a node (order SPO) or into it (OPS), with a new node at its far end.

    With `needs_outgoing`, the far end must itself be a subject. Return the new node, or -1 if 2 * _TRIES draws found no
    such triple.
    """
    term = subgraph.terms[node]
    start, end = term_range(index, order, term)
    for _ in range(2 * _TRIES if end > start else 0):
        row = start + below(subgraph.random, end - start)
        predicate, far = second_at(index, row), third_at(index, row)
        subject, target = (term, far) if order == SPO else (far, term)
        if not _has_triple(subgraph, subject, predicate, target) and (
            _degree_in(index, SPO, far) or not needs_outgoing
        ):
            added = _add_node(subgraph, far)
            _add_edge(subgraph, node if order == SPO else added, predicate, added if order == SPO else node)
            return added
    return -1


@loop
def _grow_either_way(index: Index, subgraph: Subgraph, node: int) -> int:
    """`_grow` out of the node with probability 0.6, or else into it. If that fails, try the other direction.

    Return the new node, or -1.
    """
    order = SPO if uniform(subgraph.random) < 0.6 else OPS
    added = _grow(index, subgraph, node, order, False)
    return added if added >= 0 else _grow(index, subgraph, node, SPO + OPS - order, False)


@loop
def star(index: Index, subgraph: Subgraph, centre: int, size: int) -> bool:
    """Add `size` edges out of the node `centre`. Return whether all of them were found."""
    while size and _grow(index, subgraph, centre, SPO, False) >= 0:
        size -= 1
    return size == 0


@loop
def path(index: Index, subgraph: Subgraph, size: int, needs_outgoing: bool) -> bool:
    """Grow a subgraph of one node into a directed path from node 0 to node `size`. Return whether it got there.

    With `needs_outgoing`, the last node must be a subject too, so that a star can grow from it.
    """
    node = 0
    while 0 <= node < size:
        node = _grow(index, subgraph, node, SPO, needs_outgoing or node < size - 1)
    return node == size


@loop
def flower(index: Index, subgraph: Subgraph, size: int) -> bool:
    """Grow a path of 1 to 4 edges with a star at one end, which is its far end with probability 0.75.

    Return whether the subgraph reached `size` edges, which must be at least 3.
    """
    stem = 1 + below(subgraph.random, min(size - 2, 4))
    at_far_end = uniform(subgraph.random) < 0.75
    return path(index, subgraph, stem, at_far_end) and star(index, subgraph, stem if at_far_end else 0, size - stem)


@loop
def snowflake(index: Index, subgraph: Subgraph, size: int) -> bool:
    """Grow a path of 1 to 3 edges with a star at each end, and split the remaining edges between them at random.

    Return whether the subgraph reached `size` edges, which must be at least 3.
    """
    stem = 1 + below(subgraph.random, min(size - 2, 3))
    near = 1 + below(subgraph.random, size - stem - 1)
    return (
        path(index, subgraph, stem, True)
        and star(index, subgraph, 0, near)
        and star(index, subgraph, stem, size - stem - near)
    )


@loop
def tree(index: Index, subgraph: Subgraph, size: int) -> bool:
    """Grow edges from random nodes, in either direction, until there are `size`. Return whether there are."""
    for _ in range(_TRIES * size):
        if subgraph.sizes[EDGES] < size:
            _grow_either_way(index, subgraph, below(subgraph.random, subgraph.sizes[NODES]))
    return subgraph.sizes[EDGES] == size


@loop
def _link(index: Index, subgraph: Subgraph, first: int, second: int) -> bool:
    """Add a random unused triple between two existing nodes, in either direction. Return whether the graph has one."""
    if uniform(subgraph.random) < 0.5:
        first, second = second, first
    for subject, target in ((first, second), (second, first)):
        start, end = find(index, subgraph.terms[subject], FREE, subgraph.terms[target])
        shift = below(subgraph.random, end - start)
        for step in range(end - start):
            predicate = term_at(index, start + (shift + step) % (end - start), PREDICATE)
            if not _has_triple(subgraph, subgraph.terms[subject], predicate, subgraph.terms[target]):
                _add_edge(subgraph, subject, predicate, target)
                return True
    return False


@loop
def cycle(index: Index, subgraph: Subgraph, size: int) -> bool:
    """Grow a cycle of 2 to 5 edges from node 0, and then trees on it. Return whether that reached `size` edges.

    The cycle is a random walk whose last node is drawn again until a triple links it to the other end. Where the size
    leaves room, a cycle of 4 or 5 edges tries for a chord with probability 0.6.
    """
    draw = uniform(subgraph.random)
    length = min(size, 2 if draw < 0.05 else 3 if draw < 0.45 else 4 if draw < 0.95 else 5)
    for node in range(length - 2):
        if _grow_either_way(index, subgraph, node) < 0:
            return False
    # Seek the last node among the neighbours of the end with the lower degree.
    near, far = 0, length - 2
    if _total_degree(index, subgraph.terms[near]) > _total_degree(index, subgraph.terms[far]):
        near, far = far, near
    for _ in range(2 * _TRIES):
        last = _grow_either_way(index, subgraph, near)
        if last < 0:
            return False
        if _link(index, subgraph, last, far):
            if 3 < length < size and uniform(subgraph.random) < 0.6 and not _link(index, subgraph, 0, 2):
                _link(index, subgraph, 1, last)
            return tree(index, subgraph, size)
        _drop_last(subgraph)
    return False


# The hard shapes: many patterns, many cycles, or one predicate many times


@loop
def large(index: Index, subgraph: Subgraph) -> bool:
    """Grow a tree, or with probability 0.3 a cycle with trees on it, of 9 to 32 edges. Return whether that worked."""
    size = 9 + below(subgraph.random, 24)
    return cycle(index, subgraph, size) if uniform(subgraph.random) < 0.3 else tree(index, subgraph, size)


@inline
def _repeats_predicate(subgraph: Subgraph) -> bool:
    """Return whether the last edge has the predicate of an earlier one, or is the only edge."""
    last, found = subgraph.sizes[EDGES] - 1, False
    for edge in range(last):
        found |= subgraph.edges[edge, PREDICATE] == subgraph.edges[last, PREDICATE]
    return found or last == 0


@loop
def repeated(index: Index, subgraph: Subgraph) -> bool:
    """Grow a chain, a star, a tree or a cycle with tails, of 3 to 12 edges. Return whether it reached its size.

    An edge with a new predicate is dropped again with probability 0.5, which favours the predicates already in use.
    """
    size, form = 3 + below(subgraph.random, 10), below(subgraph.random, 4)
    if form == 3 and not cycle(index, subgraph, min(size, 3 + below(subgraph.random, 4))):
        return False
    for _ in range(_HARD_TRIES * size):
        nodes = subgraph.sizes[NODES]
        if subgraph.sizes[EDGES] < size:
            node = nodes - 1 if form == 0 else 0 if form == 1 else below(subgraph.random, nodes)
            has_grown = _grow_either_way(index, subgraph, node) >= 0
            if has_grown and not _repeats_predicate(subgraph) and uniform(subgraph.random) < 0.5:
                _drop_last(subgraph)
    return subgraph.sizes[EDGES] == size


@loop
def _add_class(index: Index, subgraph: Subgraph, node: int) -> None:
    """Add the triple out of a node that most looks like a statement of its class, if there is one.

    The candidates are the first triple (p, o) of each of its first _PREDICATES_TRIED predicates, where at least
    _SMALLEST_CLASS subjects share (p, o). The best has the highest (those subjects) / (1 + out-degree of o).
    """
    term, best, best_score = subgraph.terms[node], -1, 0.0
    row, end = find(index, term, FREE, FREE)
    for _ in range(_PREDICATES_TRIED):
        if row < end:
            predicate, target = second_at(index, row), third_at(index, row)
            first, last = find(index, FREE, predicate, target)
            score = (last - first) / (1 + _degree_in(index, SPO, target))
            if last - first >= _SMALLEST_CLASS and score > best_score:
                best, best_score = row, score
            row = find(index, term, predicate, FREE)[1]
    if best >= 0:
        _add_edge(subgraph, node, second_at(index, best), _add_node(subgraph, third_at(index, best)))


@loop
def dense(index: Index, subgraph: Subgraph) -> int:
    """Grow a random walk over 4 to 24 distinct nodes, with links among them, as in benchmarks of subgraph matching.

    Each new node tries to link to each earlier one, with a probability that is drawn once from 0.3 to 1. Then each node
    gets its class, if it has one. Return the number of classes, which are the last nodes, or -1 if the walk found fewer
    than 4 nodes or no cycle.
    """
    wanted, density, node = 4 + below(subgraph.random, 21), 0.3 + 0.7 * uniform(subgraph.random), 0
    most_edges = len(subgraph.edges) - 2
    for _ in range(_HARD_TRIES * wanted):
        if subgraph.sizes[NODES] == wanted or subgraph.sizes[EDGES] + subgraph.sizes[NODES] + 2 > most_edges:
            break
        added = _grow(index, subgraph, node, SPO if uniform(subgraph.random) < 0.6 else OPS, True)
        earlier = 0
        while added >= 0 and subgraph.terms[earlier] != subgraph.terms[added]:
            earlier += 1
        if 0 <= earlier < added:
            _drop_last(subgraph)
        for other in range(added if earlier == added else 0):
            has_room = subgraph.sizes[EDGES] + subgraph.sizes[NODES] < most_edges
            if other != node and has_room and uniform(subgraph.random) < density:
                _link(index, subgraph, added, other)
        node = earlier if added >= 0 else below(subgraph.random, subgraph.sizes[NODES])
    nodes = subgraph.sizes[NODES]
    if nodes < 4 or subgraph.sizes[EDGES] < nodes:
        return -1
    for node in range(nodes):
        _add_class(index, subgraph, node)
    return subgraph.sizes[NODES] - nodes
