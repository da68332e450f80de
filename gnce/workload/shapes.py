"""Draw a subgraph of a given shape. Each function returns whether it reached its size."""

from typing import NamedTuple

import numpy as np

from gnce.index.hashing import below, uniform
from gnce.index.orders import (
    FREE,
    LOW_BITS,
    OBJECT,
    OPS,
    PREDICATE,
    SPO,
    SUBJECT,
    Index,
    find,
    term_at,
    term_count,
    triple_count,
)
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

NODES, EDGES = 0, 1
_TRIES = 6


class Subgraph(NamedTuple):
    """A subgraph under construction. Two of its nodes may stand for the same term."""

    terms: Array
    """(most nodes,): the term of each node."""
    edges: Array
    """(most edges, 3): (subject's node, predicate, object's node)."""
    sizes: Array
    """int64 (2,): the number of NODES and of EDGES."""
    random: Array


@kernel
def new_subgraph(max_patterns: int) -> Subgraph:
    room = max_patterns + 2
    return Subgraph(
        np.empty(room, np.int64), np.empty((room, 3), np.int64), np.zeros(2, np.int64), np.zeros(1, np.int64)
    )


@inline
def degree_in(index: Index, order: int, term: int) -> int:
    return index.offsets[order, term + 1] - index.offsets[order, term]


@inline
def _total_degree(index: Index, term: int) -> int:
    return degree_in(index, OPS, term) + degree_in(index, SPO, term)


@loop
def _random_subject(index: Index, random: Array) -> int:
    for _ in range(64):
        term = below(random, term_count(index))
        if degree_in(index, SPO, term):
            return term
    return term_at(index, below(random, triple_count(index)), SUBJECT)


@inline
def add_node(subgraph: Subgraph, term: int) -> int:
    subgraph.terms[subgraph.sizes[NODES]] = term
    subgraph.sizes[NODES] += 1
    return subgraph.sizes[NODES] - 1


@inline
def add_edge(subgraph: Subgraph, subject: int, predicate: int, target: int) -> None:
    edge = subgraph.edges[subgraph.sizes[EDGES]]
    edge[SUBJECT], edge[PREDICATE], edge[OBJECT] = subject, predicate, target
    subgraph.sizes[EDGES] += 1


@inline
def drop_last(subgraph: Subgraph) -> None:
    """Undo a `grow`."""
    subgraph.sizes[NODES] -= 1
    subgraph.sizes[EDGES] -= 1


@inline
def _has_triple(subgraph: Subgraph, subject: int, predicate: int, target: int) -> bool:
    for edge in subgraph.edges[: subgraph.sizes[EDGES]]:
        if (
            subgraph.terms[edge[SUBJECT]] == subject
            and edge[PREDICATE] == predicate
            and subgraph.terms[edge[OBJECT]] == target
        ):
            return True
    return False


@loop
def begin(index: Index, predicates: Array, subgraph: Subgraph, rare_share: float = 0.15) -> None:
    """Start at a uniform subject or, so that rare predicates are learned too, at one of a uniform predicate."""
    subgraph.sizes[:] = 0
    if uniform(subgraph.random) < 1 - rare_share:
        add_node(subgraph, _random_subject(index, subgraph.random))
    else:
        start, end = find(index, FREE, predicates[below(subgraph.random, len(predicates))], FREE)
        add_node(subgraph, term_at(index, start + below(subgraph.random, end - start), SUBJECT))


@loop
def grow(index: Index, subgraph: Subgraph, node: int, order: int, must_lead_on: bool) -> int:
    """Add an unused triple out of a node (SPO) or into it (OPS). Returns the new node, or -1."""
    term = subgraph.terms[node]
    degree = degree_in(index, order, term)
    for _ in range(2 * _TRIES if degree else 0):
        row = index.rows[index.offsets[order, term] + below(subgraph.random, degree)]
        predicate, far = row >> 32, row & LOW_BITS
        subject, target = (term, far) if order == SPO else (far, term)
        if not _has_triple(subgraph, subject, predicate, target) and (degree_in(index, SPO, far) or not must_lead_on):
            added = add_node(subgraph, far)
            add_edge(subgraph, node if order == SPO else added, predicate, added if order == SPO else node)
            return added
    return -1


