"""Draw queries. Draw number n of a seed is the same query wherever it is drawn."""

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
from gnce.index.statistics import PREDICATE_ROW, Statistics
from gnce.jit.compiling import copy_into, kernel, loop
from gnce.numeric import Array
from gnce.workload.shapes import (
    EDGES,
    NODES,
    Subgraph,
    begin,
    cycle,
    dense,
    flower,
    large,
    new_subgraph,
    path,
    repeated,
    snowflake,
    star,
    tree,
)

STAR, PATH, FLOWER, SNOWFLAKE, TREE, CYCLE, OPEN, NEAR_MISS, REPEATED, LARGE, DENSE = range(len(ALL_SHAPES))
_FEWEST = np.array(list(FEWEST_PATTERNS.values()))

_ATTEMPTS = 40
_CONSTANT_LEAF = 0.3
_HARD_KINDS = len(HARD_SHAPES)
_NEAR_MISS_WORK = 300_000


class Recipe(NamedTuple):
    shares: Array
    """float64 (len(SHAPES),): each shape's probability."""
    min_patterns: int
    max_patterns: int
    predicates: Array
    """int64 (predicates,): the graph's predicates, ascending."""
    seed: int
    hard_share: float


def new_recipe(
    statistics: Statistics, weights: Sequence[float], fewest: int, most: int, seed: int, hard_share: float = 0.0
) -> Recipe:
    predicates = np.flatnonzero(statistics.terms[:, PREDICATE_ROW])
    return Recipe(np.array(weights) / sum(weights), fewest, most, predicates, seed, float(hard_share))


@loop
def _draw_subgraph(index: Index, recipe: Recipe, subgraph: Subgraph, shape: int, size: int) -> bool:
    begin(index, recipe.predicates, subgraph)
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
    """Returns how many of its last nodes are to stay constants, or -1 if it failed."""
    begin(index, recipe.predicates, subgraph, 0.5)
    if shape == DENSE:
        return dense(index, subgraph)
    return 0 if (large(index, subgraph) if shape == LARGE else repeated(index, subgraph)) else -1


@kernel
def to_query(dictionary: Dictionary, subgraph: Subgraph, shape: int, kept: int) -> Array:
    """Inner nodes become variables. Leaves stay constants by chance, or as one of the last `kept` nodes.

    A blank node never stays, since no query can name it.
    """
    nodes, edges, random = subgraph.sizes[NODES], subgraph.edges[: subgraph.sizes[EDGES]], subgraph.random
    degrees, atoms = np.zeros(nodes, np.int64), np.empty(nodes, np.int32)
    for edge in edges:
        degrees[edge[SUBJECT]] += 1
        degrees[edge[OBJECT]] += 1
    chance = uniform(random) if shape == STAR else _CONSTANT_LEAF
    if shape >= REPEATED:
        chance = _CONSTANT_LEAF * uniform(random) if shape == LARGE else 0.0
    for node in range(nodes):
        stays = degrees[node] == 1 and (uniform(random) < chance or node >= nodes - kept)
        atoms[node] = (
            subgraph.terms[node] if stays and not is_blank_node(dictionary, subgraph.terms[node]) else -1 - node
        )
    patterns = np.empty((len(edges), 3), np.int32)
    surely_open = below(random, len(edges))
    for pattern, edge in enumerate(edges):
        is_open = shape == OPEN and (pattern == surely_open or uniform(random) < 0.3)
        patterns[pattern, SUBJECT], patterns[pattern, OBJECT] = atoms[edge[SUBJECT]], atoms[edge[OBJECT]]
        patterns[pattern, PREDICATE] = -1 - nodes - pattern if is_open else edge[PREDICATE]
    return select(patterns, first_patterns(len(patterns)))


@loop
def _swap_term(index: Index, dictionary: Dictionary, recipe: Recipe, patterns: Array, random: Array) -> None:
    """Swap a constant for another that its predicate has in that place, or else swap the predicate."""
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
def draw_kind(recipe: Recipe, random: Array) -> tuple[int, int, int]:
    """A query's shape, the shape to draw for it, and its size."""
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
    """Each draw's query in canonical form, as (patterns, offsets, shapes). A failed draw is empty."""
    patterns = np.empty((len(draws) * MAX_PATTERNS, 3), np.int32)
    offsets = np.zeros(len(draws) + 1, np.int64)
    shapes = np.empty(len(draws), np.int64)
    subgraph = new_subgraph(MAX_PATTERNS)
    for row, draw in enumerate(draws):
        subgraph.random[0] = mix(recipe.seed, draw)
        shape, drawn_shape, size = draw_kind(recipe, subgraph.random)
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
            query = to_query(dictionary, subgraph, OPEN if shape == OPEN else drawn_shape, kept)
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


# MERGED: The first and last steps of drawing a query with no index. Between them, Spark joins grow its subgraph.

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


# MERGED: A few queries drawn without Spark, for the demo and the benchmarks.

_SEED = 1 << 31  # Past the seeds that a pipeline may have.


def draw_locally(
    folder: Path, shapes: Collection[str], fewest: int, most: int, draws: int, hard_share: float = 0.0
) -> list[Array]:
    """The distinct queries among so many draws."""
    index, statistics = map_arrays(Index, folder), map_arrays(Statistics, folder)
    recipe = new_recipe(statistics, [shape in shapes for shape in SHAPES], fewest, most, _SEED, hard_share)
    graph = index, statistics, map_arrays(Dictionary, folder), new_scratch(index)
    patterns, offsets, _ = draw_queries(*graph, recipe, np.arange(draws))
    return list({query.tobytes(): query for query in np.split(patterns, offsets[1:-1]) if len(query)}.values())
