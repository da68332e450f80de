"""The stage `statistics`: from the table `edges` to the tables `occurrences` and `predicates`.

Each task first counts its own edges, so that a hub is one row of the shuffle and not millions. The counts are then
summed by ranges of nodes, and after that by predicate.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnce.index.sorting import LOW_BITS, paired, run_starts, sorting_order, summed
from gnce.index.statistics import HUBS
from gnce.index.triple_blocks import POSITIONS
from gnce.numeric import Array
from gnce.pipeline.changes import stored_groups
from gnce.pipeline.jobs import DRIVER, Sent, bundled
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.delta import write_file
from gnce.storage.facts import EncodeFacts, StatisticsFacts
from gnce.storage.local import Store
from gnce.storage.parquet import RowGroup

_WHOLE_GRAPH = -1
"""The id of the row in `predicates` that describes all triples together."""
COUNTS = ("occurrences", "out_degree", "in_degree")
_OCCURRENCES = pa.schema({"id": pa.int32()} | dict.fromkeys(COUNTS, pa.int64()))
_HUBS = pa.list_(pa.struct({"rank": pa.int32(), "node": pa.int32(), "degree": pa.int64()}))
_PREDICATES = pa.schema(
    {"id": pa.int32(), "triples": pa.int64()}
    | {"subjects": pa.int64(), "max_out_degree": pa.int64(), "out_degree_squares": pa.float64()}
    | {"objects": pa.int64(), "max_in_degree": pa.int64(), "in_degree_squares": pa.float64()}
    | {"out_hubs": _HUBS, "in_hubs": _HUBS}
)
_OTHER_USES = 2


class _Counts(NamedTuple):
    """One task's counts for a range of nodes."""

    side: int
    """0 for subjects, 1 for objects, or _OTHER_USES: what a term's occurrences are beyond its degrees."""
    keys: Array
    """node << 32 | predicate."""
    amounts: Array


class _SideStatistics(NamedTuple):
    """The statistics of one predicate's subjects or objects, over some of the nodes."""

    predicate: int
    side: int
    nodes: int
    triples: int
    squares: float
    hubs: list[tuple[int, int]]
    """(-degree, node), which sorts the largest first."""


def read_edges(groups: Sequence[RowGroup]) -> list[Array]:
    """Return the subjects, the predicates and the objects of some row groups."""
    edges = pa.concat_tables([group.read() for group in groups], promote_options="default")
    return [edges[name].to_numpy() for name in POSITIONS]


