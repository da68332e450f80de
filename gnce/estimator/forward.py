"""The network's forward pass, compiled. A test holds it equal to the PyTorch Geometric model's."""

from typing import NamedTuple

import numpy as np

from gnce.estimator.features import IS_VARIABLE, VARIABLE_NUMBER, query_graphs
from gnce.index.arrays import frozen
from gnce.index.statistics import Statistics
from gnce.jit.compiling import copy_into, inline, kernel, loop, vector_loop
from gnce.numeric import Array
from gnce.storage.manifest import Architecture

_START, _INPUTS, _OUTPUTS = range(3)  # The columns of `Network.maps`.
_MAPS_PER_LAYER = 3


class Network(NamedTuple):
    """A trained network as flat arrays."""

    weights: Array
    """float32: for each linear map, a row of weights for each input, and then its bias."""
    maps: Array
    """int64 (maps, 3): each linear map's start in `weights`, its inputs and its outputs, in the order of use."""
    vector_ids: Array
    """With `vectors`, as in `Vectors`."""
    vectors: Array
    layers: int
    is_paper: bool
    pools_by_mean: bool


def assemble_network(
    architecture: Architecture, weights: dict[str, Array], vector_ids: Array, vectors: Array
) -> Network:
    """Flatten a PyTorch model's state, `weights`, into a `Network`. The `vectors` must be projected already."""
    layers = range(len(architecture.layers))
    names = [f"layers.{layer}.{name}" for layer in layers for name in ("triple", "hidden", "output")]
    names += [f"head.{layer}" for layer in range(len(architecture.head))]
    blocks, maps, start = [], [], 0
    for name in names:
        matrix = weights[f"{name}.weight"]
        blocks += [matrix.T.ravel(), weights.get(f"{name}.bias", np.zeros(len(matrix)))]
        maps.append((start, matrix.shape[1], len(matrix)))
        start += matrix.size + len(matrix)
    flat = frozen(np.concatenate(blocks).astype(np.float32))
    is_mean = architecture.pooling == "mean"
    return Network(flat, frozen(np.array(maps)), vector_ids, vectors, len(layers), architecture.is_paper, is_mean)


@vector_loop
def _accumulate(weights: Array, start: int, width: int, inputs: Array, out: Array) -> None:
    """Add inputs @ matrix to out[:width]. The matrix is (len(inputs), width), row by row from weights[start].

    It takes four rows at a time, to spare the inner loop's set-up.
    """
    size, row = np.uint64(width), 0
    while row + 4 <= len(inputs):
        first = np.uint64(start + row * width)
        second, third, fourth = first + size, first + size + size, first + size + size + size
        a, b, c, d = inputs[row], inputs[row + 1], inputs[row + 2], inputs[row + 3]
        for column in range(size):
            out[column] += (
                a * weights[first + column]
                + b * weights[second + column]
                + c * weights[third + column]
                + d * weights[fourth + column]
            )
        row += 4
    for rest in range(row, len(inputs)):
        for column in range(size):
            out[column] += inputs[rest] * weights[np.uint64(start + rest * width) + column]


@loop
def _linear(network: Network, number: int, inputs: Array, out: Array, rectify: bool) -> None:
    """Set the front of `out` to inputs @ weights + bias of the linear map `number`, and apply ReLU if `rectify`."""
    start, rows, width = (
        network.maps[number, _START],
        network.maps[number, _INPUTS],
        network.maps[number, _OUTPUTS],
    )
    copy_into(network.weights[start + rows * width : start + (rows + 1) * width], out)
    _accumulate(network.weights, start, width, inputs[:rows], out)
    for column in range(width if rectify else 0):
        out[column] = max(out[column], np.float32(0))


@inline
def _add(source: Array, target: Array) -> None:
    """Add `source` to the front of `target`."""
    for column in range(len(source)):
        target[column] += source[column]


