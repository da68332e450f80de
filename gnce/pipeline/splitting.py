"""Any source as splits: what a task can read by itself."""

import logging
import math
import re
import tempfile
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyspark import SparkContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.detection import LINES_OF_TURTLE
from gnce.ingest.formats.cells import ESCAPES, NULL, first_triples
from gnce.ingest.formats.layouts import SAMPLE_ROWS, UNIT_SEPARATOR, named_roles, table_layout
from gnce.ingest.lines import ByteRange, read_lines
from gnce.ingest.preparing import Dialect, PreparedFile, as_it_starts, as_turtle, format_of, lines_in, prepare
from gnce.pipeline.jobs import DRIVER, Job, Sent
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import (
    BYTES_A_TRIPLE,
    SMALL,
    SPARK_KINDS,
    Source,
    content_signature,
    expected_triples,
    read_table,
)
from gnce.rdf.files import HeldFile, open_bytes, read_raw
from gnce.storage import remote
from gnce.storage.delta import write_file
from gnce.storage.local import SCRATCH, Store
from gnce.storage.locations import is_on_s3, is_volume, local_path
from gnce.storage.parquet import RowGroup, row_groups

# MERGED: Many small files, read by the thousand. Each is opened once, and their lines are parsed together.

_BYTES_A_BUNDLE, _FILES_A_BUNDLE, _BUNDLED_LINES_A_BATCH = 1 << 24, 2000, 1 << 17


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


def _in_groups(sources: Mapping[int, Source]) -> Iterator[dict[int, Source]]:
    group, size = dict[int, Source](), 0
    for number, source in sources.items():
        group[number], size = source, size + source.size
        if size >= _BYTES_A_BUNDLE or len(group) == _FILES_A_BUNDLE:
            yield group
            group, size = {}, 0
    yield from [group] if group else []


def bundles_of(sources: Mapping[int, Source], store: Store, is_in_reach: Callable[[str], bool]) -> Iterator[Bundle]:
    for group in _in_groups(sources):
        if all(is_in_reach(source.location) for source in group.values()):
            yield Bundle(group, None)
        else:
            contents = pa.table({"content": [read_raw(source.location) for source in group.values()]})
            yield Bundle(group, RowGroup(f"{store}/{write_file(store, contents).name}", 0, len(group)))


_log = logging.getLogger("gnce.ingest")

_LINES_A_BATCH, _BYTES_A_PIECE = 1 << 16, 1 << 30
GONE_ON_AS_TURTLE = "turtle after lines"
"""The kind of a source that seemed to have a triple a line, until it was read."""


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


class _Ready(NamedTuple):
    file: PreparedFile
    locations: list[str]
    """Of its lines, where tasks can reach them."""


