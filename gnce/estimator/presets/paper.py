"""The paper's model: the network sees each term's vector and occurrence count, and predicts the count itself."""

from typing import TYPE_CHECKING

import numpy as np

from gnce.bgp.bounds import occurrence_bound
from gnce.estimator.features import Features, kind_of
from gnce.estimator.graph_view import GraphView
from gnce.estimator.open_world import holds_new
from gnce.estimator.preset import Preset
from gnce.jit.compiling import kernel
from gnce.numeric import Array
from gnce.storage.manifest import Architecture

if TYPE_CHECKING:
    from torch import Tensor


@kernel
def featurize(view: GraphView, patterns: Array) -> Features:
    """Return a connected query's kind and `occurrence_bound`, with no features, a baseline of 0 and a scale of 1."""
    no_features = np.empty((len(patterns), 0), np.float32)
    bound = occurrence_bound(view.statistics, patterns)
    kind = kind_of(patterns, holds_new(view.statistics, patterns))
    return Features(False, bound, False, 0.0, 1.0, kind, no_features, no_features.reshape(0))


def _architecture(dimensions: int, width: int, layers: int) -> Architecture:
    """Return the shape of the authors' network, whatever the settings for width and layers say."""
    size = dimensions + 1
    return Architecture(
        is_paper=True,
        vector_width=dimensions,
        node_width=size,
        edge_width=size,
        layers=[[size, size], [100, 200]],
        pooling="sum",
        query_features=0,
        head=[50, 1],
    )


def _losses(errors: "Tensor", scales: "Tensor", outputs: "Tensor") -> tuple["Tensor", "Tensor"]:
    return errors.square(), errors.new_zeros(len(errors))


PRESET = Preset(
    arrays=(),
    featurize=featurize,
    pattern_features=(),
    query_features=(),
    architecture=_architecture,
    losses=_losses,
    defaults={"train": {"epochs": 50, "batch_size": 32, "learning_rate": 1e-4}},
    has_schedule=False,
    learns_empty_queries=False,
    learns_new_entities=False,
)
