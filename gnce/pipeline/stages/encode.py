"""`triples` to `terms` (id, text) and `edges` (ids). A term keeps its id for as long as the directory lives."""

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.graph.dictionary import UNKNOWN
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.numbering import numbered
from gnce.pipeline.stages.ingest import POSITIONS
from gnce.rdf.query import MAX_PATTERNS

_MAX_TERMS = UNKNOWN - 3 * MAX_PATTERNS  # A query's new entities take the ids after the graph's.


def new_terms(triples: DataFrame, known: DataFrame) -> DataFrame:
    return triples.select(F.explode(F.array(*POSITIONS)).alias("text")).distinct().join(known, "text", "left_anti")


def encode_edges(triples: DataFrame, terms: DataFrame) -> DataFrame:
    for name in POSITIONS:
        ids = terms.select(F.col("text").alias(name), F.col("id").alias(f"{name}_id"))
        triples = triples.join(ids, name).drop(name).withColumnRenamed(f"{name}_id", name)
    return triples.select(*POSITIONS)


def _run(context: Context) -> Result:
    tables = context.tables
    triples = tables.read("triples")
    known = tables.read("terms") if tables.exists("terms") else context.spark.createDataFrame([], "id int, text string")
    first_id = known.count()
    with numbered(new_terms(triples, known), "text") as (new, added):
        count = first_id + added
        if count > _MAX_TERMS:
            raise GnceError(f"The graph has {count:,} terms, but the limit is {_MAX_TERMS:,}. Split it.")
        tables.write("terms", known.union(new.select((first_id + F.col("position")).cast("int"), "text")))
    terms = tables.read("terms")
    tables.write("edges", encode_edges(triples, terms))
    return Result(count, {"terms": count})


STAGE = Stage("encode", _run, needs=("ingest",), tables=("terms", "edges"))
