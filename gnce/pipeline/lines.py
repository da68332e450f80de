"""Any source as a DataFrame of lines, with the dialect in which to parse them."""

import re
import uuid
from pathlib import Path
from typing import NamedTuple

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import TABLE_KINDS, Source, content_signature, read_table, spark_uri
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


def read_lines(resources: Resources, source: Source, settings: IngestSettings) -> Lines:
    if source.kind in TABLE_KINDS:
        return _table_lines(read_table(resources.spark, source), source.name, settings.columns)
    if source.download:
        file, digest = source.download
        return Lines(_file_lines(resources, str(file), False, is_temporary=True), Dialect(), False, digest[-16:])
    if source.kind == "hadoop":
        dialect = Dialect(None, True, tuple(settings.graphs))
        return Lines(_file_lines(resources, source.name, False, is_temporary=False), dialect, True, None)
    spare = resources.temporary_folder() / "lines.txt"
    found = prepare(source.name, source.kind, settings, spare)
    rows = _file_lines(resources, found.location, found.is_gzipped, is_temporary=found.location == str(spare))
    return Lines(rows, found.dialect, found.has_own_lines, found.digest)


def _table_lines(table: DataFrame, name: str, columns: list[str]) -> Lines:
    places = named_places(table.columns, columns, name)
    if places is None and len(table.columns) != 3:
        raise unnamed_columns(name, table.columns)
    numbered = table.toDF(*(f"c{number}" for number in range(len(table.columns))))
    cells = [F.coalesce(F.col(f"c{place}").cast("string"), F.lit("")) for place in places or range(3)]
    rows = numbered.select(F.lit(0).cast("long").alias("block"), F.concat_ws(UNIT_SEPARATOR, *cells).alias("line"))
    return Lines(rows, Dialect(Layout(UNIT_SEPARATOR)), False, None)


def _file_lines(resources: Resources, location: str, is_gzipped: bool, is_temporary: bool) -> DataFrame:
    path = local_path(location)
    uri = spark_uri(location) if path is None else _reachable(resources, path, is_gzipped, is_temporary)
    text = resources.spark.read.option("ignoreCorruptFiles", "false").text(uri)
    return text.select(F.col("_metadata.file_block_start").alias("block"), F.col("value").alias("line"))


def _reachable(resources: Resources, path: Path, is_gzipped: bool, is_temporary: bool) -> str:
    """A local file that Spark cannot read as it is named, or from where it is, goes by way of a relay."""
    # A cluster's executors share nothing with the driver but the work directory.
    is_embedded = bool(re.fullmatch(r"local(\[.*)?", str(resources.spark.sparkContext.master)))
    relay = Store(resources.temporary_folder()) if is_embedded else resources.store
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
