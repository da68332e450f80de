"""Sources as Spark sees them: DataFrames and tables, and what a session needs to read a graph."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.listing import MissingGraphError
from gnce.ingest.sources import TABLE_PREFIX, Source, expected_triples, names_of, quoted_table, sources_at
from gnce.pipeline.resources import Resources, SparkNeeds
from gnce.storage.locations import Location, is_on_s3, is_volume, local_path, without_globs

GraphSource = Location | Iterable[Location] | DataFrame


def find_sources(graph: GraphSource, settings: IngestSettings) -> list[Source]:
    """Return the sources of a graph. What is plainly no graph is refused at once, with no JVM."""
    if isinstance(graph, DataFrame):
        return [Source("the DataFrame", "frame", frame=graph)]
    return sources_at(names_of(graph), settings)


def spark_needs(spark: SparkSession | None, sources: Sequence[Source]) -> SparkNeeds:
    """Return what reading the sources asks of a session. If none is given, a DataFrame brings its own."""
    return SparkNeeds(
        given=spark or next((source.frame.sparkSession for source in sources if source.frame is not None), None),
        triples_to_read=sum(map(expected_triples, sources)),
        reads_s3=any(is_on_s3(source.name) for source in sources),
    )


def content_signature(rows: DataFrame, *columns: str) -> str:
    """Return a digest of the columns that does not depend on the order of the rows."""
    count, total = rows.select(F.count("*"), F.sum(F.xxhash64(*columns).cast("decimal(38,0)"))).collect()[0]
    return f"{count}:{total}"


def _spark_uri(name: str) -> str:
    if local_path(name) is None:
        return re.sub("^s3://", "s3a://", name)
    return name if is_volume(name) else f"file:{name}"  # Databricks resolves a Volume's path itself.


def read_table(spark: SparkSession, source: Source) -> DataFrame:
    if source.frame is not None:
        return source.frame
    try:
        if source.kind == "hadoop":
            return spark.read.text(source.name)
        if source.kind == "table":
            return spark.table(quoted_table(source.name.removeprefix(TABLE_PREFIX)))
        uri = _spark_uri(source.location)
        if source.kind == "delta":
            return spark.read.format("delta").load(uri)
        reader = spark.read.option("pathGlobFilter", "*.parquet" if source.kind == "parts" else "*")
        return reader.parquet(without_globs(uri))
    except AnalysisException as error:
        kind = MissingGraphError if error.getCondition() in ("TABLE_OR_VIEW_NOT_FOUND", "PATH_NOT_FOUND") else GnceError
        raise kind(f"{source.name} cannot be read: {str(error).splitlines()[0]}") from None


def identify(resources: Resources, source: Source) -> Any:
    """Return a value that changes when the source does: its stamp, a table's version, or a digest of its content."""
    if source.stamp is not None:
        return source.stamp
    rows = read_table(resources.spark, source)
    if source.kind == "table":
        try:
            history = resources.spark.sql(
                f"DESCRIBE HISTORY {quoted_table(source.name.removeprefix(TABLE_PREFIX))} LIMIT 1"
            )
            return [source.name, *map(str, history.select("version", F.unix_micros("timestamp")).collect()[0])]
        except AnalysisException:
            pass  # A view, or a table that is not Delta, has no versions.
    columns = [f"c{number}" for number in range(len(rows.columns))]
    as_text = rows.toDF(*columns).select(*(F.col(name).cast("string") for name in columns))
    return [rows.columns, content_signature(as_text, *columns)]