@loop
def grow_either_way(index: Index, subgraph: Subgraph, node: int) -> int:
    order = SPO if uniform(subgraph.random) < 0.6 else OPS
    added = grow(index, subgraph, node, order, False)
    return added if added >= 0 else grow(index, subgraph, node, SPO + OPS - order, False)


@loop
def star(index: Index, subgraph: Subgraph, centre: int, size: int) -> bool:
    while size and grow(index, subgraph, centre, SPO, False) >= 0:
        size -= 1
    return size == 0


@loop
def path(index: Index, subgraph: Subgraph, size: int, must_lead_on: bool) -> bool:
    """A directed path from node 0 to node `size`."""
    node = 0
    while 0 <= node < size:
        node = grow(index, subgraph, node, SPO, must_lead_on or node < size - 1)
    return node == size


@loop
def flower(index: Index, subgraph: Subgraph, size: int) -> bool:
    """A path with a star at one end."""
    stem = 1 + below(subgraph.random, min(size - 2, 4))
    at_far_end = uniform(subgraph.random) < 0.75
    return path(index, subgraph, stem, at_far_end) and star(index, subgraph, stem if at_far_end else 0, size - stem)


@loop
def snowflake(index: Index, subgraph: Subgraph, size: int) -> bool:
    """A path with a star at each end."""
    stem = 1 + below(subgraph.random, min(size - 2, 3))
    near = 1 + below(subgraph.random, size - stem - 1)
    return (
        path(index, subgraph, stem, True)
        and star(index, subgraph, 0, near)
        and star(index, subgraph, stem, size - stem - near)
    )


@loop
def tree(index: Index, subgraph: Subgraph, size: int) -> bool:
    """Grow from any node, in either direction, until the subgraph has `size` edges."""
    for _ in range(_TRIES * size):
        if subgraph.sizes[EDGES] < size:
            grow_either_way(index, subgraph, below(subgraph.random, subgraph.sizes[NODES]))
    return subgraph.sizes[EDGES] == size


@loop
def link(index: Index, subgraph: Subgraph, first: int, second: int) -> bool:
    """Add an unused triple that joins two nodes, if the graph has one."""
    if uniform(subgraph.random) < 0.5:
        first, second = second, first
    for subject, target in ((first, second), (second, first)):
        start, end = find(index, subgraph.terms[subject], FREE, subgraph.terms[target])
        shift = below(subgraph.random, end - start)
        for step in range(end - start):
            predicate = term_at(index, start + (shift + step) % (end - start), PREDICATE)
            if not _has_triple(subgraph, subgraph.terms[subject], predicate, subgraph.terms[target]):
                add_edge(subgraph, subject, predicate, target)
                return True
    return False


@loop
def cycle(index: Index, subgraph: Subgraph, size: int) -> bool:
    """A cycle of 2 to 5 edges, at times with a chord, and trees on it for the rest of the size."""
    draw = uniform(subgraph.random)
    length = min(size, 2 if draw < 0.05 else 3 if draw < 0.45 else 4 if draw < 0.95 else 5)
    for node in range(length - 2):
        if grow_either_way(index, subgraph, node) < 0:
            return False
    # The last node is sought among the neighbours of the end that has fewer.
    near, far = 0, length - 2
    if _total_degree(index, subgraph.terms[near]) > _total_degree(index, subgraph.terms[far]):
        near, far = far, near
    for _ in range(2 * _TRIES):
        last = grow_either_way(index, subgraph, near)
        if last < 0:
            return False
        if link(index, subgraph, last, far):
            if 3 < length < size and uniform(subgraph.random) < 0.6 and not link(index, subgraph, 0, 2):
                link(index, subgraph, 1, last)
            return tree(index, subgraph, size)
        drop_last(subgraph)
    return False


# MERGED: Draw the subgraphs of hard queries: many patterns, many cycles, or one predicate again and again.

