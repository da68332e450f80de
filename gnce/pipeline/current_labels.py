"""Counts on the graph as it is now. The table `labels` is for the graph as it was when the stage last ran."""

from pyspark.sql import DataFrame

from gnce.config.settings import LabelSettings
from gnce.pipeline.backends import as_labels
from gnce.pipeline.resources import Resources


def count_now(resources: Resources, queries: DataFrame, settings: LabelSettings) -> DataFrame:
    return resources.backend.count(queries.repartition(resources.partitions), settings)


def current_labels(resources: Resources, sampled: DataFrame, settings: LabelSettings) -> DataFrame:
    """The labels of at least these rows of the table `queries`, counted again if the graph has changed."""
    is_current = resources.state.are_labels_current
    return as_labels(resources.tables.read("labels")) if is_current else count_now(resources, sampled, settings)
