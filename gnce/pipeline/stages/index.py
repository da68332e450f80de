"""The graph as flat arrays. Spark sorts them, and the driver streams them into files.

The back end join gets only what a `summary` model holds: the terms, their statistics and their degrees.
"""

import logging
import shutil
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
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
from gnce.pipeline.reading import POSITIONS
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.statistics import count_degrees
from gnce.storage.facts import EncodeFacts, IndexFacts, StatisticsFacts

_log = logging.getLogger(__name__)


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


def write_term_statistics(
    folder: Path, terms: int, predicates: list[Any], occurrences: Iterable[pa.RecordBatch]
) -> None:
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
    of_predicates = np.array([[predicate[name] for name in PREDICATE_COLUMNS] for predicate in predicates])
    write_statistics(folder, terms, counts, ids, of_predicates, hubs)


@dataclass(frozen=True)
class IndexStage(Stage):
    name, needs = "index", ("encode", "statistics")

    def depends_on(self, resources: Resources) -> object:
        return "join" if resources.backend_choice().name == "join" else None

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        folder, backend, store = resources.temporary_folder(), resources.backend_choice(), resources.store
        _log.info(f"The back end is {backend.name}, since {backend.reason}.")
        self.write_arrays(resources, folder, with_triples=backend.name == "index")
        name = f"index/{attempt.fingerprint}"
        store.put(folder, name)
        shutil.rmtree(folder)
        resources.state.index = name
        resources.workdir.save()
        for older in set(store.names("index")) - {attempt.fingerprint}:
            store.remove(f"index/{older}")
        return Result(resources.state.facts(StatisticsFacts).triples, IndexFacts(folder=name, engine=backend.name))

    def write_arrays(self, resources: Resources, folder: Path, with_triples: bool) -> None:
        tables, state = resources.tables, resources.state
        terms, triples, edges = (
            state.facts(EncodeFacts).terms,
            state.facts(StatisticsFacts).triples,
            tables.read("edges"),
        )
        present = tables.read("terms").join(tables.read("occurrences"), "id", "left_semi")
        text_bytes = present.select(F.sum(F.octet_length("text"))).collect()[0][0]
        write_dictionary(folder, terms, text_bytes, text_batches(tables.stream(present.orderBy("id"))))
        if with_triples:
            rows = _three_columns(tables.stream(sorted_triples(edges)))
            write_rows(folder, Index, terms, len(ORDERS) * triples, rows)
        predicates = tables.read("predicates").orderBy("id").collect()
        pairs = sum(row["subjects"] + row["objects"] for row in predicates if row["id"] >= 0)
        write_rows(folder, Degrees, terms, pairs, _three_columns(tables.stream(sorted_degrees(edges))))
        write_term_statistics(folder, terms, predicates, tables.stream(tables.read("occurrences")))
