"""Lines of N-Triples to the tables `triples` and `rejects`."""

import re
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, DataFrame, Window
from pyspark.sql import functions as F

from gnce.errors import GnceError
from gnce.pipeline import sources
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.tables import SCRATCH
from gnce.rdf.ntriples import parse_lines
from gnce.storage import Store

POSITIONS = ("subject", "predicate", "object")
_ALWAYS_TOLERATED = 100  # Rejected lines, so that a stray one in a small file is no large share.
_PARSED = (
    "file int, block long, position long, subject string, predicate string, object string, problem string, line binary"
)
_BROKEN_GZIP = re.compile(
    r"Unexpected end of input stream|invalid (?:stored |code |distance |block )[a-z ]+"
    r"|CRC failure|not a gzip file|size failure"
)


def _parse_batches(batches: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    for batch in batches:
        parsed = parse_lines(batch["line"].cast(pa.binary()))
        source = batch.take(parsed["row"].combine_chunks())
        kept_line = pc.if_else(parsed["problem"].is_valid(), source["line"], None)
        places = {name: source[name] for name in ("file", "block", "position")}
        terms = {name: parsed[name] for name in (*POSITIONS, "problem")}
        yield from pa.table(places | terms | {"line": kept_line}).to_batches()


def parse(lines: DataFrame) -> DataFrame:
    return lines.mapInArrow(_parse_batches, _PARSED)


def distinct_triples(parsed: DataFrame) -> DataFrame:
    def scoped(name: str) -> Column:  # A blank node's label holds only within its file.
        label = F.concat(F.lit("_:f"), F.col("file").cast("string"), F.lit("."), F.substr(name, F.lit(3)))
        return F.when(F.col(name).startswith("_:"), label).otherwise(F.col(name)).alias(name)

    return (
        parsed.where(F.col("subject").isNotNull()).select(scoped("subject"), "predicate", scoped("object")).distinct()
    )


def locate_problems(parsed: DataFrame, lines: DataFrame, names: list[str]) -> DataFrame:
    """(file, line, reason, text, is_kept) of each line with a problem."""
    earlier = Window.partitionBy("file").orderBy("block").rowsBetween(Window.unboundedPreceding, -1)
    blocks = lines.groupBy("file", "block").agg(F.min("position").alias("first"), F.count("*").alias("lines"))
    blocks = blocks.withColumn("before", F.coalesce(F.sum("lines").over(earlier), F.lit(0)))
    return (
        parsed.where(F.col("problem").isNotNull())
        .join(F.broadcast(blocks), ["file", "block"])
        .select(
            F.lit(names)[F.col("file")].alias("file"),
            (F.col("before") + F.col("position") - F.col("first") + 1).alias("line"),
            F.col("problem").alias("reason"),
            F.make_valid_utf8(F.col("line").cast("string")).alias("text"),
            F.col("subject").isNotNull().alias("is_kept"),
        )
    )


def _first_of(problems: DataFrame) -> str:
    first = problems.orderBy("file", "line").head(1)[0]
    return f"{first.file}, line {first.line}: {first.reason}: {first.text[:120]!r}"


def _count_lines(parsed: DataFrame, names: list[str]) -> dict[int, tuple[int, int, int]]:
    """Each file's lines that were read, sloppy and rejected."""
    is_read = F.col("subject").isNotNull()
    kinds = is_read, is_read & F.col("problem").isNotNull(), ~is_read
    try:
        return {row[0]: row[1:] for row in parsed.groupBy("file").agg(*map(F.count_if, kinds)).collect()}
    except Exception as error:
        if cause := _BROKEN_GZIP.search(str(error)):
            raise sources.damaged_archive(names[0] if len(names) == 1 else f"One of {names}", cause[0]) from None
        raise


def _run(context: Context) -> Result:
    names = ["the DataFrame"] if isinstance(context.graph, DataFrame) else context.graph
    # A cluster's executors share nothing with the driver but the work directory.
    is_embedded = re.fullmatch(r"local(\[.*)?", str(context.spark.sparkContext.master))
    relay = Store(context.temporary_folder()) if is_embedded else context.store
    lines = sources.read_lines(context.spark, context.graph, relay, f"{SCRATCH}/graph")
    # A gzipped file is one split, so its lines are spread before they are parsed.
    is_spread = lines.rdd.getNumPartitions() >= context.spark.sparkContext.defaultParallelism
    parsed = parse(lines if is_spread else lines.repartition(context.partitions)).persist()
    try:
        by_file = _count_lines(parsed, names)
        read, sloppy, rejected = (sum(counts[kind] for counts in by_file.values()) for kind in range(3))
        # Line numbers cost a second pass over the files, which a limit of 0 spares.
        problems = locate_problems(parsed, lines if rejected else lines.limit(0), names)
        context.tables.write("rejects", problems.where(~F.col("is_kept")).drop("is_kept"))
        rejects = context.tables.read("rejects")
        for number, name in enumerate(names):
            if number in by_file and by_file[number][0] == 0:
                first = _first_of(rejects.where(F.col("file") == name))
                raise GnceError(f"{name} is not N-Triples: no line holds a triple ({first}). Convert it first.")
        if read == 0:
            raise GnceError(f"There is no triple in {', '.join(names)}. It must hold N-Triples, one triple a line.")
        if rejected:
            _report_rejects(context, rejected, read, _first_of(rejects))
        if sloppy:
            first = _first_of(locate_problems(parsed, lines, names).where("is_kept"))
            context.progress.say(f"warning: kept {sloppy:,} triples that a strict parser refuses. The first: {first}")
        context.tables.write("triples", distinct_triples(parsed))
    finally:
        parsed.unpersist()
    signature = sources.content_signature(context.tables.read("triples"), *POSITIONS)
    return Result(int(signature.partition(":")[0]), {"rejected": rejected, "sloppy": sloppy}, signature)


def _report_rejects(context: Context, rejected: int, read: int, first: str) -> None:
    found = f"{rejected:,} of {read + rejected:,} lines cannot be read, and are in {context.store}/tables/rejects"
    limit = context.settings.ingest.max_rejected_share
    if rejected > limit * (read + rejected) and (rejected > _ALWAYS_TOLERATED or limit == 0):
        raise GnceError(f"{found}. The first: {first}. Mend them, or raise ingest.max_rejected_share from {limit}.")
    context.progress.say(f"warning: {found}. The first: {first}")


STAGE = Stage(
    "ingest",
    _run,
    tables=("triples", "rejects"),
    depends_on=lambda context: [
        sources.identify(context.graph, lambda: context.spark),
        context.settings.ingest,
    ],
)
