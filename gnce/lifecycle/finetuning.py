"""`gnce finetune`: go on training on the queries that users ask, and publish only if that helps."""

from collections.abc import Iterable, Mapping
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.config.limits import MAX_PATTERNS
from gnce.config.settings import Settings
from gnce.errors import GnceError, QueryError
from gnce.estimator.architecture import Architecture
from gnce.estimator.estimator import Estimator
from gnce.estimator.model_directory import open_model, read_manifest
from gnce.evaluation.metrics import figure
from gnce.evaluation.scoring import score_model
from gnce.graph.compiling import Array
from gnce.graph.dictionary import UNKNOWN, encode_atoms, pack_atoms
from gnce.lifecycle.new_vectors import shares_vectors
from gnce.lifecycle.updating import current_model, open_amended
from gnce.matching.canonical import canonical_components
from gnce.pipeline.context import Context
from gnce.pipeline.current_labels import count_now, current_labels
from gnce.pipeline.publishing import leave_report, publish
from gnce.pipeline.splits import QUERIES, SPLIT_OF_PERCENTILE, SPLITS, percentiles
from gnce.pipeline.stages import calibrate, evaluate, featurize, train
from gnce.sparql.outlines import outline_of
from gnce.sparql.query import Query
from gnce.sparql.workloads import read_records
from gnce.storage.locations import Location
from gnce.storage.versions import manifest_of, record_decision
from gnce.training.readiness import check_training_libraries

_LOG, _HELD_BACK = "log", "held_back"
_FEWEST_HELD_BACK, _MOST_REPEATS = 10, 4
_GENTLER = 0.25  # Of the peak learning rate. `paper` has no peak, and keeps its own.


class Candidate(NamedTuple):
    folder: Path
    manifest: dict[str, Any]
    scores: dict[str, dict[str, Any]]
    """Those of "live" and "candidate" on the held-back queries."""

    @property
    def is_better(self) -> bool:
        return bool(self.scores["candidate"]["geometric_mean"] < self.scores["live"]["geometric_mean"])


def read_log(context: Context, location: Location, prefixes: Mapping[str, str]) -> list[Query]:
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
        context.progress.say(f"warning: {len(unreadable):,} queries could not be read. The first is {unreadable[0]}")
    return queries


def log_splits(held_back: float) -> Array:
    """What a logged query is used for, by its percentile. None that the directory tests on is trained on.

    The calibration and test splits are held back, and as much more of the training split as the share asks for.
    """
    splits = np.where(np.isin(SPLIT_OF_PERCENTILE, ["calibration", "test"]), _HELD_BACK, SPLIT_OF_PERCENTILE)
    more = round(100 * held_back) - np.count_nonzero(splits == _HELD_BACK)
    splits[: min(max(more, 0), SPLITS["train"] - 1)] = _HELD_BACK
    return splits


def _logged(context: Context, model: Estimator, queries: Iterable[Query]) -> DataFrame:
    """The distinct connected parts. A part's form decides its split, so no earlier fine-tuning saw a held-back one."""
    encoded = (encode_atoms(model._dictionary, pack_atoms(query.atoms)) for query in queries)
    parts = {part.tobytes(): part for query in encoded if UNKNOWN not in query for part in canonical_components(query)}
    splits, rows = log_splits(context.settings.finetune.held_back), []
    for number, part in enumerate(parts.values()):
        [percentile] = percentiles(part, np.array([0, len(part)]), context.split_seed)
        rows.append([-1 - number, _LOG, str(splits[percentile]), part.ravel().tolist()])
    if (held_back := sum(row[2] == _HELD_BACK for row in rows)) < _FEWEST_HELD_BACK:
        raise GnceError(
            f"The log has {len(rows):,} distinct patterns over the graph's terms, of which {held_back} are held back, "
            f"but judging a model takes {_FEWEST_HELD_BACK}. Give a longer log, or raise finetune.held_back."
        )
    return context.tables.frame(rows, QUERIES)


def _labelled(context: Context, logged: DataFrame) -> DataFrame:
    """The log, with sampled queries that keep the model from forgetting the rest, and that size its intervals."""
    tables, settings = context.tables, context.settings
    sampled = tables.read("queries").join(F.broadcast(logged.select("patterns")), "patterns", "left_anti")
    splits = (
        sampled.where(F.col("split") == name).orderBy("id").limit(settings.finetune.replayed)
        for name in ("train", "calibration", "test")
    )
    replayed = tables.stash(reduce(DataFrame.unionByName, splits))
    labels = count_now(context, logged).unionByName(current_labels(context, replayed))
    return featurize.in_range(logged.unionByName(replayed), labels, settings.featurize)


