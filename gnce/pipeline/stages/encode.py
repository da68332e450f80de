"""`triples` to `terms` (id, text) and `edges` (ids). A term keeps its id for as long as the directory lives."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import GnceError
from gnce.graph.dictionary import UNKNOWN
from gnce.pipeline.changes import merge_changes, net_changes
from gnce.pipeline.numbering import numbered
from gnce.pipeline.reading import POSITIONS
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.facts import EncodeFacts, IngestFacts

_MAX_TERMS = UNKNOWN - 3 * MAX_PATTERNS  # A query's new entities take the ids after the graph's.


@contextmanager
def new_terms(triples: DataFrame, known: DataFrame) -> Iterator[tuple[DataFrame, int]]:
    """Numbered after the known ones, in the order of their text; and how many terms there then are."""
    texts, first_id = triples.select(F.explode(F.array(*POSITIONS)).alias("text")).distinct(), known.count()
    with numbered(texts.join(known, "text", "left_anti"), "text") as (new, added):
        if first_id + added > _MAX_TERMS:
            raise GnceError(f"The graph has {first_id + added:,} terms, but the limit is {_MAX_TERMS:,}. Split it.")
        yield new.select((first_id + F.col("position")).cast("int").alias("id"), "text"), first_id + added


def encode_edges(triples: DataFrame, terms: DataFrame) -> DataFrame:
    for name in POSITIONS:
        ids = terms.select(F.col("text").alias(name), F.col("id").alias(f"{name}_id"))
        triples = triples.join(ids, name).drop(name).withColumnRenamed(f"{name}_id", name)
    return triples.select(*POSITIONS, *(name for name in triples.columns if name not in POSITIONS))


@dataclass(frozen=True)
class EncodeStage(Stage):
    name, needs, tables = "encode", ("ingest",), ("terms", "edges")

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables, read = resources.tables, resources.state.facts(IngestFacts)
        # Where the tables were encoded from this very reading of the source, only the changes are left to do.
        earlier = attempt.earlier_facts and EncodeFacts.from_json(attempt.earlier_facts)
        is_same_reading = isinstance(earlier, EncodeFacts) and earlier.reading == read.reading
        is_merge = read.has_changes and is_same_reading and all(map(tables.exists, self.tables))
        triples = net_changes(tables).persist() if is_merge else tables.read("triples")
        known = tables.read("terms") if tables.exists("terms") else tables.frame([], "id int, text string")
        with new_terms(triples, known) as (terms, count):
            tables.append("terms", terms)
        edges = encode_edges(triples, tables.read("terms"))
        if is_merge:
            merge_changes(tables, "edges", edges, has_removals=not triples.where(~F.col("is_added")).isEmpty())
            triples.unpersist()
        else:
            tables.write("edges", edges)
        return Result(count, EncodeFacts(terms=count, reading=read.reading))
