"""Arrow columns to flat arrays and back, and tables' files read without Spark."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from gnce.graph.compiling import Array


def read_batches(files: Sequence[str]) -> Iterator[pa.RecordBatch]:
    """Stream Parquet files in order."""
    for name in files:
        with pq.ParquetFile(name) as file:
            yield from file.iter_batches()


def flat_values(column: pa.Array | pa.ChunkedArray) -> Array:
    """A list column's values, end to end."""
    return np.array(pc.list_flatten(column))


def flat_patterns(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """A column of queries as kernels take it: query i is patterns[offsets[i]:offsets[i + 1]]."""
    offsets = np.zeros(len(column) + 1, np.int64)
    np.cumsum(np.asarray(pc.list_value_length(column)) // 3, out=offsets[1:])
    return flat_values(column).reshape(-1, 3), offsets


def list_column(values: Array, offsets: Array) -> pa.Array:
    """The rows values[offsets[i]:offsets[i + 1]], each flattened to a list."""
    width = int(np.prod(values.shape[1:]))
    return pa.ListArray.from_arrays(pa.array(offsets * width, pa.int32()), pa.array(values.ravel()))
