"""The table `changes`: what `gnce update` added and removed, and the source does not yet say itself."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.pipeline.reading import POSITIONS
from gnce.pipeline.tables import Tables

CHANGES = "changes"


def net_changes(tables: Tables) -> DataFrame:
    """(subject, predicate, object, is_added, batch): the last word on each triple."""
    last = F.max_by("is_added", "batch").alias("is_added"), F.max("batch").alias("batch")
    return tables.read(CHANGES).groupBy(*POSITIONS).agg(*last)


def still_open(changes: DataFrame, triples: DataFrame) -> DataFrame:
    """The changes that would make a difference to the triples."""
    marked = changes.join(triples.withColumn("is_there", F.lit(True)), list(POSITIONS), "left")
    return marked.where(F.col("is_added") == F.col("is_there").isNull()).drop("is_there")


def with_changes(triples: DataFrame, changes: DataFrame) -> DataFrame:
    return triples.join(changes, list(POSITIONS), "left_anti").union(changes.where("is_added").select(*POSITIONS))


def merge_changes(tables: Tables, table: str, changes: DataFrame, has_removals: bool) -> None:
    """Doing it again changes nothing. The changes hold terms or ids, as the table does."""
    if has_removals:
        tables.delete(table, changes.where(~F.col("is_added")).select(*POSITIONS))
    tables.append(table, changes.where("is_added").select(*POSITIONS), *POSITIONS)