@loop
def _embed(network: Network, rows: Array, scalars: Array, out: Array) -> int:
    """Write atom i's vector, vectors[rows[i]], and then its scalars into out[i]. Returns how many columns that takes.

    The paper's model reads only the first scalar, and has a variable's number in the first element of its vector.
    """
    width, kept = network.vectors.shape[1], 1 if network.is_paper else VARIABLE_NUMBER
    for atom in range(len(rows)):
        copy_into(network.vectors[rows[atom]], out[atom])
        copy_into(scalars[atom, :kept], out[atom, width:])
        if network.is_paper and scalars[atom, IS_VARIABLE]:
            out[atom, 0] = scalars[atom, VARIABLE_NUMBER]
    return width + kept


@loop
def _layer(network: Network, layer: int, nodes: Array, edges: Array, ends: Array, sums: Array, work: Array) -> None:
    """Apply one layer of message passing to `nodes`, float32 (nodes, widest), in place. With h a node's state:

        message(edge) = relu(triple([h(object), edge, h(subject)]))
        update(node)  = relu(output(relu(hidden(h(node) + sum of the messages of its edges))))

    The update is added to h or, in the paper's model, replaces it. `edges` is (patterns, widest), and `ends` is
    `QueryGraphs.edge_ends`. `sums`, shaped as `nodes`, and `work`, (2, widest), are scratch space.
    """
    first = _MAPS_PER_LAYER * layer
    width, output_width = network.maps[first, _OUTPUTS], network.maps[first + 2, _OUTPUTS]
    edge_width = network.maps[first, _INPUTS] - 2 * width
    for node in range(len(nodes)):
        copy_into(nodes[node, :width], sums[node])
    for edge in range(len(edges)):
        subject, target = ends[edge, 0], ends[edge, 1]
        copy_into(nodes[target, :width], work[0])
        copy_into(edges[edge, :edge_width], work[0, width:])
        copy_into(nodes[subject, :width], work[0, width + edge_width :])
        _linear(network, first, work[0], work[1], True)
        _add(work[1, :width], sums[subject])
        _add(work[1, :width], sums[target])
    for node in range(len(nodes)):
        _linear(network, first + 1, sums[node], work[0], True)
        _linear(network, first + 2, work[0], work[1], True)
        if network.is_paper:
            copy_into(work[1, :output_width], nodes[node])
        else:
            _add(work[1, :output_width], nodes[node])


@kernel
def forward(
    network: Network, statistics: Statistics, patterns: Array, of_patterns: Array, of_query: Array
) -> tuple[float, float]:
    """Return the network's two outputs for one connected query: the correction, and the logarithm of its spread.

    Nodes and edges start as their atoms' vectors and scalars, and each edge also gets its row of `of_patterns`. After
    the layers, the nodes are pooled by their sum or mean. A perceptron reads that and `of_query`. The paper's model has
    no second output, and gives 0.
    """
    graph = query_graphs(statistics, network.vector_ids, patterns, np.array([0, len(patterns)]))
    widest = 0
    for linear_map in network.maps:
        widest = max(widest, linear_map[_INPUTS], linear_map[_OUTPUTS])
    nodes = np.zeros((len(graph.node_vectors), widest), np.float32)
    edges, work = np.empty((len(patterns), widest), np.float32), np.zeros((2, widest), np.float32)
    _embed(network, graph.node_vectors, graph.node_scalars, nodes)
    used = _embed(network, graph.edge_vectors, graph.edge_scalars, edges)
    for edge in range(len(edges)):
        copy_into(of_patterns[edge], edges[edge, used:])
    sums = np.empty_like(nodes)
    for layer in range(network.layers):
        _layer(network, layer, nodes, edges, graph.edge_ends, sums, work)

    head = _MAPS_PER_LAYER * network.layers
    width = network.maps[head - 1, _OUTPUTS]
    work[0, :width] = 0.0
    for node in range(len(nodes)):
        _add(nodes[node, :width], work[0])
    for column in range(width if network.pools_by_mean else 0):
        work[0, column] /= len(nodes)
    copy_into(of_query, work[0, width:])
    for number in range(head, len(network.maps)):
        _linear(
            network,
            number,
            work[(number - head) & 1],
            work[(number - head + 1) & 1],
            number + 1 < len(network.maps),
        )
    outputs = work[(len(network.maps) - head) & 1]
    return float(outputs[0]), 0.0 if network.is_paper else float(outputs[1])
