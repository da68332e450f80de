"""`gnce retrain`: update the graph, test for drift on fresh queries, and publish a new model only if it is no worse."""

import logging
import math
import zlib
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import pyarrow as pa
from pyspark.sql import SparkSession
from pyspark.sql import functions as F

from gnce.config.settings import RetrainSettings
from gnce.errors import GnceError
from gnce.estimator.model import Model
from gnce.estimator.presets import preset_named
from gnce.evaluation.metrics import figure
from gnce.evaluation.scoring import score_model
from gnce.lifecycle.refreshing import embed_new_terms, refresh_model, shares_vectors
from gnce.lifecycle.runs import Run
from gnce.lifecycle.stored_settings import adopt_preset
from gnce.lifecycle.updating import open_change
from gnce.lifecycle.versions import rollback_stands
from gnce.pipeline.sources import GraphSource
from gnce.pipeline.stages.calibrate import CalibrateStage
from gnce.pipeline.stages.evaluate import EvaluateStage, keep_queries
from gnce.pipeline.stages.featurize import FeaturizeStage, in_range, without_hard_shapes
from gnce.pipeline.stages.label import LabelStage
from gnce.pipeline.stages.publish import CANDIDATE, PublishStage
from gnce.pipeline.stages.sample import SampleStage
from gnce.pipeline.stages.train import TrainStage
from gnce.pipeline.summarizing.source import adopted
from gnce.storage.decisions import Decision, Details, record_decision
from gnce.storage.locations import Location
from gnce.storage.manifest import Manifest, Scores
from gnce.storage.workdir import Workdir, manifest_of, published_versions
from gnce.training.launching import check_training_libraries

_log = logging.getLogger(__name__)

_COMPARED = ("geometric_mean", "p95")
"""The scores on which a candidate must be no worse. The plain mean is not one: a single query can decide it."""
_MAX_QUERIES = 100_000
"""The fresh queries that are scored. More detect a smaller drift, and take more of the driver's time."""
_NOISE = 1e-3
"""A rise in the mean logarithm of the q-error that is ignored. More avoids needless training, and misses slight drift.
"""


def find_drift(expected: Scores, measured: Scores, settings: RetrainSettings) -> str | None:
    """Return a sentence that describes the drift, or None if there is none.

    It compares geometric means of the q-error, which a few outliers cannot swing, and checks the intervals' coverage.
    """
    then, now = expected.get("geometric_mean") or expected["mean"], measured["geometric_mean"]
    if math.log(now) > (1 + settings.tolerance) * math.log(then) + _NOISE:
        return f"The geometric mean q-error rose from {figure(then)} to {figure(now)}."
    if measured["coverage"] is not None and measured["coverage"] < settings.min_coverage:
        return f"The interval holds only {measured['coverage']:.1%} of the counts."
    return None


def is_no_worse(candidate: Scores, live: Scores) -> bool:
    return all(candidate[key] <= live[key] for key in _COMPARED)


class _Assessment(NamedTuple):
    outcome: str
    reason: str
    scores: dict[str, Scores]
    started_from: int | None = None


def _fresh_queries(run: Run) -> pa.Table:
    """Draw and label queries on the current graph, and return the held-out ones.

    A query always falls into the same split, so no model's weights were fitted on these.
    """
    workdir, settings = run.workdir, run.settings
    draw = f"{settings.seed} {workdir.state.assessments} {workdir.state.graph_signature}"
    seed = zlib.crc32(draw.encode()) >> 1  # The same again after a failure, so that the work is kept.
    run.runner.bring_up_to_date(replace(SampleStage.from_settings(settings), seed=seed))
    run.runner.bring_up_to_date(LabelStage.from_settings(settings))
    tables = run.resources.tables
    labelled = in_range(tables.read("queries"), tables.read("labels"), settings.featurize)
    labelled = labelled if preset_named(settings.preset).learns_hard_queries else without_hard_shapes(labelled)
    queries = labelled.where(F.col("split").isin("calibration", "test")).orderBy("id").limit(_MAX_QUERIES).toArrow()
    keep_queries(run.resources, queries)
    return queries


def _score(run: Run, model: Model, queries: pa.Table) -> Scores:
    return score_model(model, adopted(model.graph, run.resources.open_dictionary(), queries))


