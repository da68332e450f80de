"""Drawing random basic graph patterns. Draw number n of a seed gives the same query on any machine and in any batch.

A query is an int32 array (patterns, 3), in which an atom is a term id, or -1 - v for variable v. A batch of queries is
(patterns, offsets), where query i is patterns[offsets[i] : offsets[i + 1]].
"""

from collections.abc import Collection, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnce.bgp.canonical import canonical_form
from gnce.bgp.counting.exact import count_in_int64
from gnce.bgp.counting.scratch import Scratch, new_scratch
from gnce.bgp.structure import first_patterns, select
from gnce.config.limits import ALL_SHAPES, FEWEST_PATTERNS, HARD_SHAPES, MAX_PATTERNS, SHAPES
from gnce.index.dictionary import Dictionary, is_blank_node
from gnce.index.hashing import below, mix, uniform
from gnce.index.opening import map_arrays
from gnce.index.orders import FREE, OBJECT, PREDICATE, SUBJECT, Index, find, term_at
from gnce.index.statistics import Statistics, predicate_ids
from gnce.jit.compiling import copy_into, kernel, loop
from gnce.numeric import Array
from gnce.workload.shapes import (
    CONSTANT_LEAF,
    EDGES,
    NODES,
    Subgraph,
    cycle,
    dense,
    flower,
    large,
    new_subgraph,
    path,
    repeated,
    restart,
    snowflake,
    star,
    tree,
)

STAR, PATH, FLOWER, SNOWFLAKE, TREE, CYCLE, OPEN, NEAR_MISS, REPEATED, LARGE, DENSE = range(len(ALL_SHAPES))
_FEWEST = np.array(list(FEWEST_PATTERNS.values()))

_ATTEMPTS = 40
"""The subgraphs that one draw may try. More of them fail fewer draws, but take longer where a shape is rare."""
_HARD_KINDS = len(HARD_SHAPES)
_NEAR_MISS_WORK = 300_000
"""The work allowed to prove that a near miss has no solution. More admits harder ones, but slows the draws."""
_SHAPE, _GROWN_SHAPE, _SIZE = range(3)
"""The rows of the array that `draw_kinds` returns."""
_SEED = 1 << 31
"""The seed of `draw_locally`. It is beyond those that a pipeline may have, so its draws are not a model's own."""


class Recipe(NamedTuple):
    """What to draw: the mix of shapes, the range of sizes, and the seed."""

    shares: Array
    """float64 (len(SHAPES),): each shape's probability."""
    min_patterns: int
    max_patterns: int
    predicates: Array
    """int64 (predicates,): the graph's predicates, ascending."""
    seed: int
    hard_share: float
    """The share of draws that get one of the HARD_SHAPES instead."""


def new_recipe(
    statistics: Statistics, weights: Sequence[float], fewest: int, most: int, seed: int, hard_share: float = 0.0
) -> Recipe:
    """Return the recipe for queries of `fewest` to `most` patterns, with one weight for each of the SHAPES."""
    return Recipe(np.array(weights) / sum(weights), fewest, most, predicate_ids(statistics), seed, float(hard_share))


@loop
def _draw_subgraph(index: Index, recipe: Recipe, subgraph: Subgraph, shape: int, size: int) -> bool:
    """Restart the subgraph, and grow it to `size` edges in a shape from STAR to CYCLE. Return whether that worked."""
    restart(index, recipe.predicates, subgraph)
    if shape == STAR:
        return star(index, subgraph, 0, size)
    if shape == PATH:
        return path(index, subgraph, size, False)
    if shape == FLOWER:
        return flower(index, subgraph, size)
    if shape == SNOWFLAKE:
        return snowflake(index, subgraph, size)
    return cycle(index, subgraph, size) if shape == CYCLE else tree(index, subgraph, size)


@loop
def _draw_hard_subgraph(index: Index, recipe: Recipe, subgraph: Subgraph, shape: int) -> int:
    """Restart the subgraph, and grow it in the shape REPEATED, LARGE or DENSE, each of which draws its own size.

    Return how many of its last nodes must stay constants, or -1 if it failed.
    """
    restart(index, recipe.predicates, subgraph, 0.5)
    if shape == DENSE:
        return dense(index, subgraph)
    return 0 if (large(index, subgraph) if shape == LARGE else repeated(index, subgraph)) else -1


