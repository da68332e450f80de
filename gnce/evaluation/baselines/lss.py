"""LSS (Zhao, Yu, Zhang, Li and Rong): attention over a query's breadth-first trees, which know classes and predicates.

A node hears only its parent, so after three layers its state follows from the last three edges down to it and the
class that they start from. Each such chain is computed once in a batch. A class's features are its ProNE vector
(Zhang, Dong, Wang, Tang and Ding) in the graph of classes.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy import sparse, special
from torch import Tensor, nn

from gnce.config.baselines import Options
from gnce.evaluation.baselines.base import Baseline, Examples, NamedArrays, find_class_predicate
from gnce.evaluation.baselines.fitting import fit, restore, seeded
from gnce.execute.graph import Graph
from gnce.index.searching import bisect
from gnce.index.statistics import Statistics, predicate_row, predicate_row_count
from gnce.jit.compiling import as_int64, inline, kernel
from gnce.numeric import Array

_ORDER, _CENTRE, _SHARPNESS = 10, 0.2, 0.5
"""ProNE's band filter: the terms of its Chebyshev expansion, each two sparse products, and its mu and theta."""
_DEPTH, _WIDTH, _EDGE_WIDTH, _HEADS, _MAGNITUDES = 3, 128, 32, 64, 10
"""The network's sizes. Larger ones can learn more, and cost bytes and time. Kept weights rest on them."""
_NO_EDGE = -1
_QUERY, _TREE, _LABEL, _EDGES = range(4)
"""The columns of `_chains`. The edges take _DEPTH of them."""


def _class_vectors(graph: Graph, class_predicate: int, width: int) -> tuple[Array, Array, Array]:
    """Return the classes' ids, each term's label, and each label's vector.

    A label is the number, from 1, of the term's largest class. Label 0 is for a term with none, and has a zero vector.
    """
    subjects, predicates, targets = graph.triples()
    is_label, terms = predicates == class_predicate, graph.term_count
    classes, numbers, sizes = np.unique(targets[is_label], return_inverse=True, return_counts=True)
    labels, order = np.zeros(terms, np.int32), np.argsort(sizes[numbers], kind="stable")
    labels[subjects[is_label][order]] = numbers[order] + 1
    vectors = np.zeros((len(classes) + 1, width), np.float32)
    if len(classes):
        members = sparse.csr_array((np.ones(len(numbers)), (subjects[is_label], numbers)), (terms, len(classes)))
        links = sparse.csr_array((np.ones(len(subjects)), (subjects, targets)), (terms, terms))
        between = members.T @ links @ members
        embedded = _prone((between + between.T + members.T @ members).log1p().tocsr(), width)
        vectors[1:, : embedded.shape[1]] = embedded
    return classes, labels, vectors


def _leading_vectors(matrix: sparse.csr_array | Array, width: int) -> Array:
    """Return the rows of U * sqrt(S), scaled to length 1, from a randomized SVD with `width` components."""
    basis = matrix @ np.random.default_rng(0).normal(size=(matrix.shape[1], min(width + 10, *matrix.shape)))
    for _ in range(3):
        basis = np.linalg.qr(matrix @ (matrix.T @ basis))[0]
    left, values, _ = np.linalg.svd((matrix.T @ basis).T, full_matrices=False)
    rows = (basis @ left * np.sqrt(values))[:, :width]
    return rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-12)


def _prone(adjacency: sparse.csr_array, width: int) -> Array:
    """Factorize the shifted proximities, and then pass the factors through a Chebyshev band filter."""
    steps = sparse.csr_array(sparse.diags_array(1 / adjacency.sum(axis=1)) @ adjacency)
    noise, proximities = steps.sum(axis=0) ** 0.75, steps.copy()
    proximities.data = np.log(steps.data) - np.log(noise[steps.indices] / noise.sum())
    factors = _leading_vectors(proximities, width)

    def shifted(vectors: Array) -> Array:
        return (1 - _CENTRE) * vectors - steps @ vectors

    previous, current = factors, 0.5 * shifted(shifted(factors)) - factors
    filtered = special.iv(0, _SHARPNESS) * previous - 2 * special.iv(1, _SHARPNESS) * current
    for order in range(2, _ORDER):
        previous, current = current, shifted(shifted(current)) - 2 * current - previous
        filtered += 2 * (-1) ** order * special.iv(order, _SHARPNESS) * current
    return _leading_vectors(adjacency @ (factors - filtered), width)


