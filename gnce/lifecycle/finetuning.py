"""`gnce finetune`: go on training on the queries that users ask, and publish only if that helps."""

import logging
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.config.limits import MAX_PATTERNS
from gnce.config.settings import Settings
from gnce.errors import GnceError, QueryError
from gnce.estimator.model import Model
from gnce.estimator.model_directory import read_manifest
from gnce.evaluation.metrics import figure
from gnce.evaluation.scoring import score_model
from gnce.graph.compiling import Array
from gnce.lifecycle.new_vectors import shares_vectors
from gnce.lifecycle.runs import Run, open_amended
from gnce.matching.graph import Graph
from gnce.pipeline.current_labels import count_now, current_labels
from gnce.pipeline.publishing import publish
from gnce.pipeline.resources import Resources
from gnce.pipeline.splits import QUERIES, SPLIT_OF_PERCENTILE, SPLITS, percentiles
from gnce.pipeline.stages.calibrate import CalibrateStage
from gnce.pipeline.stages.evaluate import score_on_test_split
from gnce.pipeline.stages.featurize import FeaturizeStage, in_range
from gnce.pipeline.stages.train import TrainStage
from gnce.sparql.outlines import outline_of
from gnce.sparql.query import Query
from gnce.sparql.workloads import read_records
from gnce.storage.decisions import Decision, record_decision
from gnce.storage.locations import Location
from gnce.storage.manifest import Manifest, Scores
from gnce.training.readiness import check_training_libraries

_log = logging.getLogger(__name__)

_LOG, _HELD_BACK = "log", "held_back"
_FEWEST_HELD_BACK, _MOST_REPEATS = 10, 4
_GENTLER = 0.25  # Of the peak learning rate, where the preset has a schedule.


class Candidate(NamedTuple):
    folder: Path
    manifest: Manifest
    scores: dict[str, Scores]
    """Those of "live" and "candidate" on the held-back queries."""

    @property
    def is_better(self) -> bool:
        return bool(self.scores["candidate"]["geometric_mean"] < self.scores["live"]["geometric_mean"])


def read_log(location: Location, prefixes: Mapping[str, str]) -> list[Query]:
    """Each basic graph pattern of each query, but for those meant for another endpoint."""
    queries, unreadable = [], []
    for record in read_records(location):
        try:
            blocks = outline_of(record.source, prefixes).blocks
        except QueryError as error:
            unreadable.append(f"line {record.line}: {error}")
            continue
        queries += [Query(b.atoms) for b in blocks if "SERVICE" not in b.within and len(b.atoms) <= 3 * MAX_PATTERNS]
    if unreadable:
        _log.warning(f"{len(unreadable):,} queries could not be read. The first is {unreadable[0]}")
    return queries


def log_splits(held_back: float) -> Array:
    """What a logged query is used for, by its percentile. None that the directory tests on is trained on.

    The calibration and test splits are held back, and as much more of the training split as the share asks for.
    """
    splits = np.where(np.isin(SPLIT_OF_PERCENTILE, ["calibration", "test"]), _HELD_BACK, SPLIT_OF_PERCENTILE)
    more = round(100 * held_back) - np.count_nonzero(splits == _HELD_BACK)
    splits[: min(max(more, 0), SPLITS["train"] - 1)] = _HELD_BACK
    return splits


def _logged(run: Run, graph: Graph, queries: Iterable[Query]) -> DataFrame:
    """The distinct connected parts. A part's form decides its split, so no earlier fine-tuning saw a held-back one."""
    parts = {part.tobytes(): part for query in queries for part in graph.connected_parts(query) or []}
    splits, rows = log_splits(run.settings.finetune.held_back), []
    for number, part in enumerate(parts.values()):
        [percentile] = percentiles(part, np.array([0, len(part)]), run.workdir.state.split_seed or 0)
        rows.append([-1 - number, _LOG, str(splits[percentile]), part.ravel().tolist()])
    if (held_back := sum(row[2] == _HELD_BACK for row in rows)) < _FEWEST_HELD_BACK:
        raise GnceError(
            f"The log has {len(rows):,} distinct patterns over the graph's terms, of which {held_back} are held back, "
            f"but judging a model takes {_FEWEST_HELD_BACK}. Give a longer log, or raise finetune.held_back."
        )
    return run.resources.tables.frame(rows, QUERIES)


