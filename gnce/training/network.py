"""The graph neural network for basic graph patterns, in PyTorch Geometric."""

from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch_geometric.nn import MessagePassing
from torch_geometric.utils import scatter

from gnce.estimator.features import IS_VARIABLE, VARIABLE_NUMBER
from gnce.storage.manifest import Architecture


class Batch(NamedTuple):
    """Several queries as one graph, with a node for each subject or object and an edge for each triple pattern."""

    node_vectors: Tensor
    node_scalars: Tensor
    node_queries: Tensor
    edge_index: Tensor
    """(2, edges): subjects, then objects."""
    edge_vectors: Tensor
    edge_scalars: Tensor
    pattern_features: Tensor
    query_features: Tensor


class TPNLayer(MessagePassing):
    """Triple Pattern Network message passing (Schwabe and Acosta).

    x_i' = h(x_i + sum over the patterns that hold i of ReLU(W (object || predicate || subject))).
    A pattern sends the same message to both its ends, so it is computed once.
    """

    def __init__(self, node_width: int, edge_width: int, hidden_width: int, output_width: int) -> None:
        super().__init__(aggr="sum")
        self.triple = nn.Linear(2 * node_width + edge_width, node_width, bias=False)
        self.hidden = nn.Linear(node_width, hidden_width)
        self.output = nn.Linear(hidden_width, output_width)

    def forward(self, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
        triples = self.edge_updater(edge_index, x=x, edge_attr=edge_attr)
        both_ways = torch.cat([edge_index, edge_index.flip(0)], dim=1)
        received = self.propagate(both_ways, triples=torch.cat([triples, triples]), size=(len(x), len(x)))
        return self.output(self.hidden(x + received).relu()).relu()

    def edge_update(self, x_i: Tensor, x_j: Tensor, edge_attr: Tensor) -> Tensor:
        return self.triple(torch.cat([x_i, edge_attr, x_j], dim=1)).relu()

    def message(self, triples: Tensor) -> Tensor:
        return triples


class _UndirectedLayer(TPNLayer):
    """The paper's ablation: a node reads itself first and its neighbour last, whichever is the subject."""

    def forward(self, x: Tensor, edge_index: Tensor, edge_attr: Tensor) -> Tensor:
        both_ways = torch.cat([edge_index, edge_index.flip(0)], dim=1)
        triples = self.edge_updater(both_ways, x=x, edge_attr=torch.cat([edge_attr, edge_attr]))
        received = self.propagate(both_ways, triples=triples, size=(len(x), len(x)))
        return self.output(self.hidden(x + received).relu()).relu()


class QueryNetwork(nn.Module):
    """Message passing over a query's graph, pooling over its nodes, and a head that also reads the query's features."""

    def __init__(self, architecture: Architecture, dimensions: int, is_directed: bool = True) -> None:
        super().__init__()
        self.architecture = architecture
        self.project = nn.Identity() if architecture.is_paper else nn.Linear(dimensions, architecture.vector_width)
        kind = TPNLayer if is_directed else _UndirectedLayer
        self.layers = nn.ModuleList(
            kind(architecture.node_width, architecture.edge_width, *widths) for widths in architecture.layers
        )
        widths = [architecture.layers[-1][-1] + architecture.query_features, *architecture.head]
        head = [nn.Linear(inputs, outputs) for inputs, outputs in pairwise(widths)]
        self.head = nn.ModuleList(head)
        if not architecture.is_paper:  # Start from the baseline as it is.
            nn.init.zeros_(head[-1].weight)
            nn.init.zeros_(head[-1].bias)

    def load_earlier(self, weights: dict[str, Tensor]) -> None:
        """Load an earlier network's weights. It may lack the last query features, whose weights then start at 0."""
        first = weights["head.0.weight"]
        lacking = self.state_dict()["head.0.weight"].shape[1] - first.shape[1]
        self.load_state_dict(weights | {"head.0.weight": nn.functional.pad(first, (0, lacking))})

    def forward(self, batch: Batch) -> Tensor:
        x = self._embed(batch.node_vectors, batch.node_scalars)
        x = nn.functional.pad(x, (0, self.architecture.node_width - x.shape[1]))
        edges = torch.cat([self._embed(batch.edge_vectors, batch.edge_scalars), batch.pattern_features], dim=1)
        for layer in self.layers:
            updated = layer(x, batch.edge_index, edges)
            x = updated if self.architecture.is_paper else x + updated
        x = scatter(x, batch.node_queries, dim_size=len(batch.query_features), reduce=self.architecture.pooling)
        x = torch.cat([x, batch.query_features], dim=1)
        for number, linear in enumerate(self.head):
            x = linear(x.relu() if number else x)
        return x

    def _embed(self, vectors: Tensor, scalars: Tensor) -> Tensor:
        if not self.architecture.is_paper:
            return torch.cat([self.project(vectors), scalars[:, :VARIABLE_NUMBER]], dim=1)
        first = torch.where(scalars[:, IS_VARIABLE] > 0, scalars[:, VARIABLE_NUMBER], vectors[:, 0])
        return torch.cat([first[:, None], vectors[:, 1:], scalars[:, :1]], dim=1)
