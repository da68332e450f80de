"""Plans the reading of a graph: converts the sources that need it, and cuts all of them into splits and bundles."""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain
from pathlib import Path

from pyspark import SparkContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.ingest.formats.cells import ESCAPES, NULL, first_triples
from gnce.ingest.formats.layouts import SAMPLE_ROWS, UNIT_SEPARATOR, named_roles, table_layout
from gnce.ingest.preparing import Dialect, PreparedFile, prepare_without_scan, turtle_fallback
from gnce.ingest.sources import BYTES_PER_TRIPLE, SMALL, SPARK_KINDS, Source, expected_triples
from gnce.ingest.splits import Bundle, Split, StagedFile, bundles_of, byte_ranges, put_in_scratch, stage_file
from gnce.pipeline.jobs import DRIVER, Job, Sent
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import content_signature, read_table
from gnce.storage import remote
from gnce.storage.locations import is_on_s3, is_volume, local_path
from gnce.storage.parquet import RowGroup, row_groups

_log = logging.getLogger("gnce.ingest")

TURTLE_FALLBACK = "turtle after lines"
"""The kind of a source that seemed to have one triple a line, and must be read again as Turtle."""


def split_sources(
    resources: Resources, sources: Sequence[Source], settings: IngestSettings, rows: int, are_changes: bool
) -> tuple[list[Split | Bundle], Job]:
    """Return the sources' splits and bundles, and a job that is large enough for them and `rows` further rows."""
    splits, files, small = list[Split | Bundle](), dict[int, Source](), dict[int, Source]()
    for number, source in enumerate(sources):
        if source.kind in SPARK_KINDS:
            splits += _split_with_spark(resources, number, source, settings, are_changes)
        else:
            (small if source.kind == SMALL else files)[number] = source
    rows += sum(split.lines.rows for split in splits if isinstance(split, Split) and isinstance(split.lines, RowGroup))
    job = resources.job(rows + sum(map(expected_triples, chain(files.values(), small.values()))))
    job = job._replace(uses_s3=job.uses_s3 or any(is_on_s3(source.name) for source in sources))
    staged = _stage_files(resources, job, files, settings, are_changes)
    sizes = {at: _size(at) for file, locations in staged.values() for at in locations if not file.is_compressed}
    max_bytes = max(sum(sizes.values()) / job.parts, BYTES_PER_TRIPLE)
    for number, (file, locations) in staged.items():
        for at in locations:
            splits += [
                Split(number, files[number].name, lines, file.dialect, file.has_line_numbers, file.digest)
                for lines in byte_ranges(at, sizes.get(at, 0), max_bytes)
            ]
    return [*splits, *bundles_of(small, resources.store, partial(_is_reachable, resources, job.context))], job


def _size(location: str) -> int:
    files, path = remote.open_filesystem(location)
    return int(files.get_file_info(path).size)


def _split_with_spark(
    resources: Resources, number: int, source: Source, settings: IngestSettings, digests: bool
) -> list[Split]:
    """Have Spark write a source that only it can read to Parquet files of lines, and return their row groups."""
    if source.copy and source.kind == "parquet" and not _is_reachable(resources, resources.context, source.copy):
        source = replace(source, copy=put_in_scratch(resources.store, Path(source.copy)))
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
    """Return a table's rows as lines, their dialect, and a description of the columns that were taken."""
    numbered = table.toDF(*(f"c{number}" for number in range(len(table.columns))))
    texts = [F.col(column).cast("string") for column in numbered.columns]
    first_rows = (
        numbered.select(*(F.substring(text, 1, 200) for text in texts)).take(SAMPLE_ROWS) if len(texts) > 3 else []
    )
    positions, layout = table_layout(name, table.columns, first_rows, settings)
    cells = []
    for number, position in enumerate(positions):
        cell = texts[position]
        for character, escape in ESCAPES.items():
            cell = F.replace(cell, F.lit(character), F.lit(escape))
        is_object = number == 2 or (number > 2 and layout.roles[number - 3] == "value")
        cells.append(F.coalesce(cell, F.lit(NULL if is_object else "")))
    lines = numbered.select(F.concat_ws(UNIT_SEPARATOR, *cells).alias("line"))
    return lines, Dialect(layout), named_roles(layout, [table.columns[position] for position in positions])


def _stage_files(
    resources: Resources, job: Job, files: Mapping[int, Source], settings: IngestSettings, digests: bool
) -> dict[int, StagedFile]:
    """Put the lines of each file where tasks can reach them. With `digests`, every file is scanned for its digest."""
    staged, tasks, on_driver, store = {}, [], [], resources.store
    for number, source in files.items():
        kind, file_settings = turtle_fallback(settings) if source.kind == TURTLE_FALLBACK else (source.kind, settings)
        location, is_reachable = source.location, _is_reachable(resources, job.context, source.location)
        if source.equal_literals is not None:
            found: PreparedFile | None = PreparedFile(Dialect(), False, False, source.stamp[1][-16:])
        else:
            found = None if digests else prepare_without_scan(location, kind, file_settings)
        if not is_reachable and source.size > remote.MAX_FILE_BYTES:
            stage = partial(stage_file, store, file_settings, location, kind, found, in_pieces=True)
            on_driver.append(partial(_staging_task, number, stage))
            continue
        location = location if is_reachable else put_in_scratch(store, Path(location))
        if found:
            staged[number] = StagedFile(found, [location])
        else:
            tasks.append(partial(_staging_task, number, partial(stage_file, store, file_settings, location, kind)))
    prepared = (job.run(tasks) if tasks else []) + Job(None, 1).run(on_driver)
    return dict(sorted((staged | dict(prepared)).items()))


def _staging_task(number: int, stage: Callable[[], StagedFile]) -> Iterator[Sent]:
    yield DRIVER, (number, stage())


def _is_reachable(resources: Resources, context: SparkContext | None, location: str) -> bool:
    """Whether tasks can open the location. On a cluster, they share only the work directory's file system."""
    if context is None or re.fullmatch(r"local(\[.*)?", str(context.master)):
        return True
    path = local_path(location)
    return path is None or is_volume(path) or (resources.store.is_local and not resources.is_temporary(path))
