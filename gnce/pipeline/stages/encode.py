"""`triples` to `terms` (id, text) and `edges` (ids). A term keeps its id for as long as the directory lives."""

from collections.abc import Iterator
from contextlib import contextmanager

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.graph.dictionary import UNKNOWN
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.numbering import numbered
from gnce.pipeline.stages.ingest import POSITIONS
from gnce.rdf.query import MAX_PATTERNS

_MAX_TERMS = UNKNOWN - 3 * MAX_PATTERNS  # A query's new entities take the ids after the graph's.


@contextmanager
def all_terms(triples: DataFrame, known: DataFrame) -> Iterator[tuple[DataFrame, int]]:
    """The known terms and, numbered after them in the order of their text, the new ones; and how many they are."""
    texts, first_id = triples.select(F.explode(F.array(*POSITIONS)).alias("text")).distinct(), known.count()
    with numbered(texts.join(known, "text", "left_anti"), "text") as (new, added):
        if first_id + added > _MAX_TERMS:
            raise GnceError(f"The graph has {first_id + added:,} terms, but the limit is {_MAX_TERMS:,}. Split it.")
        yield known.union(new.select((first_id + F.col("position")).cast("int"), "text")), first_id + added


def encode_edges(triples: DataFrame, terms: DataFrame) -> DataFrame:
    for name in POSITIONS:
        ids = terms.select(F.col("text").alias(name), F.col("id").alias(f"{name}_id"))
        triples = triples.join(ids, name).drop(name).withColumnRenamed(f"{name}_id", name)
    return triples.select(*POSITIONS)


def _run(context: Context) -> Result:
    tables = context.tables
    triples = tables.read("triples")
    known = tables.read("terms") if tables.exists("terms") else context.spark.createDataFrame([], "id int, text string")
    with all_terms(triples, known) as (terms, count):
        tables.write("terms", terms)
    tables.write("edges", encode_edges(triples, tables.read("terms")))
    return Result(count, {"terms": count})


STAGE = Stage("encode", _run, needs=("ingest",), tables=("terms", "edges"))
