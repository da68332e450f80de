"""Mini-batch training: cutting batches from flat arrays, and the step of gradient descent that both networks take.

Cutting is many times quicker than collating one object for each query.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor, nn

from gnce.estimator.features import IS_VARIABLE, RANDOM_VECTOR, query_graphs
from gnce.estimator.vectors import Vectors
from gnce.index.statistics import Statistics
from gnce.numeric import Array
from gnce.storage.parquet import flat_matrix, flat_patterns
from gnce.training.network import Batch

_GATHERED_TOGETHER = 1 << 15
"""The examples that are gathered and sent to the device at once. More spare calls of NumPy, and take more memory."""
_WARM_UP = 0.05
"""The share of training in which the learning rate rises. More steadies the start, and leaves less at a high rate."""
_SPREAD_WEIGHT = 0.1
"""The weight of the spread's loss. More fits the intervals more closely, at the expense of the estimates."""


class Targets(NamedTuple):
    """For each example, the logarithm of its count and of its baseline, and the unit of the network's correction."""

    log_counts: Tensor
    baselines: Tensor
    scales: Tensor

    def errors(self, outputs: Tensor) -> Tensor:
        """Return ln(estimate) - ln(count) for the estimates that a network's outputs give."""
        return self.baselines + self.scales * outputs[:, 0] - self.log_counts


def members(offsets: Array, chosen: Array) -> tuple[Array, Array]:
    """Return the rows of the chosen groups, one group after another, and the offset at which each then starts."""
    sizes = offsets[chosen + 1] - offsets[chosen]
    starts = np.concatenate([[0], np.cumsum(sizes)])
    return np.arange(starts[-1]) + np.repeat(offsets[chosen] - starts[:-1], sizes), starts


class BatchCutter:
    """Rows of the `examples` table, ready to be batched."""

    def __init__(self, table: pa.Table, statistics: Statistics, vectors: Vectors, device: torch.device) -> None:
        patterns, self._edge_offsets = flat_patterns(table["patterns"])
        self._graphs = query_graphs(statistics, vectors.ids, patterns, self._edge_offsets)
        self._pattern_features = flat_matrix(table["pattern_features"], len(patterns))
        self._query_features = flat_matrix(table["query_features"], len(table))
        self._targets = [np.asarray(table[name], np.float32) for name in ("log_count", "baseline", "scale")]
        self._vectors, self._device = torch.as_tensor(vectors.table, device=device), device

    def __len__(self) -> int:
        return len(self._query_features)

    def batches(
        self, order: Array, size: int, hidden_share: float = 0.0, random: np.random.Generator | None = None
    ) -> Iterator[tuple[Batch, Targets]]:
        """Yield batches of `size` examples in the given order.

        With `random`, a `hidden_share` of the constants lose their vector, like terms that were never embedded.
        """
        step = max(_GATHERED_TOGETHER // size, 1) * size
        for first in range(0, len(order), step):
            yield from self._cut(order[first : first + step], size, hidden_share, random)

    def _cut(
        self, order: Array, size: int, hidden_share: float, random: np.random.Generator | None
    ) -> Iterator[tuple[Batch, Targets]]:
        graphs = self._graphs
        nodes, node_starts = members(graphs.node_offsets, order)
        edges, edge_starts = members(self._edge_offsets, order)
        places = np.arange(len(order)) % size
        first_nodes = node_starts[:-1] - node_starts[np.arange(len(order)) - places]
        node_rows, node_scalars = graphs.node_vectors[nodes], graphs.node_scalars[nodes]
        if random is not None:
            node_rows[(random.random(len(nodes)) < hidden_share) & (node_scalars[:, IS_VARIABLE] == 0)] = RANDOM_VECTOR
        ends = graphs.edge_ends[edges] + np.repeat(first_nodes, np.diff(edge_starts))[:, None]

        of_nodes = self._tensors(node_rows, node_scalars, np.repeat(places, np.diff(node_starts)))
        of_edges = self._tensors(
            ends, graphs.edge_vectors[edges], graphs.edge_scalars[edges], self._pattern_features[edges]
        )
        of_queries = self._tensors(self._query_features[order], *(column[order] for column in self._targets))
        for first in range(0, len(order), size):
            last = min(first + size, len(order))
            rows, scalars, queries = (column[node_starts[first] : node_starts[last]] for column in of_nodes)
            pairs, edge_rows, *edge_inputs = (column[edge_starts[first] : edge_starts[last]] for column in of_edges)
            query_features, *targets = (column[first:last] for column in of_queries)
            inputs = self._vectors[rows], scalars, queries, pairs.T, self._vectors[edge_rows], *edge_inputs
            yield Batch._make([*inputs, query_features]), Targets(*targets)

    def _tensors(self, *arrays: Array) -> list[Tensor]:
        return [torch.as_tensor(array, device=self._device) for array in arrays]


def scheduled_rate(peak: float, done: float) -> float:
    """Return the learning rate once the share `done` of training is over: a linear rise to `peak`, then a fall to 0."""
    return peak * min(done / _WARM_UP, (1 - done) / (1 - _WARM_UP))


def descend(
    model: nn.Module, optimizer: torch.optim.Optimizer, estimate: Tensor, spread: Tensor, rate: float | None
) -> None:
    """Take one step on the examples' two losses. With a scheduled `rate`, the gradients are also clipped."""
    optimizer.zero_grad()
    (estimate.mean() + _SPREAD_WEIGHT * spread.mean()).backward()
    if rate is not None:
        optimizer.param_groups[0]["lr"] = rate
        nn.utils.clip_grad_norm_(model.parameters(), 1.0, foreach=True)
    optimizer.step()