def _train_candidate(run: Run, live: Manifest) -> int | None:
    """Train a candidate, and return the version whose weights it started from, or None if it started afresh."""
    state, settings = run.workdir.state, run.settings
    if not {"walk", "embed"} <= state.stages.keys():
        raise GnceError(
            f"The last run stopped before its vectors. Finish it: gnce run GRAPH --workdir {run.workdir.store}"
        )
    embed_new_terms(run.resources, settings)
    train = TrainStage.from_settings(settings)
    is_alike = replace(live.architecture, query_features=train.architecture.query_features) == train.architecture
    if is_alike and live.preset == settings.preset and shares_vectors(state, live):
        train = replace(train, start_from=live.version)
    else:
        _log.info("The live model has another network or other vectors, so training starts afresh.")
    for stage in (FeaturizeStage.from_settings(settings), train, CalibrateStage(settings), EvaluateStage()):
        run.runner.bring_up_to_date(stage)
    return train.start_from


def _comparison(candidate: Scores, live: Scores) -> str:
    return " and ".join(
        f"{key.replace('_', ' ')} {figure(candidate[key])} against {figure(live[key])}" for key in _COMPARED
    )


def _assess(run: Run, force: bool) -> _Assessment:
    """Score the live model, and train a candidate if it has drifted. Publish at most one model, after all checks."""
    workdir = run.workdir
    queries, refreshed = _fresh_queries(run), refresh_model(run)
    live = Model(*refreshed) if refreshed else Model.open(workdir.published_model(), verify=False)
    scores = {"expected": live.manifest.scores["all"], "live": _score(run, live, queries)}
    drift = find_drift(scores["expected"], scores["live"], run.settings.retrain)
    if drift or force:
        cause, started_from = drift or "Training was forced.", _train_candidate(run, live.manifest)
        candidate = Model.open(workdir.store.fetch(CANDIDATE), verify=False)
        scores["candidate"] = _score(run, candidate, queries)
        compared = _comparison(scores["candidate"], scores["live"])
        if is_no_worse(scores["candidate"], scores["live"]):
            run.runner.bring_up_to_date(PublishStage(origin="retrain"))
            adopt_preset(workdir.state, candidate.manifest)
            reason = f"{cause} Model {workdir.live_version()} is published, with {compared}."
            return _Assessment("published", reason, scores, started_from)
        assessment = _Assessment("refused", f"{cause} The candidate is refused, with {compared}.", scores, started_from)
    else:
        then, now = (figure(scores[key].get("geometric_mean", scores[key]["mean"])) for key in ("expected", "live"))
        reason = f"No drift: the geometric mean q-error was {then} after training, and is {now}."
        assessment = _Assessment("updated", reason, scores)
    if refreshed:
        refreshed.publish(workdir)
    return assessment


def _reason_to_skip(workdir: Workdir) -> str | None:
    """Return why no assessment is needed, or None if one is.

    A graph that changed and then changed back does need one, if a model was published in between.
    """
    if rollback_stands(workdir):
        return f"The graph has not changed, so the rollback to model {workdir.live_version()} stands."
    newest = manifest_of(workdir, published_versions(workdir)[-1])
    is_assessed = workdir.state.assessed_graph == workdir.state.graph_signature == newest.graph.signature
    return "The graph has not changed." if is_assessed else None


def retrain(
    location: Location,
    add: GraphSource,
    remove: GraphSource,
    force: bool,
    overrides: Mapping[str, Any],
    spark: SparkSession | None,
) -> Decision:
    """Run `gnce retrain`, and return the decision that it has recorded."""
    with open_change("retrain", location, add, remove, force, overrides, spark) as (run, change):
        check_training_libraries()
        workdir, state = run.workdir, run.workdir.state
        workdir.published_model()
        applied = change.apply(run)
        if not force and (reason := _reason_to_skip(workdir)):
            return record_decision(workdir, "retrain", "unchanged", applied.qualified(reason), graph=applied.graph)
        outcome, reason, scores, started_from = _assess(run, force)
        state.assessed_graph, state.assessments = state.graph_signature, state.assessments + 1
        workdir.save()
        details = Details(graph=applied.graph, scores=scores, started_from=started_from)
        decision = record_decision(workdir, "retrain", outcome, applied.qualified(reason), **details)
        run.write_report()
        return decision
