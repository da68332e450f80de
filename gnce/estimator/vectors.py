"""The RDF2Vec vectors that a model keeps for its terms, and their file."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnce.estimator.features import FIRST_TERM_VECTOR
from gnce.index.arrays import frozen, map_array
from gnce.index.parts import pack_columns, unpack_columns
from gnce.numeric import Array

VECTORS = "vectors.zst"


class Vectors(NamedTuple):
    ids: Array
    """int64, ascending: the terms that have a vector. Theirs are the rows of `table` from FIRST_TERM_VECTOR on."""
    table: Array
    """float32."""

    @classmethod
    def in_order(cls, ids: Array, table: Array) -> "Vectors":
        """Return the vectors sorted by id, from ids in any order."""
        order = np.argsort(ids)
        rows = np.concatenate([np.arange(FIRST_TERM_VECTOR), FIRST_TERM_VECTOR + order])
        return cls(frozen(ids[order].astype(np.int64)), table[rows].astype(np.float32, copy=False))


def save_vectors(folder: Path, vectors: Vectors) -> None:
    (folder / VECTORS).write_bytes(pack_columns({"id": vectors.ids, "table": vectors.table.astype(np.float16)}))


def read_vectors(folder: Path) -> Vectors:
    if (folder / VECTORS).exists():
        columns = unpack_columns((folder / VECTORS).read_bytes())
        return Vectors(frozen(columns["id"]), frozen(columns["table"].astype(np.float32)))
    rows, table = (map_array(folder / f"vectors.{name}.npy") for name in ("rows", "table"))  # Format 1.
    ids = np.flatnonzero(rows)
    return Vectors(frozen(ids), frozen(np.concatenate([table[:FIRST_TERM_VECTOR], table[rows[ids]]])))
