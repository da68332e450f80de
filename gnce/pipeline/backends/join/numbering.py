"""Number a DataFrame's rows in a given order, without bringing them to one task."""

from collections.abc import Iterator
from contextlib import contextmanager
from itertools import accumulate

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

_PARTITION_BITS = 33  # As monotonically_increasing_id lays them out.


@contextmanager
def numbered(rows: DataFrame, *order: str) -> Iterator[tuple[DataFrame, int]]:
    """The rows with their `position` from 0, and how many they are. No two may tie in the order."""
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