def by_id_range(ids: Array, terms: int, parts: int) -> Iterator[tuple[int, slice]]:
    """Split ascending ids into `parts` equal ranges of ids, and yield the slice of each part that has some."""
    cuts = ids.searchsorted(np.arange(parts + 1) * terms // parts)
    return ((part, slice(*cuts[part : part + 2])) for part in np.flatnonzero(np.diff(cuts)).tolist())


def _count(groups: Sequence[RowGroup], terms: int, parts: int) -> Iterator[Sent]:
    """Count some edges by node and predicate, and send the counts to the parts that have those nodes."""
    subjects, predicates, objects = read_edges(groups)
    # A triple counts once for each term that it holds, where degrees count a self-loop twice and no predicate.
    uses, loops = predicates[(predicates != subjects) & (predicates != objects)], subjects[subjects == objects]
    pairs = paired(subjects, predicates), paired(objects, predicates), paired(uses, 0), paired(loops, 0)
    for side, sign, own in zip((0, 1, _OTHER_USES, _OTHER_USES), (1, 1, 1, -1), pairs, strict=True):
        keys, amounts = np.unique(own, return_counts=True)
        for part, rows in by_id_range(keys >> 32, terms, parts):
            yield part, _Counts(side, keys[rows], sign * amounts[rows].astype(np.int32))


def _describe(side: int, predicates: Array, nodes: Array, degrees: Array) -> Iterator[_SideStatistics]:
    """Yield each predicate's statistics on one side, from rows of a predicate, a node and its degree."""
    order = sorting_order(predicates - _WHOLE_GRAPH, (-degrees << 31) + nodes)
    predicates, nodes, degrees = predicates[order], nodes[order], degrees[order]
    starts = run_starts(predicates).tolist()
    for start, end in zip(starts, [*starts[1:], len(order)], strict=False):
        own, top = degrees[start:end], slice(start, min(start + HUBS, end))
        hubs = list(zip((-degrees[top]).tolist(), nodes[top].tolist(), strict=True))
        yield _SideStatistics(
            int(predicates[start]), side, len(own), int(own.sum()), np.square(own, dtype=float).sum(), hubs
        )


def _sum_nodes(store: Store, parts: int, part: int, blocks: list[_Counts]) -> Iterator[Sent]:
    """Write the `occurrences` of a range of nodes, and send each predicate's statistics over them to its part."""
    if not blocks:
        return
    first, last = min(own.keys[0] for own in blocks) >> 32, max(own.keys[-1] for own in blocks) >> 32
    totals, described = np.zeros((3, last - first + 1), np.int64), defaultdict(list)
    for side in {own.side for own in blocks}:
        keys, degrees = summed(*map(np.concatenate, zip(*(own[1:] for own in blocks if own.side == side), strict=True)))
        starts = run_starts(keys >> 32)
        nodes, overall = keys[starts] >> 32, np.add.reduceat(degrees, starts)
        totals[side, nodes - first] = overall
        if side != _OTHER_USES:
            whole = _describe(side, np.full(len(nodes), _WHOLE_GRAPH), nodes, overall)
            for found in (*whole, *_describe(side, keys & LOW_BITS, keys >> 32, degrees)):
                described[found.predicate % parts].append(found)
    yield from described.items()
    present = np.flatnonzero(totals.sum(axis=0))
    out_degrees, in_degrees, other_uses = totals[:, present]
    columns = [(first + present).astype(np.int32), out_degrees + in_degrees + other_uses, out_degrees, in_degrees]
    counts = np.array([out_degrees.sum(), np.count_nonzero(out_degrees + in_degrees)])
    yield DRIVER, ("occurrences", write_file(store, pa.table(columns, schema=_OCCURRENCES)), counts)


def _sum_predicates(store: Store, part: int, blocks: list[list[_SideStatistics]]) -> Iterator[Sent]:
    """Combine the statistics of some predicates from all ranges of nodes, and write their rows of `predicates`."""
    by_side: dict[tuple[int, int], list[_SideStatistics]] = defaultdict(list)
    rows: dict[int, dict[str, Any]] = defaultdict(dict)
    for found in (found for block in blocks for found in block):
        by_side[found.predicate, found.side].append(found)
    for (predicate, side), shares in sorted(by_side.items()):
        hubs, direction = sorted(hub for own in shares for hub in own.hubs)[:HUBS], "in" if side else "out"
        rows[predicate] |= {
            "id": predicate,
            "triples": sum(own.triples for own in shares),
            "objects" if side else "subjects": sum(own.nodes for own in shares),
            f"max_{direction}_degree": -hubs[0][0],
            f"{direction}_degree_squares": math.fsum(own.squares for own in shares),
            f"{direction}_hubs": [(rank, node, -negated) for rank, (negated, node) in enumerate(hubs, 1)],
        }
    if rows:
        yield DRIVER, ("predicates", write_file(store, pa.Table.from_pylist(list(rows.values()), _PREDICATES)), None)


@dataclass(frozen=True)
class StatisticsStage(Stage):
    name, needs, tables = "statistics", ("encode",), ("occurrences", "predicates")

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        edges, terms = stored_groups(resources.tables, "edges"), resources.state.facts(EncodeFacts).terms
        job, store = resources.job(sum(group.rows for group in edges)), resources.store
        tasks = [partial(_count, groups, terms, job.parts) for groups in bundled(edges, job.parts)]
        reports = job.run(tasks, partial(_sum_nodes, store, job.parts), partial(_sum_predicates, store))
        present, described = (
            resources.tables.commit(name, schema, [file for table, file, _ in reports if table == name])
            for name, schema in zip(self.tables, (_OCCURRENCES, _PREDICATES), strict=True)
        )
        triples, nodes = np.sum([counts for table, _, counts in reports if table == "occurrences"], axis=0).tolist()
        return Result(present, StatisticsFacts(triples=triples, nodes=nodes, predicates=described - 1))
