"""Drawing, labelling and sampling of whole queries (those with operators), in Spark tasks over each node's index."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from math import ceil
from typing import Any

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import LabelSettings, SampleSettings
from gnce.errors import QueryError
from gnce.estimator.presets import preset_named
from gnce.estimator.whole_model import WHOLE_BUDGETS
from gnce.execute.graph import Graph
from gnce.index.opening import Locate
from gnce.logical_plan.lowering import lower
from gnce.pipeline.backends import LABELS
from gnce.pipeline.backends.indexed import label_row
from gnce.pipeline.resources import Resources
from gnce.pipeline.spark_internals import parse_schema
from gnce.pipeline.splits import SPLIT_OF_PERCENTILE, text_percentile
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.sparql.parsing import parse_whole
from gnce.sparql.query import NO_PREFIXES
from gnce.training.whole_calibration import CALIBRATING_SPLITS
from gnce.training.whole_examples import WHOLE_EXAMPLES, sample_columns, samples_by_work
from gnce.workload.files import read_records
from gnce.workload.labels import WHOLE_WORK_LIMIT, Label, label_whole
from gnce.workload.whole.drawing import draw_whole_query, training_text
from gnce.workload.whole.survey import Survey

WHOLE_QUERIES = "id long, shape string, split string, text string, counts_rows boolean"
_SPARE_DRAWS = 1.25
"""Draws for each query wanted, since some fail or repeat. More make a shortfall rarer, and take longer."""
_MEAN_WORK_A_BUDGET = 1 << 21
"""A larger budget samples only a share of the queries. More gives it more examples, and takes longer."""

Row = dict[str, Any]
_RowMap = Callable[[Graph, Iterable[Row]], Iterable[Row]]


def _map_batches(
    open_graph: Callable[[], Graph], function: _RowMap, schema: pa.Schema, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    graph = open_graph()
    for batch in batches:
        yield pa.RecordBatch.from_pylist(list(function(graph, batch.to_pylist())), schema)


def _map_rows(open_graph: Callable[[], Graph], rows: DataFrame, function: _RowMap, schema: str) -> DataFrame:
    """Apply `function` to the rows in Spark tasks, each of which opens the graph once. The result has `schema`."""
    fields, arrow_schema = parse_schema(schema)
    return rows.mapInArrow(partial(_map_batches, open_graph, function, arrow_schema), fields)


def _draw(seed: int, split_seed: int, excluded: frozenset[str], graph: Graph, rows: Iterable[Row]) -> Iterator[Row]:
    survey = Survey(graph)
    for row in rows:
        drawn = draw_whole_query(survey, seed, row["id"])
        if drawn and (text := training_text(drawn.query)) not in excluded:
            split = str(SPLIT_OF_PERCENTILE[text_percentile(text, split_seed)])
            yield row | {"shape": drawn.shape, "split": split, "text": text, "counts_rows": drawn.counts_rows}


def _count(settings: LabelSettings, graph: Graph, rows: Iterable[Row]) -> Iterator[Row]:
    limit = settings.work_limit or WHOLE_WORK_LIMIT
    for row in rows:
        try:
            label = label_whole(
                graph, parse_whole(row["text"], NO_PREFIXES), row["counts_rows"], limit, settings.max_error
            )
            reason = f"more work than label.work_limit allows a whole query, {limit}"
        except QueryError as error:
            label, reason = Label(), str(error)
        yield {"id": row["id"]} | label_row(label, reason)


def _sample(budget: int, graph: Graph, rows: Iterable[Row]) -> Iterator[Row]:
    for row in rows:
        plan = lower(parse_whole(row["text"], NO_PREFIXES), row["counts_rows"])
        is_budgeted = graph.has_triples and row["split"] in CALIBRATING_SPLITS
        works = [work for work in WHOLE_BUDGETS if is_budgeted and row["id"] % ceil(work / _MEAN_WORK_A_BUDGET) == 0]
        with suppress(QueryError):  # An estimate has less memory than a count, and may be refused.
            for work, sample in samples_by_work(graph, plan, budget, works):
                yield row | sample_columns(sample) | {"work": work}


def _open_for_preset(preset: str, locate: Locate) -> Graph:
    return preset_named(preset).open_graph(locate)


def _excluded_texts(workloads: Iterable[str], prefixes: Mapping[str, str]) -> frozenset[str]:
    """Return the `training_text` of each query in the workloads that are kept out of training."""
    texts = set()
    for record in (record for workload in workloads for record in read_records(workload)):
        if isinstance(record.source, str):
            with suppress(QueryError):  # The stage has warned of it.
                texts.add(training_text(parse_whole(record.source, prefixes)))
    return frozenset(texts)


def draw_whole_queries(
    resources: Resources, settings: SampleSettings, seed: int, prefixes: Mapping[str, str]
) -> DataFrame:
    """Return the first distinct queries that are drawn, as WHOLE_QUERIES. A small graph may yield too few."""
    wanted, excluded = settings.whole_query_count, _excluded_texts(settings.exclude, prefixes)
    tasks = resources.even_partitions  # Draws take equally long, and each task needs a survey.
    numbers = resources.spark.range(int(_SPARE_DRAWS * wanted), numPartitions=tasks)
    drawn = _map_rows(
        partial(Graph.open, resources.shipped_index),
        numbers,
        partial(_draw, seed, resources.state.split_seed or 0, excluded),
        WHOLE_QUERIES,
    )
    firsts = drawn.groupBy("text").agg(F.min(F.struct(*drawn.columns)).alias("first"))
    return firsts.select("first.*").orderBy("id").limit(wanted)


def count_whole_queries(resources: Resources, queries: DataFrame, settings: LabelSettings) -> DataFrame:
    """Return a row of LABELS for each row of WHOLE_QUERIES."""
    return _map_rows(
        partial(Graph.open, resources.shipped_index),
        queries.repartition(resources.partitions),
        partial(_count, settings),
        LABELS,
    )


def sample_whole_queries(resources: Resources, labelled: DataFrame, graph: GraphOfModel, budget: int) -> DataFrame:
    """Run the sampler on rows of WHOLE_QUERIES that have a `count`, and return the samples as WHOLE_EXAMPLES."""
    tasks = resources.even_partitions  # The budget makes samples take equally long.
    open_graph = partial(_open_for_preset, graph.preset, graph.shipped(resources))
    return _map_rows(open_graph, labelled.repartition(tasks), partial(_sample, budget), WHOLE_EXAMPLES)


def whole_example_files(resources: Resources) -> list[str]:
    """Return the files of the table `whole_examples`, or none if the stage `featurize` last wrote no such table."""
    return resources.tables.files("whole_examples") if resources.state.has_table("whole_examples") else []
