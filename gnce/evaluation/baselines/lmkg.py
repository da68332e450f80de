"""LMKG's supervised model (Davitkova, Gjurovski and Michel): a perceptron over binary ids and an adjacency tensor."""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor, nn

from gnce.config.baselines import Options
from gnce.evaluation.baselines.base import UNSUPPORTED, Baseline, Examples, NamedArrays
from gnce.evaluation.baselines.fitting import fit, restore, seeded
from gnce.execute.graph import Graph
from gnce.index.statistics import Statistics, predicate_count, row_of_term
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

_NODES, _PREDICATES, _NODE_BITS, _PREDICATE_BITS = range(4)
"""The elements of a `layout`: the most nodes and predicates of a query, and the bits of an id of each."""
_MOST_PATTERNS = 16
"""The largest query that is trained on. A higher limit takes more queries, and the input grows with its cube."""
_WIDTH = 256
"""The units of a hidden layer. More of them can learn more ids, and cost bytes and time."""
_LINEAR_FROM = 3.0
"""The log q-error past which the loss is linear. A higher one weighs outliers more, and unsettles training."""


def layout_of(nodes: int, predicates: int, terms: int, predicate_ids: int) -> Array:
    return np.array([nodes, predicates, *(math.ceil(math.log2(count)) + 1 for count in (terms, predicate_ids))])


def new_network(layout: Array) -> nn.Sequential:
    nodes, predicates, node_bits, predicate_bits = layout.tolist()
    inputs = nodes * node_bits + predicates * predicate_bits + predicates * nodes * nodes
    layers = nn.Linear(inputs, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, 1)
    return nn.Sequential(*layers, nn.Sigmoid())


@loop
def _sort_distinct(atoms: Array, out: Array) -> int:
    """Write the distinct values of the matrix `atoms` into `out` in ascending order, and return how many there are."""
    size = 0
    for row in range(atoms.shape[0]):
        for column in range(atoms.shape[1]):
            place = _rank(out[:size], atoms[row, column])
            if place == size or out[place] != atoms[row, column]:
                for later in range(size, place, -1):
                    out[later] = out[later - 1]
                out[place], size = atoms[row, column], size + 1
    return size


@inline
def _rank(ordered: Array, atom: int) -> int:
    """Return how many of the ascending values `ordered` are below the atom."""
    place = 0
    while place < len(ordered) and ordered[place] < atom:
        place += 1
    return place


@inline
def _write_bits(number: int, out: Array) -> None:
    """Write a number's bits into `out`, with the lowest first."""
    for bit in range(len(out)):
        out[bit] = number >> bit & 1


@kernel
def _encode(
    statistics: Statistics, layout: Array, patterns: Array, offsets: Array, chosen: Array
) -> tuple[Array, Array]:
    """Return the inputs of the `chosen` queries, float32 (chosen, inputs), and whether each fits the layout.

    Query i is patterns[offsets[i]:offsets[i + 1]]. An input has the binary ids of its sorted nodes, then those of its
    sorted predicates, and then its adjacency tensor (predicate, subject, object). A variable has the id 0.
    """
    most, node_bits, predicate_bits = layout[_NODES], layout[_NODE_BITS], layout[_PREDICATE_BITS]
    first_predicate = most * node_bits
    first_link = first_predicate + layout[_PREDICATES] * predicate_bits
    inputs = np.zeros((len(chosen), first_link + layout[_PREDICATES] * most * most), np.float32)
    fits = np.zeros(len(chosen), np.bool_)
    for row, query in enumerate(chosen):
        part, out = patterns[offsets[query] : offsets[query + 1]], inputs[row]
        nodes, predicates = np.empty(2 * len(part), np.int64), np.empty(len(part), np.int64)
        nodes = nodes[: _sort_distinct(part[:, ::2], nodes)]
        predicates = predicates[: _sort_distinct(part[:, 1:2], predicates)]
        fits[row] = len(nodes) <= most and len(predicates) <= layout[_PREDICATES]
        if not fits[row]:
            continue
        for place, atom in enumerate(nodes):
            _write_bits(max(as_int64(atom) + 1, 0), out[place * node_bits :][:node_bits])
        for place, atom in enumerate(predicates):
            number = max(row_of_term(statistics, atom) - 1, 0) if atom >= 0 else 0
            _write_bits(number, out[first_predicate + place * predicate_bits :][:predicate_bits])
        for pattern in range(len(part)):
            link = _rank(predicates, part[pattern, 1]) * most + _rank(nodes, part[pattern, 0])
            out[first_link + link * most + _rank(nodes, part[pattern, 2])] = 1
    return inputs, fits


class Lmkg(Baseline):
    prepared_with = ("lmkg_epochs", "seed")
    is_learned, needs_index = True, False

    @classmethod
    def prepare(cls, graph: Graph, options: Options, examples: Callable[[], Examples]) -> NamedArrays:
        with seeded(options.seed):
            return cls._train(graph, options, examples())

    @staticmethod
    def _train(graph: Graph, options: Options, examples: Examples) -> NamedArrays:
        patterns, offsets, log_counts, is_for_validation = examples
        statistics, sizes = graph.statistics, np.diff(offsets)
        size = min(sizes.max(), max(_MOST_PATTERNS, sizes.min()))
        layout = layout_of(size + 1, size, graph.term_count, predicate_count(statistics) + 1)
        low, high = float(log_counts.min()), float(log_counts.max())
        network, targets = new_network(layout), torch.tensor(log_counts, dtype=torch.float32)

        def losses(rows: Array) -> Tensor:
            inputs = torch.from_numpy(_encode(statistics, layout, patterns, offsets, rows)[0])
            errors = (low + network(inputs)[:, 0] * (high - low) - targets[rows]).abs()
            # The q-error, and past 20 its tangent: one example in a batch would otherwise set the whole step.
            return errors.clamp(max=_LINEAR_FROM).exp() * (1 + (errors - _LINEAR_FROM).relu())

        weights = fit(network, losses, np.flatnonzero(sizes <= size), is_for_validation, options.lmkg_epochs)
        return weights | {"layout": layout, "range": np.array([low, high])}

    def _counter(self) -> Callable[[Array], float]:
        layout, (low, high) = np.array(self._state["layout"]), self._state["range"].tolist()
        network, statistics, first = new_network(layout), self._graph.statistics, np.zeros(1, np.int64)
        restore(network, self._state)

        def count(patterns: Array) -> float:
            inputs, fits = _encode(statistics, layout, patterns, np.array([0, len(patterns)]), first)
            return math.exp(low + network(torch.from_numpy(inputs)).item() * (high - low)) if fits[0] else UNSUPPORTED

        return count