@kernel
def _to_query(dictionary: Dictionary, subgraph: Subgraph, shape: int, kept: int) -> Array:
    """Turn a subgraph into a query, with one pattern for each edge.

    Inner nodes become variables. A leaf stays a constant if it is one of the last `kept` nodes, or else with the
    probability CONSTANT_LEAF. That probability is uniformly random for a STAR, up to CONSTANT_LEAF for LARGE, and 0 for
    the other hard shapes. A blank node never stays, since no query can name it. In an OPEN query, one predicate becomes
    a variable, and each other does with probability 0.3.
    """
    nodes, edges, random = subgraph.sizes[NODES], subgraph.edges[: subgraph.sizes[EDGES]], subgraph.random
    degrees, atoms = np.zeros(nodes, np.int64), np.empty(nodes, np.int32)
    for edge in edges:
        degrees[edge[SUBJECT]] += 1
        degrees[edge[OBJECT]] += 1
    chance = uniform(random) if shape == STAR else CONSTANT_LEAF
    if shape >= REPEATED:
        chance = CONSTANT_LEAF * uniform(random) if shape == LARGE else 0.0
    for node in range(nodes):
        stays = degrees[node] == 1 and (uniform(random) < chance or node >= nodes - kept)
        atoms[node] = (
            subgraph.terms[node] if stays and not is_blank_node(dictionary, subgraph.terms[node]) else -1 - node
        )
    patterns = np.empty((len(edges), 3), np.int32)
    always_open = below(random, len(edges))
    for pattern, edge in enumerate(edges):
        is_open = shape == OPEN and (pattern == always_open or uniform(random) < 0.3)
        patterns[pattern, SUBJECT], patterns[pattern, OBJECT] = atoms[edge[SUBJECT]], atoms[edge[OBJECT]]
        patterns[pattern, PREDICATE] = -1 - nodes - pattern if is_open else edge[PREDICATE]
    return select(patterns, first_patterns(len(patterns)))


@loop
def _swap_term(index: Index, dictionary: Dictionary, recipe: Recipe, patterns: Array, random: Array) -> None:
    """Change one term of a query in place, so that it probably has no solution.

    A random pattern's constant object, or else its constant subject, is replaced by that of a random triple with the
    same predicate. If four tries find no pattern with either, a predicate is replaced by a random one.
    """
    atoms = patterns[below(random, len(patterns))]
    for _ in range(3):
        if atoms[SUBJECT] < 0 and atoms[OBJECT] < 0:
            atoms = patterns[below(random, len(patterns))]
    if atoms[SUBJECT] < 0 and atoms[OBJECT] < 0:
        atoms[PREDICATE] = recipe.predicates[below(random, len(recipe.predicates))]
        return
    position = OBJECT if atoms[OBJECT] >= 0 else SUBJECT
    start, end = find(index, FREE, atoms[PREDICATE], FREE)
    term = term_at(index, start + below(random, end - start), position)
    if not is_blank_node(dictionary, term):
        atoms[position] = term


@loop
def _draw_kind(recipe: Recipe, random: Array) -> tuple[int, int, int]:
    """Draw and return (the query's shape, the shape of the subgraph to grow for it, its number of patterns).

    The shape follows `recipe.shares`, and the size is uniform in the range that the recipe and the shape allow. An OPEN
    query grows as a smaller TREE, and a NEAR_MISS as a random one of the shapes up to CYCLE.
    """
    shape, rest = 0, uniform(random)
    while shape < len(recipe.shares) - 1 and rest >= recipe.shares[shape]:
        rest -= recipe.shares[shape]
        shape += 1
    fewest = max(recipe.min_patterns, _FEWEST[shape])
    size = fewest + below(random, recipe.max_patterns - fewest + 1)
    if shape == OPEN:  # Users' queries with variable predicates are short.
        return shape, TREE, fewest + below(random, size - fewest + 1)
    if shape == NEAR_MISS:
        return shape, below(random, CYCLE + 1 if size > 2 else PATH + 1), size
    return shape, shape, size


