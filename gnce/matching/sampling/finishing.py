"""The two ends of a draw that needs no index: its kind, and its query once joins have grown its subgraph."""

import numpy as np

from gnce.graph.compiling import Array, copy_into, kernel
from gnce.graph.dictionary import Dictionary
from gnce.graph.hashing import mix
from gnce.matching.canonical import canonical_form
from gnce.matching.sampling.queries import NEAR_MISS, OPEN, Recipe, draw_kind, to_query
from gnce.matching.sampling.shapes import EDGES, NODES, Sketch


@kernel
def draw_kinds(recipe: Recipe, draws: Array) -> Array:
    """Each draw's shape, the shape to grow for it, and its size."""
    kinds, random = np.empty((3, len(draws)), np.int32), np.empty(1, np.int64)
    for row, draw in enumerate(draws):
        random[0] = mix(recipe.seed, draw)
        kinds[0, row], kinds[1, row], kinds[2, row] = draw_kind(recipe, random)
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
    """As `draw_queries` gives them: (patterns, offsets). `terms` and `edges` are a sketch's, with offsets."""
    patterns = np.empty((len(edges[0]), 3), np.int32)
    offsets = np.zeros(len(draws) + 1, np.int64)
    sizes, random = np.empty(2, np.int64), np.empty(1, np.int64)
    for row, draw in enumerate(draws):
        nodes, links = terms[0][terms[1][row] : terms[1][row + 1]], edges[0][edges[1][row] : edges[1][row + 1]]
        sizes[NODES], sizes[EDGES], random[0] = len(nodes), len(links), mix(draw, seed)
        shape, sketch = kinds[0, row], Sketch(nodes, links, sizes, random)
        query = canonical_form(
            to_query(dictionary, sketch, OPEN if shape == OPEN else kinds[1, row], shape == NEAR_MISS)
        )
        for pattern in range(len(query)):
            copy_into(query[pattern], patterns[offsets[row] + pattern])
        offsets[row + 1] = offsets[row] + len(query)
    return patterns[: offsets[-1]], offsets
