"""The work directory's Delta tables. Only the methods that take or give a DataFrame start Spark."""

import json
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import pyarrow as pa
import pyarrow.dataset as ds
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.types import StructType

from gnce.pipeline.spark_internals import parse_schema, vacuum_delta_table
from gnce.storage import delta
from gnce.storage.delta import DataFile, latest_version, write_file
from gnce.storage.local import SCRATCH, Store
from gnce.storage.locations import without_globs
from gnce.storage.parquet import file_size_and_rows, read_batches, read_rows


class Tables:
    """Reads and writes tables by name. Spark is given as a session, or as a function that starts one when needed."""

    def __init__(self, spark: SparkSession | Callable[[], SparkSession], store: Store, scratch: str = SCRATCH) -> None:
        self._session, self._store, self._scratch_folder = spark, store, scratch
        self._snapshots: dict[tuple[str, int | None], delta.Snapshot] = {}

    @property
    def _spark(self) -> SparkSession:
        return self._session() if callable(self._session) else self._session

    def exists(self, table: str) -> bool:
        return latest_version(self._store, table) is not None

    def _snapshot(self, table: str) -> delta.Snapshot:
        key = table, latest_version(self._store, table)
        if key not in self._snapshots:
            self._snapshots[key] = delta.snapshot(self._store, table)
        return self._snapshots[key]

    def files(self, table: str) -> list[str]:
        """Return the table's Parquet files, as paths or URIs that pyarrow can open."""
        return [f"{self._store}/tables/{table}/{name}" for name in self._snapshot(table).names]

    def rows(self, table: str, columns: list[str] | None = None, where: ds.Expression | None = None) -> pa.Table:
        """Read rows onto the driver, without Spark. They must fit in its memory."""
        return read_rows(self.files(table), columns, where)

    def commit(self, table: str, schema: pa.Schema | str, files: Sequence[DataFile], *, replaces: bool = True) -> int:
        """Move files from scratch space into the table, in one transaction, and return their number of rows."""
        delta.commit(self._store, table, schema, files, replaces=replaces)
        return sum(file.rows for file in files)

    def append_rows(self, table: str, schema: pa.Schema, rows: list[dict[str, Any]], *key: str) -> None:
        """Append rows, but for those whose `key` columns the table has already. A killed run may offer them twice."""
        if key and self.exists(table):
            batches = read_batches(self.files(table), list(key))
            known = {tuple(row[name] for name in key) for batch in batches for row in batch.to_pylist()}
            rows = [row for row in rows if tuple(row[name] for name in key) not in known]
        self.commit(table, schema, [write_file(self._store, pa.Table.from_pylist(rows, schema))], replaces=False)

    def read(self, table: str) -> DataFrame:
        """Return the table as it is now. Spark is given its files, which spares the jobs that would replay the log."""
        schema, names = self._snapshot(table)
        uris = [without_globs(self._store.uri(f"tables/{table}/{name}")) for name in names]
        return self._spark.read.schema(StructType.fromJson(json.loads(schema))).parquet(*uris)

    def frame(self, rows: list[Any], schema: str) -> DataFrame:
        """Return a few rows as a DataFrame of one partition, which starts no Python worker."""
        spark = self._spark  # First, since parsing a schema needs it.
        fields, arrow_schema = parse_schema(schema)
        named = [row if isinstance(row, dict) else dict(zip(fields.names, row, strict=True)) for row in rows]
        return spark.createDataFrame(pa.Table.from_pylist(named, arrow_schema), fields).coalesce(1)

    def write(self, table: str, rows: DataFrame) -> int:
        """Replace the table's content, in one transaction, and return its number of rows."""
        with self._scratch() as folder:
            names = self._write_parquet(rows, folder)
            files = [DataFile(name, *file_size_and_rows(f"{self._store}/{name}")) for name in names]
            return self.commit(table, rows.schema.toNullable().json(), files)

    def vacuum(self, table: str, hours: float) -> None:
        """Delete the files that the table has not held in the last `hours`.

        Delta's minimum of a week is lifted: it protects concurrent writers, and the directory's lock rules those out.
        """
        spark = self._spark
        self._store.fence()
        options = {
            "spark.databricks.delta.retentionDurationCheck.enabled": "false",
            "spark.sql.sources.parallelPartitionDiscovery.parallelism": "1",
        }
        previous = {key: spark.conf.get(key, None) for key in options}
        try:
            for key, value in options.items():
                spark.conf.set(key, value)
            vacuum_delta_table(spark, self._store.uri(f"tables/{table}"), hours)
        finally:
            for key, old in previous.items():
                spark.conf.unset(key) if old is None else spark.conf.set(key, old)

    def stream(self, rows: DataFrame) -> Iterator[pa.RecordBatch]:
        """Bring rows to the driver in their order, a batch at a time, by way of the work directory."""
        with self._scratch() as folder:
            yield from read_batches([f"{self._store}/{part}" for part in self._write_parquet(rows, folder)])

    def stash(self, rows: DataFrame) -> DataFrame:
        """Materialize rows in scratch files until the run ends. This ends a long lineage and survives a lost node."""
        uri = self._store.uri(self._new_folder())
        rows.write.parquet(uri)
        return self._spark.read.schema(rows.schema).parquet(without_globs(uri))

    def stash_files(self, rows: DataFrame) -> list[str]:
        """Write rows to Parquet files that last until the run ends, and return those in the rows' order."""
        return [f"{self._store}/{part}" for part in self._write_parquet(rows, self._new_folder())]

    @contextmanager
    def stashing(self) -> Iterator["Tables"]:
        """Yield the same tables, but with scratch files that are removed when the block ends."""
        with self._scratch() as name:
            yield Tables(self._session, self._store, name)

    def _write_parquet(self, rows: DataFrame, folder: str) -> list[str]:
        """Write rows, and return their files. Spark lists those, since on Databricks a failed task may leave others."""
        uri = self._store.uri(folder)
        rows.write.parquet(uri)
        written = self._spark.read.schema(rows.schema).parquet(without_globs(uri)).inputFiles()
        names = sorted((file.rpartition("/")[2] for file in written), key=lambda name: (int(name.split("-")[1]), name))
        return [f"{folder}/{name}" for name in names]

    def _new_folder(self) -> str:
        return f"{self._scratch_folder}/{uuid.uuid4().hex}"

    @contextmanager
    def _scratch(self) -> Iterator[str]:
        name = self._new_folder()
        try:
            yield name
        finally:
            self._store.remove(name)