def split_sources(
    resources: Resources, sources: Sequence[Source], settings: IngestSettings, rows: int, are_changes: bool
) -> tuple[list[Split | Bundle], Job]:
    """In order, and a job of the size for them and so many more rows."""
    splits, files, small = list[Split | Bundle](), dict[int, Source](), dict[int, Source]()
    for number, source in enumerate(sources):
        if source.kind in SPARK_KINDS:
            splits += _stashed(resources, number, source, settings, are_changes)
        else:
            (small if source.kind == SMALL else files)[number] = source
    rows += sum(split.lines.rows for split in splits if isinstance(split, Split) and isinstance(split.lines, RowGroup))
    job = resources.job(rows + sum(map(expected_triples, chain(files.values(), small.values()))))
    job = job._replace(uses_s3=job.uses_s3 or any(is_on_s3(source.name) for source in sources))
    ready = _made_ready(resources, job, files, settings, are_changes)
    sizes = {at: _size(at) for file, locations in ready.values() for at in locations if not file.is_compressed}
    most_bytes = max(sum(sizes.values()) / job.parts, BYTES_A_TRIPLE)
    for number, (file, locations) in ready.items():
        for at in locations:
            count = math.ceil(sizes.get(at, 0) / most_bytes - 1e-9)
            stretches = [ByteRange(at, *(sizes[at] * (n + end) // count for end in (0, 1))) for n in range(count)]
            named = file.dialect, file.has_own_lines, file.digest
            splits += [Split(number, files[number].name, lines, *named) for lines in stretches or [ByteRange(at)]]
    return [*splits, *bundles_of(small, resources.store, partial(_is_in_reach, resources, job.context))], job


def _size(location: str) -> int:
    files, path = remote.open_filesystem(location)
    return int(files.get_file_info(path).size)


def _stashed(resources: Resources, number: int, source: Source, settings: IngestSettings, digests: bool) -> list[Split]:
    """What only Spark can read goes by way of Parquet files of lines."""
    if source.copy and source.kind == "parquet" and not _is_in_reach(resources, resources.context, source.copy):
        source = replace(source, copy=_in_scratch(resources.store, Path(source.copy)))
    lines, is_text = read_table(resources.spark, source), source.kind == "hadoop"
    if is_text:
        lines, dialect, columns = lines.toDF("line"), Dialect(None, True, tuple(settings.graphs)), ""
    else:
        lines, dialect, columns = _table_lines(lines, source.name, settings)
    digest = re.sub(r"\D", "", content_signature(lines, "line"))[-16:] if digests else None
    groups = row_groups(resources.tables.stash_files(lines.select(F.col("line").cast("binary"))))
    if dialect.layout and groups:
        shown = first_triples(groups[0].read()["line"][:100].to_pylist(), dialect.layout)
        _log.info(f"Read {source.name} as a table whose {columns}:{shown}")
    return [Split(number, source.name, group, dialect, is_text, digest) for group in groups]


def _table_lines(table: DataFrame, name: str, settings: IngestSettings) -> tuple[DataFrame, Dialect, str]:
    """And, in words, the columns that were taken."""
    numbered = table.toDF(*(f"c{number}" for number in range(len(table.columns))))
    texts = [F.col(column).cast("string") for column in numbered.columns]
    first_rows = (
        numbered.select(*(F.substring(text, 1, 200) for text in texts)).take(SAMPLE_ROWS) if len(texts) > 3 else []
    )
    places, layout = table_layout(name, table.columns, first_rows, settings)
    cells = []
    for number, place in enumerate(places):
        cell = texts[place]
        for character, escape in ESCAPES.items():
            cell = F.replace(cell, F.lit(character), F.lit(escape))
        is_object = number == 2 or (number > 2 and layout.roles[number - 3] == "value")
        cells.append(F.coalesce(cell, F.lit(NULL if is_object else "")))
    lines = numbered.select(F.concat_ws(UNIT_SEPARATOR, *cells).alias("line"))
    return lines, Dialect(layout), named_roles(layout, [table.columns[place] for place in places])


def _made_ready(
    resources: Resources, job: Job, files: Mapping[int, Source], settings: IngestSettings, digests: bool
) -> dict[int, _Ready]:
    ready, tasks, here, store = {}, [], [], resources.store
    for number, source in files.items():
        kind, own = as_turtle(settings) if source.kind == GONE_ON_AS_TURTLE else (source.kind, settings)
        location, is_in_reach = source.location, _is_in_reach(resources, job.context, source.location)
        if source.equal_literals is not None:
            found: PreparedFile | None = PreparedFile(Dialect(), False, False, source.stamp[1][-16:])
        else:
            found = None if digests else as_it_starts(location, kind, own)
        if not is_in_reach and source.size > remote.MOST_FILE_BYTES:
            here.append(partial(_prepare, store, own, number, location, kind, found, is_cut=True))
            continue
        location = location if is_in_reach else _in_scratch(store, Path(location))
        if found:
            ready[number] = _Ready(found, [location])
        else:
            tasks.append(partial(_prepare, store, own, number, location, kind))
    prepared = (job.run(tasks) if tasks else []) + Job(None, 1).run(here)
    return dict(sorted((ready | dict(prepared)).items()))


def _prepare(
    store: Store,
    settings: IngestSettings,
    number: int,
    location: str,
    kind: str,
    found: PreparedFile | None = None,
    is_cut: bool = False,
) -> Iterator[Sent]:
    """`is_cut` says that even a file that needs no conversion is to be stored in pieces."""
    found, locations = found or prepare(location, kind, settings), [location]
    if found.converted:
        locations = _in_pieces(store, map(str.encode, found.converted))
    elif is_cut:
        with open_bytes(location) as (file, _):
            locations = _in_pieces(store, file)
    is_compressed = found.is_compressed and locations == [location]
    yield DRIVER, (number, _Ready(replace(found, converted=None, is_compressed=is_compressed), locations))


def _in_pieces(store: Store, lines: Iterable[bytes]) -> list[str]:
    """So that neither the local disk nor an upload has to take them all."""
    locations, size, pending = list[str](), _BYTES_A_PIECE, iter(lines)
    while size >= _BYTES_A_PIECE:
        with tempfile.TemporaryDirectory() as folder:
            with (piece := Path(folder, "lines.txt")).open("wb", buffering=1 << 20) as file:
                size = 0
                for line in pending:
                    if (size := size + file.write(line)) >= _BYTES_A_PIECE:
                        break
            locations.append(_in_scratch(store, piece))
    return locations


def _in_scratch(store: Store, file: Path) -> str:
    name = f"{SCRATCH}/{uuid.uuid4().hex}/{file.name}"
    store.put_file(file, name)
    return f"{store}/{name}"


def _is_in_reach(resources: Resources, context: SparkContext | None, location: str) -> bool:
    """A cluster's executors share nothing with the driver but the work directory's file system."""
    if context is None or re.fullmatch(r"local(\[.*)?", str(context.master)):
        return True
    path = local_path(location)
    return path is None or is_volume(path) or (resources.store.is_local and not resources.is_temporary(path))
