"""Sets of triples with additions and removals applied, as the tables `triples` and `changes` hold them.

The table `changes` holds what `gnce update` added and removed, as far as the source does not yet say the same. Each row
that is read is a claim that one triple is present or absent, and the claim with the highest rank wins:

    BASE                    The source, or the table `triples`, has the triple.
    2 * batch + is_added    A change. Within one batch an addition thus beats a removal, as in SPARQL Update.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from gnce.index.triple_blocks import POSITIONS, Triples
from gnce.numeric import Array
from gnce.pipeline.jobs import DRIVER, ROWS_A_PART, Sent, SourceTask, of_kind
from gnce.pipeline.tables import Tables
from gnce.storage.delta import DataFile, write_file
from gnce.storage.local import Store
from gnce.storage.parquet import RowGroup, row_groups

CHANGES = "changes"
BASE = -1
TRIPLES_SCHEMA = pa.schema(dict.fromkeys(POSITIONS, pa.string()))
CHANGES_SCHEMA = TRIPLES_SCHEMA.append(pa.field("is_added", pa.bool_())).append(pa.field("batch", pa.int64()))
# Each term is written once a row group, however many they are.
_AS_DICTIONARIES = {"use_dictionary": True, "dictionary_pagesize_limit": 1 << 30, "write_statistics": False}


class _Claims(NamedTuple):
    """A block of triples, with one rank for all of them or one for each."""

    triples: Triples
    ranks: Array | int


class Outcome(NamedTuple):
    """The files that hold the triples once all claims are decided, and what the changes did."""

    triples: list[DataFile]
    changes: list[DataFile]
    """The changes that make a difference to the base."""
    checksum: int
    counts: Counter[str]
    """How many changed triples are `new`, `gone` or `absent` (removed, but never there).

    The keys `new_blank`, `gone_blank` and `absent_blank` count those of them that hold a blank node.
    """
    absent_blank: list[Triples]
    """The triples that `counts["absent_blank"]` counts."""

    @property
    def rows(self) -> int:
        return sum(file.rows for file in self.triples)

    @property
    def signature(self) -> str:
        return f"{self.rows}:{self.checksum % (1 << 64)}"


def rank_of(batch: Any, is_added: Any) -> Any:
    """Return the rank of a change. It takes numbers or arrays."""
    return 2 * batch + is_added


def send_claims(triples: Triples, ranks: Array | int, parts: int) -> Iterator[Sent]:
    """Partition claims by their subject, so that all claims about one triple reach the same task."""
    for part, rows in triples.by_subject(parts):
        yield part, _Claims(triples.take(rows).compacted(), ranks if isinstance(ranks, int) else ranks[rows])


def _read_claims(group: RowGroup, parts: int) -> Iterator[Sent]:
    table = group.read(encoded=POSITIONS)
    ranks = rank_of(table["batch"].to_numpy(), table["is_added"].to_numpy()) if "batch" in table.schema.names else BASE
    return send_claims(Triples.from_tables([table]), ranks, parts)


def stored_groups(tables: Tables, *names: str) -> list[RowGroup]:
    """Return the Parquet row groups of those of the named tables that exist."""
    return [group for name in names if tables.exists(name) for group in row_groups(tables.files(name))]


def claims_of(groups: Sequence[RowGroup], parts: int) -> list[SourceTask]:
    """Return a task for each row group of the table `triples` or `changes`, which sends its rows as claims."""
    return [partial(_read_claims, group, parts) for group in groups]


def _write(store: Store, triples: Triples, **columns: Array) -> list[DataFile]:
    def group(rows: slice) -> pa.Table:
        table = triples.take(rows).to_table()
        return pa.table([*table.columns, *(own[rows] for own in columns.values())], [*POSITIONS, *columns])

    groups = (group(slice(first, first + ROWS_A_PART)) for first in range(0, triples.size, ROWS_A_PART))
    return [write_file(store, groups, **_AS_DICTIONARIES)] if triples.size else []


def settle_claims(store: Store, blocks: list[Any]) -> Iterator[Sent]:
    """As a job's step, decide one partition's claims, write its triples and changes, and report an Outcome."""
    if not (claims := of_kind(blocks, _Claims)):
        return
    triples = Triples.joined([own.triples for own in claims])
    order, starts = triples.equal_runs()
    ranks = np.concatenate([np.broadcast_to(own.ranks, own.triples.size) for own in claims])[order]
    triples, last = triples.take(order[starts]), np.maximum.reduceat(ranks, starts)
    was_there, is_there = np.minimum.reduceat(ranks, starts) == BASE, last & 1 == 1  # BASE is odd too.
    counts: Counter[str] = Counter()
    for name, rows in (
        ("new", is_there & ~was_there),
        ("gone", was_there & ~is_there),
        ("absent", ~is_there & ~was_there),
    ):
        if rows.any():
            counts.update({name: int(rows.sum()), f"{name}_blank": int(triples.take(rows).has_blank_node().sum())})
    kept, differs = triples.take(is_there), is_there != was_there
    changes = _write(store, triples.take(differs), is_added=is_there[differs], batch=last[differs] >> 1)
    absent_blank = []
    if counts["absent_blank"]:
        absent = triples.take(~is_there & ~was_there)
        absent_blank.append(absent.take(absent.has_blank_node()).compacted())
    yield DRIVER, Outcome(_write(store, kept), changes, kept.checksum(), counts, absent_blank)


def outcome_of(reports: list[Any]) -> Outcome:
    """Combine the outcomes that a job's tasks have reported."""
    outcomes: list[Outcome] = of_kind(reports, Outcome)
    return Outcome(
        [file for own in outcomes for file in own.triples],
        [file for own in outcomes for file in own.changes],
        sum(own.checksum for own in outcomes),
        sum((own.counts for own in outcomes), Counter()),
        [triples for own in outcomes for triples in own.absent_blank],
    )
