"""The graph as flat arrays. Spark sorts them, and the driver streams them into files.

The engine join gets only what a `summary` model holds: the terms, their statistics and their degrees.
"""

import shutil
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F

from gnce.graph.building import write_dictionary, write_rows, write_statistics
from gnce.graph.compiling import Array
from gnce.graph.index import ORDERS, Index
from gnce.graph.statistics import HUBS, PREDICATE_COLUMNS, Degrees
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.reading import POSITIONS
from gnce.pipeline.stages.statistics import count_degrees


def _row(high: str, low: str) -> Column:
    return F.shiftleft(F.col(high).cast("long"), 32).bitwiseOR(F.col(low)).alias("row")


def sorted_triples(edges: DataFrame) -> DataFrame:
    """(order, first, row) of every triple in every order."""
    rows = [
        F.struct(
            F.lit(number).alias("order"),
            F.col(POSITIONS[first]).alias("first"),
            _row(POSITIONS[second], POSITIONS[third]),
        )
        for number, (first, second, third) in enumerate(ORDERS)
    ]
    return edges.select(F.inline(F.array(*rows))).orderBy("order", "first", "row")


def sorted_degrees(edges: DataFrame) -> DataFrame:
    return count_degrees(edges).select("side", "node", _row("predicate", "degree")).orderBy("side", "node", "row")


def _three_columns(batches: Iterator[pa.RecordBatch]) -> Iterator[tuple[Array, Array, Array]]:
    return ((batch[0].to_numpy(), batch[1].to_numpy(), batch[2].to_numpy()) for batch in batches)


def text_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[tuple[Array, Array, Array]]:
    for batch in batches:
        _, offsets, data = batch["text"].cast(pa.large_binary()).buffers()
        ends = np.frombuffer(offsets, np.int64, len(batch) + 1)
        yield batch["id"].to_numpy(), np.diff(ends), np.frombuffer(data, np.uint8)[ends[0] : ends[-1]]


def write_figures(folder: Path, terms: int, predicates: list[Any], occurrences: Iterable[pa.RecordBatch]) -> None:
    """From the rows of `predicates`, by id, and of `occurrences`."""
    hubs = np.zeros((len(predicates), 2, HUBS, 2), np.int64)
    for row, predicate in enumerate(predicates):
        for side, listed in enumerate((predicate["out_hubs"], predicate["in_hubs"])):
            hubs[row, side, : len(listed)] = [(hub["node"], hub["degree"]) for hub in listed]
    counts = (
        (
            batch["id"].to_numpy(),
            np.column_stack([batch[name] for name in ("occurrences", "out_degree", "in_degree")]),
        )
        for batch in occurrences
    )
    ids = np.array([predicate["id"] for predicate in predicates[1:]])
    figures = np.array([[predicate[name] for name in PREDICATE_COLUMNS] for predicate in predicates])
    write_statistics(folder, terms, counts, ids, figures, hubs)


def _write_with_spark(context: Context, folder: Path) -> None:
    tables = context.tables
    terms, triples = context.facts("encode")["terms"], context.facts("statistics")["triples"]
    edges, engine = tables.read("edges"), context.engine_choice[0]
    present = tables.read("terms").join(tables.read("occurrences"), "id", "left_semi")
    text_bytes = present.select(F.sum(F.octet_length("text"))).collect()[0][0]
    write_dictionary(folder, terms, text_bytes, text_batches(tables.stream(present.orderBy("id"))))
    if engine == "index":
        write_rows(folder, Index, terms, len(ORDERS) * triples, _three_columns(tables.stream(sorted_triples(edges))))
    pairs = (
        tables.read("predicates").where("id >= 0").select(F.sum(F.col("subjects") + F.col("objects"))).collect()[0][0]
    )
    write_rows(folder, Degrees, terms, pairs, _three_columns(tables.stream(sorted_degrees(edges))))
    predicates = tables.read("predicates").orderBy("id").collect()
    write_figures(folder, terms, predicates, tables.stream(tables.read("occurrences")))


def build_index(context: Context, write: Callable[[Context, Path], None] = _write_with_spark) -> Result:
    folder, (engine, reason) = context.temporary_folder(), context.engine_choice
    context.progress.say(f"The engine is {engine}, since {reason}.")
    write(context, folder)
    name = context.fingerprint
    context.store.put(folder, f"index/{name}")
    shutil.rmtree(folder)
    context.workdir.state["index"] = f"index/{name}"
    context.workdir.save()
    for older in set(context.store.names("index")) - {name}:
        context.store.remove(f"index/{older}")
    return Result(context.facts("statistics")["triples"], {"folder": f"index/{name}", "engine": engine})


def _depends_on(context: Context) -> object:
    return "join" if context.engine_choice[0] == "join" else None


STAGE = Stage("index", build_index, needs=("encode", "statistics"), depends_on=_depends_on)
