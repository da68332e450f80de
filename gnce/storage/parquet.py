"""Parquet files read without Spark, and conversions between Arrow's list columns and the flat arrays of kernels."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from gnce.numeric import Array
from gnce.storage.remote import open_filesystem


class RowGroup(NamedTuple):
    """One row group of a Parquet file, which a task can read by itself."""

    location: str
    number: int
    rows: int

    def read(self, columns: Sequence[str] | None = None, encoded: Sequence[str] = ()) -> pa.Table:
        """Read the rows. The columns named in `encoded` come dictionary-encoded."""
        with _open(self.location, read_dictionary=encoded) as file:
            return file.read_row_group(self.number, columns, use_threads=False)


def _open(location: str, **options: Any) -> pq.ParquetFile:
    files, path = open_filesystem(location)
    return pq.ParquetFile(path, filesystem=files, pre_buffer=False, **options)


def row_groups(files: Sequence[str]) -> list[RowGroup]:
    """List the files' row groups in order, but for the empty ones."""
    groups = []
    for location in files:
        with _open(location) as file:
            groups += [RowGroup(location, n, file.metadata.row_group(n).num_rows) for n in range(file.num_row_groups)]
    return [group for group in groups if group.rows]


def uncompressed_bytes(files: Sequence[str]) -> int:
    total = 0
    for location in files:
        with _open(location) as file:
            total += sum(file.metadata.row_group(number).total_byte_size for number in range(file.num_row_groups))
    return total


def file_size_and_rows(location: str) -> tuple[int, int]:
    files, path = open_filesystem(location)
    return files.get_file_info(path).size, sum(group.rows for group in row_groups([location]))


def _dataset(files: Sequence[str]) -> ds.Dataset:
    """Open one or more files of one file system as a dataset."""
    systems, paths = zip(*map(open_filesystem, files), strict=True)
    return ds.dataset(list(paths), filesystem=systems[0])


def read_rows(files: Sequence[str], columns: list[str] | None = None, where: ds.Expression | None = None) -> pa.Table:
    return _dataset(files).to_table(columns, filter=where)


def count_rows(files: Sequence[str], where: ds.Expression) -> int:
    return int(_dataset(files).count_rows(filter=where))


def first_rows(files: Sequence[str], where: ds.Expression, limit: int, columns: list[str] | None = None) -> pa.Table:
    """Return the `limit` matching rows with the lowest `id`. Only one file's rows are in memory beside them."""
    kept: list[pa.Table] = []
    for location in files:
        rows = pa.concat_tables([*kept, read_rows([location], columns, where)])
        kept = [rows.take(pc.sort_indices(rows["id"])[:limit])]
    return kept[0]


def read_batches(files: Sequence[str], columns: list[str] | None = None) -> Iterator[pa.RecordBatch]:
    """Stream Parquet files in order."""
    for location in files:
        with _open(location) as file:
            yield from file.iter_batches(columns=columns)


def read_shard(files: Sequence[str], shard: int, shards: int) -> Iterator[pa.RecordBatch]:
    """Stream one of `shards` equal ranges of the files' rows. Only the row groups that hold it are read."""
    groups = row_groups(files)
    total = sum(group.rows for group in groups)
    start, end = total * shard // shards, total * (shard + 1) // shards
    for group in groups:
        if start < group.rows and end > 0:
            yield from group.read().slice(0, end).slice(max(start, 0)).to_batches()
        start, end = start - group.rows, end - group.rows


def flat_values(column: pa.Array | pa.ChunkedArray) -> Array:
    """Concatenate a list column's values. The array is writable, or each kernel that reads it would compile twice."""
    return np.require(pc.list_flatten(column), requirements="W")


def flat_matrix(column: pa.Array | pa.ChunkedArray, rows: int) -> Array:
    """Return a list column's values as a matrix. Its `rows` lists must be equally long."""
    values = flat_values(column)
    return values.reshape(rows, len(values) // max(rows, 1))


def flat_lists(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """Return a list column as (values, offsets), where list i is values[offsets[i]:offsets[i + 1]]."""
    offsets = np.zeros(len(column) + 1, np.int64)
    np.cumsum(np.asarray(pc.list_value_length(column)), out=offsets[1:])
    return flat_values(column), offsets


def flat_patterns(column: pa.Array | pa.ChunkedArray) -> tuple[Array, Array]:
    """Like `flat_lists`, but the values have the shape (n, 3), and the offsets count those rows."""
    values, offsets = flat_lists(column)
    return values.reshape(-1, 3), offsets // 3


def list_column(values: Array, offsets: Array) -> pa.Array:
    """Make a list column whose list i is values[offsets[i]:offsets[i + 1]], flattened."""
    width = int(np.prod(values.shape[1:]))
    return pa.ListArray.from_arrays(pa.array(offsets * width, pa.int32()), pa.array(values.ravel()))
