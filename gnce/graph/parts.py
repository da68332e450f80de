"""A graph's compressed parts, each of which one task can write by itself."""

import hashlib
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnce.errors import GnceError
from gnce.graph.packing import Array, pack_columns, unpack_columns
from gnce.storage.catalog import DEGREES, PREDICATES, TERMS, TRIPLES, Part
from gnce.storage.local import Store


class PartWriter(NamedTuple):
    """Within a kind, the parts' rows must ascend with their numbers."""

    store: Store
    folder: str

    def terms(self, number: int, ids: Array, lengths: Array, text: Array, counts: Array) -> Part:
        """Of the terms that the graph holds. `counts` is (terms, 3): their occurrences, out-degrees and in-degrees."""
        occurrences, out_degrees, in_degrees = counts.T
        columns = {"id": ids, "length": lengths, "text": text, "out_degree": out_degrees, "in_degree": in_degrees}
        return self._write(TERMS, number, len(text), columns | {"other_uses": occurrences - out_degrees - in_degrees})

    def predicates(self, ids: Array, counts: Array, hubs: Array) -> Part:
        """`counts` and `hubs` are as in `Statistics`, less its empty first row."""
        terms, degrees = hubs.reshape(-1, 2).T
        columns = {"id": ids, "counts": counts.astype(np.float64), "hub": terms, "hub_degree": degrees}
        return self._write(PREDICATES, 0, len(ids), columns)

    def triples(self, number: int, order: int, firsts: Array, rows: Array) -> Part:
        """A stretch of one of the index's orders."""
        return self._write_rows(TRIPLES, number, order, firsts, rows)

    def degrees(self, number: int, side: int, nodes: Array, rows: Array) -> Part:
        """A stretch of one side of `Degrees`. A node and predicate may go on in the next part: the degrees add up."""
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
    path = folder / part.name
    try:
        packed = path.read_bytes()
    except OSError as error:
        raise GnceError(f"{path} cannot be read: {error.strerror}. Restore it, or build it again.") from None
    if hashlib.sha256(packed).hexdigest() != part.sha256:
        raise GnceError(f"{path} is damaged: it does not match its checksum. Restore it, or build it again.")
    return unpack_columns(packed)
