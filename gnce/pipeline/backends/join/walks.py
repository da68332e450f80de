"""Random steps along the graph, each as one join, and the random walks that are made of them.

The triples are numbered so that those out of a node, those into it, and those of a predicate each form a range. A step
draws a number in its range and joins on that number. So the steps from a hub spread over all tasks, and none of them
reads the hub's whole list of neighbours.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import WalkSettings
from gnce.index.triple_blocks import POSITIONS
from gnce.pipeline.tables import Tables

_PARTITION_BITS = 33
"""monotonically_increasing_id numbers a partition's rows in this many low bits."""
_RANGES = {"outgoing": "subject", "incoming": "object", "uses": "predicate"}


@dataclass(frozen=True)
class Steps:
    """The numbered triples, and the ranges of numbers from which a step can be drawn."""

    nodes: DataFrame
    """`node`: its id and the ranges `outgoing` and `incoming`, each (start, size); and the range `uses`."""
    triples: DataFrame
    """`position`, and `step`: (subject, predicate, object), the two ends as in `nodes`."""
    subjects: Column
    """A range with one triple of each subject."""

    def take(self, rows: DataFrame, within: Column, random: Column) -> DataFrame:
        """Add the column `step`: the triple that `random` picks `within` a range, or null if that is null or empty."""
        nowhere = -1 - below(1 << 40, random)  # Nulls would all meet in one task.
        position = F.when(within["size"] > 0, within["start"] + below(within["size"], random)).otherwise(nowhere)
        return rows.withColumn("position", position).join(self.triples, "position", "left").drop("position")


def below(limit: Column | int, random: Column) -> Column:
    """Reduce a random integer to one from 0 to `limit` - 1."""
    return F.pmod(random, F.greatest(F.lit(limit), F.lit(1)))


def _range(start: Column | int, size: Column | int) -> Column:
    return F.struct(F.lit(start).cast("long").alias("start"), F.lit(size).cast("long").alias("size"))


@contextmanager
def _numbered(rows: DataFrame, *order: str) -> Iterator[tuple[DataFrame, int]]:
    """Yield the rows with their `position` in an order that has no ties, and their number. No task sees them all."""
    spread = rows.orderBy(*order).withColumn("position", F.monotonically_increasing_id()).persist()
    try:
        partition = F.shiftright("position", _PARTITION_BITS)
        sizes = {row[0]: row[1] for row in spread.groupBy(partition).count().collect()}
        starts = list(accumulate((sizes.get(number, 0) for number in range(max(sizes, default=0) + 1)), initial=0))
        within = F.col("position").bitwiseAND((1 << _PARTITION_BITS) - 1)
        start = F.array(*(F.lit(start).cast("long") for start in starts))[partition.cast("int")]
        yield spread.withColumn("position", start + within), starts[-1]
    finally:
        spread.unpersist()


def number_steps(tables: Tables) -> Steps:
    """Number the table `edges` by subject, by object and by predicate, and find each term's ranges."""
    edges = tables.read("edges")
    keys = F.posexplode(F.array(*_RANGES.values())).alias("kind", "key")
    firsts = edges.groupBy("subject").agg(F.min(F.struct("predicate", "object")).alias("first"))
    listed = edges.select(keys, *POSITIONS).union(firsts.select(F.lit(len(_RANGES)), F.lit(-1), "subject", "first.*"))
    with _numbered(listed, "kind", "key", *POSITIONS) as (rows, count):
        rows = tables.stash(rows)
    ranges = []
    for kind, name in enumerate(_RANGES):
        own = F.when(F.col("kind") == kind, F.col("position"))
        ranges.append(_range(F.coalesce(F.min(own), F.lit(0)), F.count(own)).alias(name))
    nodes = rows.where("key >= 0").groupBy(F.col("key").alias("id")).agg(*ranges)
    nodes = tables.stash(nodes.select("id", F.struct("id", "outgoing", "incoming").alias("node"), "uses"))
    for end in ("subject", "object"):
        rows = rows.join(nodes.select(F.col("id").alias(end), "node"), end).drop(end).withColumnRenamed("node", end)
    triples = tables.stash(rows.select("position", F.struct(*POSITIONS).alias("step")))
    first_subject = len(_RANGES) * edges.count()
    return Steps(nodes, triples, _range(first_subject, count - first_subject))


def walk_by_joins(steps: Steps, terms: DataFrame, settings: WalkSettings, seed: int) -> DataFrame:
    """Return WALKS through the terms, by the same rules as the kernel in `gnce.training.walks`."""
    walks = (
        terms.select("id")
        .join(steps.nodes, "id")
        .select(
            F.col("id").alias("term"),
            F.explode(F.sequence(F.lit(0), F.lit(settings.per_term - 1))).alias("number"),
            F.array("id").alias("tokens"),
            F.col("node").alias("left"),
            F.col("node").alias("right"),
            "uses",
        )
    )
    step, left, right, tokens = map(F.col, ("step", "left", "right", "tokens"))
    subject, predicate, target = step["subject"]["id"], step["predicate"], step["object"]["id"]
    hops_back = below(settings.depth + 1, F.xxhash64(F.lit(seed), "term", "number"))
    for hop in range(settings.depth):
        through = (F.col("uses.size") > 0) & F.lit(hop == 0)
        back = (left["incoming"]["size"] > 0) & ((hops_back > hop) | (right["outgoing"]["size"] == 0))
        within = F.when(through, F.col("uses")).when(back, left["incoming"]).otherwise(right["outgoing"])
        walks = steps.take(walks, within, F.xxhash64(F.lit(seed), "term", "number", F.lit(hop))).withColumns(
            {
                "tokens": F.when(step.isNull(), tokens)
                .when(through, F.array(subject, predicate, target))
                .when(back, F.concat(F.array(subject, predicate), tokens))
                .otherwise(F.concat(tokens, F.array(predicate, target))),
                "left": F.when(through | back, step["subject"]).otherwise(left),
                "right": F.when(step.isNotNull() & (through | ~back), step["object"]).otherwise(right),
            }
        )
        walks = walks.drop("step")
    return walks.select("term", "number", "tokens")
