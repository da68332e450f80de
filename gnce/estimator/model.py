"""A model directory, opened: its manifest, its graph, and its compiled answers to queries that are ids."""

from collections.abc import Callable
from functools import cached_property
from pathlib import Path

import numba
import numpy as np

from gnce.estimator.answering import Answer, ModelArrays
from gnce.estimator.evidence import evidence_of
from gnce.estimator.features import KINDS
from gnce.estimator.forward import assemble_network
from gnce.estimator.model_directory import Vectors, read_manifest, read_weights
from gnce.estimator.presets import preset_named
from gnce.estimator.whole_queries import WholeQueryModel
from gnce.graph.arrays import frozen, map_arrays
from gnce.graph.compiling import Array, bind
from gnce.matching.graph import Graph
from gnce.storage.manifest import Manifest

_PATTERNS, _OFFSETS = numba.int32[:, ::1], numba.int64[::1]


class Model:
    def __init__(self, folder: Path, manifest: Manifest, probe_budget: int | None = None) -> None:
        self.folder, self.manifest, self.preset = folder, manifest, preset_named(manifest.preset)
        self.graph = Graph.open(folder, self.preset.arrays)
        self.arrays = ModelArrays(
            evidence_of(self.graph, probe_budget or manifest.probe_budget),
            assemble_network(manifest.architecture, read_weights(folder), *map_arrays(Vectors, folder)),
            frozen(np.array([manifest.interval_widths[kind] for kind in KINDS], np.float64)),
            self.preset.open_world_trust,
        )
        self.whole_queries = WholeQueryModel.open(folder, manifest)

    @classmethod
    def open(cls, folder: Path, verify: bool = True, probe_budget: int | None = None) -> "Model":
        return cls(folder, read_manifest(folder, verify), probe_budget)

    @cached_property
    def answer(self) -> Callable[[Array], Answer]:
        """From one query's patterns, as `Graph.encode` gives them."""
        return bind(self.preset.kernels.answer, self.arrays, then=(_PATTERNS,))

    @cached_property
    def answer_each(self) -> Callable[[Array, Array], Array]:
        """From (patterns, offsets), where query i is patterns[offsets[i]:offsets[i + 1]]. A row an answer."""
        return bind(self.preset.kernels.answer_each, self.arrays, then=(_PATTERNS, _OFFSETS))
