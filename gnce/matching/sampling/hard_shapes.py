"""Draw the subgraphs of hard queries: many patterns, many cycles, or one predicate again and again."""

from gnce.graph.compiling import inline, loop
from gnce.graph.hashing import below, uniform
from gnce.graph.index import FREE, LOW_BITS, OPS, PREDICATE, SPO, Index, find
from gnce.matching.sampling.shapes import (
    EDGES,
    NODES,
    Subgraph,
    add_edge,
    add_node,
    cycle,
    degree_in,
    drop_last,
    grow,
    grow_either_way,
    link,
    tree,
)

_TRIES = 8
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
    for _ in range(_TRIES * size):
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
    for _ in range(_TRIES * wanted):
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
