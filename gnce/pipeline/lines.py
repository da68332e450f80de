"""Any source as a DataFrame of lines, with the dialect in which to parse them."""

import re
import uuid
from pathlib import Path
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.pipeline.context import Context
from gnce.pipeline.sources import TABLE_KINDS, Source, content_signature, downloaded, read_table, spark_uri
from gnce.pipeline.tables import SCRATCH
from gnce.rdf.graphs.cells import UNIT_SEPARATOR
from gnce.rdf.graphs.layouts import Layout, named_places, unnamed_columns
from gnce.rdf.graphs.preparing import Dialect, prepare
from gnce.storage.local import Store
from gnce.storage.locations import is_volume, local_path

_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zstd", ".gzip")


class Lines(NamedTuple):
    rows: DataFrame
    """(block, line): the split of the file that holds the line, and its text."""
    dialect: Dialect
    has_own_numbers: bool
    digest: str | None


def digest_of(lines: Lines) -> str:
    return lines.digest or re.sub(r"\D", "", content_signature(lines.rows, "line"))[-16:]


def read_lines(context: Context, source: Source) -> Lines:
    if source.kind in TABLE_KINDS:
        return _table_lines(read_table(context.spark, source), source.name, context.settings.ingest.columns)
    if source.kind == "endpoint":
        file, digest = downloaded(context, source)
        return Lines(_file_lines(context, str(file), False, is_temporary=True), Dialect(), False, digest[-16:])
    if source.kind == "hadoop":
        dialect = Dialect(None, True, tuple(context.settings.ingest.graphs))
        return Lines(_file_lines(context, source.name, False, is_temporary=False), dialect, True, None)
    spare = context.temporary_folder() / "lines.txt"
    found = prepare(source.name, source.kind, context.settings.ingest, spare, context.progress.say)
    rows = _file_lines(context, found.location, found.is_gzipped, is_temporary=found.location == str(spare))
    return Lines(rows, found.dialect, found.has_own_lines, found.digest)


def _table_lines(table: DataFrame, name: str, columns: list[str]) -> Lines:
    places = named_places(table.columns, columns, name)
    if places is None and len(table.columns) != 3:
        raise unnamed_columns(name, table.columns)
    numbered = table.toDF(*(f"c{number}" for number in range(len(table.columns))))
    cells = [F.coalesce(F.col(f"c{place}").cast("string"), F.lit("")) for place in places or range(3)]
    rows = numbered.select(F.lit(0).cast("long").alias("block"), F.concat_ws(UNIT_SEPARATOR, *cells).alias("line"))
    return Lines(rows, Dialect(Layout(UNIT_SEPARATOR)), False, None)


def _file_lines(context: Context, location: str, is_gzipped: bool, is_temporary: bool) -> DataFrame:
    path = local_path(location)
    uri = spark_uri(location) if path is None else _reachable(context, path, is_gzipped, is_temporary)
    text = context.spark.read.option("ignoreCorruptFiles", "false").text(uri)
    return text.select(F.col("_metadata.file_block_start").alias("block"), F.col("value").alias("line"))


def _reachable(context: Context, path: Path, is_gzipped: bool, is_temporary: bool) -> str:
    """A local file that Spark cannot read as it is named, or from where it is, goes by way of a relay."""
    # A cluster's executors share nothing with the driver but the work directory.
    is_embedded = bool(re.fullmatch(r"local(\[.*)?", str(context.spark.sparkContext.master)))
    relay = Store(context.temporary_folder()) if is_embedded else context.store
    name = f"{SCRATCH}/{uuid.uuid4().hex}"
    if is_temporary and not is_embedded:
        relay.put(path.parent, name)
        return relay.uri(f"{name}/{path.name}")
    # Spark takes compression from the name, reads some characters as a glob, and hides some names.
    is_named_right = path.suffix == ".gz" if is_gzipped else path.suffix.lower() not in _COMPRESSED_SUFFIXES
    is_seen = relay.is_local or is_volume(path)
    if is_named_right and is_seen and path.name[0] not in "._" and not re.search(r"[*?\[\]{}\\:]", str(path)):
        return spark_uri(str(path))
    relay.put_file(path, f"{name}/graph{'.gz' * is_gzipped}")
    return relay.uri(f"{name}/graph{'.gz' * is_gzipped}")
