"""The stage `featurize`: write labelled queries with their features to the tables `examples` and `whole_examples`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import lru_cache, partial
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.bgp.probe.effort import Budget
from gnce.config.limits import HARD_SHAPES
from gnce.config.settings import FeaturizeSettings, ProbeSettings, Settings
from gnce.errors import GnceError
from gnce.estimator.answering import FeatureTable
from gnce.estimator.features import DENSE
from gnce.estimator.graph_view import GraphView, view_of
from gnce.estimator.open_world import hide_entities
from gnce.estimator.preset import Preset
from gnce.estimator.presets import preset_named
from gnce.execute.graph import Graph
from gnce.index.opening import Locate, folder_of
from gnce.index.statistics import term_id_count
from gnce.numeric import CEILING
from gnce.pipeline.backends import as_labels
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.resources import Resources
from gnce.pipeline.splits import LEARNED_SPLITS
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.summarizing.source import GraphOfModel, adopted
from gnce.pipeline.whole_queries import sample_whole_queries
from gnce.storage.facts import FeaturizeFacts
from gnce.storage.manifest import WHOLE_QUERIES_FORMAT
from gnce.storage.parquet import count_rows, flat_matrix, flat_patterns, list_column

_OPEN_EVERY = 8
"""One query in this many, if it has solutions and constants, also gets a copy in which constants pose as new entities.

More copies teach the open world better, and lengthen training.
"""
_SMALL_WORKS = (1 << 14, 1 << 15, 1 << 16)
"""Budgets, in units of work, under which half of the exactly counted training queries are probed again.

Smaller ones leave more of them inexact, and so give more examples, which are less like those of the default effort.
"""
_NUMBERS = ("is_settled", "upper_bound", "baseline", "scale", "kind")
_SCHEMA = (
    "id long, shape string, split string, count double, is_open boolean, patterns array<int>, "
    "is_settled boolean, upper_bound double, baseline double, scale double, kind int, "
    "pattern_features array<float>, query_features array<float>"
)


def _examples(preset: Preset, view: GraphView, batch: pa.RecordBatch, is_open: bool) -> pa.RecordBatch:
    """Return the queries with their features. With `is_open`, some constants are hidden as if they were new."""
    patterns, offsets = flat_patterns(batch["patterns"])
    is_kept = np.ones(len(batch), np.bool_)
    if is_open:
        hide_entities(patterns, offsets, term_id_count(view.statistics), is_kept)
    features = preset.kernels.featurize_each(view, patterns, offsets)
    return pa.record_batch(
        {name: batch[name] for name in ("id", "shape", "split", "count")}
        | {"is_open": np.full(len(batch), is_open), "patterns": list_column(patterns, offsets)}
        | {name: getattr(features, name) for name in _NUMBERS}
        | {"pattern_features": list_column(features.of_patterns, offsets)}
        | {"query_features": list_column(features.of_queries, np.arange(len(batch) + 1))}
    ).filter(is_kept)


def feature_table(examples: pa.Table, patterns: int) -> FeatureTable:
    """Read the features back from rows of the table `examples`, which have this many patterns in all."""
    of_patterns = flat_matrix(examples["pattern_features"], patterns)
    of_queries = flat_matrix(examples["query_features"], len(examples))
    return FeatureTable._make([*(np.array(examples[name]) for name in _NUMBERS), of_patterns, of_queries])


@lru_cache(1)
def _open_graph(preset: str, folder: Path) -> Graph:
    """Return this worker's graph. A summary takes a second or two to open, and its folder never changes."""
    return preset_named(preset).open_graph(folder)


