"""An opened model: its manifest, its graph, and its compiled answers to basic graph patterns."""

import copy
import math
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np

from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.estimator.answering import Answer, ModelArrays
from gnce.estimator.budgets import measure_pace
from gnce.estimator.features import KINDS
from gnce.estimator.forward import assemble_network
from gnce.estimator.graph_view import GraphView, view_of
from gnce.estimator.model_directory import read_manifest, read_weights
from gnce.estimator.presets import preset_named
from gnce.estimator.vectors import read_vectors
from gnce.estimator.whole_model import WholeQueryModel
from gnce.index.arrays import frozen
from gnce.jit.compiling import bind, is_cached, types_of
from gnce.jit.precompiling import Call, compiling_beside
from gnce.numeric import Array
from gnce.storage.manifest import WORK_INTERVALS_FORMAT, Manifest

_TRUST_WITHOUT_PEERS = 0.5
"""The share of its correction that applies to new entities, for a stored `probe` network that reads no peers. More
follows the network, which trained on entities that only posed as new, and less follows the baseline."""


def _interval_widths(manifest: Manifest, work: int) -> Array:
    """Return the widths that were calibrated for the nearest amount of work. An unknown kind takes that of `cyclic`."""
    widths, stored = manifest.interval_widths, manifest.work_intervals
    if work != ADAPTIVE and stored and stored.format_version == WORK_INTERVALS_FORMAT and stored.interval_widths:
        widths = stored.interval_widths[min(stored.interval_widths, key=lambda own: abs(math.log(int(own) / work)))]
    return frozen(np.array([widths.get(kind, widths["cyclic"]) for kind in KINDS], np.float64))


class Model:
    """A model's graph and networks. Any number of threads may share one."""

    def __init__(self, folder: Path, manifest: Manifest, probe_budget: int | None = None) -> None:
        self.folder, self.manifest, self.preset = folder, manifest, preset_named(manifest.preset)
        self.graph = self.preset.open_graph(folder)
        self.budget = Budget(int(probe_budget or manifest.probe_budget), ADAPTIVE)
        network = assemble_network(manifest.architecture, read_weights(folder), *read_vectors(folder))
        trust = _TRUST_WITHOUT_PEERS if manifest.architecture.query_features < len(self.preset.query_features) else 1.0
        self.arrays = ModelArrays(network, _interval_widths(manifest, ADAPTIVE), trust)
        self.whole_queries = WholeQueryModel.open(folder, manifest)
        # Both are shared with the copies that `with_work` makes.
        self._compiled: dict[str, Callable[..., Any]] = {}
        self._paces: list[float] = []

    @classmethod
    def open(cls, folder: Path, verify: bool = True, probe_budget: int | None = None) -> "Model":
        return cls(folder, read_manifest(folder, verify), probe_budget)

    def with_work(self, work: int) -> "Model":
        """Return a copy that spends a fixed amount of work on each query, with intervals to match."""
        model = copy.copy(self)
        model.budget = Budget(self.manifest.probe_budget, int(work))
        model.arrays = self.arrays._replace(widths=_interval_widths(self.manifest, work))
        model.whole_queries = self.whole_queries.with_work(work)
        return model

    @property
    def pace(self) -> float:
        """The seconds for a unit of work, measured once. A model with no triples does no such work."""
        if not self._paces:
            self._paces.append(measure_pace(self.graph) if self.graph.has_triples else 1e-9)
        return self._paces[0]

    def answer(self, patterns: Array) -> Answer:
        """Answer one query, from its patterns as `Graph.encode` gives them."""
        return self._ask("answer", patterns)

    def answer_each(self, patterns: Array, offsets: Array) -> Array:
        """Return a row with the answer of each query. Query i is patterns[offsets[i]:offsets[i + 1]]."""
        return self._ask("answer_each", patterns, offsets)

    def _ask(self, name: str, *queries: Array) -> Any:
        """Call one of the preset's kernels directly, since numba's dispatcher takes longer than many a query."""
        graph = self.graph
        view = view_of(graph, self.budget, graph.borrow_workspace())
        if name not in self._compiled:
            self._compiled[name] = self._compile(getattr(self.preset.kernels, name), view, len(queries))
        answers = self._compiled[name](self.arrays, view, *queries)
        graph.spare_workspaces.append(view.workspace)
        return answers

    def _compile(self, kernel: Any, view: GraphView, query_arguments: int) -> Callable[..., Any]:
        """Compile or load a preset's kernel. Meanwhile, a second process compiles some of those that it calls."""
        types = *types_of(self.arrays, view), numba.int32[:, ::1], numba.int64[::1]
        features = np.zeros((2, 3), np.int32), np.zeros((2, 2), np.float32), np.zeros(2, np.float32)
        network = Call.like("gnce.estimator.forward:forward.twin", self.arrays.network, view.statistics, *features)
        calls = self.preset.precompiled(view)
        calls.insert(1, network)  # It is the last that the kernel reaches.
        with compiling_beside([] if is_cached(kernel) else calls):
            return bind(kernel, then=types[: 2 + query_arguments])
