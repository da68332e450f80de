"""Reads sources into distinct triples, in parallel. Every line that cannot be read is counted and kept.

Each task parses one split or bundle, and sends its triples on as claims (see `changes`), partitioned by subject.
"""

import logging
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from itertools import chain, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyspark import SparkContext
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.index.triple_blocks import POSITIONS, TEXT, Triples, joined_texts
from gnce.ingest.detection import LINES_OF_TURTLE
from gnce.ingest.fetching import unpacked
from gnce.ingest.formats.cells import ESCAPES, NULL, first_triples
from gnce.ingest.formats.layouts import SAMPLE_ROWS, UNIT_SEPARATOR, named_roles, table_layout
from gnce.ingest.formats.turtle import may_be_turtle
from gnce.ingest.preparing import Dialect, PreparedFile, prepare_without_scan, turtle_fallback
from gnce.ingest.reports import NONCONFORMING, READ, REJECTED, SET_ASIDE, Problem, ReadReport, SplitReport
from gnce.ingest.sources import BYTES_PER_TRIPLE, SMALL, SPARK_KINDS, Source, condensed_notices, expected_triples
from gnce.ingest.splits import Bundle, Member, Split, StagedFile, bundles_of, byte_ranges, put_in_scratch, stage_file
from gnce.pipeline.changes import BASE, Outcome, claims_of, outcome_of, send_claims, settle_claims
from gnce.pipeline.jobs import DRIVER, ROWS_A_PART, Job, Sent, of_kind
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import content_signature, read_table
from gnce.rdf.terms import XSD
from gnce.rdf.values.equalities import canonical_literal
from gnce.storage import remote
from gnce.storage.delta import DataFile, write_file
from gnce.storage.local import Store
from gnce.storage.locations import is_on_s3, is_volume, local_path
from gnce.storage.parquet import RowGroup, row_groups

_log = logging.getLogger("gnce.ingest")

TURTLE_FALLBACK = "turtle after lines"
"""The kind of a source that seemed to have one triple a line, and must be read again as Turtle."""

REJECTS_SCHEMA = pa.schema({"file": pa.string(), "line": pa.int64(), "reason": pa.string(), "text": pa.string()})
_MAX_TRIED_AS_TURTLE = 1000
"""The rejects of a batch that are tried as Turtle. More miss fewer such files, and slow down a file of bad lines."""


