"""`gnce finetune`: continue training on a log of users' queries, and publish the result only if it is better.

The log's basic graph patterns train the main network, and its whole queries the network for those. Sampled queries are
replayed beside them, so that the model does not forget the rest. A part of the log is held back, and the live model and
the candidate are compared on it.
"""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.config.limits import MAX_PATTERNS
from gnce.config.settings import Settings
from gnce.errors import GnceError, QueryError
from gnce.estimator.model import Model
from gnce.estimator.model_directory import read_manifest
from gnce.estimator.whole_model import WholeQueryModel
from gnce.evaluation.metrics import figure, score
from gnce.evaluation.scoring import answer_columns, whole_answer_columns
from gnce.execute.graph import Graph
from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.refreshing import shares_vectors
from gnce.lifecycle.runs import Run, open_amended
from gnce.numeric import Array
from gnce.pipeline.backends import as_labels
from gnce.pipeline.resources import Resources
from gnce.pipeline.splits import LEARNED_SPLITS, QUERIES, SPLIT_OF_PERCENTILE, SPLITS, percentiles, text_percentile
from gnce.pipeline.stages.calibrate import CalibrateStage
from gnce.pipeline.stages.evaluate import score_on_test_split
from gnce.pipeline.stages.featurize import FeaturizeStage, in_range
from gnce.pipeline.stages.label import count_now, current_labels
from gnce.pipeline.stages.publish import publish
from gnce.pipeline.stages.train import TrainStage
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.pipeline.whole_queries import WHOLE_QUERIES, count_whole_queries, draw_whole_queries, sample_whole_queries
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.outlines import outline_of
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import Query
from gnce.storage.decisions import Decision, record_decision
from gnce.storage.locations import Location
from gnce.storage.manifest import Manifest, Scores
from gnce.training.launching import check_training_libraries
from gnce.training.whole_calibration import calibrated
from gnce.training.whole_examples import WholeExample, read_whole_examples, unsettled
from gnce.workload.files import read_records
from gnce.workload.whole.drawing import training_text

_log = logging.getLogger(__name__)

_LOGGED, _HELD_BACK = "log", "held_back"
"""The shape of a logged query, and the split of one that is held back."""
_MIN_HELD_BACK = 10
"""A log with fewer held-back queries is refused. More leave less to chance, and need a longer log."""
_LEARNING_RATE_SHARE = 0.25
"""The share of the usual learning rate, where the preset has a schedule. More adapts faster, and forgets more."""
_MAX_REPEATS = 4
"""How often an epoch may see a logged example. More give a short log more weight, at the risk of overfitting it."""


class Candidate(NamedTuple):
    """A fine-tuned model that is not yet published."""

    folder: Path
    manifest: Manifest
    scores: dict[str, Scores]
    """The scores of "live" and "candidate" on the held-back queries."""

    @property
    def is_better(self) -> bool:
        return bool(self.scores["candidate"]["geometric_mean"] < self.scores["live"]["geometric_mean"])


def read_log(location: Location, prefixes: Mapping[str, str]) -> list[Query]:
    """Return the basic graph patterns of a log's queries, except those in SERVICE and those with too many patterns."""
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


def _read_whole_log(location: Location, prefixes: Mapping[str, str]) -> list[WholeQuery]:
    """Return the log's queries that are more than one basic graph pattern."""
    queries = []
    for record in read_records(location):
        if isinstance(record.source, str):
            with suppress(QueryError):  # `read_log` warns of it.
                queries.append(parse_any(record.source, prefixes, True))
    return [query for query in queries if isinstance(query, WholeQuery)]


def log_splits(held_back: float) -> Array:
    """Return the split of a logged query for each percentile. No query that the directory tests on is trained on.

    The calibration and test splits are held back, and as much of the training split as it takes to reach the share
    `held_back`.
    """
    splits = np.where(np.isin(SPLIT_OF_PERCENTILE, ["calibration", "test"]), _HELD_BACK, SPLIT_OF_PERCENTILE)
    more = round(100 * held_back) - np.count_nonzero(splits == _HELD_BACK)
    splits[: min(max(more, 0), SPLITS["train"] - 1)] = _HELD_BACK
    return splits


def _logged_patterns(graph: Graph, queries: Iterable[Query], splits: Array, split_seed: int) -> list[list[Any]]:
    """Return a row of QUERIES for each distinct connected part.

    A part's canonical form decides its split, so no earlier fine-tuning has trained on one that is held back now.
    """
    parts = {part.tobytes(): part for query in queries for part in graph.connected_parts(query) or []}
    rows = []
    for number, part in enumerate(parts.values()):
        [percentile] = percentiles(part, np.array([0, len(part)]), split_seed)
        rows.append([-1 - number, _LOGGED, str(splits[percentile]), part.ravel().tolist()])
    return rows


def _logged_whole_queries(queries: Sequence[WholeQuery], splits: Array, split_seed: int) -> list[list[Any]]:
    """Return a row of WHOLE_QUERIES for each distinct query. Unless it is a SELECT, its WHERE clause is counted."""
    texts = {training_text(query): query.form == "SELECT" for query in queries}
    return [
        [-1 - number, _LOGGED, str(splits[text_percentile(text, split_seed)]), text, counts_rows]
        for number, (text, counts_rows) in enumerate(texts.items())
    ]