_HARD_TRIES = 8
_SMALLEST_CLASS, _PREDICATES_TRIED = 16, 16


@loop
def large(index: Index, subgraph: Subgraph) -> bool:
    """A tree, or trees on a cycle, of 9 to 32 edges."""
    size = 9 + below(subgraph.random, 24)
    return cycle(index, subgraph, size) if uniform(subgraph.random) < 0.3 else tree(index, subgraph, size)


@inline
def _repeats_predicate(subgraph: Subgraph) -> bool:
    last, found = subgraph.sizes[EDGES] - 1, False
    for edge in range(last):
        found |= subgraph.edges[edge, PREDICATE] == subgraph.edges[last, PREDICATE]
    return found or last == 0


@loop
def repeated(index: Index, subgraph: Subgraph) -> bool:
    """A chain, a star, a tree or a cycle with tails, of 3 to 12 edges, most with a predicate that it has already."""
    size, form = 3 + below(subgraph.random, 10), below(subgraph.random, 4)
    if form == 3 and not cycle(index, subgraph, min(size, 3 + below(subgraph.random, 4))):
        return False
    for _ in range(_HARD_TRIES * size):
        nodes = subgraph.sizes[NODES]
        if subgraph.sizes[EDGES] < size:
            node = nodes - 1 if form == 0 else 0 if form == 1 else below(subgraph.random, nodes)
            has_grown = grow_either_way(index, subgraph, node) >= 0
            if has_grown and not _repeats_predicate(subgraph) and uniform(subgraph.random) < 0.5:
                drop_last(subgraph)
    return subgraph.sizes[EDGES] == size


@loop
def _add_class(index: Index, subgraph: Subgraph, node: int) -> None:
    """Add the node's triple that is most like a class: many share its object, which has few triples of its own."""
    term, best, best_score = subgraph.terms[node], FREE, 0.0
    row, end = find(index, term, FREE, FREE)
    for _ in range(_PREDICATES_TRIED):
        if row < end:
            predicate, target = index.rows[row] >> 32, index.rows[row] & LOW_BITS
            first, last = find(index, FREE, predicate, target)
            score = (last - first) / (1 + degree_in(index, SPO, target))
            if last - first >= _SMALLEST_CLASS and score > best_score:
                best, best_score = index.rows[row], score
            row = find(index, term, predicate, FREE)[1]
    if best != FREE:
        add_edge(subgraph, node, best >> 32, add_node(subgraph, best & LOW_BITS))


@loop
def dense(index: Index, subgraph: Subgraph) -> int:
    """A random walk over 4 to 24 distinct nodes with links among them, as in benchmarks of subgraph matching.

    Each node then gets its class, if it has one. Returns the number of those, which are the last nodes, or -1.
    """
    wanted, density, node = 4 + below(subgraph.random, 21), 0.3 + 0.7 * uniform(subgraph.random), 0
    most_edges = len(subgraph.edges) - 2
    for _ in range(_HARD_TRIES * wanted):
        if subgraph.sizes[NODES] == wanted or subgraph.sizes[EDGES] + subgraph.sizes[NODES] + 2 > most_edges:
            break
        added = grow(index, subgraph, node, SPO if uniform(subgraph.random) < 0.6 else OPS, True)
        earlier = 0
        while added >= 0 and subgraph.terms[earlier] != subgraph.terms[added]:
            earlier += 1
        if 0 <= earlier < added:
            drop_last(subgraph)
        for other in range(added if earlier == added else 0):
            has_room = subgraph.sizes[EDGES] + subgraph.sizes[NODES] < most_edges
            if other != node and has_room and uniform(subgraph.random) < density:
                link(index, subgraph, added, other)
        node = earlier if added >= 0 else below(subgraph.random, subgraph.sizes[NODES])
    nodes = subgraph.sizes[NODES]
    if nodes < 4 or subgraph.sizes[EDGES] < nodes:
        return -1
    for node in range(nodes):
        _add_class(index, subgraph, node)
    return subgraph.sizes[NODES] - nodes
