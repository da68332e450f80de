"""What a preset decides. Nothing outside `presets` asks which one it has."""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from gnce.estimator.answering import PresetKernels, compile_preset
from gnce.estimator.features import Features
from gnce.estimator.graph_view import GraphView
from gnce.execute.graph import Graph
from gnce.index.dictionary import Dictionary
from gnce.index.opening import Locate, folder_of, packed_files
from gnce.index.orders import Index
from gnce.index.statistics import Statistics
from gnce.jit.precompiling import Call
from gnce.numeric import Array
from gnce.storage.manifest import Architecture
from gnce.summary.files import FILES
from gnce.summary.graph import open_summary

if TYPE_CHECKING:
    from torch import Tensor


@dataclass(frozen=True, kw_only=True, eq=False)
class Preset:
    """A kind of model: which of the graph's arrays it holds, what its network sees, and how that is trained."""

    arrays: tuple[type, ...]
    """The classes of the graph's arrays that its model holds, beside the dictionary and the statistics."""
    has_summary: bool = False
    """Whether it holds a summary of colours in place of all those, and keeps within model.max_bytes."""

    featurize: Callable[[GraphView, Array], Features]
    """A kernel. The patterns are one connected part of a query, in canonical form."""
    pattern_features: tuple[str, ...]
    query_features: tuple[str, ...]
    statistical_features: tuple[str, ...] = ()
    """The query features that come from statistics alone. The ablation hides them."""

    precompiled: Callable[[GraphView], list[Call]] = lambda _: []
    """Lists kernels that `featurize` reaches late. A second process compiles them while the first does the rest."""

    architecture: Callable[[int, int, int], Architecture]
    """Makes the network's shape from the settings embed.dimensions, train.width and train.layers."""
    losses: Callable[["Tensor", "Tensor", "Tensor"], tuple["Tensor", "Tensor"]]
    """Each example's loss for its estimate and for its spread, from its error in the logarithm, its scale and the
    network's outputs. It uses the tensors' methods alone, since serving has no torch."""
    defaults: Mapping[str, Mapping[str, Any]]
    """Its own defaults for settings, by section. It must give those under `train`."""
    has_schedule: bool
    """Whether the learning rate warms up and then falls to 0, with clipped gradients. Otherwise it is constant."""
    learns_empty_queries: bool
    learns_new_entities: bool
    learns_hard_queries: bool = False
    """Otherwise the HARD_SHAPES are kept from it, in its calibration and its test too."""

    @property
    def needs_index(self) -> bool:
        """Whether the pipeline must build the index to make such a model."""
        return Index in self.arrays or self.has_summary

    @property
    def probes(self) -> bool:
        return Index in self.arrays

    def graph_files(self, index: Path) -> list[str]:
        """Return the files of the work directory's index, or of its summary, that go into its model."""
        return list(FILES) if self.has_summary else packed_files(index, (Dictionary, Statistics, *self.arrays))

    def open_graph(self, locate: Locate) -> Graph:
        """Open the graph from the files that `graph_files` lists."""
        return open_summary(folder_of(locate)) if self.has_summary else Graph.open(locate, self.arrays)

    @property
    def kernels(self) -> PresetKernels:
        return _kernels(self.featurize, len(self.pattern_features), len(self.query_features))


_kernels = functools.cache(compile_preset)
