"""Each query's exact count, or why there is none, to the table `labels`."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.graph.counting.arithmetic import GAVE_UP
from gnce.graph.counting.exact import open_counter
from gnce.pipeline.audit import audit_labels
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.stages.statistics import graph_frame
from gnce.training.parquet import flat_patterns


def _count_batches(
    locate: Callable[[str], Path], work_limit: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    counter = open_counter(locate, work_limit)
    for batch in batches:
        counts, beyond_int64 = counter.count_each(*flat_patterns(batch["patterns"]))
        gave_up, is_beyond = counts == GAVE_UP, np.isin(np.arange(len(counts)), list(beyond_int64))
        digits = pa.array(counts, mask=gave_up).cast(pa.string())
        digits = pc.replace_with_mask(
            digits, pa.array(is_beyond), pa.array(map(str, beyond_int64.values()), pa.string())
        )
        reasons = pc.if_else(gave_up, f"more work than label.work_limit, {work_limit}", pa.scalar(None, pa.string()))
        yield pa.record_batch({"id": batch["id"], "count": digits, "reason": reasons})


def count_queries(queries: DataFrame, locate: Callable[[str], Path], work_limit: int) -> DataFrame:
    """A count is a string of digits, since it can pass any numeric type's range."""
    counting = partial(_count_batches, locate, work_limit)
    return queries.select("id", "patterns").mapInArrow(counting, "id long, count string, reason string")


def _run(context: Context) -> Result:
    settings, tables = context.settings.label, context.tables
    queries = tables.read("queries")
    tables.write(
        "labels",
        count_queries(queries.repartition(context.partitions), context.shipped_index, settings.work_limit),
    )
    labels = tables.read("labels")
    rows, uncounted = labels.select(F.count("*"), F.count("reason")).collect()[0]
    if uncounted:
        context.progress.say(f"warning: {uncounted:,} of {rows:,} queries passed label.work_limit and have no count")
    context.progress.detail("auditing with GraphFrames")
    graph = graph_frame(tables.read("terms"), tables.read("edges"))
    audited = audit_labels(graph, context.workdir.index(), queries.join(labels, "id"), settings.audit)
    return Result(rows, {"uncounted": uncounted, "audited": audited})


STAGE = Stage(
    "label",
    _run,
    needs=("sample", "index"),
    tables=("labels",),
    depends_on=lambda context: context.settings.label,
)