@inline
def _label(patterns: Array, atom: int, class_predicate: int, classes: Array, labels: Array) -> int:
    """Return an atom's label: labels[atom] for a constant, or that of the class which a pattern gives a variable, or 0.

    `classes` has the classes' ids in ascending order, and the label of classes[i] is i + 1.
    """
    label = labels[atom] if atom >= 0 else 0
    for pattern in range(len(patterns)):
        if atom < 0 and patterns[pattern, 0] == atom and patterns[pattern, 1] == class_predicate:
            place = bisect(classes, 0, len(classes), as_int64(patterns[pattern, 2]))
            label = place + 1 if place < len(classes) and classes[place] == patterns[pattern, 2] else label
    return label


@kernel
def _chains(
    statistics: Statistics, typing: tuple[int, Array, Array], patterns: Array, offsets: Array, chosen: Array
) -> Array:
    """Return int64 (nodes, _EDGES + _DEPTH): a row for each node of each breadth-first tree of the `chosen` queries.

    Query i is patterns[offsets[i]:offsets[i + 1]], and has a tree of depth _DEPTH from each subject and object. A row
    has the query's position in `chosen`, the tree's number, the root's label if the node is at full depth or else 0,
    and the predicate rows down to the node, padded in front with _NO_EDGE. `typing` is the last three arguments of
    `_label`.
    """
    most = 0
    for query in chosen:
        most += (offsets[query + 1] - offsets[query] + 1) ** 2
    chains, atoms, size = np.full((most, _EDGES + _DEPTH), _NO_EDGE, np.int64), np.empty(most, np.int64), 0
    for number, query in enumerate(chosen):
        part, trees = patterns[offsets[query] : offsets[query + 1]], 0
        for end in range(2 * len(part)):
            root, is_new = part[end >> 1, 2 * (end & 1)], True
            for earlier in range(end):
                is_new &= part[earlier >> 1, 2 * (earlier & 1)] != root
            if not is_new:
                continue
            first = parent = size
            atoms[size], size = root, size + 1
            while parent < size:
                is_deepest = chains[parent, _EDGES] != _NO_EDGE
                chains[parent, _QUERY], chains[parent, _TREE] = number, trees
                chains[parent, _LABEL] = _label(part, root, *typing) if is_deepest else 0
                for arc in range(0 if is_deepest else 2 * len(part)):
                    child, is_new = part[arc >> 1, 2 - 2 * (arc & 1)], part[arc >> 1, 2 * (arc & 1)] == atoms[parent]
                    for seen in range(first, size):
                        is_new &= atoms[seen] != child
                    if is_new:
                        for layer in range(_EDGES, _EDGES + _DEPTH - 1):
                            chains[size, layer] = chains[parent, layer + 1]
                        chains[size, -1] = predicate_row(statistics, part[arc >> 1, 1])
                        atoms[size], size = child, size + 1
                parent += 1
            trees += 1
    return chains[:size]


