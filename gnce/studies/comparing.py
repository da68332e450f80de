"""`gnce compare`: score the live model and the baselines on the same workloads."""

import functools
import logging
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.baselines import Options
from gnce.errors import GnceError
from gnce.estimator.model import Model
from gnce.evaluation.baselines.base import Examples
from gnce.evaluation.baselines.catalog import BASELINES, PreparedBaseline, baseline_class, open_baseline
from gnce.evaluation.comparison import Comparison, describe_trial, try_out
from gnce.evaluation.metrics import figure
from gnce.index.arrays import size_in_bytes
from gnce.lifecycle.runs import Run
from gnce.pipeline.splits import LEARNED_SPLITS
from gnce.pipeline.stages.evaluate import EVALUATIONS
from gnce.pipeline.stages.featurize import in_range, without_hard_shapes
from gnce.pipeline.stages.label import current_labels
from gnce.storage.parquet import flat_patterns
from gnce.storage.state import State
from gnce.storage.workdir import COMPARISON
from gnce.studies.study import Study
from gnce.summary.graph import ColouredGraph

_log = logging.getLogger(__name__)

_MAX_EXAMPLES = 500_000
"""The queries that a learned baseline trains on. More make it better, and take more of the driver's time and memory."""
FOR_THE_INDEX = ("statistics", "index")
FOR_EXAMPLES = (*FOR_THE_INDEX, "sample", "label")
_FOR_GNCE = (*FOR_EXAMPLES, "walk", "embed", "featurize", "train", "calibrate")


def baseline_examples(run: Run) -> DataFrame:
    """Return gnce's training queries for the learned baselines, counted on the current graph.

    Hard shapes are left out, and so are queries with no solution, whose count has no logarithm.
    """
    queries = run.resources.tables.read("queries").where(F.col("split").isin(*LEARNED_SPLITS))
    queries = without_hard_shapes(queries).orderBy("id").limit(_MAX_EXAMPLES)
    labels = current_labels(run.resources, queries, run.settings.label)
    labelled = in_range(queries, labels, run.settings.featurize).where("count > 0")
    return labelled.select("id", "split", "patterns", F.log("count").alias("log_count")).orderBy("id")


def _examples(run: Run) -> Examples:
    rows = baseline_examples(run).toArrow()
    is_for_validation = np.array(rows["split"]) == "validation"
    if is_for_validation.all():
        raise GnceError("No training query has a solution, so lmkg and lss cannot learn. Leave them out with --only.")
    return Examples(*flat_patterns(rows["patterns"]), np.array(rows["log_count"]), is_for_validation)


def stage_seconds(state: State, stages: Sequence[str]) -> float:
    return float(sum(state.stages[name].seconds for name in stages if name in state.stages))


def _costs(state: State, prepared: PreparedBaseline) -> dict[str, Any]:
    """Return a baseline's size, and its time to prepare, including the pipeline's stages that it builds on."""
    stages = FOR_EXAMPLES if prepared.baseline.is_learned else FOR_THE_INDEX
    return {"bytes": prepared.baseline.size, "preparation_seconds": prepared.seconds + stage_seconds(state, stages)}


def _own_costs(state: State, model: Model) -> dict[str, Any]:
    """Return the same for gnce's model. Its size is that of its unpacked arrays, as a baseline's is."""
    graph, network = model.graph, model.arrays.network
    learned = network.weights, network.vector_ids, network.vectors
    summary = graph.summary if isinstance(graph, ColouredGraph) else ()
    size = size_in_bytes(graph.statistics, graph.index, graph.degrees, learned, summary)
    return {"bytes": size, "preparation_seconds": stage_seconds(state, _FOR_GNCE)}


def _record(run: Run, version: int | None, comparison: Comparison) -> None:
    common, tables = {"time": datetime.now(UTC), "candidate": f"model {version}"}, run.resources.tables
    rows = [
        common | {"estimator": name, "workload": workload} | scores
        for name, row in comparison.items()
        for workload, scores in row["workloads"].items()
    ]
    tables.append_rows("evaluations", EVALUATIONS, rows)
    run.workdir.write(COMPARISON, {"version": version, "estimators": comparison})
    run.write_report()


def score_all(study: Study[Any]) -> Comparison:
    """Return the scores and costs of the live model and of each chosen baseline."""
    run, estimator, workloads, only, rows = study
    state, progress = run.workdir.state, run.resources.progress
    names = [name for name in (BASELINES if only is None else only) if name != "gnce" and baseline_class(name)]
    asked, options = study.pooled().queries, Options(**dict(run.settings.compare), seed=run.settings.seed)
    ours, examples = try_out(estimator, asked, rows=rows), functools.cache(lambda: _examples(run))
    comparison = {"gnce": describe_trial(ours, workloads) | _own_costs(state, estimator.model)}
    for name in names:
        with progress.stage(f"{name} "):
            progress.detail("preparing")
            prepared = open_baseline(run.workdir, name, estimator, options, examples)
            progress.detail(f"estimating {len(asked):,} queries")
            trial = try_out(prepared.baseline, asked, ours.seconds, rows)
        comparison[name] = describe_trial(trial, workloads) | _costs(state, prepared)
        _log.info(f"{name}: mean q-error {figure(comparison[name]['mean'])}")
    return comparison


def compare(study: Study[Any]) -> Comparison:
    """Score all estimators, and record the result in the work directory and its report."""
    comparison = score_all(study)
    _record(study.run, study.estimator.version, comparison)
    return comparison
