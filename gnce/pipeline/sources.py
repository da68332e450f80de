"""The graph as the user names it: files, folders, globs, tables, URLs, a stream or a DataFrame."""

import os
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.endpoint.client import check_url
from gnce.ingest.listing import STANDARD_INPUT, MissingGraphError, is_stream, is_url, list_entries
from gnce.ingest.notices import digested_notices
from gnce.ingest.preparing import format_of
from gnce.pipeline.resources import Resources, SparkNeeds
from gnce.storage.locations import Location, is_on_s3, is_volume, local_path, without_globs
from gnce.storage.remote import open_filesystem

GraphSource = Location | Iterable[Location] | DataFrame
TABLE_KINDS = ("frame", "table", "delta", "parquet", "parts")
SPARK_KINDS = (*TABLE_KINDS, "hadoop")
"""Those that only Spark reads."""
BYTES_A_TRIPLE, _COMPRESSED_BYTES = 128, 6
SMALL = "small"
_FEW_FILES, _SMALL_BYTES = 20, 1 << 18
_NO_TEXT = re.compile(r"\.(parquet|pq|zip|tgz|tar(\.\w+)?)$", re.IGNORECASE)
_TABLE = "table:"
_NAME_PART = re.compile(r"`((?:[^`]|``)+)`|([\w-]+)")


@dataclass(frozen=True)
class Source:
    name: str
    kind: str
    """A file's format, or SMALL; `archive`, `url`, `stream` or `hadoop`; or one of TABLE_KINDS."""
    size: int = 0
    stamp: Any = None
    """Changes when the content does. None where that takes Spark or the network to tell."""
    frame: DataFrame | None = None
    copy: str | None = None
    """Where it was fetched or unpacked to."""
    equal_literals: tuple[str, ...] | None = None
    """Of an endpoint's graph: the rules under which it takes two spellings for one literal."""

    @property
    def location(self) -> str:
        return self.copy or self.name


def names_of(locations: Location | Iterable[Location]) -> list[str]:
    """With paths made absolute, so that a later run finds them from anywhere."""
    listed = [os.fspath(one) for one in ([locations] if isinstance(locations, str | os.PathLike) else locations)]
    kept = (
        name if name.startswith(_TABLE) or name in STANDARD_INPUT else str(local_path(name) or name) for name in listed
    )
    return list(dict.fromkeys(kept))


def find_sources(graph: GraphSource, settings: IngestSettings) -> list[Source]:
    """Refuses at once, with no JVM, what is plainly no graph."""
    if isinstance(graph, DataFrame):
        return [Source("the DataFrame", "frame", frame=graph)]
    sources: list[Source] = []
    for name in names_of(graph):
        if is_url(name):
            check_url(name)
            sources.append(Source(name, "url"))
        elif is_stream(name):
            sources.append(Source(name, "stream"))
        elif name.startswith(_TABLE):
            quoted_table(name.removeprefix(_TABLE))
            sources.append(Source(name, "table"))
        elif _is_for_spark_alone(name):
            sources.append(Source(name, "hadoop"))
        else:
            with digested_notices({}):
                if not (found := files_in(name, settings)):
                    raise GnceError(f"There is no graph file in {name}. Check the path.")
            sources += found
    return list({source.name: source for source in sources}.values())


def files_in(name: str, settings: IngestSettings) -> list[Source]:
    """Among many, a small file is looked into only when it is read."""
    entries, sources = list_entries(name), []
    for entry in entries:
        is_small = len(entries) > _FEW_FILES and entry.size <= _SMALL_BYTES and not _NO_TEXT.search(entry.name)
        kind: str | None = entry.kind
        if kind == "file":
            kind = SMALL if is_small else format_of(entry.name, settings, entry.is_named)
        sources += [Source(entry.name, kind, entry.size, entry.stamp)] if kind else []
    return sources


def _is_for_spark_alone(name: str) -> bool:
    """Whether it is on a file system that the driver cannot look into. Such a file must be N-Triples or N-Quads."""
    if local_path(name) or is_on_s3(name):
        return False
    try:
        return "://" not in name or not open_filesystem(name)
    except (OSError, ValueError, NotImplementedError):
        return True


def quoted_table(name: str) -> str:
    """A name that SQL cannot take for anything else.

    >>> quoted_table("main.my-graphs.`a.b`")
    '`main`.`my-graphs`.`a.b`'
    """
    if not re.fullmatch(rf"(?:{_NAME_PART.pattern})(?:\.(?:{_NAME_PART.pattern})){{0,2}}", name):
        raise GnceError(
            f"{name!r} is not a name in a catalog. Write it as CATALOG.SCHEMA.TABLE, odd parts in backticks."
        )
    return ".".join(f"`{quoted or plain}`" for quoted, plain in _NAME_PART.findall(name))


def expected_triples(source: Source) -> int:
    return source.size // (_COMPRESSED_BYTES if re.search(r"\.(t?gz|bz2|xz|zst|zip)$", source.name) else BYTES_A_TRIPLE)


def spark_needs(spark: SparkSession | None, sources: Sequence[Source]) -> SparkNeeds:
    """With no session given, a DataFrame brings its own."""
    return SparkNeeds(
        given=spark or next((source.frame.sparkSession for source in sources if source.frame is not None), None),
        triples_to_read=sum(map(expected_triples, sources)),
        reads_s3=any(is_on_s3(source.name) for source in sources),
    )


def content_signature(rows: DataFrame, *columns: str) -> str:
    count, total = rows.select(F.count("*"), F.sum(F.xxhash64(*columns).cast("decimal(38,0)"))).collect()[0]
    return f"{count}:{total}"


def spark_uri(name: str) -> str:
    if local_path(name) is None:
        return re.sub("^s3://", "s3a://", name)
    return name if is_volume(name) else f"file:{name}"  # Databricks resolves a Volume's path itself.


def read_table(spark: SparkSession, source: Source) -> DataFrame:
    if source.frame is not None:
        return source.frame
    try:
        if source.kind == "hadoop":
            return spark.read.text(source.name)
        if source.kind == "table":
            return spark.table(quoted_table(source.name.removeprefix(_TABLE)))
        uri = spark_uri(source.location)
        if source.kind == "delta":
            return spark.read.format("delta").load(uri)
        reader = spark.read.option("pathGlobFilter", "*.parquet" if source.kind == "parts" else "*")
        return reader.parquet(without_globs(uri))
    except AnalysisException as error:
        kind = MissingGraphError if error.getCondition() in ("TABLE_OR_VIEW_NOT_FOUND", "PATH_NOT_FOUND") else GnceError
        raise kind(f"{source.name} cannot be read: {str(error).splitlines()[0]}") from None


def identify(resources: Resources, source: Source) -> Any:
    """What changes when the source does."""
    if source.stamp is not None:
        return source.stamp
    rows = read_table(resources.spark, source)
    if source.kind == "table":
        try:
            history = resources.spark.sql(f"DESCRIBE HISTORY {quoted_table(source.name.removeprefix(_TABLE))} LIMIT 1")
            return [source.name, *map(str, history.select("version", F.unix_micros("timestamp")).collect()[0])]
        except AnalysisException:
            pass  # A view, or a table that is not Delta, has no versions.
    columns = [f"c{number}" for number in range(len(rows.columns))]
    as_text = rows.toDF(*columns).select(*(F.col(name).cast("string") for name in columns))
    return [rows.columns, content_signature(as_text, *columns)]
