"""The summary: nodes in buckets, and the number of triples between each two."""

from typing import NamedTuple

import numpy as np

from gnce.evaluation.baselines.base import class_list, scrambled, set_hashes
from gnce.execute.graph import Graph
from gnce.index.hashing import mix
from gnce.index.sorting import LOW_BITS
from gnce.index.statistics import row_of_term
from gnce.jit.compiling import kernel
from gnce.numeric import Array

_BANDS, _BAND_ROWS = 40, 2
"""The shape of the locality-sensitive hashing. More bands find more similar pairs, and each costs a sort."""
_LEAST_SIMILARITY = 0.15
"""The Jaccard similarity that two buckets need to merge. A higher one keeps buckets purer, and stalls sooner."""
_STALLED_BELOW = 0.05
"""A round that merges a smaller share of the buckets lets classes mix. A higher share ends sooner, with coarser
classes."""


class Summary(NamedTuple):
    """A list is numbered 2 * a predicate's row, and one more backwards. Those of the classes come after, by id."""

    buckets: Array
    """int32 (terms,): each term's bucket."""
    sizes: Array
    """int64 (buckets + 1,): their nodes. The last has one node, and stands for the class in a class's list."""
    keys: Array
    """int64 (edges,): list << 32 | the bucket that an edge leaves, ascending."""
    targets: Array
    """int64 (edges,): the bucket that each edge enters."""
    triples: Array
    """int64 (edges,): the number of triples on each edge."""
    class_predicate: Array
    """int64 (1,)."""


def _renumbered(values: Array) -> Array:
    return np.unique(values, return_inverse=True)[1]


def _edges(lists: Array, sources: Array, targets: Array) -> tuple[Array, Array, Array]:
    """Return the distinct (list << 32 | source, target) in order, and how often each occurs."""
    keys, numbers = np.unique(lists << 32 | sources, return_inverse=True)
    pairs, counts = np.unique(numbers << 32 | targets, return_counts=True)
    return keys[pairs >> 32], pairs & LOW_BITS, counts


@kernel
def _min_hashes(keys: Array, targets: Array, groups: Array) -> Array:
    """Return uint32 (buckets, hashes): the MinHash signature of each bucket's set of (list, direction, far group).

    `keys` and `targets` are edges as in `Summary`. `groups`, (buckets,), numbers each bucket's set of classes.
    """
    hashes = np.full((len(groups), _BANDS * _BAND_ROWS), LOW_BITS, np.uint32)
    for edge in range(len(keys)):
        source, target = keys[edge] & LOW_BITS, targets[edge]
        for bucket, member in (
            (source, mix(keys[edge] >> 32, groups[target])),
            (target, mix(~keys[edge] >> 32, groups[source])),
        ):
            for column in range(hashes.shape[1]):
                hashes[bucket, column] = min(hashes[bucket, column], np.uint32(mix(member, column) & LOW_BITS))
    return hashes


@kernel
def _similarities(hashes: Array, firsts: Array, seconds: Array) -> Array:
    """Return the estimated Jaccard similarity of the buckets firsts[i] and seconds[i]: the share of equal MinHashes."""
    shares = np.zeros(len(firsts))
    for pair in range(len(firsts)):
        for column in range(hashes.shape[1]):
            shares[pair] += (hashes[firsts[pair], column] == hashes[seconds[pair], column]) / hashes.shape[1]
    return shares


@kernel
def _pair_up(firsts: Array, seconds: Array, count: int, most: int) -> Array:
    """Return int64 (count,): the bucket that each one merges into, which is itself for most.

    It takes up to `most` of the pairs (firsts[i], seconds[i]) in order, and no bucket twice.
    """
    leaders, is_merged = np.arange(count), np.zeros(count, np.bool_)
    for pair in range(len(firsts)):
        first, second = firsts[pair], seconds[pair]
        if most and not is_merged[first] and not is_merged[second]:
            leaders[second], is_merged[first], is_merged[second], most = first, True, True, most - 1
    return leaders


