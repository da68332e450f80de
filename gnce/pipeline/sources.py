"""The graph as the user gives it: checked, identified, and read as lines."""

import codecs
import gzip
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.storage import Store, local_path

_GZIP = b"\x1f\x8b"
_OTHER_FORMATS = {
    "UTF-16 text": rb"\xff\xfe|\xfe\xff|[<_#]\x00|\x00[<_#]",
    "a bzip2, xz, zstd or zip archive": rb"BZh[1-9]|\xfd7zXZ|\x28\xb5\x2f\xfd|PK\x03\x04",
    "HTML or XML": rb"(?i)\s*<(\?xml|!doctype|html|rdf:RDF)[\s>]",
    "JSON": rb"\s*[{\[]",
    "Turtle or TriG": rb"(?i)(\s|#[^\n]*\n)*+(@prefix|@base|prefix|base)\s",
}
_COMPRESSED_SUFFIXES = (".gz", ".bz2", ".deflate", ".lz4", ".snappy", ".zst", ".zstd", ".gzip")


def check_files(names: list[str]) -> None:
    """Refuse at once what is plainly no graph."""
    if not names:
        raise GnceError("No graph was given. Name one or more N-Triples files.")
    for name in names:
        if name.startswith(("http://", "https://")):
            raise GnceError(f"{name} is a web address, but a graph must be a file. Download it first.")
        if path := local_path(name):
            _check_start(path)


def guess_triples(names: list[str]) -> int:
    """From the sizes of the local files."""
    paths = filter(None, map(local_path, names))
    return sum(path.stat().st_size // (8 if _is_gzipped(path) else 150) for path in paths)


def identify(graph: list[str] | DataFrame, spark: Callable[[], Any]) -> Any:
    """What changes when the graph does. `spark` is called only where a session is needed."""
    if isinstance(graph, DataFrame):
        return content_signature(_as_lines(graph), "line")
    return [_identify_file(name, spark) for name in graph]


def content_signature(rows: DataFrame, *columns: str) -> str:
    count, total = rows.select(F.count("*"), F.sum(F.xxhash64(*columns).cast("decimal(38,0)"))).collect()[0]
    return f"{count}:{total}"


def _hadoop_uri(uri: str) -> str:
    return re.sub("^s3://", "s3a://", uri)


def _identify_file(name: str, spark: Callable[[], Any]) -> list[Any]:
    path = local_path(name)
    if path is None:
        hadoop_path = spark().sparkContext._jvm.org.apache.hadoop.fs.Path(_hadoop_uri(name))
        filesystem = hadoop_path.getFileSystem(spark().sparkContext._jsc.hadoopConfiguration())
        if not filesystem.isFile(hadoop_path):
            raise GnceError(f"There is no file {name}. Check the URI.")
        status = filesystem.getFileStatus(hadoop_path)
        return [name, status.getLen(), status.getModificationTime()]
    return [str(path), path.stat().st_size, path.stat().st_mtime_ns]


def _is_gzipped(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(2) == _GZIP


def _check_start(path: Path) -> None:
    if path.is_dir():
        raise GnceError(f"{path} is a folder, but a graph must be a file. Name its files, such as {path}/*.nt")
    try:
        with gzip.open(path) if _is_gzipped(path) else path.open("rb") as file:
            start = file.read(1 << 16).removeprefix(codecs.BOM_UTF8)
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise damaged_archive(path, error) from None
    except OSError as error:
        raise GnceError(f"The graph {path} cannot be read: {error.strerror}. Check the path.") from None
    if not start:
        raise GnceError(f"The graph {path} is empty. It must hold N-Triples, one triple a line.")
    for kind, opening in _OTHER_FORMATS.items():
        if re.match(opening, start):
            raise GnceError(f"{path} is {kind}, but gnce reads N-Triples in UTF-8, plain or gzipped. Convert it first.")


def damaged_archive(name: object, cause: object) -> GnceError:
    return GnceError(f"{name} is a cut-off or damaged gzip file ({cause}). Fetch or write it again.")


def read_lines(spark: SparkSession, graph: list[str] | DataFrame, relay: Store, folder: str) -> DataFrame:
    """(file, block, position, line): the file's place in the list, its split, and a number that rises along it.

    A local file that Spark cannot read as it is named, or from where it is, goes by way of `folder` in `relay`.
    """
    if isinstance(graph, DataFrame):
        files = [_as_lines(graph).select(F.lit(0).alias("file"), F.lit(0).cast("long").alias("block"), "line")]
    else:
        reader = spark.read.option("ignoreCorruptFiles", "false")
        files = [
            reader.text(_spark_path(name, relay, f"{folder}/{number}")).select(
                F.lit(number).alias("file"),
                F.col("_metadata.file_block_start").alias("block"),
                F.col("value").alias("line"),
            )
            for number, name in enumerate(graph)
        ]
    while len(files) > 1:  # In pairs, to keep the plan shallow.
        files = [first.union(second) for first, second in zip(files[::2], files[1::2], strict=False)] + files[
            len(files) & ~1 :
        ]
    return files[0].select(
        "file", "block", F.monotonically_increasing_id().alias("position"), F.col("line").cast("binary")
    )


def _spark_path(name: str, relay: Store, link: str) -> str:
    path = local_path(name)
    if path is None:
        return _hadoop_uri(name)
    # Spark takes compression from the name, reads some characters as a glob, and hides some names.
    suffix = ".gz" if _is_gzipped(path) else ""
    is_named_right = path.suffix == suffix if suffix else path.suffix.lower() not in _COMPRESSED_SUFFIXES
    if not (is_named_right and relay.is_local) or path.name[0] in "._" or re.search(r"[*?\[\]{}\\:]", str(path)):
        relay.put_file(path, link + suffix)
        return relay.uri(link + suffix)
    return f"file:{path}"


def _as_lines(triples: DataFrame) -> DataFrame:
    by_name = {name.lower(): name for name in triples.columns}
    named = [names for names in (("subject", "predicate", "object"), ("s", "p", "o")) if by_name.keys() >= set(names)]
    if not named and len(triples.columns) != 3:
        raise GnceError(
            f"The DataFrame has the columns {triples.columns}. It must have subject, predicate and object, "
            "or exactly three, with terms in N-Triples form."
        )
    numbered = triples.toDF(*(f"c{number}" for number in range(len(triples.columns))))
    places = [triples.columns.index(by_name[name]) for name in named[0]] if named else range(3)
    return numbered.select(F.concat_ws(" ", *(f"c{place}" for place in places), F.lit(".")).alias("line"))
