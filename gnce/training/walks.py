"""Random walks for RDF2Vec."""

import numpy as np

from gnce.index.hashing import below, mix
from gnce.index.orders import OPS, POS, SPO, Index, second_at, term_range, third_at
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array


@inline
def _extend(index: Index, order: int, path: Array, at: int, hops: int, random: Array) -> int:
    """Walk up to `hops` uniformly drawn triples on from the node path[at], and return the position of the last node.

    Each hop writes a predicate and a node into `path`: to the right along SPO, and to the left along OPS.
    """
    direction = 1 if order == SPO else -1
    for _ in range(hops):
        start, end = term_range(index, order, path[at])
        if start == end:
            break
        row = start + below(random, end - start)
        path[at + direction], path[at + 2 * direction] = second_at(index, row), third_at(index, row)
        at += 2 * direction
    return at


@loop
def _walk(index: Index, term: int, depth: int, path: Array, random: Array) -> tuple[int, int]:
    """Write a walk of up to `depth` triples through the term into `path`, int32 (4 * depth + 1,), from its middle.

    Returns the start and the end of the slice that was filled.
    """
    left = right = len(path) // 2
    path[left] = term
    start, end = term_range(index, POS, term)
    if end > start:  # A predicate's walk passes through one of its triples.
        row = start + below(random, end - start)
        left, right = left - 1, right + 1
        path[left], path[right] = third_at(index, row), second_at(index, row)
    # Some hops go backwards, or objects would get no context. A dead end leaves its hops to the other side.
    left = _extend(index, OPS, path, left, below(random, depth - (right - left) // 2 + 1), random)
    right = _extend(index, SPO, path, right, depth - (right - left) // 2, random)
    left = _extend(index, OPS, path, left, depth - (right - left) // 2, random)
    return left, right + 1


@kernel
def random_walks(index: Index, terms: Array, walks_per_term: int, depth: int, seed: int) -> tuple[Array, Array]:
    """Return (tokens, offsets): walks of up to `depth` triples through each term, as node, predicate, node, ...

    Walk i is tokens[offsets[i]:offsets[i + 1]], and passes through terms[i // walks_per_term]. It depends only on the
    seed, its term and its number, so the terms can be split among tasks in any way.
    """
    offsets = np.zeros(len(terms) * walks_per_term + 1, np.int64)
    tokens = np.empty((len(offsets) - 1) * (2 * depth + 1), np.int32)
    path, random = np.empty(4 * depth + 1, np.int32), np.empty(1, np.int64)
    for walk in range(len(offsets) - 1):
        term = terms[walk // walks_per_term]
        random[0] = mix(mix(seed, term), walk % walks_per_term)
        left, right = _walk(index, term, depth, path, random)
        for position in range(left, right):
            tokens[offsets[walk] + position - left] = path[position]
        offsets[walk + 1] = offsets[walk] + right - left
    return tokens[: offsets[-1]], offsets