def _split_sources(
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


class Reading(NamedTuple):
    """The resulting triples, and the numbers of lines that were read, rejected, and read though nonconforming."""

    outcome: Outcome
    read: int
    rejected: int
    nonconforming: int


class _Rejects(NamedTuple):
    key: tuple[int, int]
    problems: list[Problem]


class _Reader(NamedTuple):
    """What the tasks of one reading share."""

    settings: IngestSettings
    equal_literals: Sequence[str]
    parts: int

    def _claims(self, triples: Triples, rank: int) -> Iterator[Sent]:
        """Send triples on as claims, once their literals are normalized under an endpoint's rules."""
        if self.equal_literals and pc.any(is_typed := pc.match_substring(triples.terms, f"^^<{XSD}")).as_py():
            canonical = [
                canonical_literal(term, self.equal_literals) for term in triples.terms.filter(is_typed).to_pylist()
            ]
            terms, [places] = joined_texts([pc.replace_with_mask(triples.terms, is_typed, pa.array(canonical, TEXT))])
            triples = Triples(terms, places[triples.places])
        return send_claims(triples, rank, self.parts)

    def _broadcast(self, report: SplitReport) -> Iterator[Sent]:
        return ((part, report) for part in (DRIVER, *range(self.parts)))  # Each part needs it to number lines.

    def read_split(self, number: int, split: Split, rank: int) -> Iterator[Sent]:
        report, held = SplitReport((split.file, number), split.name, split.has_line_numbers), []
        scope = _scope(split.file, split.digest, rank)
        for lines in split.read():
            parsed = split.dialect.parse(lines)
            if rejects := report.add(lines, parsed):
                parsed = parsed.filter(parsed["subject"].is_valid())
                report.may_be_turtle |= any(may_be_turtle(reject.text) for reject in rejects[:_MAX_TRIED_AS_TURTLE])
                yield number % self.parts, _Rejects(report.key, rejects)
            report.lines += len(lines)
            held.append(parsed)
            if sum(map(len, held)) >= ROWS_A_PART:
                yield from self._claims(_scoped(Triples.from_tables(held), scope), rank)
                held.clear()
        yield from self._claims(_scoped(Triples.from_tables(held), scope), rank)
        yield from self._broadcast(report)

    def read_bundle(self, number: int, bundle: Bundle, ranks: dict[int, int]) -> Iterator[Sent]:
        """Read many small files. Only one with a problem, or with no triple, gets a report of its own."""
        others = SplitReport((-1, number), "", False)
        for dialect, members, lines in bundle.batches(self.settings):
            parsed = dialect.parse(lines).sort_by("row")
            borders = parsed["row"].to_numpy().searchsorted([*(member.first_line for member in members), len(lines)])
            problems = np.cumsum([0, *parsed["problem"].is_valid().to_numpy()])[borders]
            for member, (start, end), count in zip(members, pairwise(borders), np.diff(problems), strict=True):
                if start < end and not count:
                    others.counts[READ] += int(end - start)
                    continue
                report = SplitReport((member.file, number), member.name, member.prepared.has_line_numbers)
                if rejects := report.add(lines, parsed.slice(start, end - start), member.first_line):
                    yield from ((number % self.parts, block) for block in (report, _Rejects(report.key, rejects)))
                yield DRIVER, report
            owners = np.repeat(np.arange(len(members)), np.diff(borders))
            for rank in {ranks[member.file] for member in members}:
                is_kept = np.array([ranks[member.file] == rank for member in members])[owners]
                is_kept &= parsed["subject"].is_valid().to_numpy()
                yield from self._claims(_scoped_each(parsed.filter(is_kept), members, owners[is_kept], rank), rank)
        yield DRIVER, others


def _scope(file: int, digest: str | None, rank: int) -> str:
    """Return the prefix for a file's blank nodes. For a change it is a digest, so a repeat brings the same nodes."""
    return f"f{file}." if rank == BASE else f"c{digest}."


def _scoped(triples: Triples, scope: str) -> Triples:
    """Prefix the labels of blank nodes with their file's scope, since a label holds only within its file."""
    if not pc.any(is_blank := pc.starts_with(triples.terms, "_:")).as_py():
        return triples
    scoped = pc.utf8_replace_slice(triples.terms, 2, 2, scope)
    return triples._replace(terms=pc.if_else(is_blank, scoped, triples.terms).cast(TEXT))


def _scoped_each(parsed: pa.Table, members: list[Member], owners: np.ndarray, rank: int) -> Triples:
    """Like `_scoped`, for the rows of many files. `owners` has each row's position in `members`."""
    scopes = pa.array([f"_:{_scope(member.file, member.prepared.digest, rank)}" for member in members]).take(owners)
    columns = {}
    for name in POSITIONS:
        terms = parsed[name].cast(pa.string()).combine_chunks()
        scoped = pc.binary_join_element_wise(scopes, pc.utf8_slice_codeunits(terms, 2), "")
        columns[name] = pc.if_else(pc.starts_with(terms, "_:"), scoped, terms).dictionary_encode()
    return Triples.from_tables([pa.table(columns)])


def _write_part(store: Store, part: int, blocks: list[Any]) -> Iterator[Sent]:
    """Write the triples and the rejects of one partition."""
    yield from settle_claims(store, blocks)
    if rejects := of_kind(blocks, _Rejects):
        report = ReadReport(of_kind(blocks, SplitReport))
        groups = (pa.Table.from_pylist(report.reject_rows(*block), REJECTS_SCHEMA) for block in rejects)
        yield DRIVER, write_file(store, groups)


def read_sources(
    resources: Resources,
    sources: Sequence[Source],
    settings: IngestSettings,
    stored: Sequence[RowGroup],
    keep_rejects: Callable[[list[DataFile]], object],
    ranks: Sequence[int] | None = None,
    equal_literals: Sequence[str] = (),
) -> Reading:
    """Read the sources, and merge them with the `stored` rows of `triples` or `changes`.

    With `ranks`, one for each source, the sources are changes. `keep_rejects` gets the files of rejected lines before
    any error about them is raised.
    """
    files = list(unpacked(resources, sources, settings))
    rank_of = [rank for members, rank in zip(files, ranks or [BASE] * len(files), strict=True) for _ in members]
    sources = [source for members in files for source in members]
    stored_rows = sum(group.rows for group in stored)
    with condensed_notices({source.copy: source.name for source in sources if source.copy and source.kind != SMALL}):
        while True:
            splits, job = _split_sources(resources, sources, settings, stored_rows, bool(ranks))
            reader = _Reader(settings, equal_literals, job.parts)
            tasks = [
                partial(reader.read_split, number, split, rank_of[split.file])
                if isinstance(split, Split)
                else partial(reader.read_bundle, number, split, {file: rank_of[file] for file in split.sources})
                for number, split in enumerate(splits)
            ]
            results = job.run([*tasks, *claims_of(stored, job.parts)], partial(_write_part, resources.store))
            report = ReadReport(of_kind(results, SplitReport))
            to_read_again = [
                file
                for file, parts in report.by_source.items()
                if any(part.may_be_turtle for part in parts) and sources[file].kind == LINES_OF_TURTLE
            ]
            if not to_read_again:
                break
            for file in to_read_again:
                sources[file] = replace(sources[file], kind=TURTLE_FALLBACK)
        keep_rejects(of_kind(results, DataFile))
        for number, source in enumerate(sources):
            report.check_source(number, source, settings, bool(ranks), resources.store)
    report.summarize(settings, resources.store)
    counts = report.counts
    return Reading(outcome_of(results), counts[READ], counts[REJECTED] + counts[SET_ASIDE], counts[NONCONFORMING])
