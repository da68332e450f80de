"""`gnce retrain`: update, look for drift on fresh queries, and let a candidate in only if it is no worse."""

import math
import zlib
from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from gnce.config.settings import RetrainSettings
from gnce.errors import GnceError
from gnce.estimator.model_directory import open_model, read_manifest
from gnce.evaluation.metrics import figure
from gnce.evaluation.scoring import score_model
from gnce.lifecycle.new_vectors import embed_new_terms, shares_vectors
from gnce.lifecycle.updating import change_graph, open_amended, refresh_model
from gnce.pipeline.context import Context
from gnce.pipeline.publishing import leave_report
from gnce.pipeline.records import bring_up_to_date
from gnce.pipeline.running import session_of
from gnce.pipeline.sources import GraphSource
from gnce.pipeline.stages import calibrate, evaluate, featurize, label, publish, sample, train
from gnce.storage.locations import Location
from gnce.storage.versions import manifest_of, next_decision, published_versions, record_decision
from gnce.training.readiness import check_training_libraries

Scores = dict[str, Any]
_COMPARED = ("geometric_mean", "p95")  # One query in a thousand can decide the plain mean.
_MOST_QUERIES = 100_000
_NOISE = 1e-3  # In the mean logarithm of the q-error: no planner feels less.


def find_drift(expected: Scores, measured: Scores, settings: RetrainSettings) -> str | None:
    """By the geometric mean, which a few outliers cannot swing as they do the mean."""
    then, now = expected.get("geometric_mean") or expected["mean"], measured["geometric_mean"]
    if math.log(now) > (1 + settings.tolerance) * math.log(then) + _NOISE:
        return f"The geometric mean q-error rose from {figure(then)} to {figure(now)}."
    if measured["coverage"] is not None and measured["coverage"] < settings.min_coverage:
        return f"The interval holds only {measured['coverage']:.1%} of the counts."
    return None


def is_no_worse(candidate: Scores, live: Scores) -> bool:
    return all(candidate[key] <= live[key] for key in _COMPARED)


def _score_folder(folder: Path, queries: pa.Table) -> Scores:
    return score_model(open_model(folder, read_manifest(folder, verify=False)), queries)


def _fresh_queries(context: Context) -> pa.Table:
    """Labelled on the graph as it is. A query's split follows from its form, so no model's weights have seen these."""
    workdir, tables = context.workdir, context.tables
    draw = f"{context.settings.seed} {next_decision(workdir)} {workdir.state['stages']['ingest']['signature']}"
    context.query_seed = zlib.crc32(draw.encode()) >> 1  # The same again after a kill, so that the work is kept.
    for stage in (sample.STAGE, label.STAGE):
        bring_up_to_date(context, stage)
    labelled = featurize.in_range(tables.read("queries"), tables.read("labels"), context.settings.featurize)
    queries = labelled.where(F.col("split").isin("calibration", "test")).orderBy("id").limit(_MOST_QUERIES).toArrow()
    evaluate.keep_queries(context, queries)
    return queries


def _live_weights(context: Context) -> int | None:
    """The live version, if training can go on from its weights."""
    version = context.workdir.live_version() or 0
    manifest = manifest_of(context.workdir, version)
    is_alike = manifest["architecture"] == asdict(train.architecture(context.settings))
    return (
        version
        if is_alike and manifest["preset"] == context.settings.preset and shares_vectors(context, manifest)
        else None
    )


def _train_candidate(context: Context) -> Path:
    if not {"walk", "embed"} <= context.workdir.state["stages"].keys():
        raise GnceError(f"The last run stopped before its vectors. Finish it: gnce run GRAPH --workdir {context.store}")
    embed_new_terms(context)
    context.start_from = _live_weights(context)
    if context.start_from is None:
        context.progress.say("The live model has another network or other vectors, so training starts afresh.")
    for stage in (featurize.STAGE, train.STAGE, calibrate.STAGE, evaluate.STAGE):
        bring_up_to_date(context, stage)
    return context.store.fetch(calibrate.CANDIDATE)


def _judge(context: Context, candidate: Scores, live: Scores) -> tuple[str, str]:
    compared = " and ".join(
        f"{key.replace('_', ' ')} {figure(candidate[key])} against {figure(live[key])}" for key in _COMPARED
    )
    if not is_no_worse(candidate, live):
        return "refused", f"The candidate is refused, with {compared}."
    bring_up_to_date(context, publish.STAGE)
    return "published", f"Model {context.workdir.live_version()} is published, with {compared}."


def _assess(context: Context, force: bool) -> tuple[str, str, dict[str, Any]]:
    refresh_model(context)
    queries, live = _fresh_queries(context), context.workdir.published_model()
    scores = {"expected": read_manifest(live, verify=False)["scores"]["all"], "live": _score_folder(live, queries)}
    drift = find_drift(scores["expected"], scores["live"], context.settings.retrain)
    if not (drift or force):
        then, now = (figure(scores[key].get("geometric_mean", scores[key]["mean"])) for key in ("expected", "live"))
        return "updated", f"No drift: the geometric mean q-error was {then} after training, and is {now}.", scores
    scores["candidate"] = _score_folder(_train_candidate(context), queries)
    outcome, verdict = _judge(context, scores["candidate"], scores["live"])
    return outcome, f"{drift or 'Training was forced.'} {verdict}", scores


def retrain(
    location: Location,
    add: GraphSource,
    remove: GraphSource,
    force: bool,
    choices: Mapping[str, Any],
    spark: SparkSession | None,
) -> dict[str, Any]:
    check_training_libraries()
    with open_amended(location, choices, session_of(spark, add, remove), "retrain") as context:
        workdir = context.workdir
        workdir.published_model()
        figures = change_graph(context, add, remove)
        signature = workdir.state["stages"]["ingest"]["signature"]
        if workdir.state.get("assessed_graph") == signature and not force and not _is_behind(context, signature):
            return record_decision(workdir, "retrain", "unchanged", "The graph has not changed.", graph=figures)
        outcome, reason, scores = _assess(context, force)
        workdir.state["assessed_graph"] = signature
        workdir.save()
        leave_report(context)
        return record_decision(
            workdir, "retrain", outcome, reason, graph=figures, scores=scores, started_from=context.start_from
        )


def _is_behind(context: Context, signature: str) -> bool:
    """Whether the graph changed and changed back, with a model published between. A rollback is no such case."""
    workdir = context.workdir
    return manifest_of(workdir, published_versions(workdir)[-1])["graph"]["signature"] != signature
