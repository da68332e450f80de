"""Labelled queries and their features, to the table `examples`."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import FeaturizeSettings
from gnce.errors import GnceError
from gnce.estimator.evidence import Evidence, map_evidence
from gnce.estimator.examples import FIGURES, featurize_each, hide_entities
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.context import Context, Result, Stage
from gnce.storage.parquet import flat_patterns, list_column

_OPEN_EVERY = 8  # One query in this many, if it has solutions and constants, is also seen with new entities.
_SCHEMA = (
    "id long, shape string, split string, count double, is_open boolean, patterns array<int>, "
    "is_settled boolean, upper_bound double, baseline double, scale double, kind int, "
    "pattern_features array<float>, query_features array<float>"
)


def _examples(evidence: Evidence, batch: pa.RecordBatch, is_open: bool) -> pa.RecordBatch:
    patterns, offsets = flat_patterns(batch["patterns"])
    is_kept = np.ones(len(batch), np.bool_)
    if is_open:
        hide_entities(patterns, offsets, len(evidence.statistics.terms), is_kept)
    features = featurize_each(evidence, patterns, offsets)
    figures = dict(zip(FIGURES, features.figures.T, strict=True))
    return pa.record_batch(
        {name: batch[name] for name in ("id", "shape", "split", "count")}
        | {"is_open": np.full(len(batch), is_open), "patterns": list_column(patterns, offsets)}
        | figures
        | {"is_settled": figures["is_settled"] > 0, "kind": figures["kind"].astype(np.int32)}
        | {"pattern_features": list_column(features.of_patterns, offsets)}
        | {"query_features": list_column(features.of_queries, np.arange(len(batch) + 1))}
    ).filter(is_kept)


def _featurize_batches(
    locate: Callable[[str], Path], preset: str, budget: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    evidence = map_evidence(locate, preset, budget)
    for batch in batches:
        yield _examples(evidence, batch, is_open=False)
        is_chosen = (batch["id"].to_numpy() % _OPEN_EVERY == 0) & (batch["count"].to_numpy() > 0)
        yield _examples(evidence, batch.filter(is_chosen), is_open=True)


def in_range(queries: DataFrame, labels: DataFrame, settings: FeaturizeSettings) -> DataFrame:
    counted = labels.where(F.col("count").isNotNull()).select(
        "id", F.least(F.col("count").cast("double"), F.lit(1e300)).alias("count")
    )
    return queries.join(counted, "id").where(
        F.col("count").between(settings.min_cardinality, settings.max_cardinality or 1e300)
    )


def make_examples(labelled: DataFrame, locate: Callable[[str], Path], preset: str, budget: int) -> DataFrame:
    examples = labelled.mapInArrow(partial(_featurize_batches, locate, preset, budget), _SCHEMA)
    # With no index, a near miss looks like a query with solutions, and learning it drags their estimates down.
    # Every preset is still calibrated and tested on all.
    has_solutions, is_estimated = F.col("count") > 0, ~F.col("is_settled")
    by_preset = {"paper": has_solutions & ~F.col("is_open"), "summary": has_solutions & is_estimated}
    is_learned = by_preset.get(preset, is_estimated)
    return examples.withColumns({"log_count": F.log(F.greatest("count", F.lit(1.0))), "is_learned": is_learned})


def _run(context: Context) -> Result:
    settings, tables = context.settings, context.tables
    check_preset(settings.preset, *context.engine_choice)
    labelled = in_range(tables.read("queries"), tables.read("labels"), settings.featurize).repartition(
        context.partitions
    )
    tables.write("examples", make_examples(labelled, context.shipped_index, settings.preset, settings.probe.budget))
    is_trained_on, is_tested_on = (F.col("split") == "train") & F.col("is_learned"), F.col("split") == "test"
    rows, training, tests = (
        tables.read("examples").select(F.count("*"), F.count_if(is_trained_on), F.count_if(is_tested_on)).collect()[0]
    )
    if not (training and tests):
        raise GnceError(
            f"Only {rows} examples are left, with {training} to train on and {tests} to test. Raise sample.queries, "
            "or widen featurize.min_cardinality and featurize.max_cardinality."
        )
    return Result(rows, {"training": training})


def _depends_on(context: Context) -> object:
    settings = context.settings
    return [settings.featurize, settings.preset, settings.probe if settings.preset == "probe" else None]


STAGE = Stage("featurize", _run, needs=("sample", "label", "index"), tables=("examples",), depends_on=_depends_on)
