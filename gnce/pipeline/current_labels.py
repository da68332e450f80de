"""Counts on the graph as it is now. The table `labels` is for the graph as it was when the stage last ran."""

from pyspark.sql import DataFrame

from gnce.pipeline.context import Context


def are_labels_current(context: Context) -> bool:
    records = context.workdir.state["stages"]
    return bool(records.get("label", {}).get("facts", {}).get("graph") == records["ingest"]["signature"])


def count_now(context: Context, queries: DataFrame) -> DataFrame:
    return context.engine.count(queries.repartition(context.partitions), context.settings.label.work_limit)


def current_labels(context: Context, sampled: DataFrame) -> DataFrame:
    """The labels of at least these rows of the table `queries`, counted again if the graph has changed."""
    return context.tables.read("labels") if are_labels_current(context) else count_now(context, sampled)
