"""What a worker needs of the graph: the statistics of the examples' terms, as one small file."""

from collections.abc import Sequence

import numpy as np

from gnce.index.arrays import frozen
from gnce.index.parts import pack_columns, unpack_columns
from gnce.index.statistics import Statistics
from gnce.storage.parquet import flat_values, read_batches


def pack_statistics(statistics: Statistics, example_files: Sequence[str]) -> bytes:
    is_used = np.zeros(len(statistics.terms), bool)
    for batch in read_batches(example_files, ["patterns"]):
        atoms = flat_values(batch["patterns"])
        is_used[atoms[(atoms >= 0) & (atoms < len(is_used))]] = True
    ids, shape = np.flatnonzero(is_used), np.array(statistics.terms.shape)
    return pack_columns(statistics._asdict() | {"terms": statistics.terms[ids], "ids": ids, "shape": shape})


def unpack_statistics(packed: bytes) -> Statistics:
    """The other terms' rows are zero, and take no memory."""
    columns = unpack_columns(packed)
    terms = np.zeros(columns["shape"], np.int64)
    terms[columns["ids"]] = columns["terms"]
    return Statistics(*map(frozen, (terms, columns["predicates"], columns["hubs"])))
