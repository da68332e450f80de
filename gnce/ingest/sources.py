"""What the readers of files tell the user, kept short for a folder of thousands."""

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
"""Those that only Spark reads."""
BYTES_A_TRIPLE, _COMPRESSED_BYTES = 128, 6
SMALL = "small"
_FEW_FILES, _SMALL_BYTES = 20, 1 << 18
_NO_TEXT = re.compile(r"\.(parquet|pq|zip|tgz|tar(\.\w+)?)$", re.IGNORECASE)
TABLE_PREFIX = "table:"
_NAME_PART = re.compile(r"`((?:[^`]|``)+)`|([\w-]+)")
_MOST_ALIKE = 4


@dataclass(frozen=True)
class Source:
    name: str
    kind: str
    """A file's format, or SMALL; `archive`, `url`, `stream` or `hadoop`; or one of TABLE_KINDS."""
    size: int = 0
    stamp: Any = None
    """Changes when the content does. None where that takes Spark or the network to tell."""
    frame: "DataFrame | None" = None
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
        name if name.startswith(TABLE_PREFIX) or name in STANDARD_INPUT else str(local_path(name) or name)
        for name in listed
    )
    return list(dict.fromkeys(kept))


def sources_at(names: Iterable[str], settings: IngestSettings) -> list[Source]:
    """Refuses at once, with no JVM, what is plainly no graph."""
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


class _Digest(logging.Handler):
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
        if self.kinds[kind] <= _MOST_ALIKE:
            logging.getLogger("gnce").log(record.levelno, "%s", self.renamed(record.getMessage()))


@contextmanager
def digested_notices(shown_names: Mapping[str, str]) -> Iterator[None]:
    """Past a few that start with one word, they are counted. In them and in errors, temporary paths are renamed."""
    logger, digest = logging.getLogger("gnce.ingest"), _Digest(shown_names)
    if logger.handlers:
        yield
        return
    logger.addHandler(digest)
    logger.propagate = False
    try:
        yield
    except GnceError as error:
        error.args = (digest.renamed(str(error)),)
        raise
    finally:
        logger.removeHandler(digest)
        logger.propagate = True
        for (level, start), count in digest.kinds.items():
            if count > _MOST_ALIKE:
                logger.log(
                    level, "%s", f"{count - _MOST_ALIKE:,} more notices that start with {start!r} are not shown."
                )