def _featurize_batches(
    index: Locate, of_model: Locate, preset_name: str, budget: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    preset, graph = preset_named(preset_name), _open_graph(preset_name, folder_of(of_model))
    view, terms = view_of(graph, Budget(budget)), Graph.open(index, arrays=())
    for given in batches:
        batch = adopted(graph, terms, given) if preset.has_summary else given
        examples = _examples(preset, view, batch, is_open=False)
        # Most queries are counted exactly, and teach nothing. With less work, they teach what a small budget needs.
        is_spare = np.array(examples["is_settled"]) & np.isin(np.array(batch["split"]), LEARNED_SPLITS) & preset.probes
        turns = np.where(is_spare, batch["id"].to_numpy() % (2 * len(_SMALL_WORKS)), len(_SMALL_WORKS))
        yield examples.filter(turns >= len(_SMALL_WORKS))
        for turn, work in enumerate(_SMALL_WORKS):
            chosen = batch.filter(turns == turn)
            rough = _examples(preset, view._replace(budget=Budget(budget, work)), chosen, is_open=False)
            yield rough.filter(np.array(rough["kind"]) != DENSE)
        is_chosen = (batch["id"].to_numpy() % _OPEN_EVERY == 0) & (batch["count"].to_numpy() > 0)
        yield _examples(preset, view, batch.filter(is_chosen), is_open=True)


def without_hard_shapes(queries: DataFrame) -> DataFrame:
    return queries.where(F.col("shape").isNull() | ~F.col("shape").isin(*HARD_SHAPES))


def in_range(queries: DataFrame, labels: DataFrame, settings: FeaturizeSettings) -> DataFrame:
    """Join queries with their labels as a float `count`, and keep those within the settings' range of cardinalities."""
    label = F.coalesce(F.col("count").cast("double"), F.col("estimate"))
    counted = as_labels(labels).where(label.isNotNull()).select("id", F.least(label, F.lit(CEILING)).alias("count"))
    return queries.join(counted, "id").where(
        F.col("count").between(settings.min_cardinality, settings.max_cardinality or CEILING)
    )


@dataclass(frozen=True)
class FeaturizeStage(Stage):
    name, needs, tables = "featurize", ("sample", "label", "index"), ("examples",)

    settings: FeaturizeSettings
    preset: str
    probe: ProbeSettings
    graph: GraphOfModel

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.featurize, settings.preset, settings.probe, GraphOfModel.from_settings(settings))

    def depends_on(self, resources: Resources) -> object:
        preset = preset_named(self.preset)
        effort = self.probe if preset.probes else self.graph.allowance(resources)
        samples = [WHOLE_QUERIES_FORMAT] if preset.needs_index and resources.state.has_table("whole_labels") else []
        return [self.settings, self.preset, effort, *samples]

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables, backend = resources.tables, resources.backend_choice()
        check_preset(self.preset, backend.name, backend.reason)
        labelled = in_range(tables.read("queries"), tables.read("labels"), self.settings)
        rows = tables.write("examples", self.make_examples(resources, labelled))
        kinds = (pc.field("split") == "train") & pc.field("is_learned"), pc.field("split") == "test"
        training, tests = (count_rows(tables.files("examples"), kind) for kind in kinds)
        if not (training and tests):
            raise GnceError(
                f"Only {rows} examples are left, with {training} to train on and {tests} to test. "
                "Raise sample.queries, or widen featurize.min_cardinality and featurize.max_cardinality."
            )
        facts = FeaturizeFacts(training=training)
        if not (preset_named(self.preset).needs_index and resources.state.has_table("whole_labels")):
            return Result(rows, facts)
        resources.progress.detail("whole queries")
        labelled = in_range(tables.read("whole_queries"), tables.read("whole_labels"), self.settings)
        tables.write("whole_examples", sample_whole_queries(resources, labelled, self.graph, self.probe.budget))
        return Result(rows, facts, more_tables=("whole_examples",))

    def make_examples(self, resources: Resources, labelled: DataFrame) -> DataFrame:
        """Return rows for the table `examples`. `is_learned` marks those that the preset trains on.

        The others are kept too, since a model is calibrated and tested on all of the shapes that it takes.
        """
        preset, is_learned = preset_named(self.preset), ~F.col("is_settled") & (F.col("kind") != DENSE)
        if not preset.learns_empty_queries:
            is_learned &= F.col("count") > 0
        if not preset.learns_new_entities:
            is_learned &= ~F.col("is_open")
        if not preset.learns_hard_queries:
            labelled = without_hard_shapes(labelled)
        featurize = partial(
            _featurize_batches, resources.shipped_index, self.graph.shipped(resources), self.preset, self.probe.budget
        )
        examples = labelled.repartition(resources.partitions).mapInArrow(featurize, _SCHEMA)
        return examples.withColumns({"log_count": F.log(F.greatest("count", F.lit(1.0))), "is_learned": is_learned})
