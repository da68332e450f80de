"""x"""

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
from gnce.ingest.preparing import Dialect, PreparedFile, as_turtle, format_of, lines_in, prepare
from gnce.ingest.sources import Source
from gnce.rdf.files import HeldFile, open_bytes, read_raw
from gnce.storage.delta import write_file
from gnce.storage.local import SCRATCH, Store
from gnce.storage.parquet import RowGroup

_LINES_A_BATCH, _BYTES_A_PIECE = 1 << 16, 1 << 30
_BYTES_A_BUNDLE, _FILES_A_BUNDLE, _BUNDLED_LINES_A_BATCH = 1 << 24, 2000, 1 << 17


class Split(NamedTuple):
    """A stretch of one source's lines."""

    file: int
    """The source's place in the list."""
    name: str
    lines: ByteRange | RowGroup
    dialect: Dialect
    has_own_numbers: bool
    digest: str | None
    """Of the whole source. A change always has one."""

    def read(self) -> Iterator[pa.Array]:
        if isinstance(self.lines, ByteRange):
            return read_lines(self.lines, self.name)
        return (batch[0] for batch in self.lines.read().to_batches(_LINES_A_BATCH))


class StagedFile(NamedTuple):
    file: PreparedFile
    locations: list[str]
    """Of its lines, where tasks can reach them."""


def stage_file(
    store: Store,
    settings: IngestSettings,
    location: str,
    kind: str,
    found: PreparedFile | None = None,
    in_pieces: bool = False,
) -> StagedFile:
    found, locations = found or prepare(location, kind, settings), [location]
    if found.converted:
        locations = _store_in_pieces(store, map(str.encode, found.converted))
    elif in_pieces:
        with open_bytes(location) as (file, _):
            locations = _store_in_pieces(store, file)
    is_compressed = found.is_compressed and locations == [location]
    return StagedFile(replace(found, converted=None, is_compressed=is_compressed), locations)


def byte_ranges(location: str, size: int, max_bytes: float) -> list[ByteRange]:
    count = math.ceil(size / max_bytes - 1e-9)
    return [ByteRange(location, size * n // count, size * (n + 1) // count) for n in range(count)] or [
        ByteRange(location)
    ]


def _store_in_pieces(store: Store, lines: Iterable[bytes]) -> list[str]:
    """So that neither the local disk nor an upload has to take them all."""
    locations, size, pending = list[str](), _BYTES_A_PIECE, iter(lines)
    while size >= _BYTES_A_PIECE:
        with tempfile.TemporaryDirectory() as folder:
            with (piece := Path(folder, "lines.txt")).open("wb", buffering=1 << 20) as file:
                size = 0
                for line in pending:
                    if (size := size + file.write(line)) >= _BYTES_A_PIECE:
                        break
            locations.append(put_in_scratch(store, piece))
    return locations


def put_in_scratch(store: Store, file: Path) -> str:
    name = f"{SCRATCH}/{uuid.uuid4().hex}/{file.name}"
    store.put_file(file, name)
    return f"{store}/{name}"


class Member(NamedTuple):
    file: int
    """The source's place in the list."""
    name: str
    prepared: PreparedFile
    first_line: int
    """Within its batch."""


class Bundle(NamedTuple):
    sources: dict[int, Source]
    contents: RowGroup | None
    """Where tasks cannot reach the files themselves."""

    def batches(self, settings: IngestSettings) -> Iterator[tuple[Dialect, list[Member], pa.Array]]:
        """Files of one dialect, and all their lines."""
        held = defaultdict[Dialect, tuple[list[Member], list[bytes]]](lambda: ([], []))
        stored = self.contents and self.contents.read()["content"]
        for place, (number, source) in enumerate(self.sources.items()):
            file = HeldFile(source.name, stored[place].as_py() if stored else read_raw(source.location))
            if (kind := format_of(file, settings, is_named=False)) is None:
                continue
            if kind in ("archive", "parquet"):
                raise GnceError(f"{source.name} is Parquet or an archive. Among so many files, its name must say so.")
            prepared = prepare(file, *(as_turtle(settings) if kind == LINES_OF_TURTLE else (kind, settings)))
            members, lines = held[prepared.dialect]
            members.append(Member(number, source.name, prepared, len(lines)))
            lines += lines_in(file, prepared)
            if len(lines) >= _BUNDLED_LINES_A_BATCH:
                yield prepared.dialect, held.pop(prepared.dialect)[0], pa.array(lines, pa.binary())
        yield from ((dialect, members, pa.array(lines, pa.binary())) for dialect, (members, lines) in held.items())


def bundles_of(sources: Mapping[int, Source], store: Store, is_in_reach: Callable[[str], bool]) -> Iterator[Bundle]:
    for group in _in_groups(sources):
        if all(is_in_reach(source.location) for source in group.values()):
            yield Bundle(group, None)
        else:
            contents = pa.table({"content": [read_raw(source.location) for source in group.values()]})
            yield Bundle(group, RowGroup(f"{store}/{write_file(store, contents).name}", 0, len(group)))


def _in_groups(sources: Mapping[int, Source]) -> Iterator[dict[int, Source]]:
    group, size = dict[int, Source](), 0
    for number, source in sources.items():
        group[number], size = source, size + source.size
        if size >= _BYTES_A_BUNDLE or len(group) == _FILES_A_BUNDLE:
            yield group
            group, size = {}, 0
    yield from [group] if group else []