def _take_up_live_settings(context: Context, manifest: dict[str, Any]) -> None:
    if not shares_vectors(context, manifest):
        raise GnceError(
            f"Model {manifest['version']} is older than the embeddings, so its training cannot go on. "
            f"Run: gnce retrain --force --workdir {context.store}"
        )
    live = Settings(**manifest["settings"])
    kept = {name: getattr(live, name) for name in ("preset", "seed", "embed", "probe", "train")}
    context.settings, context.start_from = context.settings.model_copy(update=kept), manifest["version"]


def _train(context: Context, examples: DataFrame, architecture: dict[str, Any], repeats: int) -> Path:
    settings, is_logged = context.settings, F.col("shape") == _LOG
    wanted = examples.where(F.col("is_learned") & F.col("split").isin("train", "validation"))
    copies = F.array_repeat(F.lit(0), F.when(is_logged & (F.col("split") == "train"), repeats).otherwise(1))
    files = context.tables.stash_files(wanted.withColumn("copy", F.explode(copies)).drop("copy"))
    rate = settings.finetune.learning_rate or settings.train.learning_rate * (
        1 if architecture["is_paper"] else _GENTLER
    )
    training = settings.train.model_copy(
        update={"epochs": settings.finetune.epochs, "learning_rate": rate, "workers": None}
    )
    return train.fit(context, files, architecture=Architecture(**architecture), settings=training)[0]


def tune(context: Context, model: Estimator, queries: Iterable[Query]) -> Candidate | None:
    """None where the log has nothing to teach."""
    live = manifest_of(context.workdir, model.version or 0)
    _take_up_live_settings(context, live)
    logged, settings = _logged(context, model, queries), context.settings
    with context.progress.stage("finetune", lambda: ""):
        context.progress.detail("labelling")
        labelled = _labelled(context, logged).repartition(context.partitions)
        examples = context.tables.stash(
            featurize.make_examples(labelled, context.shipped_index, settings.preset, settings.probe.budget)
        )
        is_logged, is_taught = (
            (F.col("shape") == _LOG) & ~F.col("is_open"),
            F.col("is_learned") & (F.col("split") == "train"),
        )
        counts = examples.select(*map(F.count_if, (is_logged, is_logged & is_taught, is_taught)))
        counted, taught, everything = counts.collect()[0]
        context.progress.say(
            f"{counted:,} of the log's {logged.count():,} patterns are counted; {taught:,} to train on"
        )
        held_back = examples.where(is_logged & (F.col("split") == _HELD_BACK)).select("patterns", "count").toArrow()
        if not (taught and len(held_back)):
            return None
        repeats = min(max(everything // (2 * taught), 1), _MOST_REPEATS)
        weights = _train(context, examples, live["architecture"], repeats)
        folder, _ = calibrate.assemble(context, weights, examples, live["architecture"])
        manifest = read_manifest(folder, verify=False) | {"scores": evaluate.score_on_test_split(folder, examples)[1]}
    models = {"live": model._model, "candidate": open_model(folder, manifest)}
    return Candidate(folder, manifest, {name: score_model(each, held_back) for name, each in models.items()})


def finetune(
    location: Location,
    log: Location,
    choices: Mapping[str, Any],
    spark: SparkSession | None,
    prefixes: Mapping[str, str],
) -> dict[str, Any]:
    check_training_libraries()
    with open_amended(location, choices, spark, "finetune") as context:
        model = current_model(context, prefixes)
        candidate = tune(context, model, read_log(context, log, model._prefixes))
        if candidate is None:
            reason = "The log has nothing to teach: the model answers its patterns exactly, or they have no solution."
            return record_decision(context.workdir, "finetune", "unchanged", reason)
        new, old = (figure(candidate.scores[name]["geometric_mean"]) for name in ("candidate", "live"))
        compared = (
            f"a geometric mean q-error of {new} against {old} on {candidate.scores['live']['n']:,} held-back queries"
        )
        outcome, reason = "refused", f"The candidate is refused, with {compared}."
        if candidate.is_better:
            version = publish(context, candidate.folder, candidate.manifest, "finetune")
            outcome, reason = "published", f"Model {version} is published, with {compared}."
            leave_report(context)
        figures = {"scores": candidate.scores, "started_from": model.version}
        return record_decision(context.workdir, "finetune", outcome, reason, **figures)
