"""Random walks through the terms that get a vector, to the table `walks`."""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.graph.arrays import map_arrays
from gnce.graph.index import Index
from gnce.graph.walks import random_walks
from gnce.pipeline.context import Context, Result, Stage
from gnce.settings import WalkSettings
from gnce.training.parquet import list_column

ALL_TERMS_UP_TO = 200_000


def _walk_batches(
    locate: Callable[[str], Path], settings: WalkSettings, seed: int, batches: Iterable[pa.RecordBatch]
) -> Iterator[pa.RecordBatch]:
    index = map_arrays(Index, locate)
    for batch in batches:
        terms = np.array(batch["id"])
        tokens, offsets = random_walks(index, terms, settings.per_term, settings.depth, seed)
        numbers = np.tile(np.arange(settings.per_term, dtype=np.int32), len(terms))
        yield pa.record_batch(
            {
                "term": terms.repeat(settings.per_term),
                "number": numbers,
                "tokens": list_column(tokens, offsets),
            }
        )


def walk(terms: DataFrame, locate: Callable[[str], Path], settings: WalkSettings, seed: int) -> DataFrame:
    walking = partial(_walk_batches, locate, settings, seed)
    return terms.select("id").mapInArrow(walking, "term int, number int, tokens array<int>")


def terms_in_training(queries: DataFrame, predicates: DataFrame) -> DataFrame:
    """The other splits' terms are left out, so that those queries lack vectors as often as a user's will."""
    constants = queries.where(F.col("split") == "train").select(F.explode("patterns").alias("id"))
    return constants.union(predicates.select("id")).where(F.col("id") >= 0).distinct()


def _walks_all(context: Context) -> bool:
    scope = context.settings.walk.terms
    return scope == "all" or (scope == "auto" and context.facts("encode")["terms"] <= ALL_TERMS_UP_TO)


def _run(context: Context) -> Result:
    tables, is_all = context.tables, _walks_all(context)
    terms = (
        tables.read("occurrences") if is_all else terms_in_training(tables.read("queries"), tables.read("predicates"))
    )
    spread = terms.select("id").repartition(context.partitions)
    tables.write("walks", walk(spread, context.shipped_index, context.settings.walk, context.settings.seed))
    return Result(tables.read("walks").count(), {"terms": "all" if is_all else "queries"})


def _depends_on(context: Context) -> object:
    # Walks through all terms, and the costly vectors after them, outlive a change of the queries.
    queries = None if _walks_all(context) else context.workdir.state["stages"].get("sample", {}).get("signature")
    return [context.settings.walk, context.settings.seed, queries]


STAGE = Stage("walk", _run, needs=("index",), tables=("walks",), depends_on=_depends_on)