def _merge_similar(keys: Array, targets: Array, groups: Array, most: int) -> Array:
    """Return each bucket's leader, after merging up to `most` pairs with the same classes, the most alike first."""
    hashes, candidates = _min_hashes(keys, targets, groups), []
    for band in range(_BANDS):
        first, second = hashes[:, _BAND_ROWS * band : _BAND_ROWS * (band + 1)].T.astype(np.uint64)
        band_hashes = scrambled(scrambled(first << np.uint64(32) | second) + groups.astype(np.uint64))
        order = np.argsort(band_hashes, kind="stable")
        is_alike = band_hashes[order[1:]] == band_hashes[order[:-1]]
        candidates.append(order[:-1][is_alike] << 32 | order[1:][is_alike])
    pairs = np.unique(np.concatenate(candidates))
    similarities = _similarities(hashes, pairs >> 32, pairs & LOW_BITS)
    pairs = pairs[np.argsort(-similarities, kind="stable")][: np.count_nonzero(similarities >= _LEAST_SIMILARITY)]
    return _pair_up(pairs >> 32, pairs & LOW_BITS, len(groups), most)


def _coarsen(groups: Array, sizes: Array) -> Array:
    """Join the smaller half of the class groups into one, so that their buckets may merge."""
    order = np.argsort(np.bincount(groups, sizes), kind="stable")
    return _renumbered(np.where(np.isin(groups, order[: len(order) // 2 + 1]), order[0], groups))


def _find_buckets(columns: tuple[Array, Array, Array], classes: Array, most_edges: int) -> Array:
    """Return each term's bucket. Terms start together if they share classes and predicates, and merge until the edges
    fit.
    """
    subjects, lists, objects = columns
    pairs = np.unique(np.r_[subjects << 32 | lists, objects << 32 | lists + 1])
    buckets = _renumbered(set_hashes(pairs >> 32, pairs & LOW_BITS, len(classes)) + scrambled(classes))
    groups = np.zeros(buckets.max() + 1, np.int64)
    groups[buckets] = classes
    keys, targets, _ = _edges(lists, buckets[subjects], buckets[objects])
    while len(keys) > most_edges and len(groups) > 1:
        wanted = max(int(len(groups) * min(1 - most_edges / len(keys), 0.4)), 1)
        leaders = _merge_similar(keys, targets, groups, wanted)
        merged, sizes = np.count_nonzero(leaders != np.arange(len(groups))), np.bincount(buckets)
        if merged < min(wanted, _STALLED_BELOW * len(groups)):
            if groups.max() == 0:  # Nothing is alike any more, so the smallest buckets go together.
                smallest = np.argsort(sizes, kind="stable")[: wanted + 1]
                leaders = np.where(np.isin(np.arange(len(groups)), smallest), smallest[0], np.arange(len(groups)))
            groups = _coarsen(groups, sizes)
        kept, numbers = np.unique(leaders, return_inverse=True)
        buckets, groups = numbers[buckets], groups[kept]
        keys, targets, _ = _edges(keys >> 32, numbers[keys & LOW_BITS], numbers[targets])
    return buckets


def summarize(graph: Graph, class_predicate: int, most_edges: int) -> Summary:
    subjects, predicates, objects = graph.triples()
    is_label = predicates == class_predicate
    classes = _renumbered(set_hashes(subjects[is_label], objects[is_label], graph.term_count))
    lists = 2 * row_of_term(graph.statistics, predicates)
    return summary_of(graph, _find_buckets((subjects, lists, objects), classes, most_edges), class_predicate)


def summary_of(graph: Graph, buckets: Array, class_predicate: int) -> Summary:
    """Return the summary in which each term lies in the given bucket."""
    subjects, predicates, objects = graph.triples()
    lists, is_label = 2 * row_of_term(graph.statistics, predicates), predicates == class_predicate
    sizes, sources, targets = np.r_[np.bincount(buckets), 1], buckets[subjects], buckets[objects]
    labels = class_list(graph.statistics, objects[is_label])
    edges = _edges(
        np.r_[lists, lists + 1, labels],
        np.r_[sources, targets, sources[is_label]],
        np.r_[targets, sources, np.full(len(labels), len(sizes) - 1)],
    )
    return Summary(buckets.astype(np.int32), sizes, *edges, np.array([class_predicate]))
