"""The compressed files of an index, called parts, each of which one task can write by itself.

A part holds named columns: a Zstandard frame around a safetensors file. A column of integers is stored as the
differences between its rows, split into byte planes: all the lowest bytes first, and then all the next. The high bytes
of sorted ids are then long runs of zeros. Any other column is stored as it is.
"""

import hashlib
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import zstandard
from safetensors.numpy import load, save

from gnce.errors import GnceError
from gnce.index.arrays import frozen
from gnce.index.statistics import Statistics
from gnce.numeric import Array
from gnce.storage.catalog import DEGREES, PREDICATES, TERMS, TRIPLES, Part
from gnce.storage.local import Store

_DIFFERENCES = ":differences"
_LEVEL = 1
"""Zstandard's level, which trades time for size. Level 3 takes half as long again, and saves under a tenth."""


def _byte_planes(column: Array) -> Array:
    """Return the zigzag-encoded differences of a column as uint8 (bytes, rows), with the lowest byte first."""
    steps: Array = np.diff(column.astype(np.int64, copy=False), prepend=0)
    unsigned = (steps << 1 ^ steps >> 63).astype("<u8")  # Small steps either way become small numbers.
    width = (int(unsigned.max(initial=1)).bit_length() + 7) // 8
    return np.ascontiguousarray(unsigned.view(np.uint8).reshape(-1, 8)[:, :width].T)


def _integers(planes: Array) -> Array:
    """Undo `_byte_planes`."""
    unsigned = planes[-1].astype(np.uint64)
    for plane in planes[-2::-1]:
        unsigned <<= np.uint64(8)
        unsigned |= plane
    return np.cumsum((unsigned >> np.uint64(1)).view(np.int64) ^ -(planes[0] & 1).view(np.int8))


def pack_columns(columns: Mapping[str, Array], level: int = _LEVEL) -> bytes:
    """Compress named columns into one block of bytes."""
    stored = {}
    for name, column in columns.items():
        if column.ndim == 1 and column.dtype.kind == "i":
            stored[name + _DIFFERENCES] = _byte_planes(column)
        else:
            stored[name] = np.ascontiguousarray(column)
    return zstandard.compress(save(stored), level)


def unpack_columns(packed: bytes) -> dict[str, Array]:
    """Undo `pack_columns`. Columns of signed integers come back as int64."""
    return {
        name.removesuffix(_DIFFERENCES): _integers(column) if name.endswith(_DIFFERENCES) else column
        for name, column in load(zstandard.decompress(packed)).items()
    }


def pack_term_statistics(statistics: Statistics, terms: Array) -> bytes:
    """Compress the statistics of all predicates and of some terms, whose ids ascend."""
    shape = np.array(statistics.terms.shape)
    return pack_columns(statistics._asdict() | {"terms": statistics.terms[terms], "ids": terms, "shape": shape})


def unpack_term_statistics(packed: bytes) -> Statistics:
    """Undo `pack_term_statistics`. The other terms' statistics are zero, and take no memory."""
    columns = unpack_columns(packed)
    terms = np.zeros(columns["shape"], np.int64)
    terms[columns["ids"]] = columns["terms"]
    return Statistics(*map(frozen, (terms, columns["predicates"], columns["hubs"])))


class PartWriter(NamedTuple):
    """Writes parts into a store's folder. Within a kind, the parts' rows must ascend with their numbers."""

    store: Store
    folder: str

    def terms(self, number: int, ids: Array, lengths: Array, text: Array, counts: Array) -> Part:
        """Write terms that the graph holds. `counts` is (terms, 3): their occurrences, out-degrees and in-degrees."""
        occurrences, out_degrees, in_degrees = counts.T
        columns = {"id": ids, "length": lengths, "text": text, "out_degree": out_degrees, "in_degree": in_degrees}
        return self._write(TERMS, number, len(text), columns | {"other_uses": occurrences - out_degrees - in_degrees})

    def predicates(self, ids: Array, counts: Array, hubs: Array) -> Part:
        """Write all predicates. `counts` and `hubs` have a first row for the whole graph, and then one for each id.

        `counts` has PREDICATE_COLUMNS. `hubs` is (rows, 2, HUBS, 2): by side and rank, a term and its degree.
        """
        terms, degrees = hubs.reshape(-1, 2).T
        columns = {"id": ids, "counts": counts.astype(np.float64), "hub": terms, "hub_degree": degrees}
        return self._write(PREDICATES, 0, len(ids), columns)

    def triples(self, number: int, order: int, firsts: Array, rows: Array) -> Part:
        """Write consecutive triples of one order. `rows` has their second and third columns, `paired`."""
        return self._write_rows(TRIPLES, number, order, firsts, rows)

    def degrees(self, number: int, side: int, nodes: Array, rows: Array) -> Part:
        """Write consecutive degrees of one side. `rows` has the predicates and the degrees, `paired`.

        A node and predicate may go on in the next part, and its degrees then add up.
        """
        return self._write_rows(DEGREES, number, side, nodes, rows)

    def _write_rows(self, kind: str, number: int, order: int, firsts: Array, rows: Array) -> Part:
        columns = {"order": np.array([order]), "first": firsts, "second": rows >> 32, "third": rows.astype(np.int32)}
        return self._write(kind, number, len(rows), columns)

    def _write(self, kind: str, number: int, size: int, columns: dict[str, Array]) -> Part:
        packed = pack_columns(columns)
        part = Part(kind=kind, number=number, size=size, sha256=hashlib.sha256(packed).hexdigest())
        self.store.write_bytes(f"{self.folder}/{part.name}", packed)
        return part


def read_part(folder: Path, part: Part) -> dict[str, Array]:
    """Return a part's columns, after checking its checksum."""
    path = folder / part.name
    try:
        packed = path.read_bytes()
    except OSError as error:
        raise GnceError(f"{path} cannot be read: {error.strerror}. Restore it, or build it again.") from None
    if hashlib.sha256(packed).hexdigest() != part.sha256:
        raise GnceError(f"{path} is damaged: it does not match its checksum. Restore it, or build it again.")
    return unpack_columns(packed)
