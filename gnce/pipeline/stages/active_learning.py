"""Active learning, a part of the stage `train`: draw many queries, and label those whose estimates are least certain.

The network's spread is fitted to its errors on the queries so far. So a wide interval marks a query that resembles
those on which it was wrong. Only the training split grows, so that the other splits stay an unbiased sample.
"""

import math
import uuid
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import Settings
from gnce.estimator.answering import HIGH, LOW
from gnce.estimator.model import Model
from gnce.estimator.presets import preset_named
from gnce.estimator.whole_model import WholeQueryModel
from gnce.execute.graph import Graph
from gnce.index.opening import Locate, folder_of
from gnce.pipeline.resources import Resources
from gnce.pipeline.splits import QUERIES, with_splits
from gnce.pipeline.stages.calibrate import CalibrateStage
from gnce.pipeline.stages.featurize import FeaturizeStage, in_range, without_hard_shapes
from gnce.pipeline.stages.label import count_now
from gnce.pipeline.stages.sample import SampleStage, without_duplicates
from gnce.pipeline.summarizing.source import adopted
from gnce.storage.facts import SampleFacts
from gnce.storage.local import SCRATCH
from gnce.storage.manifest import Architecture
from gnce.storage.parquet import flat_patterns

ACTIVE_EXAMPLES = "active_examples"
_DRAWS_A_CANDIDATE = 2
"""Draws for each candidate, since duplicates and other splits drop out. More fill the pool better, and take longer."""
_WIDEST = 5.0
"""A cap on an interval's ln(high / low). A higher one favours the widest, which are mostly irreducible noise."""


def _rate_batches(index: Locate, of_model: Locate, batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    """Add each query's `uncertainty`, which is the capped width of the model's interval."""
    model, terms = Model.open(folder_of(of_model), verify=False), Graph.open(index, arrays=())
    for batch in batches:
        answers = model.answer_each(*flat_patterns(adopted(model.graph, terms, batch)["patterns"]))
        uncertainty = np.log(np.maximum(answers[:, HIGH], 1.0) / np.maximum(answers[:, LOW], 1.0))
        yield batch.append_column("uncertainty", pa.array(np.minimum(uncertainty, _WIDEST)))


def most_uncertain(rated: DataFrame, count: int, seed: int) -> DataFrame:
    """Draw `count` queries without replacement, in proportion to `uncertainty`. The top ones would be too alike."""
    chance = (F.pmod(F.xxhash64("id", F.lit(seed)), F.lit(1 << 40)) + 1) / (1 << 40)
    key = -F.log(chance) / F.col("uncertainty")  # Exponential, with the uncertainty as its rate.
    return rated.where("uncertainty > 0").orderBy(key, "id").limit(count).drop("uncertainty")


@dataclass(frozen=True)
class ActiveLearning:
    """The steps of one round: choose queries, and then turn them into examples."""

    settings: Settings

    @property
    def queries_a_round(self) -> int:
        return math.ceil((self.settings.active.queries or self.settings.sample.queries) / self.settings.active.rounds)

    def choose(
        self, resources: Resources, weights: Path, architecture: Architecture, earlier: list[DataFrame]
    ) -> DataFrame:
        """Return one round's QUERIES, rated with these weights. None is in the table `queries` or in `earlier`."""
        store, name, tables = resources.store, f"{SCRATCH}/{uuid.uuid4().hex}", resources.tables
        assemble = CalibrateStage(self.settings).assemble
        store.put(assemble(resources, weights, tables.files("examples"), architecture, WholeQueryModel())[0], name)
        candidates = self._candidates(resources, len(earlier))
        for known in (tables.read("queries"), *earlier):
            candidates = candidates.join(known.select("patterns"), "patterns", "left_anti")
        rate = partial(_rate_batches, resources.shipped_index, partial(store.fetch, name))
        spread = candidates.select("id", "shape", "split", "patterns").repartition(resources.partitions)
        rated = tables.stash(spread.mapInArrow(rate, f"{QUERIES}, uncertainty double"))
        store.remove(name)
        return tables.stash(most_uncertain(rated, self.queries_a_round, self.settings.seed))

    def examples_of(self, resources: Resources, queries: DataFrame, architecture: Architecture) -> DataFrame:
        """Label and featurize the chosen queries, with as many query features as the network takes."""
        labelled = in_range(queries, count_now(resources, queries, self.settings.label), self.settings.featurize)
        examples = FeaturizeStage.from_settings(self.settings).make_examples(resources, labelled)
        return examples.withColumn("query_features", F.slice("query_features", 1, architecture.query_features))

    def _candidates(self, resources: Resources, number: int) -> DataFrame:
        """Draw the pool of round `number`. The ids go on from where the stage `sample` stopped, so they are new."""
        settings, preset, state = self.settings, preset_named(self.settings.preset), resources.state
        draws = _DRAWS_A_CANDIDATE * settings.active.pool * self.queries_a_round
        first = state.facts(SampleFacts).draws + number * draws
        numbers = resources.spark.range(first, first + draws, numPartitions=resources.partitions)
        drawn = resources.backend.draw(numbers, settings.sample, settings.seed)
        if not preset.learns_empty_queries:
            drawn = drawn.where(F.col("shape") != "near_miss")
        if not preset.learns_hard_queries:
            drawn = without_hard_shapes(drawn)
        distinct = without_duplicates(drawn, SampleStage.from_settings(settings).excluded_forms(resources))
        return with_splits(distinct, state.split_seed or 0).where(F.col("split") == "train")