def _check_length(rows: list[list[Any]], whole_rows: list[list[Any]]) -> None:
    if (held_back := sum(split == _HELD_BACK for _, _, split, *_ in rows + whole_rows)) < _MIN_HELD_BACK:
        whole = f" and {len(whole_rows):,} whole queries" if whole_rows else ""
        raise GnceError(
            f"The log has {len(rows):,} distinct patterns over the graph's terms{whole}, of which {held_back} are held "
            f"back, but judging a model takes {_MIN_HELD_BACK}. Give a longer log, or raise finetune.held_back."
        )


def _labelled_patterns(resources: Resources, settings: Settings, logged: DataFrame) -> DataFrame:
    """Label the logged patterns, and the sampled ones that are replayed beside them and that size the intervals."""
    sampled = resources.tables.read("queries").join(F.broadcast(logged.select("patterns")), "patterns", "left_anti")
    splits = (
        sampled.where(F.col("split") == name).orderBy("id").limit(settings.finetune.replayed)
        for name in ("train", "calibration", "test")
    )
    replayed = resources.tables.stash(reduce(DataFrame.unionByName, splits))
    labels = count_now(resources, logged, settings.label)
    labels = labels.unionByName(current_labels(resources, replayed, settings.label))
    return in_range(logged.unionByName(replayed), labels, settings.featurize)


def _replayed_whole_queries(resources: Resources, settings: Settings, logged: DataFrame) -> DataFrame:
    """Return sampled whole queries that are not in the log. If the directory has none, some are drawn for this run."""
    if resources.state.has_table("whole_queries"):
        sampled = resources.tables.read("whole_queries")
    else:
        sampled = draw_whole_queries(resources, settings.sample, settings.seed, settings.query.prefixes)
    others = sampled.join(F.broadcast(logged.select("text")), "text", "left_anti")
    return resources.tables.stash(others.orderBy("id").limit(settings.finetune.replayed))


def _whole_examples(resources: Resources, settings: Settings, rows: list[list[Any]]) -> list[WholeExample]:
    """Label and sample the logged whole queries, and the replayed ones, which also size the intervals."""
    tables, state = resources.tables, resources.state
    logged = tables.frame(rows, WHOLE_QUERIES)
    queries = logged.unionByName(_replayed_whole_queries(resources, settings, logged))
    if state.has_table("whole_labels") and state.are_labels_current:
        labels = count_whole_queries(resources, logged, settings.label).unionByName(
            as_labels(tables.read("whole_labels"))
        )
    else:
        labels = count_whole_queries(resources, queries, settings.label)
    labelled, graph = in_range(queries, labels, settings.featurize), GraphOfModel.from_settings(settings)
    sampled = sample_whole_queries(resources, labelled, graph, settings.probe.budget)
    examples = read_whole_examples(tables.stash_files(sampled), [*SPLITS, _HELD_BACK])
    counted = {example.text for example in examples if example.shape == _LOGGED}
    _log.info(f"{len(counted):,} of the log's {len(rows):,} whole queries are counted")
    return examples


def _settings_for_tuning(run: Run, live: Manifest) -> Settings:
    """Return the run's settings, but with the live model's own for all that its weights depend on."""
    if not shares_vectors(run.workdir.state, live):
        raise GnceError(
            f"Model {live.version} is older than the embeddings, so its training cannot go on. "
            f"Run: gnce retrain --force --workdir {run.workdir.store}"
        )
    earlier = Settings(**live.settings)
    kept = {name: getattr(earlier, name) for name in ("preset", "seed", "embed", "probe", "model", "train")}
    return run.settings.model_copy(update=kept)


