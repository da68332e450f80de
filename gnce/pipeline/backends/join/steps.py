"""A random step along the graph as one join.

The triples are numbered so that those out of a node, those into it, and those of a predicate are each a range. A step
draws a number in its range and joins on that, so the steps from a hub spread over all tasks, and none reads its list.
"""

from dataclasses import dataclass

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from gnce.pipeline.backends.join.numbering import numbered
from gnce.pipeline.tables import Tables

_RANGES = {"outgoing": "subject", "incoming": "object", "uses": "predicate"}
_TRIPLE = ("subject", "predicate", "object")


@dataclass(frozen=True)
class Steps:
    nodes: DataFrame
    """`node`: its id and the ranges `outgoing` and `incoming`, each (start, size); and the range `uses`."""
    triples: DataFrame
    """`position`, and `step`: (subject, predicate, object), the two ends as in `nodes`."""
    subjects: Column
    """A range with one triple of each subject."""

    def take(self, rows: DataFrame, within: Column, random: Column) -> DataFrame:
        """Add a `step` from a range. It is null where the range is null or empty."""
        nowhere = -1 - below(1 << 40, random)  # Nulls would all meet in one task.
        position = F.when(within["size"] > 0, within["start"] + below(within["size"], random)).otherwise(nowhere)
        return rows.withColumn("position", position).join(self.triples, "position", "left").drop("position")


def below(limit: Column | int, random: Column) -> Column:
    return F.pmod(random, F.greatest(F.lit(limit), F.lit(1)))


def _range(start: Column | int, size: Column | int) -> Column:
    return F.struct(F.lit(start).cast("long").alias("start"), F.lit(size).cast("long").alias("size"))


def number_steps(tables: Tables) -> Steps:
    edges = tables.read("edges")
    keys = F.posexplode(F.array(*_RANGES.values())).alias("kind", "key")
    firsts = edges.groupBy("subject").agg(F.min(F.struct("predicate", "object")).alias("first"))
    listed = edges.select(keys, *_TRIPLE).union(firsts.select(F.lit(len(_RANGES)), F.lit(-1), "subject", "first.*"))
    with numbered(listed, "kind", "key", *_TRIPLE) as (rows, count):
        rows = tables.stash(rows)
    ranges = []
    for kind, name in enumerate(_RANGES):
        own = F.when(F.col("kind") == kind, F.col("position"))
        ranges.append(_range(F.coalesce(F.min(own), F.lit(0)), F.count(own)).alias(name))
    nodes = rows.where("key >= 0").groupBy(F.col("key").alias("id")).agg(*ranges)
    nodes = tables.stash(nodes.select("id", F.struct("id", "outgoing", "incoming").alias("node"), "uses"))
    for end in ("subject", "object"):
        rows = rows.join(nodes.select(F.col("id").alias(end), "node"), end).drop(end).withColumnRenamed("node", end)
    triples = tables.stash(rows.select("position", F.struct(*_TRIPLE).alias("step")))
    first_subject = len(_RANGES) * edges.count()
    return Steps(nodes, triples, _range(first_subject, count - first_subject))
