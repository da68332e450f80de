"""`gnce compare`: the live model beside the baselines."""

import functools
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.baselines import Options
from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.baselines.base import Examples
from gnce.evaluation.baselines.catalog import BASELINES, PreparedBaseline, baseline_class, open_baseline
from gnce.evaluation.comparison import Comparison, describe_trial, try_out
from gnce.evaluation.metrics import figure
from gnce.pipeline.context import Context
from gnce.pipeline.current_labels import current_labels
from gnce.pipeline.publishing import leave_report
from gnce.pipeline.stages.evaluate import EVALUATIONS
from gnce.pipeline.stages.featurize import in_range
from gnce.storage.parquet import flat_patterns
from gnce.storage.versions import manifest_of
from gnce.storage.workdir import COMPARISON, FORMAT_VERSION
from gnce.studies.study import Study

_MOST_EXAMPLES = 500_000
FOR_THE_INDEX = ("statistics", "index")
FOR_EXAMPLES = (*FOR_THE_INDEX, "sample", "label")
_FOR_GNCE = (*FOR_EXAMPLES, "walk", "embed", "featurize", "train", "calibrate")


def baseline_examples(context: Context) -> DataFrame:
    """The queries that gnce trains on, counted on the graph as it is. A model of the logarithm cannot learn a 0."""
    queries = context.tables.read("queries").where(F.col("split").isin("train", "validation"))
    queries = queries.orderBy("id").limit(_MOST_EXAMPLES)
    labelled = in_range(queries, current_labels(context, queries), context.settings.featurize).where("count > 0")
    return labelled.select("id", "split", "patterns", F.log("count").alias("log_count")).orderBy("id")


def _examples(context: Context) -> Examples:
    rows = baseline_examples(context).toArrow()
    is_for_validation = np.array(rows["split"]) == "validation"
    if is_for_validation.all():
        raise GnceError("No training query has a solution, so lmkg and lss cannot learn. Leave them out with --only.")
    return Examples(*flat_patterns(rows["patterns"]), np.array(rows["log_count"]), is_for_validation)


def stage_seconds(context: Context, stages: Sequence[str]) -> float:
    return float(sum(context.workdir.state["stages"].get(name, {}).get("seconds", 0.0) for name in stages))


def _costs(context: Context, prepared: PreparedBaseline) -> dict[str, Any]:
    stages = FOR_EXAMPLES if prepared.baseline.is_learned else FOR_THE_INDEX
    return {"bytes": prepared.baseline.size, "preparation_seconds": prepared.seconds + stage_seconds(context, stages)}


def _own_costs(context: Context, model: Estimator) -> dict[str, Any]:
    files = manifest_of(context.workdir, model.version or 0)["files"]
    size = sum(file["bytes"] for name, file in files.items() if not name.startswith("dictionary."))
    return {"bytes": size, "preparation_seconds": stage_seconds(context, _FOR_GNCE)}


def _record(context: Context, model: Estimator, comparison: Comparison) -> None:
    common = {"time": datetime.now(UTC), "candidate": f"model {model.version}"}
    rows = [
        common | {"estimator": name, "workload": workload} | figures
        for name, row in comparison.items()
        for workload, figures in row["workloads"].items()
    ]
    context.tables.append("evaluations", context.tables.frame(rows, EVALUATIONS))
    document = {"format_version": FORMAT_VERSION, "version": model.version, "estimators": comparison}
    context.store.write(COMPARISON, document)
    leave_report(context)


def score_all(study: Study) -> Comparison:
    context, model, workloads, progress = study.context, study.model, study.workloads, study.context.progress
    names = [
        name for name in (BASELINES if study.only is None else study.only) if name != "gnce" and baseline_class(name)
    ]
    asked, options = (
        [q for workload in workloads.values() for q in workload.queries],
        Options(**dict(context.settings.compare), seed=context.settings.seed),
    )
    ours, examples = try_out(model, asked), functools.cache(lambda: _examples(context))
    comparison = {"gnce": describe_trial(ours, workloads) | _own_costs(context, model)}
    _ = context.spark  # Starting it redirects the output for a moment, so not under a live display.
    for name in names:
        with progress.stage(f"{name} ", lambda: ""):
            progress.detail("preparing")
            prepared = open_baseline(context.workdir, name, model, options, examples)
            progress.detail(f"estimating {len(asked):,} queries")
            trial = try_out(prepared.baseline, asked, ours.seconds)
        comparison[name] = describe_trial(trial, workloads) | _costs(context, prepared)
        progress.say(f"{name}: mean q-error {figure(comparison[name]['mean'])}")
    return comparison


def compare(study: Study) -> Comparison:
    comparison = score_all(study)
    _record(study.context, study.model, comparison)
    return comparison
