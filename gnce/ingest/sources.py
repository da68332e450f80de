"""The graph as the user names it: files, folders, globs, tables, URLs, a stream or a DataFrame.

Since a name may stand for thousands of files, or for a temporary copy, this also tidies what readers say of them.
"""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.endpoint.client import check_url
from gnce.ingest.listing import STANDARD_INPUT, is_stream, is_url, list_entries
from gnce.ingest.preparing import format_of
from gnce.storage.locations import Location, is_on_s3, local_path
from gnce.storage.remote import open_filesystem

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

TABLE_KINDS = ("frame", "table", "delta", "parquet", "parts")
SPARK_KINDS = (*TABLE_KINDS, "hadoop")
"""The kinds of source that only Spark reads."""
BYTES_PER_TRIPLE, _COMPRESSED_BYTES_PER_TRIPLE = 128, 6
"""Guesses by which a job is sized. Lower ones make more tasks, each of which needs less memory."""
SMALL = "small"
"""The kind of a small file among many, whose format is detected only when it is read."""
_FEW_FILES = 20
"""With at most so many files, none is SMALL. A higher limit finds more errors before the run, but delays it."""
_SMALL_BYTES = 1 << 18
"""The largest SMALL file. A higher limit needs fewer tasks, each of which holds more in memory."""
_NO_TEXT = re.compile(r"\.(parquet|pq|zip|tgz|tar(\.\w+)?)$", re.IGNORECASE)
TABLE_PREFIX = "table:"
_NAME_PART = re.compile(r"`((?:[^`]|``)+)`|([\w-]+)")
_MAX_SIMILAR_NOTICES = 4
"""Showing more notices of one kind names more files, and buries other messages."""


@dataclass(frozen=True)
class Source:
    """One file, table, URL or stream of a graph."""

    name: str
    kind: str
    """A file's format, or SMALL; `archive`, `url`, `stream` or `hadoop`; or one of TABLE_KINDS."""
    size: int = 0
    stamp: Any = None
    """A value that changes when the content does. It is None where only Spark or the network can tell."""
    frame: "DataFrame | None" = None
    copy: str | None = None
    """The local path to which it was fetched or unpacked."""
    equal_literals: tuple[str, ...] | None = None
    """For an endpoint, the rules under which it treats two lexical forms as one literal. Otherwise None."""

    @property
    def location(self) -> str:
        return self.copy or self.name


def names_of(locations: Location | Iterable[Location]) -> list[str]:
    """Return the distinct names, with paths made absolute, so that a later run finds them from anywhere."""
    listed = [os.fspath(one) for one in ([locations] if isinstance(locations, str | os.PathLike) else locations)]
    kept = (
        name if name.startswith(TABLE_PREFIX) or name in STANDARD_INPUT else str(local_path(name) or name)
        for name in listed
    )
    return list(dict.fromkeys(kept))


def sources_at(names: Iterable[str], settings: IngestSettings) -> list[Source]:
    """Return the sources that the names stand for. What is plainly no graph is refused at once, with no JVM."""
    sources: list[Source] = []
    for name in names:
        if is_url(name):
            check_url(name)
            sources.append(Source(name, "url"))
        elif is_stream(name):
            sources.append(Source(name, "stream"))
        elif name.startswith(TABLE_PREFIX):
            quoted_table(name.removeprefix(TABLE_PREFIX))
            sources.append(Source(name, "table"))
        elif _only_spark_can_open(name):
            sources.append(Source(name, "hadoop"))
        else:
            with condensed_notices({}):
                if not (found := files_in(name, settings)):
                    raise GnceError(f"There is no graph file in {name}. Check the path.")
            sources += found
    return list({source.name: source for source in sources}.values())


def files_in(name: str, settings: IngestSettings) -> list[Source]:
    """Return the sources in a file, a folder or a glob."""
    entries, sources = list_entries(name), []
    for entry in entries:
        is_small = len(entries) > _FEW_FILES and entry.size <= _SMALL_BYTES and not _NO_TEXT.search(entry.name)
        kind: str | None = entry.kind
        if kind == "file":
            kind = SMALL if is_small else format_of(entry.name, settings, entry.is_named)
        sources += [Source(entry.name, kind, entry.size, entry.stamp)] if kind else []
    return sources


def _only_spark_can_open(name: str) -> bool:
    """Whether it is on a file system that pyarrow does not know. Such a file must be N-Triples or N-Quads."""
    if local_path(name) or is_on_s3(name):
        return False
    try:
        return "://" not in name or not open_filesystem(name)
    except (OSError, ValueError, NotImplementedError):
        return True


def quoted_table(name: str) -> str:
    """Quote a table's name, so that SQL cannot take it for anything else.

    >>> quoted_table("main.my-graphs.`a.b`")
    '`main`.`my-graphs`.`a.b`'
    """
    if not re.fullmatch(rf"(?:{_NAME_PART.pattern})(?:\.(?:{_NAME_PART.pattern})){{0,2}}", name):
        raise GnceError(
            f"{name!r} is not a name in a catalog. Write it as CATALOG.SCHEMA.TABLE, odd parts in backticks."
        )
    return ".".join(f"`{quoted or plain}`" for quoted, plain in _NAME_PART.findall(name))


def expected_triples(source: Source) -> int:
    return source.size // (
        _COMPRESSED_BYTES_PER_TRIPLE if re.search(r"\.(t?gz|bz2|xz|zst|zip)$", source.name) else BYTES_PER_TRIPLE
    )


class _NoticeHandler(logging.Handler):
    def __init__(self, shown_names: Mapping[str, str]) -> None:
        super().__init__()
        self._shown_names, self.kinds = shown_names, Counter[tuple[int, str]]()

    def renamed(self, text: str) -> str:
        for path, name in sorted(self._shown_names.items(), reverse=True):
            text = text.replace(path, name)
        return text

    def emit(self, record: logging.LogRecord) -> None:
        kind = record.levelno, record.getMessage().partition(" ")[0]
        self.kinds[kind] += 1
        if self.kinds[kind] <= _MAX_SIMILAR_NOTICES:
            logging.getLogger("gnce").log(record.levelno, "%s", self.renamed(record.getMessage()))


@contextmanager
def condensed_notices(shown_names: Mapping[str, str]) -> Iterator[None]:
    """During the block, show only the first few notices that start with the same word, and count the rest.

    `shown_names` maps temporary paths to the names that notices and errors give in their place.
    """
    logger, handler = logging.getLogger("gnce.ingest"), _NoticeHandler(shown_names)
    if logger.handlers:
        yield
        return
    logger.addHandler(handler)
    logger.propagate = False
    try:
        yield
    except GnceError as error:
        error.args = (handler.renamed(str(error)),)
        raise
    finally:
        logger.removeHandler(handler)
        logger.propagate = True
        for (level, start), count in handler.kinds.items():
            if count > _MAX_SIMILAR_NOTICES:
                logger.log(
                    level,
                    "%s",
                    f"{count - _MAX_SIMILAR_NOTICES:,} more notices that start with {start!r} are not shown.",
                )
