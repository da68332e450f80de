"""The work directory's Delta tables."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, cast

import pyarrow as pa
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType

from gnce.storage.local import Store
from gnce.storage.parquet import read_batches

SCRATCH = "scratch"
_COMMIT = re.compile(r"(\d{20})\.json")


def latest_version(store: Store, table: str) -> int | None:
    commits = (_COMMIT.fullmatch(name) for name in store.names(f"tables/{table}/_delta_log"))
    return max((int(commit[1]) for commit in commits if commit), default=None)


class Tables:
    def __init__(self, spark: SparkSession, store: Store, scratch: str = SCRATCH) -> None:
        self._spark, self._store, self._scratch_folder = spark, store, scratch

    def exists(self, table: str) -> bool:
        return latest_version(self._store, table) is not None

    def read(self, table: str) -> DataFrame:
        return self._spark.read.format("delta").load(self._store.uri(f"tables/{table}"))

    def frame(self, rows: list[Any], schema: str) -> DataFrame:
        """A few rows, as one partition that starts no Python worker."""
        fields = cast(StructType, StructType.fromDDL(schema))
        named = [row if isinstance(row, dict) else dict(zip(fields.names, row, strict=True)) for row in rows]
        return self._spark.createDataFrame(pa.Table.from_pylist(named, to_arrow_schema(fields)), fields).coalesce(1)

    def write(self, table: str, rows: DataFrame) -> None:
        """Replace the table's content, in one transaction."""
        self._save(table, rows, "overwrite", "overwriteSchema")

    def append(self, table: str, rows: DataFrame, *key: str) -> None:
        """Rows whose key is there already are left out, since a run that is killed now will bring them again."""
        if key and self.exists(table):
            rows = rows.join(self.read(table), list(key), "left_anti").select(rows.columns)
        self._save(table, rows, "append", "mergeSchema")

    def delete(self, table: str, rows: DataFrame) -> None:
        """Only the files that hold one of the rows are written again."""
        same = " AND ".join(f"old.{name} = gone.{name}" for name in rows.columns)
        self._delta(table).alias("old").merge(rows.alias("gone")._jdf, same).whenMatched().delete().execute()

    def vacuum(self, table: str, hours: float) -> None:
        """Delta's own floor of a week protects other writers, and the directory's lock leaves none."""
        options = {
            "spark.databricks.delta.retentionDurationCheck.enabled": "false",
            "spark.sql.sources.parallelPartitionDiscovery.parallelism": "1",
        }
        previous = {key: self._spark.conf.get(key, None) for key in options}
        try:
            for key, value in options.items():
                self._spark.conf.set(key, value)
            self._delta(table).vacuum(float(hours))
        finally:
            for key, old in previous.items():
                self._spark.conf.unset(key) if old is None else self._spark.conf.set(key, old)

    def _delta(self, table: str) -> Any:
        tables = self._spark.sparkContext._jvm.io.delta.tables.DeltaTable  # type: ignore[union-attr]
        return tables.forPath(self._spark._jsparkSession, self._store.uri(f"tables/{table}"))

    def _save(self, table: str, rows: DataFrame, mode: str, schema_option: str) -> None:
        writer = rows.write.format("delta").mode(mode).option(schema_option, "true")
        if "DATABRICKS_RUNTIME_VERSION" in os.environ:  # Only there are they on by default.
            writer = writer.option("delta.enableDeletionVectors", "false")
        writer.save(self._store.uri(f"tables/{table}"))

    def files(self, table: str) -> list[str]:
        """The table's Parquet files. They hold just its rows, since gnce makes no deletion vectors."""
        names = (uri.rpartition("/")[2] for uri in self.read(table).inputFiles())
        return sorted(f"{self._store}/tables/{table}/{name}" for name in names)

    def stream(self, rows: DataFrame) -> Iterator[pa.RecordBatch]:
        """Bring rows to the driver in their order, a batch at a time, by way of the work directory."""
        with self._scratch() as name:
            rows.write.parquet(self._store.uri(name))
            parts = [part for part in self._store.names(name) if part.startswith("part-")]
            parts.sort(key=lambda part: int(part.split("-")[1]))
            yield from read_batches([f"{self._store}/{name}/{part}" for part in parts])

    def stash(self, rows: DataFrame) -> DataFrame:
        """The rows from files, until the run ends. That cuts a long plan short and, unlike a cache, outlives a node."""
        uri = self._store.uri(f"{self._scratch_folder}/{uuid.uuid4().hex}")
        rows.write.parquet(uri)
        return self._spark.read.schema(rows.schema).parquet(uri)

    def stash_files(self, rows: DataFrame) -> list[str]:
        """The rows as Parquet files, until the run ends."""
        name = f"{self._scratch_folder}/{uuid.uuid4().hex}"
        rows.write.parquet(self._store.uri(name))
        return [f"{self._store}/{name}/{part}" for part in self._store.names(name) if part.startswith("part-")]

    @contextmanager
    def stashing(self) -> Iterator["Tables"]:
        """The same tables, with stashes that are removed on leaving."""
        with self._scratch() as name:
            yield Tables(self._spark, self._store, name)

    def write_from_parquet(self, table: str, folder: Path, mode: Literal["write", "append"] = "write") -> None:
        with self._scratch() as name:
            self._store.put(folder, name)
            getattr(self, mode)(table, self._spark.read.parquet(self._store.uri(name)))

    @contextmanager
    def _scratch(self) -> Iterator[str]:
        name = f"{self._scratch_folder}/{uuid.uuid4().hex}"
        try:
            yield name
        finally:
            self._store.remove(name)
