"""The stage `index`: the graph as compressed parts. Each task sorts a range of each order, and writes its own files.

For the back end `join` it writes only what a `summary` model holds: the terms, their statistics and their degrees.
"""

import logging
import uuid
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnce.index.orders import OPS, ORDERS
from gnce.index.parts import PartWriter
from gnce.index.sorting import grouped, paired, run_starts, sorting_order
from gnce.index.statistics import HUBS, PREDICATE_COLUMNS
from gnce.index.triple_blocks import TEXT, text_bytes
from gnce.numeric import Array
from gnce.pipeline.changes import stored_groups
from gnce.pipeline.jobs import DRIVER, Job, Sent, bundled, largest, of_kind
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.statistics import COUNTS, by_id_range, read_edges
from gnce.storage.catalog import CATALOG, Catalog, Part
from gnce.storage.facts import EncodeFacts, IndexFacts, IngestFacts, StatisticsFacts
from gnce.storage.parquet import RowGroup

_log = logging.getLogger(__name__)


class _Rows(NamedTuple):
    order: int
    columns: list[Array]


def _keys(columns: Sequence[Array], terms: int) -> Array:
    """Return as many leading bits of each row as fit an int64, so that even a hub's rows can be cut into ranges."""
    bits = terms.bit_length()
    dropped = max(3 * bits - 63, 0)
    first, second, third = columns
    return ((first.astype(np.int64) << bits | second) << bits - dropped) | third >> dropped


def _find_borders(group: RowGroup, terms: int, orders: int, parts: int) -> Iterator[Sent]:
    """Yield the keys that cut each order into equal ranges. Edges are hash-partitioned, so any row group is a fair
    sample.
    """
    edges = read_edges([group])
    keys = np.sort([_keys([edges[position] for position in order], terms) for order in ORDERS[:orders]])
    yield DRIVER, keys[:, np.arange(1, parts) * group.rows // parts]


def _send_edges(groups: Sequence[RowGroup], terms: int, borders: Array) -> Iterator[Sent]:
    """Send some edges, once for each order, to the parts that have their ranges."""
    edges = read_edges(groups)
    for order, own_borders in enumerate(borders):
        columns = [edges[position] for position in ORDERS[order]]
        for part, rows in grouped(own_borders.searchsorted(_keys(columns, terms), "right")):
            yield part, _Rows(order, [column[rows] for column in columns])


def _send_by_id(group: RowGroup, terms: int, parts: int) -> Iterator[Sent]:
    """Send rows of `terms` or of `occurrences` to the parts that have their ids."""
    table = group.read()
    order = np.argsort(table["id"].to_numpy())
    return ((part, table.take(order[rows])) for part, rows in by_id_range(table["id"].to_numpy()[order], terms, parts))


def _pack_terms(writer: PartWriter, part: int, tables: list[pa.Table]) -> Iterator[Part]:
    """Write a range of terms with their counts. A term that has left the graph has no counts, and is left out."""
    counted, named = ([table for table in tables if name in table.schema.names] for name in (COUNTS[0], "text"))
    if counted:
        counts = pa.concat_tables(counted, promote_options="default").sort_by("id")
        ids, known = counts["id"].to_numpy(), np.concatenate([table["id"] for table in named])
        order = np.argsort(known)
        texts = pa.concat_arrays([chunk for table in named for chunk in table["text"].cast(TEXT).chunks])
        text, offsets = text_bytes(texts.take(order[known[order].searchsorted(ids)]))
        yield writer.terms(part, ids, np.diff(offsets), text, np.column_stack([counts[name] for name in COUNTS]))


def _pack(writer: PartWriter, parts: int, with_triples: bool, part: int, blocks: list[Any]) -> Iterator[Sent]:
    """Write one part's terms, and its triples and degrees in each order. The driver gets the catalog's entries."""
    yield from ((DRIVER, written) for written in _pack_terms(writer, part, of_kind(blocks, pa.Table)))
    for order in {rows.order for rows in of_kind(blocks, _Rows)}:
        own = (rows.columns for rows in of_kind(blocks, _Rows) if rows.order == order)
        firsts, seconds, thirds = map(np.concatenate, zip(*own, strict=True))
        places = sorting_order(firsts, rows := paired(seconds, thirds))
        number, firsts, rows = order * parts + part, firsts[places], rows[places]
        if with_triples:
            yield DRIVER, writer.triples(number, order, firsts, rows)
        if order <= OPS:  # The first two orders run by node and predicate.
            starts = run_starts(firsts, rows >> 32)
            degrees = paired(rows[starts] >> 32, np.diff(starts, append=len(rows)))
            yield DRIVER, writer.degrees(number, order, firsts[starts], degrees)


def _pack_predicates(writer: PartWriter, table: pa.Table) -> Part:
    """Write the table `predicates`, whose least id is that of the whole graph's row."""
    predicates = table.sort_by("id").to_pylist()
    hubs = np.zeros((len(predicates), 2, HUBS, 2), np.int64)
    for row, predicate in enumerate(predicates):
        for side, listed in enumerate((predicate["out_hubs"], predicate["in_hubs"])):
            hubs[row, side, : len(listed)] = [(hub["node"], hub["degree"]) for hub in listed]
    counts = np.array([[predicate[name] for name in PREDICATE_COLUMNS] for predicate in predicates])
    return writer.predicates(np.array([predicate["id"] for predicate in predicates[1:]]), counts, hubs)


def _borders(job: Job, edges: Sequence[RowGroup], terms: int, orders: int) -> Array:
    if job.parts == 1:
        return np.empty((orders, 0), np.int64)
    return job.run([partial(_find_borders, largest(edges), terms, orders, job.parts)])[0]


@dataclass(frozen=True)
class IndexStage(Stage):
    name, needs = "index", ("encode", "statistics")

    def depends_on(self, resources: Resources) -> object:
        backend, rules = resources.backend_choice().name, resources.state.facts(IngestFacts).equal_literals
        return [backend, rules] if rules else "join" if backend == "join" else None

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        backend, tables, state = resources.backend_choice(), resources.tables, resources.state
        _log.info(f"The back end is {backend.name}, since {backend.reason}.")
        terms, triples = state.facts(EncodeFacts).terms, state.facts(StatisticsFacts).triples
        job, edges, with_triples = resources.job(triples), stored_groups(tables, "edges"), backend.name == "index"
        writer = PartWriter(resources.store, f"index/{uuid.uuid4().hex[:20]}")
        borders = _borders(job, edges, terms, len(ORDERS) if with_triples else OPS + 1)
        tasks = [partial(_send_edges, groups, terms, borders) for groups in bundled(edges, job.parts)]
        tasks += [partial(_send_by_id, own, terms, job.parts) for own in stored_groups(tables, "terms", "occurrences")]
        parts = job.run(tasks, partial(_pack, writer, job.parts, with_triples))
        parts.append(_pack_predicates(writer, tables.rows("predicates")))
        catalog = Catalog(
            terms=terms,
            parts=sorted(parts, key=lambda part: part.name),
            equal_literals=state.facts(IngestFacts).equal_literals,
        )
        resources.store.write(f"{writer.folder}/{CATALOG}", catalog.to_json())
        resources.workdir.use_index(writer.folder)
        return Result(triples, IndexFacts(folder=writer.folder, engine=backend.name))
