"""Splits and bundles: the parts of a graph that one task reads by itself.

A large file is cut into splits. Many small files are joined into a bundle, so that their lines are parsed together.
"""

import math
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.detection import LINES_OF_TURTLE
from gnce.ingest.lines import ByteRange, read_lines
from gnce.ingest.preparing import Dialect, PreparedFile, format_of, lines_in, prepare, turtle_fallback
from gnce.ingest.sources import Source
from gnce.rdf.files import InMemoryFile, open_bytes, read_raw
from gnce.storage.delta import write_file
from gnce.storage.local import SCRATCH, Store
from gnce.storage.parquet import RowGroup

_LINES_PER_BATCH = 1 << 16
"""The lines of a row group that are parsed at once. More lower the overhead, and take more memory."""
_BYTES_PER_PIECE = 1 << 30
"""A converted file is stored in pieces. Larger ones make fewer files, and need more local disk."""
_BYTES_PER_BUNDLE, _FILES_PER_BUNDLE, _BUNDLED_LINES_PER_BATCH = 1 << 24, 2000, 1 << 17
"""Larger bundles and batches lower the overhead for each file, but leave fewer tasks and take more memory."""


class Split(NamedTuple):
    """A range of one source's lines."""

    file: int
    """The source's position in the list of sources."""
    name: str
    lines: ByteRange | RowGroup
    dialect: Dialect
    has_line_numbers: bool
    digest: str | None
    """A digest of the whole source. A source of changes always has one."""

    def read(self) -> Iterator[pa.Array]:
        if isinstance(self.lines, ByteRange):
            return read_lines(self.lines, self.name)
        return (batch[0] for batch in self.lines.read().to_batches(_LINES_PER_BATCH))


class StagedFile(NamedTuple):
    """A prepared file whose lines are stored where tasks can reach them."""

    file: PreparedFile
    locations: list[str]
    """The files that hold its lines, in order."""


def stage_file(
    store: Store,
    settings: IngestSettings,
    location: str,
    kind: str,
    found: PreparedFile | None = None,
    in_pieces: bool = False,
) -> StagedFile:
    """Prepare a file, unless `found` has done so, and store the lines of any conversion in scratch space.

    With `in_pieces`, even a file that needs no conversion is stored there.
    """
    found, locations = found or prepare(location, kind, settings), [location]
    if found.converted:
        locations = _store_in_pieces(store, map(str.encode, found.converted))
    elif in_pieces:
        with open_bytes(location) as (file, _):
            locations = _store_in_pieces(store, file)
    is_compressed = found.is_compressed and locations == [location]
    return StagedFile(replace(found, converted=None, is_compressed=is_compressed), locations)


def byte_ranges(location: str, size: int, max_bytes: float) -> list[ByteRange]:
    """Cut a file into equal ranges of at most `max_bytes`. A size of 0, as for a compressed file, leaves it whole."""
    count = math.ceil(size / max_bytes - 1e-9)
    ranges = [ByteRange(location, size * n // count, size * (n + 1) // count) for n in range(count)]
    return ranges or [ByteRange(location)]


def _store_in_pieces(store: Store, lines: Iterable[bytes]) -> list[str]:
    """Store lines in several files, so that neither the local disk nor one upload has to take them all."""
    locations, size, pending = list[str](), _BYTES_PER_PIECE, iter(lines)
    while size >= _BYTES_PER_PIECE:
        with tempfile.TemporaryDirectory() as folder:
            with (piece := Path(folder, "lines.txt")).open("wb", buffering=1 << 20) as file:
                size = 0
                for line in pending:
                    if (size := size + file.write(line)) >= _BYTES_PER_PIECE:
                        break
            locations.append(put_in_scratch(store, piece))
    return locations


def put_in_scratch(store: Store, file: Path) -> str:
    """Copy a local file into the store's scratch space, and return its location there."""
    name = f"{SCRATCH}/{uuid.uuid4().hex}/{file.name}"
    store.put_file(file, name)
    return f"{store}/{name}"


class Member(NamedTuple):
    """One file of a bundle."""

    file: int
    """The source's position in the list of sources."""
    name: str
    prepared: PreparedFile
    first_line: int
    """The position of its first line in its batch."""


class Bundle(NamedTuple):
    """Small files that one task reads, by their positions in the list of sources."""

    sources: dict[int, Source]
    contents: RowGroup | None
    """A copy of the files' contents, if tasks cannot reach the files themselves."""

    def batches(self, settings: IngestSettings) -> Iterator[tuple[Dialect, list[Member], pa.Array]]:
        """Yield batches of files that share a dialect, each with all the lines of those files."""
        held = defaultdict[Dialect, tuple[list[Member], list[bytes]]](lambda: ([], []))
        stored = self.contents and self.contents.read()["content"]
        for place, (number, source) in enumerate(self.sources.items()):
            file = InMemoryFile(source.name, stored[place].as_py() if stored else read_raw(source.location))
            if (kind := format_of(file, settings, is_named=False)) is None:
                continue
            if kind in ("archive", "parquet"):
                raise GnceError(f"{source.name} is Parquet or an archive. Among so many files, its name must say so.")
            prepared = prepare(file, *(turtle_fallback(settings) if kind == LINES_OF_TURTLE else (kind, settings)))
            members, lines = held[prepared.dialect]
            members.append(Member(number, source.name, prepared, len(lines)))
            lines += lines_in(file, prepared)
            if len(lines) >= _BUNDLED_LINES_PER_BATCH:
                yield prepared.dialect, held.pop(prepared.dialect)[0], pa.array(lines, pa.binary())
        yield from ((dialect, members, pa.array(lines, pa.binary())) for dialect, (members, lines) in held.items())


def bundles_of(sources: Mapping[int, Source], store: Store, is_reachable: Callable[[str], bool]) -> Iterator[Bundle]:
    """Group small files into bundles, and copy into the store those that tasks cannot reach."""
    for group in _in_groups(sources):
        if all(is_reachable(source.location) for source in group.values()):
            yield Bundle(group, None)
        else:
            contents = pa.table({"content": [read_raw(source.location) for source in group.values()]})
            yield Bundle(group, RowGroup(f"{store}/{write_file(store, contents).name}", 0, len(group)))


def _in_groups(sources: Mapping[int, Source]) -> Iterator[dict[int, Source]]:
    group, size = dict[int, Source](), 0
    for number, source in sources.items():
        group[number], size = source, size + source.size
        if size >= _BYTES_PER_BUNDLE or len(group) == _FILES_PER_BUNDLE:
            yield group
            group, size = {}, 0
    yield from [group] if group else []
