"""Random walks for RDF2Vec."""

import numpy as np

from gnce.index.hashing import below, mix
from gnce.index.orders import LOW_BITS, OPS, POS, SPO, Index
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array


@inline
def _extend(index: Index, order: int, path: Array, at: int, hops: int, random: Array) -> int:
    """Walk on from path[at]: to the right along SPO, to the left along OPS. Returns the new end."""
    direction = 1 if order == SPO else -1
    for _ in range(hops):
        start, end = index.offsets[order, path[at]], index.offsets[order, path[at] + 1]
        if start == end:
            break
        row = index.rows[start + below(random, end - start)]
        path[at + direction], path[at + 2 * direction] = row >> 32, row & LOW_BITS
        at += 2 * direction
    return at


@loop
def _walk(index: Index, term: int, depth: int, path: Array, random: Array) -> tuple[int, int]:
    """Walk outwards from the middle of `path`, int32 (4 * depth + 1,). Returns the slice that was filled."""
    left = right = len(path) // 2
    path[left] = term
    start, end = index.offsets[POS, term], index.offsets[POS, term + 1]
    if end > start:  # A predicate's walk passes through one of its triples.
        row = index.rows[start + below(random, end - start)]
        left, right = left - 1, right + 1
        path[left], path[right] = row & LOW_BITS, row >> 32
    # Some hops go backwards, or objects would get no context. A dead end leaves its hops to the other side.
    left = _extend(index, OPS, path, left, below(random, depth - (right - left) // 2 + 1), random)
    right = _extend(index, SPO, path, right, depth - (right - left) // 2, random)
    left = _extend(index, OPS, path, left, depth - (right - left) // 2, random)
    return left, right + 1


@kernel
def random_walks(index: Index, terms: Array, walks_per_term: int, depth: int, seed: int) -> tuple[Array, Array]:
    """Walks of up to `depth` triples through each term, as node, predicate, node, ...

    Walk i is tokens[offsets[i]:offsets[i + 1]], and passes through terms[i // walks_per_term].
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
