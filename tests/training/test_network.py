from dataclasses import replace

import numpy as np
import pyarrow as pa
import pytest
import torch

from gnce.estimator.forward import assemble_network, forward
from gnce.estimator.open_world import hide_entities
from gnce.estimator.presets import PRESET_NAMES, preset_named
from gnce.estimator.vectors import Vectors
from gnce.index.arrays import frozen
from gnce.storage.parquet import flat_patterns, list_column
from gnce.training.batches import BatchCutter
from gnce.training.network import QueryNetwork, TPNLayer
from tests.helpers import drawn_queries


@pytest.mark.parametrize("chunks", [0, 1, 2])
def test_patterns_from_arrow_have_the_type_for_which_kernels_are_compiled(chunks):
    patterns, offsets = flat_patterns(pa.chunked_array([[[1, 2, 3]]] * chunks, pa.list_(pa.int32())))
    assert (patterns.tolist(), offsets.tolist()) == ([[1, 2, 3]] * chunks, list(range(chunks + 1)))
    assert (patterns.dtype, patterns.flags.writeable) == (np.int32, True)


def test_the_layer_is_the_papers_formula():
    torch.manual_seed(0)
    layer, x, e = TPNLayer(4, 3, 5, 6), torch.randn(4, 4), torch.randn(5, 3)
    edges = [(0, 1), (1, 0), (1, 2), (2, 2), (0, 1)]
    expected = []
    for i in range(len(x)):
        incoming = [torch.cat([x[i], e[n], x[j]]) for n, (j, target) in enumerate(edges) if target == i]
        outgoing = [torch.cat([x[j], e[n], x[i]]) for n, (source, j) in enumerate(edges) if source == i]
        total = x[i] + sum((layer.triple.weight @ triple).relu() for triple in incoming + outgoing)
        expected.append(layer.output(layer.hidden(total).relu()).relu())
    torch.testing.assert_close(layer(x, torch.tensor(edges).T, e), torch.stack(expected))


def test_the_papers_model_has_the_papers_size():
    network = QueryNetwork(preset_named("paper").architecture(100, 32, 2), 100)
    assert sum(weights.numel() for weights in network.parameters()) == pytest.approx(1.2e5, rel=0.05)


@pytest.mark.parametrize("preset", PRESET_NAMES)
@torch.no_grad()
def test_the_compiled_forward_pass_equals_pytorch_geometrics(graph, preset):
    torch.manual_seed(0)
    random, architecture = np.random.default_rng(0), preset_named(preset).architecture(10, 20, 3)
    network = QueryNetwork(architecture, 10)
    network.head[-1].reset_parameters()
    rows = frozen(np.sort(random.choice(len(graph.terms), 498, replace=False)))
    vectors = Vectors(rows, random.normal(size=(500, 10)).astype(np.float32))
    queries = drawn_queries(graph, range(70), sizes=(1, 12))
    patterns, offsets = np.concatenate(queries), np.cumsum([0, *map(len, queries)])
    hide_entities(patterns, offsets[:20], len(graph.terms), np.empty(19, np.bool_))
    of_patterns = random.normal(size=(len(patterns), len(preset_named(preset).pattern_features))).astype(np.float32)
    of_queries = random.normal(size=(len(queries), architecture.query_features)).astype(np.float32)
    table = pa.table(
        {
            "patterns": list_column(patterns, offsets),
            "pattern_features": list_column(of_patterns, offsets),
            "query_features": list_column(of_queries, np.arange(len(offsets))),
        }
        | dict.fromkeys(("log_count", "baseline", "scale"), np.zeros(len(queries)))
    )
    order = random.permutation(len(queries))
    batches = BatchCutter(table, graph.statistics, vectors, torch.device("cpu")).batches(order, 16)
    expected = torch.cat([network(batch) for batch, _ in batches]).numpy()

    weights = {name: tensor.numpy() for name, tensor in network.state_dict().items()}
    compiled = assemble_network(
        architecture, weights, rows, frozen(network.project(torch.tensor(vectors.table)).numpy())
    )
    for query, outputs in zip(order, expected, strict=True):
        part = slice(offsets[query], offsets[query + 1])
        actual = forward(compiled, graph.statistics, patterns[part], of_patterns[part], of_queries[query])
        assert actual[: len(outputs)] == pytest.approx(outputs, rel=1e-4, abs=1e-4)


def test_a_network_goes_on_from_one_with_fewer_features():
    architecture = preset_named("probe").architecture(10, 20, 1)
    earlier, later = (QueryNetwork(replace(architecture, query_features=count), 10) for count in (3, 5))
    later.load_earlier(earlier.state_dict())
    inputs = torch.randn(4, 25)
    torch.testing.assert_close(later.head[0](inputs), earlier.head[0](inputs[:, :23]))
