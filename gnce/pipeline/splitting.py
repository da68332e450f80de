"""Any source as splits: stretches of lines that a task can read by itself, with the dialect in which to parse them."""

import math
import re
import tempfile
import uuid
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.pipeline.jobs import DRIVER, Job, Sent
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import (
    BYTES_A_TRIPLE,
    TABLE_KINDS,
    Source,
    content_signature,
    expected_triples,
    read_table,
)
from gnce.rdf.graphs.cells import UNIT_SEPARATOR
from gnce.rdf.graphs.layouts import Layout, named_places, unnamed_columns
from gnce.rdf.graphs.lines import Stretch, read_lines
from gnce.rdf.graphs.preparing import Dialect, PreparedFile, as_it_starts, prepare
from gnce.storage.local import SCRATCH, Store
from gnce.storage.locations import is_on_s3, is_volume, local_path
from gnce.storage.parquet import RowGroup, row_groups
from gnce.storage.remote import open_filesystem

_LINES_A_BATCH = 1 << 16


class Split(NamedTuple):
    file: int
    """The source's place in the list."""
    name: str
    lines: Stretch | RowGroup
    dialect: Dialect
    has_own_numbers: bool
    digest: str | None
    """Of the whole source. A change always has one. A file with none is UTF-8 only as far as anyone has looked."""

    def read(self, look: Callable[[bytes], None]) -> Iterator[pa.Array]:
        if isinstance(self.lines, Stretch):
            return read_lines(self.lines, self.name, look)
        return (batch[0] for batch in self.lines.read().to_batches(_LINES_A_BATCH))


def split_sources(
    resources: Resources, sources: Sequence[Source], settings: IngestSettings, surveyed: Collection[int], rows: int
) -> tuple[list[Split], Job]:
    """In order, and a job of the size for them and so many more rows. The sources `surveyed` get a pass beforehand."""
    splits, files = [], {}
    for number, source in enumerate(sources):
        if source.kind in (*TABLE_KINDS, "hadoop"):
            splits += _stashed(resources, number, source, settings, number in surveyed)
        else:
            files[number] = source
    rows += sum(split.lines.rows for split in splits if isinstance(split.lines, RowGroup))
    job = resources.job(rows + sum(map(expected_triples, files.values())))
    job = job._replace(uses_s3=job.uses_s3 or any(is_on_s3(source.name) for source in sources))
    prepared = _prepared(resources, job, files, settings, surveyed)
    sizes = {number: _size(file.location) for number, file in prepared.items() if not file.is_compressed}
    most_bytes = max(sum(sizes.values()) / job.parts, BYTES_A_TRIPLE)
    for number, file in prepared.items():
        location, stretches = _reachable(resources, job, file.location), []
        if number in sizes and (count := math.ceil(sizes[number] / most_bytes - 1e-9)):
            stretches = [
                Stretch(location, *(sizes[number] * (n + end) // count for end in (0, 1))) for n in range(count)
            ]
        named = file.dialect, file.has_own_lines, file.digest
        splits += [Split(number, files[number].name, lines, *named) for lines in stretches or [Stretch(location)]]
    return splits, job


def _size(location: str) -> int:
    files, path = open_filesystem(location)
    return int(files.get_file_info(path).size)


def _stashed(resources: Resources, number: int, source: Source, settings: IngestSettings, digests: bool) -> list[Split]:
    """What only Spark can read goes by way of Parquet files of lines."""
    lines, is_text = read_table(resources.spark, source), source.kind == "hadoop"
    dialect = Dialect(None, True, tuple(settings.graphs)) if is_text else Dialect(Layout(UNIT_SEPARATOR))
    lines = lines.toDF("line") if is_text else _table_lines(lines, source.name, settings.columns)
    digest = re.sub(r"\D", "", content_signature(lines, "line"))[-16:] if digests else None
    groups = row_groups(resources.tables.stash_files(lines.select(F.col("line").cast("binary"))))
    return [Split(number, source.name, group, dialect, is_text, digest) for group in groups]


def _table_lines(table: DataFrame, name: str, columns: list[str]) -> DataFrame:
    places = named_places(table.columns, columns, name)
    if places is None and len(table.columns) != 3:
        raise unnamed_columns(name, table.columns)
    numbered = table.toDF(*(f"c{number}" for number in range(len(table.columns))))
    cells = [F.coalesce(F.col(f"c{place}").cast("string"), F.lit("")) for place in places or range(3)]
    return numbered.select(F.concat_ws(UNIT_SEPARATOR, *cells).alias("line"))


def _prepared(
    resources: Resources, job: Job, files: dict[int, Source], settings: IngestSettings, surveyed: Collection[int]
) -> dict[int, PreparedFile]:
    prepared, tasks = {}, []
    for number, source in files.items():
        if source.download:
            file, digest = source.download
            prepared[number] = PreparedFile(str(file), Dialect(), False, False, digest[-16:])
        elif number not in surveyed and (found := as_it_starts(source.name, source.kind, settings)):
            prepared[number] = found
        else:
            reachable = replace(source, name=_reachable(resources, job, source.name))
            tasks.append(partial(_prepare, resources.store, settings, number, reachable))
    return dict(sorted((prepared | dict(job.run(tasks) if tasks else [])).items()))


def _prepare(store: Store, settings: IngestSettings, number: int, source: Source) -> Iterator[Sent]:
    with tempfile.TemporaryDirectory() as folder:
        spare = Path(folder, "lines.txt")
        found = prepare(source.name, source.kind, settings, spare)
        if found.location == str(spare):
            found = replace(found, location=_in_scratch(store, spare))
    yield DRIVER, (number, found)


def _in_scratch(store: Store, file: Path) -> str:
    name = f"{SCRATCH}/{uuid.uuid4().hex}/{file.name}"
    store.put_file(file, name)
    return f"{store}/{name}"


def _reachable(resources: Resources, job: Job, location: str) -> str:
    """A cluster's executors share nothing with the driver but the work directory's file system."""
    path = local_path(location)
    if path is None or is_volume(path) or job.context is None or re.fullmatch(r"local(\[.*)?", str(job.context.master)):
        return location
    is_shared = resources.store.is_local and not resources.is_temporary(path)
    return location if is_shared else _in_scratch(resources.store, path)