@kernel
def draw_queries(
    index: Index,
    statistics: Statistics,
    dictionary: Dictionary,
    scratch: Scratch,
    recipe: Recipe,
    draws: Array,
) -> tuple[Array, Array, Array]:
    """Draw one query, in canonical form, for each of the numbers in `draws`. Return (patterns, offsets, shapes).

    Each draw seeds its own generator, picks a shape and a size, and grows up to _ATTEMPTS subgraphs until one gives a
    query. A NEAR_MISS must also be counted as 0, for which `scratch` is the workspace. A draw that fails has no
    patterns. shapes[i] (int64) is the index of draw i's shape in ALL_SHAPES.
    """
    patterns = np.empty((len(draws) * MAX_PATTERNS, 3), np.int32)
    offsets = np.zeros(len(draws) + 1, np.int64)
    shapes = np.empty(len(draws), np.int64)
    subgraph = new_subgraph(MAX_PATTERNS)
    for row, draw in enumerate(draws):
        subgraph.random[0] = mix(recipe.seed, draw)
        shape, drawn_shape, size = _draw_kind(recipe, subgraph.random)
        if mix(draw, recipe.seed) % 1_000_000 < recipe.hard_share * 1_000_000:
            shape = drawn_shape = REPEATED + below(subgraph.random, _HARD_KINDS)
        shapes[row], offsets[row + 1] = shape, offsets[row]
        for _ in range(_ATTEMPTS):
            if shape >= REPEATED:
                kept = _draw_hard_subgraph(index, recipe, subgraph, shape)
            else:
                kept = 0 if _draw_subgraph(index, recipe, subgraph, drawn_shape, size) else -1
            if kept < 0:
                continue
            query = _to_query(dictionary, subgraph, OPEN if shape == OPEN else drawn_shape, kept)
            if shape == NEAR_MISS:
                _swap_term(index, dictionary, recipe, query, subgraph.random)
                if count_in_int64(index, statistics, scratch, query, 0, np.full(1, _NEAR_MISS_WORK)) != 0:
                    continue
            query = canonical_form(query)
            if len(query) >= recipe.min_patterns:
                for pattern in range(len(query)):
                    for position in range(3):
                        patterns[offsets[row] + pattern, position] = query[pattern, position]
                offsets[row + 1] += len(query)
                break
    return patterns[: offsets[-1]], offsets, shapes


# Drawing with no index: Spark's joins grow the subgraphs between these two kernels


@kernel
def draw_kinds(recipe: Recipe, draws: Array) -> Array:
    """Return int32 (3, draws): for each of the numbers in `draws`, the three results of `_draw_kind`."""
    kinds, random = np.empty((3, len(draws)), np.int32), np.empty(1, np.int64)
    for row, draw in enumerate(draws):
        random[0] = mix(recipe.seed, draw)
        kinds[_SHAPE, row], kinds[_GROWN_SHAPE, row], kinds[_SIZE, row] = _draw_kind(recipe, random)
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
    """Turn subgraphs that Spark has grown into queries in canonical form, and return (patterns, offsets).

    `kinds` has the first two rows of `draw_kinds`. `terms` and `edges` are each a pair: that field of every draw's
    `Subgraph`, end to end, and the offsets (draws + 1,) at which each draw's part starts. A near miss keeps its last
    node as a constant, provided that it is a leaf.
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
            _to_query(
                dictionary, subgraph, OPEN if shape == OPEN else kinds[_GROWN_SHAPE, row], int(shape == NEAR_MISS)
            )
        )
        for pattern in range(len(query)):
            copy_into(query[pattern], patterns[offsets[row] + pattern])
        offsets[row + 1] = offsets[row] + len(query)
    return patterns[: offsets[-1]], offsets


# Drawing without Spark


def draw_locally(
    folder: Path, shapes: Collection[str], fewest: int, most: int, draws: int, hard_share: float = 0.0
) -> list[Array]:
    """Return the distinct queries among so many draws from the index in a folder, for the demo and the benchmarks."""
    index, statistics = map_arrays(Index, folder), map_arrays(Statistics, folder)
    recipe = new_recipe(statistics, [shape in shapes for shape in SHAPES], fewest, most, _SEED, hard_share)
    graph = index, statistics, map_arrays(Dictionary, folder), new_scratch(index)
    patterns, offsets, _ = draw_queries(*graph, recipe, np.arange(draws))
    return list({query.tobytes(): query for query in np.split(patterns, offsets[1:-1]) if len(query)}.values())
