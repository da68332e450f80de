"""Delta tables without a JVM. Tasks write Parquet files, and one commit then adds those to a table."""

import json
import re
import shutil
import tempfile
import time
import uuid
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import pyarrow as pa
import pyarrow.parquet as pq
from deltalake import DeltaTable, Schema
from deltalake.exceptions import DeltaError
from deltalake.transaction import AddAction, create_table_with_add_actions

from gnce.errors import GnceError
from gnce.storage.local import SCRATCH, Store

_LOG = "_delta_log"
_COMMIT = re.compile(r"(\d{20})\.json")
_LAST_CHECKPOINT = "_last_checkpoint"


class DataFile(NamedTuple):
    """A Parquet file that is written, but not yet committed."""

    name: str
    """Its path within the store."""
    size: int
    rows: int


class Snapshot(NamedTuple):
    """The latest version of a table."""

    schema: str
    """The schema in the JSON form that Spark and Delta share."""
    names: list[str]
    """The names of its Parquet files. Every row in them is live, since gnce writes no deletion vectors."""


def latest_version(store: Store, table: str) -> int | None:
    commits = (_COMMIT.fullmatch(name) for name in store.names(f"tables/{table}/{_LOG}"))
    return max((int(commit[1]) for commit in commits if commit), default=None)


def write_file(store: Store, rows: pa.Table | Iterable[pa.Table], **options: object) -> DataFile:
    """Write a Parquet file to scratch space, with one row group for each table. There must be at least one table."""
    sink, writer, count = pa.BufferOutputStream(), None, 0
    options = {"compression": "zstd", "store_schema": False, "use_dictionary": False} | options
    for group in [rows] if isinstance(rows, pa.Table) else rows:
        writer = writer or pq.ParquetWriter(sink, group.schema, **options)
        writer.write_table(group, max(len(group), 1))
        count += len(group)
    assert writer is not None
    writer.close()
    content, name = sink.getvalue(), f"{SCRATCH}/{uuid.uuid4().hex}"
    store.write_bytes(name, memoryview(content))
    return DataFile(name, content.size, count)


@contextmanager
def _log_on_disk(store: Store, table: str) -> Iterator[Path]:
    """Yield a local folder that holds the table's log, and upload what changed in it afterwards.

    So delta-rs needs no credentials, and no hard links on a Volume.
    """
    log = f"tables/{table}/{_LOG}"
    try:
        if store.is_local:
            # Hadoop would verify a checkpoint from delta-rs against the checksum of Spark's last one.
            store.remove(f"{log}/.{_LAST_CHECKPOINT}.crc")
            yield store.root / "tables" / table
            return
        with tempfile.TemporaryDirectory() as folder:
            copy = Path(shutil.copytree(store.fetch(log), Path(folder, _LOG)))
            before = {file: file.stat().st_mtime_ns for file in copy.iterdir()}
            yield Path(folder)
            for file in sorted(filter(Path.is_file, copy.iterdir()), key=lambda file: (file.suffix != ".json", file)):
                if before.get(file) != file.stat().st_mtime_ns:
                    store.write_bytes(f"{log}/{file.name}", file.read_bytes())
    except DeltaError as error:
        raise GnceError(f"The Delta table {store}/tables/{table} cannot be used: {error}") from error


def snapshot(store: Store, table: str) -> Snapshot:
    with _log_on_disk(store, table) as folder:
        opened = DeltaTable(folder)
        names = pa.table(opened.get_add_actions())["path"].to_pylist()
        return Snapshot(opened.schema().to_json(), sorted(map(unquote, names)))


def commit(store: Store, table: str, schema: pa.Schema | str, files: Sequence[DataFile], *, replaces: bool) -> None:
    """Move the files into the table, in one transaction. The directory's lock keeps other writers out."""
    fields = Schema.from_json(schema) if isinstance(schema, str) else Schema.from_arrow(schema)
    now, is_new = int(1000 * time.time()), latest_version(store, table) is None
    added = []
    for name, size, rows in files:
        added.append(
            AddAction(f"part-{uuid.uuid4().hex}.parquet", size, {}, now, True, json.dumps({"numRecords": rows}))
        )
        store.move(name, f"tables/{table}/{added[-1].path}")
    with _log_on_disk(store, table) as folder:
        if is_new:
            folder.mkdir(parents=True, exist_ok=True)
            create_table_with_add_actions(str(folder), fields, added)
        else:
            DeltaTable(folder).create_write_transaction(list(added), "overwrite" if replaces else "append", fields)
