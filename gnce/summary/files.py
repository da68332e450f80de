"""A summary on disk. docs/model-format.md has the columns of its files."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnce.index.parts import pack_columns, unpack_columns
from gnce.index.sorting import paired, sorting_order
from gnce.numeric import Array
from gnce.storage.records import Record, parse_document
from gnce.summary.links import Counts
from gnce.summary.sketches import Sketch
from gnce.summary.term_table import TermTable, table_of

FORMAT_VERSION = 1
HEADER, PREDICATES, LINKS, TERMS = FILES = ("summary.json", "predicates.zst", "links.zst", "fingerprints.zst")
_LEVEL = 12
"""Zstandard's level. A higher one fits a finer summary into the same bytes, and makes each trial packing slower."""


@dataclass(kw_only=True)
class Header(Record):
    """The file summary.json. Colours are numbered by predicates, hubs and clusters, and the followers' come last."""

    format_version: int = FORMAT_VERSION
    predicates: int
    hubs: int
    clusters: int
    fingerprint_bits: int
    vectors: int
    """How many of the first colours a model has room to give a vector."""
    equal_literals: list[str] = field(default_factory=list)

    @property
    def first_follower(self) -> int:
        return self.predicates + self.hubs + self.clusters


class Predicates(NamedTuple):
    names: list[str]
    """Their IRIs, in the order of their colours and of their predicate rows."""
    statistics: Array
    """The graph's `predicate_table`."""
    sketches: list[Sketch]
    """One for each predicate row."""


def _pack(columns: Mapping[str, Array], **amounts: Array) -> bytes:
    """Compress columns. `amounts` are unsorted, so they go in as running sums, which delta encoding turns back."""
    return pack_columns({**columns, **{name: np.cumsum(own, dtype=np.int64) for name, own in amounts.items()}}, _LEVEL)


def _amounts(columns: Mapping[str, Array], name: str) -> Array:
    """Return a column that `_pack` was given among its `amounts`."""
    return np.diff(columns[name], prepend=0)


def pack_predicates(predicates: Predicates) -> bytes:
    text = json.dumps([predicates.names, [sketch.value_samples for sketch in predicates.sketches]], ensure_ascii=False)
    trigrams = [sketch.trigrams for sketch in predicates.sketches]
    columns = {"text": np.frombuffer(text.encode(), np.uint8), "statistics": predicates.statistics.T}
    return _pack(columns | {"trigrams": np.concatenate(trigrams)}, buckets=np.array(list(map(len, trigrams))))


def read_predicates(folder: Path) -> Predicates:
    columns = unpack_columns((folder / PREDICATES).read_bytes())
    names, value_samples = json.loads(columns["text"].tobytes())
    trigrams = np.split(columns["trigrams"], columns["buckets"][:-1])
    return Predicates(names, columns["statistics"].T, list(map(Sketch, value_samples, trigrams)))


def pack_links(counts: Counts, first_follower: int) -> bytes:
    """Compress the links. Followers are numbered in the order of their links, which pack far better on their own."""
    order = np.argsort(counts.link_targets >= first_follower, kind="stable")
    columns = {"keys": counts.link_keys[order], "targets": counts.link_targets[order]}
    return _pack(columns, triples=counts.link_triples[order], sizes=counts.sizes, holders=counts.holders)


def read_links(folder: Path) -> Counts:
    columns = unpack_columns((folder / LINKS).read_bytes())
    keys, targets = columns["keys"], columns["targets"]
    order = sorting_order(keys >> 32, paired(keys.astype(np.uint32), targets))
    sizes, triples, holders = (_amounts(columns, name) for name in ("sizes", "triples", "holders"))
    return Counts(sizes, keys[order], targets[order], triples[order], holders)


def pack_terms(table: TermTable, is_listed: Array) -> bytes:
    columns = {"short": table.short, "long": table.long, "is_listed": is_listed}
    return _pack(columns, short_colours=table.short_colours, long_colours=table.long_colours)


def read_terms(folder: Path, bits: int) -> tuple[TermTable, Array]:
    """Return the table of fingerprints, and for each colour whether its terms are in it."""
    columns = unpack_columns((folder / TERMS).read_bytes())
    arrays = columns["short"], _amounts(columns, "short_colours"), columns["long"], _amounts(columns, "long_colours")
    return table_of(*arrays, bits=bits, is_listed=columns["is_listed"]), columns["is_listed"]


def read_header(folder: Path) -> Header:
    path = folder / HEADER
    return Header.from_json(parse_document(path.read_bytes(), path, FORMAT_VERSION), path)
