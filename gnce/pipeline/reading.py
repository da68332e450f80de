"""Sources to distinct triples, with every line that cannot be read counted and kept."""

import logging
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.pipeline.lines import Lines, digest_of, read_lines
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import Source
from gnce.rdf.graphs.preparing import Dialect
from gnce.storage.local import Store

_log = logging.getLogger(__name__)

POSITIONS = ("subject", "predicate", "object")
_ALWAYS_TOLERATED = 100  # Rejected lines, so that a stray one in a small file is no large share.
_PARSED = (
    "file int, block long, position long, subject string, predicate string, object string, problem string, line binary"
)


class Reading(NamedTuple):
    triples: DataFrame
    """(file, subject, predicate, object), where `file` is the source's place in the list."""
    read: int
    rejected: int
    sloppy: int


def _parse_batches(dialects: Sequence[Dialect], batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for mixed in batches:
        for file in pc.unique(mixed["file"]).to_pylist():
            batch = mixed.filter(pc.equal(mixed["file"], file))
            parsed = dialects[file].parse(batch["line"].cast(pa.binary()))
            source = batch.take(parsed["row"].combine_chunks())
            kept_line = pc.if_else(parsed["problem"].is_valid(), source["line"], None)
            places = {name: source[name] for name in ("file", "block", "position")}
            terms = {name: parsed[name] for name in (*POSITIONS, "problem")}
            yield from pa.table(places | terms | {"line": kept_line}).to_batches()


def _joined(files: Sequence[Lines]) -> DataFrame:
    """(file, block, position, line), where the position rises along a block."""
    parts = [lines.rows.select(F.lit(number).alias("file"), "block", "line") for number, lines in enumerate(files)]
    while len(parts) > 1:  # In pairs, to keep the plan shallow.
        pairs = zip(parts[::2], parts[1::2], strict=False)
        parts = [first.union(second) for first, second in pairs] + parts[len(parts) & ~1 :]
    position = F.monotonically_increasing_id().alias("position")
    return parts[0].select("file", "block", position, F.col("line").cast("binary"))


def _scoped(parsed: DataFrame, scopes: list[str]) -> DataFrame:
    def scoped(name: str) -> Column:  # A blank node's label holds only within its file.
        label = F.concat(F.lit("_:"), F.lit(scopes)[F.col("file")], F.lit("."), F.substr(name, F.lit(3)))
        return F.when(F.col(name).startswith("_:"), label).otherwise(F.col(name)).alias(name)

    return parsed.where(F.col("subject").isNotNull()).select("file", scoped("subject"), "predicate", scoped("object"))


def _located(problems: DataFrame, lines: DataFrame, names: list[str], has_numbers: list[bool]) -> DataFrame:
    """(file, line, reason, text). Only a file that is read line by line has line numbers."""
    earlier = Window.partitionBy("file").orderBy("block").rowsBetween(Window.unboundedPreceding, -1)
    blocks = lines.groupBy("file", "block").agg(F.min("position").alias("first"), F.count("*").alias("lines"))
    blocks = blocks.withColumn("before", F.coalesce(F.sum("lines").over(earlier), F.lit(0)))
    number = F.col("before") + F.col("position") - F.col("first") + 1
    return problems.join(F.broadcast(blocks), ["file", "block"]).select(
        F.lit(names)[F.col("file")].alias("file"),
        F.when(F.lit(has_numbers)[F.col("file")], number).alias("line"),
        F.col("problem").alias("reason"),
        F.make_valid_utf8(F.col("line").cast("string")).alias("text"),
    )


def _first_of(problems: DataFrame) -> str:
    first = problems.orderBy("file", "line", "text").head(1)[0]
    return f"{first.file}{f', line {first.line}' if first.line else ''}: {first.reason}: {first.text[:120]!r}"


@contextmanager
def read_sources(
    resources: Resources,
    sources: Sequence[Source],
    settings: IngestSettings,
    keep_rejects: Callable[[DataFrame], None],
    is_change: bool = False,
) -> Iterator[Reading]:
    """A change's blank nodes are named after its content, so that the same change brings the same nodes."""
    files, names = [read_lines(resources, source, settings) for source in sources], [source.name for source in sources]
    scopes = [f"c{digest_of(lines)}" if is_change else f"f{number}" for number, lines in enumerate(files)]
    lines, is_read = _joined(files), F.col("subject").isNotNull()
    # A gzipped file is one split, so its lines are spread before they are parsed.
    is_small = all(0 < source.size < 1 << 22 for source in sources)
    is_spread = is_small or lines.rdd.getNumPartitions() >= resources.spark.sparkContext.defaultParallelism
    spread = lines if is_spread else lines.repartition(resources.partitions)
    parsed = spread.mapInArrow(partial(_parse_batches, [lines.dialect for lines in files]), _PARSED).persist()
    located = partial(_located, lines=lines, names=names, has_numbers=[lines.has_own_numbers for lines in files])
    try:
        kinds = is_read, ~is_read, is_read & F.col("problem").isNotNull()
        by_file = {row[0]: row[1:] for row in parsed.groupBy("file").agg(*map(F.count_if, kinds)).collect()}
        read, rejected, sloppy = (sum(counts[kind] for counts in by_file.values()) for kind in range(3))
        for source in (source for number, source in enumerate(sources) if number not in by_file):
            _report_nothing(settings, source, is_change)
        if rejected:
            rejects = resources.tables.stash(located(parsed.where(~is_read)))
            keep_rejects(rejects)
            for name in (names[number] for number, counts in by_file.items() if not counts[0]):
                first = _first_of(rejects.where(F.col("file") == name))
                raise GnceError(f"No line of {name} holds a triple ({first}). Mend it, or set ingest.format.")
            _report_rejects(settings, resources.store, rejected, read, _first_of(rejects))
        if sloppy:
            _report_sloppy(settings, sloppy, parsed.where(kinds[2]), located, names)
        yield Reading(_scoped(parsed, scopes), read, rejected, sloppy)
    finally:
        parsed.unpersist()


def _report_nothing(settings: IngestSettings, source: Source, is_change: bool) -> None:
    """A failed download may leave an empty file, or an error in JSON. A day's change may well be empty."""
    is_suspect = source.kind in ("jsonld", "rdfxml") or not (source.size or is_change)
    if is_suspect and not settings.graphs:
        raise GnceError(f"There is no triple in {source.name}: it is empty. Fetch it again, or leave it out.")
    _log.warning(f"{source.name} gives no triple.")


def _report_rejects(settings: IngestSettings, store: Store, rejected: int, read: int, first: str) -> None:
    found = f"{rejected:,} of {read + rejected:,} lines cannot be read, and are in {store}/tables/rejects"
    limit = settings.max_rejected_share
    if settings.strict:
        raise GnceError(f"{found}. The first: {first}. Mend them, or turn ingest.strict off.")
    if rejected > limit * (read + rejected) and (rejected > min(_ALWAYS_TOLERATED, read) or limit == 0):
        raise GnceError(f"{found}. The first: {first}. Mend them, or raise ingest.max_rejected_share from {limit}.")
    _log.warning(f"{found}. The first: {first}")


def _report_sloppy(
    settings: IngestSettings, sloppy: int, rows: DataFrame, located: Callable[[DataFrame], DataFrame], names: list[str]
) -> None:
    found = f"{sloppy:,} triples that a strict parser refuses"
    if settings.strict:
        raise GnceError(
            f"There are {found}. The first: {_first_of(located(rows))}. Mend them, or turn ingest.strict off."
        )
    first = rows.orderBy("file", "block", "position").head(1)[0]  # Its line number would cost a second pass.
    text = first.line.decode(errors="replace")[:160]
    _log.warning(f"kept {found}. The first: {names[first.file]}: {first.problem}: {text!r}")
