"""The first and last steps of drawing a query with no index. Between them, Spark joins grow its subgraph."""

import numpy as np

from gnce.graph.compiling import Array, copy_into, kernel
from gnce.graph.dictionary import Dictionary
from gnce.graph.hashing import mix
from gnce.matching.canonical import canonical_form
from gnce.matching.sampling.queries import NEAR_MISS, OPEN, Recipe, draw_kind, to_query
from gnce.matching.sampling.shapes import EDGES, NODES, Subgraph

_SHAPE, _GROWN_SHAPE, _SIZE = range(3)  # The rows of `kinds`.


@kernel
def draw_kinds(recipe: Recipe, draws: Array) -> Array:
    """int32 (3, draws): each draw's shape, the shape to grow for it, and its size."""
    kinds, random = np.empty((3, len(draws)), np.int32), np.empty(1, np.int64)
    for row, draw in enumerate(draws):
        random[0] = mix(recipe.seed, draw)
        kinds[_SHAPE, row], kinds[_GROWN_SHAPE, row], kinds[_SIZE, row] = draw_kind(recipe, random)
    return kinds


@kernel
def finish_queries(
    dictionary: Dictionary,
    seed: int,
    draws: Array,
    kinds: Array,
    terms: tuple[Array, Array],
    edges: tuple[Array, Array],
) -> tuple[Array, Array]:
    """Turn grown subgraphs into queries, as (patterns, offsets) like those of `draw_queries`.

    `terms` and `edges` each hold that field of every `Subgraph` end to end, and then its offsets, (draws + 1,).
    """
    (all_terms, term_offsets), (all_edges, edge_offsets) = terms, edges
    patterns = np.empty((len(all_edges), 3), np.int32)
    offsets = np.zeros(len(draws) + 1, np.int64)
    sizes, random = np.empty(2, np.int64), np.empty(1, np.int64)
    for row, draw in enumerate(draws):
        nodes = all_terms[term_offsets[row] : term_offsets[row + 1]]
        links = all_edges[edge_offsets[row] : edge_offsets[row + 1]]
        sizes[NODES], sizes[EDGES], random[0] = len(nodes), len(links), mix(draw, seed)
        shape, subgraph = kinds[_SHAPE, row], Subgraph(nodes, links, sizes, random)
        query = canonical_form(
            to_query(dictionary, subgraph, OPEN if shape == OPEN else kinds[_GROWN_SHAPE, row], int(shape == NEAR_MISS))
        )
        for pattern in range(len(query)):
            copy_into(query[pattern], patterns[offsets[row] + pattern])
        offsets[row + 1] = offsets[row] + len(query)
    return patterns[: offsets[-1]], offsets
