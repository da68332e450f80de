"""Draw a subgraph of a given shape. Each function returns whether it reached its size."""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.hashing import below, uniform
from gnce.graph.index import FREE, LOW_BITS, OPS, SPO, Index, find, term_at, term_count, triple_count

NODES, EDGES = 0, 1
_TRIES = 6


class Sketch(NamedTuple):
    """A subgraph under construction. Two of its nodes may stand for the same term."""

    terms: Array
    """The term of each node."""
    edges: Array
    """(subject's node, predicate, object's node)."""
    sizes: Array
    """The number of NODES and of EDGES."""
    random: Array


@kernel
def new_sketch(max_patterns: int) -> Sketch:
    room = max_patterns + 2
    return Sketch(np.empty(room, np.int64), np.empty((room, 3), np.int64), np.zeros(2, np.int64), np.zeros(1, np.int64))


@inline
def _degree(index: Index, order: int, term: int) -> int:
    return index.offsets[order, term + 1] - index.offsets[order, term]


@loop
def _random_subject(index: Index, random: Array) -> int:
    for _ in range(64):
        term = below(random, term_count(index))
        if _degree(index, SPO, term):
            return term
    return term_at(index, below(random, triple_count(index)), 0)


@inline
def _add_node(sketch: Sketch, term: int) -> int:
    sketch.terms[sketch.sizes[NODES]] = term
    sketch.sizes[NODES] += 1
    return sketch.sizes[NODES] - 1


@inline
def _add_edge(sketch: Sketch, subject: int, predicate: int, target: int) -> None:
    edge = sketch.edges[sketch.sizes[EDGES]]
    edge[0], edge[1], edge[2] = subject, predicate, target
    sketch.sizes[EDGES] += 1


@inline
def _has_triple(sketch: Sketch, subject: int, predicate: int, target: int) -> bool:
    for edge in sketch.edges[: sketch.sizes[EDGES]]:
        if sketch.terms[edge[0]] == subject and edge[1] == predicate and sketch.terms[edge[2]] == target:
            return True
    return False


@loop
def begin(index: Index, predicates: Array, sketch: Sketch) -> None:
    """Start at a uniform subject or, so that rare predicates are learned too, at one of a uniform predicate."""
    sketch.sizes[:] = 0
    if uniform(sketch.random) < 0.85:
        _add_node(sketch, _random_subject(index, sketch.random))
    else:
        start, end = find(index, FREE, predicates[below(sketch.random, len(predicates))], FREE)
        _add_node(sketch, term_at(index, start + below(sketch.random, end - start), 0))


@loop
def _grow(index: Index, sketch: Sketch, node: int, order: int, must_lead_on: bool) -> int:
    """Add an unused triple out of a node (SPO) or into it (OPS). Returns the new node, or -1."""
    term = sketch.terms[node]
    degree = _degree(index, order, term)
    for _ in range(2 * _TRIES if degree else 0):
        row = index.rows[index.offsets[order, term] + below(sketch.random, degree)]
        predicate, far = row >> 32, row & LOW_BITS
        subject, target = (term, far) if order == SPO else (far, term)
        if not _has_triple(sketch, subject, predicate, target) and (_degree(index, SPO, far) or not must_lead_on):
            added = _add_node(sketch, far)
            _add_edge(sketch, node if order == SPO else added, predicate, added if order == SPO else node)
            return added
    return -1


@loop
def _grow_either_way(index: Index, sketch: Sketch, node: int) -> int:
    order = SPO if uniform(sketch.random) < 0.6 else OPS
    added = _grow(index, sketch, node, order, False)
    return added if added >= 0 else _grow(index, sketch, node, SPO + OPS - order, False)


@loop
def star(index: Index, sketch: Sketch, centre: int, size: int) -> bool:
    while size and _grow(index, sketch, centre, SPO, False) >= 0:
        size -= 1
    return size == 0


@loop
def path(index: Index, sketch: Sketch, size: int, must_lead_on: bool) -> bool:
    """A directed path from node 0 to node `size`."""
    node = 0
    while 0 <= node < size:
        node = _grow(index, sketch, node, SPO, must_lead_on or node < size - 1)
    return node == size


@loop
def flower(index: Index, sketch: Sketch, size: int) -> bool:
    """A path with a star at one end."""
    stem = 1 + below(sketch.random, min(size - 2, 4))
    at_far_end = uniform(sketch.random) < 0.75
    return path(index, sketch, stem, at_far_end) and star(index, sketch, stem * at_far_end, size - stem)


@loop
def snowflake(index: Index, sketch: Sketch, size: int) -> bool:
    """A path with a star at each end."""
    stem = 1 + below(sketch.random, min(size - 2, 3))
    near = 1 + below(sketch.random, size - stem - 1)
    return (
        path(index, sketch, stem, True)
        and star(index, sketch, 0, near)
        and star(index, sketch, stem, size - stem - near)
    )


@loop
def tree(index: Index, sketch: Sketch, size: int) -> bool:
    """Grow from any node, in either direction, until the sketch has `size` edges."""
    for _ in range(_TRIES * size):
        if sketch.sizes[EDGES] < size:
            _grow_either_way(index, sketch, below(sketch.random, sketch.sizes[NODES]))
    return sketch.sizes[EDGES] == size


@loop
def _link(index: Index, sketch: Sketch, first: int, second: int) -> bool:
    """Add an unused triple that joins two nodes, if the graph has one."""
    if uniform(sketch.random) < 0.5:
        first, second = second, first
    for subject, target in ((first, second), (second, first)):
        start, end = find(index, sketch.terms[subject], FREE, sketch.terms[target])
        shift = below(sketch.random, end - start)
        for step in range(end - start):
            predicate = term_at(index, start + (shift + step) % (end - start), 1)
            if not _has_triple(sketch, sketch.terms[subject], predicate, sketch.terms[target]):
                _add_edge(sketch, subject, predicate, target)
                return True
    return False


@loop
def cycle(index: Index, sketch: Sketch, size: int) -> bool:
    """A ring of 2 to 5 edges, at times with a chord, and trees on it for the rest of the size."""
    draw = uniform(sketch.random)
    ring = min(size, 2 if draw < 0.05 else 3 if draw < 0.45 else 4 if draw < 0.95 else 5)
    for node in range(ring - 2):
        if _grow_either_way(index, sketch, node) < 0:
            return False
    # The last node is sought among the neighbours of the end that has fewer.
    near, far = 0, ring - 2
    near_term, far_term = sketch.terms[near], sketch.terms[far]
    if _degree(index, OPS, near_term) + _degree(index, SPO, near_term) > _degree(index, OPS, far_term) + _degree(
        index, SPO, far_term
    ):
        near, far = far, near
    for _ in range(2 * _TRIES):
        last = _grow_either_way(index, sketch, near)
        if last < 0:
            return False
        if _link(index, sketch, last, far):
            if 3 < ring < size and uniform(sketch.random) < 0.6 and not _link(index, sketch, 0, 2):
                _link(index, sketch, 1, last)
            return tree(index, sketch, size)
        sketch.sizes[NODES] -= 1
        sketch.sizes[EDGES] -= 1
    return False