def _labelled(resources: Resources, settings: Settings, logged: DataFrame) -> DataFrame:
    """The log, with sampled queries that keep the model from forgetting the rest, and that size its intervals."""
    sampled = resources.tables.read("queries").join(F.broadcast(logged.select("patterns")), "patterns", "left_anti")
    splits = (
        sampled.where(F.col("split") == name).orderBy("id").limit(settings.finetune.replayed)
        for name in ("train", "calibration", "test")
    )
    replayed = resources.tables.stash(reduce(DataFrame.unionByName, splits))
    labels = count_now(resources, logged, settings.label)
    labels = labels.unionByName(current_labels(resources, replayed, settings.label))
    return in_range(logged.unionByName(replayed), labels, settings.featurize)


def _settings_to_go_on(run: Run, live: Manifest) -> Settings:
    """The run's, but for those that the live model's weights rest on."""
    if not shares_vectors(run.workdir.state, live):
        raise GnceError(
            f"Model {live.version} is older than the embeddings, so its training cannot go on. "
            f"Run: gnce retrain --force --workdir {run.workdir.store}"
        )
    earlier = Settings(**live.settings)
    kept = {name: getattr(earlier, name) for name in ("preset", "seed", "embed", "probe", "train")}
    return run.settings.model_copy(update=kept)


def _train(resources: Resources, settings: Settings, live: Model, examples: DataFrame, repeats: int) -> Path:
    wanted = examples.where(F.col("is_learned") & F.col("split").isin("train", "validation"))
    is_repeated = (F.col("shape") == _LOG) & (F.col("split") == "train")
    copies = F.array_repeat(F.lit(0), F.when(is_repeated, repeats).otherwise(1))
    files = resources.tables.stash_files(wanted.withColumn("copy", F.explode(copies)).drop("copy"))
    usual_rate = settings.train.learning_rate * (_GENTLER if live.preset.has_schedule else 1)
    changes = {"epochs": settings.finetune.epochs, "learning_rate": settings.finetune.learning_rate or usual_rate}
    training = settings.train.model_copy(update=changes | {"workers": None})
    stage = replace(TrainStage.from_settings(settings), settings=training, start_from=live.manifest.version)
    return stage.fit(resources, files)[0]


def tune(run: Run, live: Model, queries: Iterable[Query]) -> Candidate | None:
    """None where the log has nothing to teach."""
    resources, settings = run.resources, _settings_to_go_on(run, live.manifest)
    logged = _logged(run, live.graph, queries)
    with resources.progress.stage("finetune"):
        resources.progress.detail("labelling")
        labelled = _labelled(resources, settings, logged)
        examples = resources.tables.stash(FeaturizeStage.from_settings(settings).make_examples(resources, labelled))
        is_logged = (F.col("shape") == _LOG) & ~F.col("is_open")
        is_taught = F.col("is_learned") & (F.col("split") == "train")
        counts = examples.select(*map(F.count_if, (is_logged, is_logged & is_taught, is_taught)))
        counted, taught, everything = counts.collect()[0]
        _log.info(f"{counted:,} of the log's {logged.count():,} patterns are counted; {taught:,} to train on")
        held_back = examples.where(is_logged & (F.col("split") == _HELD_BACK)).select("patterns", "count").toArrow()
        if not (taught and len(held_back)):
            return None
        repeats = min(max(everything // (2 * taught), 1), _MOST_REPEATS)
        weights = _train(resources, settings, live, examples, repeats)
        folder, _ = CalibrateStage(settings).assemble(resources, weights, examples, live.manifest.architecture)
        manifest = replace(read_manifest(folder, verify=False), scores=score_on_test_split(folder, examples)[1])
    models = {"live": live, "candidate": Model(folder, manifest)}
    return Candidate(folder, manifest, {name: score_model(model, held_back) for name, model in models.items()})


def finetune(
    location: Location,
    log: Location,
    overrides: Mapping[str, Any],
    spark: SparkSession | None,
    prefixes: Mapping[str, str],
) -> Decision:
    check_training_libraries()
    with open_amended(location, overrides, spark) as run:
        live = run.current_estimator(prefixes)
        candidate = tune(run, live.model, read_log(log, live.prefixes))
        if candidate is None:
            reason = "The log has nothing to teach: the model answers its patterns exactly, or they have no solution."
            return record_decision(run.workdir, "finetune", "unchanged", reason)
        scores = candidate.scores
        new, old = (figure(scores[name]["geometric_mean"]) for name in ("candidate", "live"))
        compared = f"a geometric mean q-error of {new} against {old} on {scores['live']['n']:,} held-back queries"
        outcome, reason = "refused", f"The candidate is refused, with {compared}."
        if candidate.is_better:
            version = publish(run.workdir, candidate.folder, candidate.manifest, "finetune")
            outcome, reason = "published", f"Model {version} is published, with {compared}."
            run.write_report()
        return record_decision(run.workdir, "finetune", outcome, reason, scores=scores, started_from=live.version)
