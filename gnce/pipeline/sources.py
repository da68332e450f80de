"""The graph as the user names it: files, folders, globs, tables, an endpoint or a DataFrame."""

import hashlib
import os
import re
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.config.settings import EndpointSettings, IngestSettings
from gnce.errors import GnceError
from gnce.pipeline.resources import DOWNLOADS, Resources, SparkNeeds
from gnce.rdf.endpoint.client import Endpoint, check_url
from gnce.rdf.endpoint.download import Downloader
from gnce.rdf.graphs.listing import list_entries
from gnce.rdf.graphs.preparing import format_of
from gnce.storage.locations import Location, is_on_s3, is_volume, local_path, without_globs
from gnce.storage.remote import open_filesystem

GraphSource = Location | Iterable[Location] | DataFrame
TABLE_KINDS = ("frame", "table", "delta", "parquet", "parts")
BYTES_A_TRIPLE, _COMPRESSED_BYTES = 128, 6
_TABLE = "table:"
_NAME_PART = re.compile(r"`((?:[^`]|``)+)`|([\w-]+)")


class Download(NamedTuple):
    """An endpoint's graph, as a local file of N-Triples."""

    file: Path
    digest: str


@dataclass(frozen=True)
class Source:
    name: str
    kind: str
    """A file's format, `endpoint`, `hadoop`, or one of TABLE_KINDS."""
    size: int = 0
    stamp: Any = None
    """Changes when the content does. None where that takes Spark or the network to tell."""
    frame: DataFrame | None = None
    download: Download | None = None


def names_of(locations: Location | Iterable[Location]) -> list[str]:
    """With paths made absolute, so that a later run finds them from anywhere."""
    listed = [os.fspath(one) for one in ([locations] if isinstance(locations, str | os.PathLike) else locations)]
    return list(dict.fromkeys(name if name.startswith(_TABLE) else str(local_path(name) or name) for name in listed))


def find_sources(graph: GraphSource, settings: IngestSettings) -> list[Source]:
    """Refuses at once, with no JVM, what is plainly no graph."""
    if isinstance(graph, DataFrame):
        return [Source("the DataFrame", "frame", frame=graph)]
    sources: list[Source] = []
    for name in names_of(graph):
        if name.lower().startswith(("http://", "https://")):
            check_url(name)
            sources.append(Source(name, "endpoint"))
        elif name.startswith(_TABLE):
            quoted_table(name.removeprefix(_TABLE))
            sources.append(Source(name, "table"))
        elif _is_for_spark_alone(name):
            sources.append(Source(name, "hadoop"))
        else:
            for entry in list_entries(name):
                kind = format_of(entry.name, settings) if entry.kind == "file" else entry.kind
                sources.append(Source(entry.name, kind, entry.size, entry.stamp))
    return list({source.name: source for source in sources}.values())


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
    if source.download:
        return source.download.file.stat().st_size // BYTES_A_TRIPLE
    return source.size // (_COMPRESSED_BYTES if re.search(r"\.(gz|bz2|xz|zst)$", source.name) else BYTES_A_TRIPLE)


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
        uri = spark_uri(source.name)
        if source.kind == "delta":
            return spark.read.format("delta").load(uri)
        reader = spark.read.option("pathGlobFilter", "*.parquet" if source.kind == "parts" else "*")
        return reader.parquet(without_globs(uri))
    except AnalysisException as error:
        raise GnceError(f"{source.name} cannot be read: {str(error).splitlines()[0]}") from None


def identify(resources: Resources, source: Source) -> Any:
    """What changes when the source does."""
    if source.stamp is not None:
        return source.stamp
    if source.download:
        return [source.name, source.download.digest]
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


def _download(resources: Resources, url: str, settings: EndpointSettings) -> Download:
    file = resources.temporary_folder() / "endpoint.nt"
    pages = resources.store.root / DOWNLOADS / hashlib.sha256(url.encode()).hexdigest()[:16]
    with closing(Endpoint(url, settings)) as endpoint, resources.progress.stage("download"):
        return Download(file, Downloader(endpoint, pages, settings.page_size, resources.progress.detail).run(file))


def download_endpoints(resources: Resources, sources: Sequence[Source], settings: EndpointSettings) -> list[Source]:
    """The sources, ready to be read. An endpoint is read whole, since nothing less can tell whether it has changed."""
    return [
        replace(source, download=_download(resources, source.name, settings)) if source.kind == "endpoint" else source
        for source in sources
    ]