class _Network(nn.Module):
    def __init__(self, vectors: Array, predicates: int) -> None:
        super().__init__()
        self._vectors, self._predicates = torch.tensor(vectors), predicates
        # A table can learn what a linear map of "one-hot times share" can, and as readily for rare predicates.
        self.edges = nn.ModuleList(
            nn.Sequential(nn.Embedding(predicates, _EDGE_WIDTH), nn.ReLU(), nn.Linear(_EDGE_WIDTH, _WIDTH))
            for _ in range(_DEPTH)
        )
        self.layers = nn.ModuleList(
            nn.Sequential(nn.Linear(2 * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH)) for _ in range(_DEPTH)
        )
        self.attention = nn.Sequential(nn.Linear(_WIDTH, _HEADS, False), nn.Tanh(), nn.Linear(_HEADS, _HEADS, False))
        self.head = nn.Sequential(nn.Linear(_HEADS * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, 1 + _MAGNITUDES))

    def forward(self, chains: Array) -> Tensor:
        """Return for each query log2 of its count, and then the scores of its order of magnitude."""
        states, parents = self._vectors, chains[:, _LABEL]
        for depth in range(_DEPTH):
            codes, parents = np.unique(
                parents * (self._predicates + 1) + chains[:, _EDGES + depth] + 1, return_inverse=True
            )
            senders, edges = (torch.from_numpy(column) for column in np.divmod(codes, self._predicates + 1))
            messages = torch.cat([states.index_select(0, senders), self.edges[depth]((edges - 1).clamp(min=0))], dim=1)
            states = self.layers[depth](messages * (edges > 0)[:, None])
        queries, trees = int(chains[-1, _QUERY]) + 1, int(chains[:, _TREE].max()) + 1
        places = torch.from_numpy(chains[:, _QUERY] * trees + chains[:, _TREE])
        nodes = states.index_select(0, torch.from_numpy(parents))
        sums = torch.zeros(queries * trees, _WIDTH).index_add(0, places, nodes).view(queries, trees, _WIDTH)
        mask = torch.full((queries * trees,), -math.inf).index_fill(0, places, 0.0).view(queries, trees, 1)
        return self.head(((self.attention(sums) + mask).softmax(dim=1).transpose(1, 2) @ sums).flatten(1) / _HEADS**0.5)


class Lss(Baseline):
    prepared_with = ("class_predicate", "lss_epochs", "seed")
    is_learned, needs_index = True, False

    @classmethod
    def prepare(cls, graph: Graph, options: Options, examples: Callable[[], Examples]) -> NamedArrays:
        with seeded(options.seed):
            return cls._train(graph, options, examples())

    @staticmethod
    def _train(graph: Graph, options: Options, examples: Examples) -> NamedArrays:
        patterns, offsets, log_counts, is_for_validation = examples
        class_predicate = find_class_predicate(graph, options)
        classes, labels, vectors = _class_vectors(graph, class_predicate, _WIDTH)
        network = _Network(vectors, predicate_row_count(graph.statistics))
        targets = torch.tensor(log_counts / math.log(2), dtype=torch.float32)
        magnitudes = torch.tensor(np.ceil(log_counts / math.log(10) - 1e-9).clip(0, _MAGNITUDES - 1), dtype=torch.long)

        def losses(rows: Array) -> Tensor:
            outputs = network(_chains(graph.statistics, (class_predicate, classes, labels), patterns, offsets, rows))
            entropy = nn.functional.cross_entropy(outputs[:, 1:], magnitudes[rows], reduction="none")
            return (outputs[:, 0] - targets[rows]).square() + 0.5 * entropy

        weights = fit(network, losses, np.arange(len(log_counts)), is_for_validation, options.lss_epochs)
        typing = {"class_predicate": np.array([class_predicate]), "classes": classes, "labels": labels}
        return weights | typing | {"vectors": vectors}

    def _counter(self) -> Callable[[Array], float]:
        state, statistics, first = self._state, self._graph.statistics, np.zeros(1, np.int64)
        typing = int(state["class_predicate"][0]), state["classes"], state["labels"]
        network = _Network(state["vectors"], predicate_row_count(statistics))
        restore(network, state)

        def count(patterns: Array) -> float:
            chains = _chains(statistics, typing, patterns, np.array([0, len(patterns)]), first)
            return 2.0 ** min(network(chains)[0, 0].item(), 990.0)

        return count
