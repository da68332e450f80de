"""The stages statistics and index in numpy, for updating a small graph, where Spark would spend its time planning.

They write just what the stages of those names do.
"""

from dataclasses import replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from gnce.graph.building import write_dictionary, write_rows
from gnce.graph.compiling import Array
from gnce.graph.index import LOW_BITS, ORDERS, Index
from gnce.graph.statistics import HUBS, Degrees
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.reading import POSITIONS
from gnce.pipeline.stages import index, statistics
from gnce.training.parquet import read_batches

MOST_ROWS = 3_000_000
_HUB = pa.list_(pa.struct([("rank", pa.int32()), ("node", pa.int32()), ("degree", pa.int64())]))


def graph_stages(context: Context) -> tuple[Stage, Stage]:
    if max(context.workdir.state["stages"]["ingest"]["rows"], context.facts("encode")["terms"]) > MOST_ROWS:
        return statistics.STAGE, index.STAGE
    graph = _SmallGraph(context)
    build_index = partial(index.build_index, write=graph.write_index)
    return replace(statistics.STAGE, run=graph.write_statistics), replace(index.STAGE, run=build_index)


def _describe_side(nodes: Array, degrees: Array, name: str, direction: str) -> dict[str, Any]:
    top = np.lexsort((nodes, -degrees))[:HUBS]
    return {
        name: len(nodes),
        f"max_{direction}_degree": int(degrees.max()),
        f"{direction}_degree_squares": float(np.square(degrees).sum()),
        f"{direction}_hubs": [(rank, *hub) for rank, hub in enumerate(zip(nodes[top], degrees[top], strict=True), 1)],
    }


class _SmallGraph:
    def __init__(self, context: Context) -> None:
        self._context, self._terms = context, context.facts("encode")["terms"]

    def _read(self, table: str) -> pa.Table:
        return pa.concat_tables(
            map(pa.table, read_batches(self._context.tables.files(table))), promote_options="default"
        )

    @cached_property
    def _edges(self) -> list[Array]:
        edges = self._read("edges")
        return [edges[name].to_numpy().astype(np.int64) for name in POSITIONS]

    @cached_property
    def _occurrences(self) -> pa.Table:
        subjects, predicates, objects = self._edges
        count = partial(np.bincount, minlength=self._terms)
        as_predicate = predicates[(predicates != subjects) & (predicates != objects)]
        occurrences = count(subjects) + count(objects[objects != subjects]) + count(as_predicate)
        degrees = {"out_degree": count(subjects), "in_degree": count(objects)}
        return pa.table({"id": np.arange(self._terms, dtype=np.int32), "occurrences": occurrences} | degrees).filter(
            occurrences > 0
        )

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
                (statistics.WHOLE_GRAPH, order),
                *zip(ids.tolist(), np.split(order, starts[1:]), strict=True),
            ]
        ]
        types = {"id": pa.int32(), "out_hubs": _HUB, "in_hubs": _HUB}
        names = sorted(described[0], key=lambda name: name.endswith("hubs"))
        return pa.table({name: pa.array([row[name] for row in described], types.get(name)) for name in names})

    def write_statistics(self, context: Context) -> Result:
        for name, table in (("occurrences", self._occurrences), ("predicates", self._predicates)):
            folder = context.temporary_folder()
            pq.write_table(table, folder / "rows.parquet")
            context.tables.write_from_parquet(name, folder)
        subjects, _, objects = self._edges
        facts = {"triples": len(subjects), "nodes": len(np.union1d(subjects, objects))}
        return Result(len(self._occurrences), facts | {"predicates": len(self._predicates) - 1})

    def write_index(self, context: Context, folder: Path) -> None:
        edges, terms = self._edges, self._terms
        present = self._read("terms").sort_by("id").take(self._occurrences["id"])
        texts = list(index.text_batches(present.to_batches()))
        write_dictionary(folder, terms, sum(len(data) for _, _, data in texts), texts)
        if context.engine_choice[0] == "index":
            write_rows(folder, Index, terms, len(ORDERS) * len(edges[0]), map(self._sorted, range(len(ORDERS))))
        sides = [np.unique(edges[end] << 32 | edges[1], return_counts=True) for end in (0, 2)]
        degrees = [
            (np.full(len(n), side), pairs >> 32, (pairs & LOW_BITS) << 32 | n) for side, (pairs, n) in enumerate(sides)
        ]
        write_rows(folder, Degrees, terms, sum(len(counts) for _, counts in sides), degrees)
        index.write_figures(folder, terms, self._predicates.to_pylist(), self._occurrences.to_batches())

    def _sorted(self, order: int) -> tuple[Array, Array, Array]:
        first, second, third = (self._edges[position] for position in ORDERS[order])
        rows = second << 32 | third
        places = np.lexsort((rows, first))
        return np.full(len(rows), order), first[places], rows[places]