def _repeats_of_log(taught: int, everything: int) -> int:
    """Return how often an epoch sees each logged example, so that the log makes up about half of the epoch."""
    return min(max(everything // (2 * taught), 1), _MAX_REPEATS)


def _train(resources: Resources, settings: Settings, live: Model, examples: DataFrame, repeats: int) -> Path:
    """Train the main network from the live weights, and return the folder of the new ones."""
    wanted = examples.where(F.col("is_learned") & F.col("split").isin(*LEARNED_SPLITS))
    is_repeated = (F.col("shape") == _LOGGED) & (F.col("split") == "train")
    copies = F.array_repeat(F.lit(0), F.when(is_repeated, repeats).otherwise(1))
    files = resources.tables.stash_files(wanted.withColumn("copy", F.explode(copies)).drop("copy"))
    usual_rate = settings.train.learning_rate * (_LEARNING_RATE_SHARE if live.preset.has_schedule else 1)
    changes = {"epochs": settings.finetune.epochs, "learning_rate": settings.finetune.learning_rate or usual_rate}
    training = settings.train.model_copy(update=changes | {"workers": None})
    stage = replace(TrainStage.from_settings(settings), settings=training, start_from=live.manifest.version)
    return stage.fit(resources, files)[0]


def _tune_whole_network(live: WholeQueryModel, examples: Sequence[WholeExample], seed: int) -> WholeQueryModel | None:
    """Train the network for whole queries from the live weights.

    Return None if the log has no inexact query to train on or to hold back, or if no network is shown to help.
    """
    training = unsettled(examples, "train")
    taught = [example for example in training if example.shape == _LOGGED]
    if not (taught and unsettled(examples, _HELD_BACK)):
        return None
    from gnce.training.whole_network import fit_whole_network  # torch takes seconds to import.

    repeated = [*examples, *taught * (_repeats_of_log(len(taught), len(training)) - 1)]
    weights = fit_whole_network(repeated, seed, live.network.weights if live.network else None)
    tuned = calibrated(live.has_summary, weights, examples)
    return tuned if tuned.network else None


def _score(model: Model, patterns: pa.Table, whole: Sequence[WholeExample]) -> Scores:
    """Score a model on basic graph patterns and whole queries together."""
    columns = answer_columns(model, patterns).values(), whole_answer_columns(model.whole_queries, whole).values()
    return score(*(np.concatenate(pair) for pair in zip(*columns, strict=True)))


def tune(run: Run, live: Model, queries: Iterable[Query], whole_queries: Sequence[WholeQuery] = ()) -> Candidate | None:
    """Fine-tune the live model, and return the candidate, or None if the log has nothing to teach.

    If the log has nothing to teach one of the two networks, that one keeps its weights.
    """
    resources, settings = run.resources, _settings_for_tuning(run, live.manifest)
    splitting = log_splits(settings.finetune.held_back), run.workdir.state.split_seed or 0
    learns_whole = live.preset.needs_index and settings.sample.whole_query_count
    rows = _logged_patterns(resources.open_dictionary(), queries, *splitting)
    whole_rows = _logged_whole_queries(whole_queries, *splitting) if learns_whole else []
    _check_length(rows, whole_rows)
    with resources.progress.stage("finetune"):
        resources.progress.detail("labelling")
        labelled = _labelled_patterns(resources, settings, resources.tables.frame(rows, QUERIES))
        examples = resources.tables.stash(FeaturizeStage.from_settings(settings).make_examples(resources, labelled))
        is_logged = (F.col("shape") == _LOGGED) & ~F.col("is_open")
        is_taught = F.col("is_learned") & (F.col("split") == "train")
        counts = examples.select(*map(F.count_if, (is_logged, is_logged & is_taught, is_taught)))
        counted, taught, everything = counts.collect()[0]
        _log.info(f"{counted:,} of the log's {len(rows):,} patterns are counted; {taught:,} to train on")
        held_back = examples.where(is_logged & (F.col("split") == _HELD_BACK)).select("patterns", "count").toArrow()
        whole = _whole_examples(resources, settings, whole_rows) if whole_rows else []
        tuned = _tune_whole_network(live.whole_queries, whole, settings.seed)
        if taught and len(held_back):
            weights = _train(resources, settings, live, examples, _repeats_of_log(taught, everything))
            network = TrainStage.from_settings(settings).architecture
        elif tuned:
            weights, network = live.folder, live.manifest.architecture
        else:
            return None
        files = resources.tables.stash_files(examples)
        folder, _ = CalibrateStage(settings).assemble(resources, weights, files, network, tuned or live.whole_queries)
        scores = live.manifest.scores | score_on_test_split(folder, files, whole)[1]
        manifest = replace(read_manifest(folder, verify=False), scores=scores)
    compared_on = held_back, [example for example in whole if example.split == _HELD_BACK]
    models = {"live": live, "candidate": Model(folder, manifest)}
    return Candidate(folder, manifest, {name: _score(model, *compared_on) for name, model in models.items()})


def finetune(
    location: Location,
    log: Location,
    overrides: Mapping[str, Any],
    spark: SparkSession | None,
    prefixes: Mapping[str, str],
) -> Decision:
    """Run `gnce finetune`, and return the decision that it has recorded."""
    with failure_recorded(location, "finetune"), open_amended(location, overrides, spark, "finetune") as run:
        check_training_libraries()
        live = run.current_estimator(prefixes)
        candidate = tune(run, live.model, read_log(log, live.prefixes), _read_whole_log(log, live.prefixes))
        if candidate is None:
            reason = "The log has nothing to teach: the model answers its queries exactly, or they have no solution."
            return record_decision(run.workdir, "finetune", "unchanged", reason)
        scores = candidate.scores
        new, old = (figure(scores[name]["geometric_mean"]) for name in ("candidate", "live"))
        compared = f"a geometric mean q-error of {new} against {old} on {scores['live']['n']:,} held-back queries"
        outcome, reason = "refused", f"The candidate is refused, with {compared}."
        if candidate.is_better:
            version = publish(run.workdir, candidate.folder, candidate.manifest, "finetune")
            outcome, reason = "published", f"Model {version} is published, with {compared}."
        decision = record_decision(run.workdir, "finetune", outcome, reason, scores=scores, started_from=live.version)
        if candidate.is_better:
            run.write_report()
        return decision
