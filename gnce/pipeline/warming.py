"""Compilation of the kernels that a run will need, in the background, while Spark starts and the first stages run."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from gnce.bgp.counting.scratch import new_scratch
from gnce.bgp.probe.effort import Budget
from gnce.config.limits import SHAPES
from gnce.estimator.answering import ModelArrays
from gnce.estimator.forward import Network
from gnce.estimator.graph_view import view_of
from gnce.estimator.presets import preset_named
from gnce.execute.graph import Graph
from gnce.index.arrays import frozen, no_rows
from gnce.index.opening import blank_arrays
from gnce.index.statistics import Degrees
from gnce.jit.precompiling import Call, compiling_beside
from gnce.summary.links import Counts, unfold
from gnce.workload.drawing import new_recipe


def _blank(dtype: type, *shape: int) -> np.ndarray:
    return frozen(np.zeros(shape, dtype))


@contextmanager
def warming_kernels(preset: str) -> Iterator[None]:
    """Compile the preset's kernels while the block runs. Only the arguments' types matter, so the graph is empty."""
    dictionary, statistics, index = blank_arrays()
    view = view_of(Graph(dictionary, statistics, index, no_rows(Degrees)), Budget(1))
    if preset_named(preset).has_summary:
        one = np.ones(1, np.int64)
        view = view._replace(summary=unfold(Counts(one, 2 * one << 32, one - 1, one, one.repeat(2)), 3, one > 0))
    weights = _blank(np.float32, 2), _blank(np.int64, 2, 3), _blank(np.int64, 2), _blank(np.float32, 2, 2)
    model = ModelArrays(Network(*weights, 1, False, False), _blank(np.float64, 2), 1.0)
    scratch, recipe = new_scratch(index), new_recipe(statistics, [1.0] * len(SHAPES), 1, 1, 0)
    patterns, numbers = np.zeros((2, 3), np.int32), np.zeros(2, np.int64)
    own = f"gnce.estimator.presets.{preset}:PRESET.kernels"
    drawing = [
        Call.like("gnce.workload.drawing:draw_queries", index, statistics, dictionary, scratch, recipe, numbers),
        Call.like("gnce.training.walks:random_walks", index, numbers.astype(np.int32), 1, 1, 1),
    ]
    estimating = [
        Call.like("gnce.bgp.probe.rounds:probe", index, statistics, view.workspace, patterns, view.budget),
        Call.like(f"{own}.featurize_each", view, patterns, numbers),
        Call.like(f"{own}.answer_each", model, view, patterns, numbers),
        Call.like(f"{own}.answer", model, view, patterns),
    ]
    with compiling_beside(drawing), compiling_beside(estimating):
        yield
