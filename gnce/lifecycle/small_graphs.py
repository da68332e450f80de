"""The stages encode, statistics and index in numpy, for updating a small graph: Spark would mostly plan.

They write just what the stages of those names do.
"""

from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gnce.graph.building import write_dictionary, write_rows
from gnce.graph.compiling import Array
from gnce.graph.index import LOW_BITS, ORDERS, Index
from gnce.graph.statistics import HUBS, Degrees
from gnce.pipeline.reading import POSITIONS
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.encode import EncodeStage
from gnce.pipeline.stages.index import IndexStage, text_batches, write_term_statistics
from gnce.pipeline.stages.statistics import WHOLE_GRAPH, StatisticsStage
from gnce.storage.facts import EncodeFacts, IngestFacts, StatisticsFacts
from gnce.storage.parquet import read_batches

MOST_ROWS = 1_000_000
_HUB = pa.list_(pa.struct([("rank", pa.int32()), ("node", pa.int32()), ("degree", pa.int64())]))


def graph_stages(resources: Resources) -> list[Stage]:
    records = resources.state.stages
    if "encode" not in records or max(records["ingest"].rows, records["encode"].rows) > MOST_ROWS:
        return [EncodeStage(), StatisticsStage(), IndexStage()]
    graph = _SmallGraph(resources)
    return [_EncodeOnDriver(graph), _StatisticsOnDriver(graph), _IndexOnDriver(graph)]


def _describe_side(nodes: Array, degrees: Array, name: str, direction: str) -> dict[str, Any]:
    top = np.lexsort((nodes, -degrees))[:HUBS]
    return {
        name: len(nodes),
        f"max_{direction}_degree": int(degrees.max()),
        f"{direction}_degree_squares": float(np.square(degrees).sum()),
        f"{direction}_hubs": [(rank, *hub) for rank, hub in enumerate(zip(nodes[top], degrees[top], strict=True), 1)],
    }


class _SmallGraph:
    def __init__(self, resources: Resources) -> None:
        self._resources = resources

    def _read(self, table: str) -> pa.Table:
        batches = read_batches(self._resources.tables.files(table))
        return pa.concat_tables(map(pa.table, batches), promote_options="default")

    def _write(self, name: str, table: pa.Table, mode: Literal["write", "append"] = "write") -> None:
        folder = self._resources.temporary_folder()
        pq.write_table(table, folder / "rows.parquet")
        self._resources.tables.write_from_parquet(name, folder, mode)

    @cached_property
    def _texts(self) -> pa.ChunkedArray:
        return self._read("terms").sort_by("id")["text"]

    @cached_property
    def _edges(self) -> list[Array]:
        edges = self._read("edges")
        return [edges[name].to_numpy().astype(np.int64) for name in POSITIONS]

    def write_edges(self) -> Result:
        triples, known = self._read("triples"), self._texts
        used = pc.unique(pa.chunked_array([chunk for name in POSITIONS for chunk in triples[name].chunks]))
        new = used.filter(pc.invert(pc.is_in(used, known))).sort()
        if len(new):
            ids = np.arange(len(known), len(known) + len(new), dtype=np.int32)
            self._write("terms", pa.table({"id": ids, "text": new}), "append")
        self._texts = pa.chunked_array([*known.chunks, new])
        edges = pa.table({name: pc.index_in(triples[name], self._texts) for name in POSITIONS})
        self._write("edges", edges)
        self._edges = [column.to_numpy().astype(np.int64) for column in edges.columns]
        reading = self._resources.state.facts(IngestFacts).reading
        return Result(len(self._texts), EncodeFacts(terms=len(self._texts), reading=reading))

    @cached_property
    def _occurrences(self) -> pa.Table:
        subjects, predicates, objects = self._edges
        count = partial(np.bincount, minlength=len(self._texts))
        as_predicate = predicates[(predicates != subjects) & (predicates != objects)]
        occurrences = count(subjects) + count(objects[objects != subjects]) + count(as_predicate)
        degrees = {"out_degree": count(subjects), "in_degree": count(objects)}
        return pa.table(
            {"id": np.arange(len(self._texts), dtype=np.int32), "occurrences": occurrences} | degrees
        ).filter(occurrences > 0)

    @cached_property
    def _predicates(self) -> pa.Table:
        subjects, predicates, objects = self._edges
        order = np.argsort(predicates, kind="stable")
        ids, starts = np.unique(predicates[order], return_index=True)
        described = [
            {"id": predicate, "triples": len(rows)}
            | _describe_side(*np.unique(subjects[rows], return_counts=True), "subjects", "out")
            | _describe_side(*np.unique(objects[rows], return_counts=True), "objects", "in")
            for predicate, rows in [
                (WHOLE_GRAPH, order),
                *zip(ids.tolist(), np.split(order, starts[1:]), strict=True),
            ]
        ]
        types = {"id": pa.int32(), "out_hubs": _HUB, "in_hubs": _HUB}
        names = sorted(described[0], key=lambda name: name.endswith("hubs"))
        return pa.table({name: pa.array([row[name] for row in described], types.get(name)) for name in names})

    def write_statistics(self) -> Result:
        self._write("occurrences", self._occurrences)
        self._write("predicates", self._predicates)
        subjects, _, objects = self._edges
        nodes, predicates = len(np.union1d(subjects, objects)), len(self._predicates) - 1
        return Result(
            len(self._occurrences), StatisticsFacts(triples=len(subjects), nodes=nodes, predicates=predicates)
        )

    def write_index(self, folder: Path, with_triples: bool) -> None:
        edges, terms = self._edges, len(self._texts)
        present = pa.table(
            {"id": self._occurrences["id"], "text": self._texts.take(self._occurrences["id"])}
        ).combine_chunks()
        texts = list(text_batches(present.to_batches()))
        write_dictionary(folder, terms, sum(len(data) for _, _, data in texts), texts)
        if with_triples:
            write_rows(folder, Index, terms, len(ORDERS) * len(edges[0]), map(self._sorted, range(len(ORDERS))))
        sides = [np.unique(edges[end] << 32 | edges[1], return_counts=True) for end in (0, 2)]
        degrees = [
            (np.full(len(n), side), pairs >> 32, (pairs & LOW_BITS) << 32 | n) for side, (pairs, n) in enumerate(sides)
        ]
        write_rows(folder, Degrees, terms, sum(len(counts) for _, counts in sides), degrees)
        write_term_statistics(folder, terms, self._predicates.to_pylist(), self._occurrences.to_batches())

    def _sorted(self, order: int) -> tuple[Array, Array, Array]:
        first, second, third = (self._edges[position] for position in ORDERS[order])
        rows = second << 32 | third
        places = np.lexsort((rows, first))
        return np.full(len(rows), order), first[places], rows[places]


@dataclass(frozen=True)
class _EncodeOnDriver(EncodeStage):
    graph: _SmallGraph

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        return self.graph.write_edges()


@dataclass(frozen=True)
class _StatisticsOnDriver(StatisticsStage):
    graph: _SmallGraph

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        return self.graph.write_statistics()


@dataclass(frozen=True)
class _IndexOnDriver(IndexStage):
    graph: _SmallGraph

    def write_arrays(self, resources: Resources, folder: Path, with_triples: bool) -> None:
        self.graph.write_index(folder, with_triples)
