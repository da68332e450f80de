"""ProNE (Zhang, Dong, Wang, Tang and Ding), over the graph of classes, for LSS's node features."""

import numpy as np
from scipy import sparse, special

from gnce.graph.compiling import Array
from gnce.matching.graph import Graph

_ORDER, _CENTRE, _SHARPNESS = 10, 0.2, 0.5


def class_vectors(graph: Graph, class_predicate: int, width: int) -> tuple[Array, Array, Array]:
    """The classes' ids, each term's largest class counted from 1, and the vectors after a row of zeros."""
    subjects, predicates, targets = graph.triples()
    is_label, terms = predicates == class_predicate, len(graph.statistics.terms)
    classes, numbers, sizes = np.unique(targets[is_label], return_inverse=True, return_counts=True)
    labels, order = np.zeros(terms, np.int32), np.argsort(sizes[numbers], kind="stable")
    labels[subjects[is_label][order]] = numbers[order] + 1
    vectors = np.zeros((len(classes) + 1, width), np.float32)
    if len(classes):
        members = sparse.csr_array((np.ones(len(numbers)), (subjects[is_label], numbers)), (terms, len(classes)))
        links = sparse.csr_array((np.ones(len(subjects)), (subjects, targets)), (terms, terms))
        between = members.T @ links @ members
        embedded = _embed((between + between.T + members.T @ members).log1p().tocsr(), width)
        vectors[1:, : embedded.shape[1]] = embedded
    return classes, labels, vectors


def _leading(matrix: sparse.csr_array | Array, width: int) -> Array:
    """Unit rows of U times the root of S, by a randomized SVD."""
    basis = matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], min(width + 10, *matrix.shape)))
    for _ in range(3):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis))[0]
    left, values, _ = np.linalg.svd((matrix.T @ basis).T, full_matrices=False)
    rows = (basis @ left * np.sqrt(values))[:, :width]
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def _embed(adjacency: sparse.csr_array, width: int) -> Array:
    """Factorize the shifted proximities, and then pass the factors through a Chebyshev band filter."""
    steps = sparse.csr_array(sparse.diags_array(1 / adjacency.sum(axis=1)) @ adjacency)
    noise, proximities = steps.sum(axis=0) ** 0.75, steps.copy()
    proximities.data = np.log(steps.data) - np.log(noise[steps.indices] / noise.sum())
    factors = _leading(proximities, width)

    def shifted(vectors: Array) -> Array:
        return (1 - _CENTRE) * vectors - steps @ vectors

    previous, current = factors, 0.5 * shifted(shifted(factors)) - factors
    filtered = special.iv(0, _SHARPNESS) * previous - 2 * special.iv(1, _SHARPNESS) * current
    for order in range(2, _ORDER):
        previous, current = current, shifted(shifted(current)) - 2 * current - previous
        filtered += 2 * (-1) ** order * special.iv(order, _SHARPNESS) * current
    return _leading(adjacency @ (factors - filtered), width)
