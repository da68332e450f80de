"""`triples` to `terms` (id, text) and `edges` (ids). A term keeps its id for as long as the directory lives."""

from itertools import accumulate

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.graph.dictionary import UNKNOWN
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.stages.ingest import POSITIONS
from gnce.rdf.query import MAX_PATTERNS

_MAX_TERMS = UNKNOWN - 3 * MAX_PATTERNS  # A query's new entities take the ids after the graph's.
_PARTITION_BITS = 33  # As monotonically_increasing_id lays them out.


def new_terms(triples: DataFrame, known: DataFrame) -> DataFrame:
    """The terms that have no id yet, in the order of their text, each with a rising `position`."""
    texts = triples.select(F.explode(F.array(*POSITIONS)).alias("text")).distinct()
    return (
        texts.join(known, "text", "left_anti").orderBy("text").withColumn("position", F.monotonically_increasing_id())
    )


def number_terms(positioned: DataFrame, first_id: int) -> DataFrame:
    """Close the gaps between the partitions' positions. `positioned` must be persisted."""
    partition = F.shiftright("position", _PARTITION_BITS)
    sizes = {row[0]: row[1] for row in positioned.groupBy(partition).count().collect()}
    starts = list(accumulate((sizes.get(number, 0) for number in range(max(sizes, default=0) + 1)), initial=first_id))
    if starts[-1] > _MAX_TERMS:
        raise GnceError(f"The graph has {starts[-1]:,} terms, but the limit is {_MAX_TERMS:,}. Split it.")
    within = F.col("position").bitwiseAND((1 << _PARTITION_BITS) - 1)
    return positioned.select((F.lit(starts)[partition.cast("int")] + within).cast("int").alias("id"), "text")


def encode_edges(triples: DataFrame, terms: DataFrame) -> DataFrame:
    for name in POSITIONS:
        ids = terms.select(F.col("text").alias(name), F.col("id").alias(f"{name}_id"))
        triples = triples.join(ids, name).drop(name).withColumnRenamed(f"{name}_id", name)
    return triples.select(*POSITIONS)


def _run(context: Context) -> Result:
    tables = context.tables
    triples = tables.read("triples")
    known = tables.read("terms") if tables.exists("terms") else context.spark.createDataFrame([], "id int, text string")
    positioned = new_terms(triples, known).persist()
    tables.write("terms", known.unionByName(number_terms(positioned, known.count())))
    positioned.unpersist()
    terms = tables.read("terms")
    tables.write("edges", encode_edges(triples, terms))
    count = terms.count()
    return Result(count, {"terms": count})


STAGE = Stage("encode", _run, needs=("ingest",), tables=("terms", "edges"))
