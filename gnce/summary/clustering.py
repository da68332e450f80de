"""Bisecting k-means: split the cluster with the greatest weighted scatter in two by a hyperplane, again and again.

vectors  float32 (points, width)
weights  float64 (points,)
members  integers: the points of one cluster
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from gnce.jit.compiling import kernel, loop, vector_loop
from gnce.numeric import Array

_ITERATIONS = 4
"""The rounds of 2-means for one split. More of them give a better plane, and each is a pass over the cluster."""
_LEAST_VARIANCE = 1e-3
"""A cluster with less variance is not split. A lower limit tells finer differences apart, at more links."""


class Splits(NamedTuple):
    """A binary tree of clusters. Split k turns one node into the nodes 2k + 1 and 2k + 2. Node 0 is the root."""

    split_of: Array
    """int64 (nodes,): the split that divides each node. For a leaf it is at least the number of splits."""
    normals: Array
    """float32 (splits, width). A vector goes to node 2k + 2 if normals[k] . vector > thresholds[k]."""
    thresholds: Array
    """float64 (splits,)."""
    means: Array
    """float32 (nodes, width): the weighted mean of each node's points."""


@vector_loop
def _dot(first: Array, second: Array) -> float:
    """Return the dot product of two float32 vectors."""
    total = np.float32(0)
    for column in range(len(first)):
        total += first[column] * second[column]
    return float(total)


@vector_loop
def _add(source: Array, factor: float, target: Array) -> None:
    """Add factor * source to the vector `target`."""
    for column in range(len(source)):
        target[column] += np.float32(factor) * source[column]


@vector_loop
def _squared_distance(first: Array, second: Array) -> float:
    """Return the squared Euclidean distance between two float32 vectors."""
    total = np.float32(0)
    for column in range(len(first)):
        total += (first[column] - second[column]) ** 2
    return float(total)


@loop
def _mean_and_scatter(vectors: Array, weights: Array, members: Array, mean: Array, sums: Array) -> float:
    """Write the members' weighted mean into `mean`, and return sum(weight * |vector - mean|^2).

    It returns 0 where the variance is not above _LEAST_VARIANCE. `sums` is scratch space, float64 (width,).
    """
    sums[:], total, squares = 0.0, 0.0, 0.0
    for member in members:
        _add(vectors[member], weights[member], sums)
        total += weights[member]
    for column in range(len(mean)):
        mean[column] = sums[column] / total
    for member in members:
        squares += weights[member] * _squared_distance(vectors[member], mean)
    return squares if squares > _LEAST_VARIANCE * total else 0.0


@kernel
def _fit_plane(vectors: Array, weights: Array, members: Array, mean: Array, normal: Array) -> float:
    """Split a cluster with the given `mean` by 2-means. Writes the plane's `normal`, and returns its threshold.

    The first normal points from the mean to the member that adds most to the scatter. Each round moves the plane midway
    between the weighted means of its two sides. The threshold is infinite if a side is empty.
    """
    farthest, most = members[0], 0.0
    for member in members:
        if weights[member] * _squared_distance(vectors[member], mean) > most:
            farthest, most = member, weights[member] * _squared_distance(vectors[member], mean)
    for column in range(len(mean)):
        normal[column] = vectors[farthest, column] - mean[column]
    threshold, sums, totals = _dot(normal, mean), np.zeros((2, len(mean))), np.zeros(2)
    for _ in range(_ITERATIONS):
        sums[:], totals[:] = 0.0, 0.0
        for member in members:
            half = int(_dot(normal, vectors[member]) > threshold)
            _add(vectors[member], weights[member], sums[half])
            totals[half] += weights[member]
        if totals[0] == 0 or totals[1] == 0:
            return math.inf
        threshold = 0.0
        for column in range(len(mean)):
            lower, upper = sums[0, column] / totals[0], sums[1, column] / totals[1]
            normal[column] = upper - lower
            threshold += normal[column] * (upper + lower) / 2
    return threshold


@kernel
def fit_splits(vectors: Array, weights: Array, most: int) -> Splits:
    """Return a tree of up to `most` splits, each of the leaf with the greatest scatter. It ends early if none
    has any.
    """
    width, order = vectors.shape[1], np.arange(len(vectors))
    split_of, means = np.full(2 * most + 1, most), np.zeros((2 * most + 1, width), np.float32)
    normals, thresholds, sums = np.zeros((most, width), np.float32), np.zeros(most), np.zeros(width)
    waiting, made = [(-_mean_and_scatter(vectors, weights, order, means[0], sums), 0, 0, len(order))], 0
    while made < most and len(waiting) and waiting[0][0] < 0:
        _, node, start, end = heapq.heappop(waiting)
        thresholds[made], middle = _fit_plane(vectors, weights, order[start:end], means[node], normals[made]), start
        for place in range(start, end):
            if _dot(normals[made], vectors[order[place]]) <= thresholds[made]:
                order[place], order[middle] = order[middle], order[place]
                middle += 1
        if start < middle < end:
            split_of[node] = made
            for child, first, last in ((2 * made + 1, start, middle), (2 * made + 2, middle, end)):
                squares = _mean_and_scatter(vectors, weights, order[first:last], means[child], sums)
                heapq.heappush(waiting, (-squares, child, first, last))
            made += 1
    return Splits(split_of[: 2 * made + 1], normals[:made], thresholds[:made], means[: 2 * made + 1])


@kernel
def leaves_of(splits: Splits, vectors: Array) -> Array:
    """Return int32 (points,): the leaf that each vector reaches from the root, by its side of each plane."""
    leaves = np.zeros(len(vectors), np.int32)
    for place in range(len(vectors)):
        split = splits.split_of[0]
        while split < len(splits.thresholds):
            leaves[place] = 2 * split + 1 + (_dot(splits.normals[split], vectors[place]) > splits.thresholds[split])
            split = splits.split_of[leaves[place]]
    return leaves


@kernel
def number_leaves(splits: Splits) -> Array:
    """Return int32 (nodes,): each leaf's rank from left to right, and 0 for an inner node.

    Clusters that are alike thus get close numbers, which compress well.
    """
    numbers, waiting, count = np.zeros(len(splits.split_of), np.int32), [0], 0
    while len(waiting):
        node = waiting.pop()
        if splits.split_of[node] < len(splits.thresholds):
            waiting.append(2 * splits.split_of[node] + 2)
            waiting.append(2 * splits.split_of[node] + 1)
        else:
            numbers[node], count = count, count + 1
    return numbers
