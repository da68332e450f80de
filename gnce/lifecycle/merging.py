"""Bring `triples` up to date: with the source's new version, and with triples added and removed by hand."""

from collections.abc import Sequence

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.overrides import resolve_settings
from gnce.errors import GnceError
from gnce.pipeline.changes import CHANGES, merge_changes, net_changes
from gnce.pipeline.context import Context
from gnce.pipeline.reading import POSITIONS, read_sources
from gnce.pipeline.records import bring_up_to_date
from gnce.pipeline.sources import Source, find_sources
from gnce.pipeline.stages import ingest
from gnce.pipeline.tables import latest_version
from gnce.rdf.graphs.listing import MissingGraphError


def follow_source(context: Context) -> None:
    """Read the graph's source again, if it has changed."""
    names = context.source_names = context.workdir.state.get("source")
    amended, stored = context.settings, resolve_settings(context.workdir.state["settings"])
    context.settings = amended.model_copy(update={"ingest": stored.ingest})  # This run's are for its change files.
    try:
        context.sources = find_sources(names or [], context.settings.ingest, context.progress.say)
    except MissingGraphError as error:  # A work directory may be moved to where its source is not.
        context.progress.say(f"warning: {error} Going on with the graph as it was last read.")
    if context.sources:
        bring_up_to_date(context, ingest.STAGE)
    elif "ingest" not in context.workdir.state["stages"]:
        raise GnceError(f"{context.store} has no graph yet. Run: gnce run GRAPH --workdir {context.store}")
    context.settings = amended


def _merge(context: Context, added: Sequence[Source], removed: Sequence[Source]) -> tuple[int, int]:
    """A triple that is both removed and added stays, as in SPARQL Update."""
    tables, triples = context.tables, context.tables.read("triples")

    def keep_rejects(rejects: DataFrame) -> None:
        tables.append("rejects", rejects, "file", "text")

    with read_sources(context, [*added, *removed], keep_rejects, is_change=True) as reading:
        wanted = reading.triples.groupBy(*POSITIONS).agg((F.min("file") < len(added)).alias("is_added"))
        marked = wanted.join(triples.withColumn("is_there", F.lit(True)), list(POSITIONS), "left").persist()
        is_added, is_there = F.col("is_added"), F.col("is_there").isNotNull()
        has_blank = F.col("subject").startswith("_:") | F.col("object").startswith("_:")
        kinds = is_added & ~is_there, ~is_added & is_there, ~is_added & ~is_there
        counts = marked.select(*(F.count_if(kind & where) for kind in kinds for where in (F.lit(True), has_blank)))
        new, new_blank, gone, _, absent, absent_blank = counts.collect()[0]
        if absent and not gone and not absent_blank:
            context.progress.say(f"None of the {absent:,} triples to remove is in the graph.")
        if new_blank:
            context.progress.say(
                f"{new_blank:,} added triples hold a blank node. Such a node is new: "
                "a label in a change cannot name a node that the graph has."
            )
        if absent_blank:
            context.progress.say(
                f"warning: {absent_blank:,} triples to remove hold a blank node, and were left: a label in a change "
                "cannot name a node that the graph has. Change the source, or give the very file that added them."
            )
        if new or gone:
            if gone == context.workdir.state["stages"]["ingest"]["rows"] and not new:
                raise GnceError(f"The change would remove all {gone:,} triples. A graph needs at least one.")
            _write(context, marked.where(is_added != is_there).drop("is_there"), new, gone)
        marked.unpersist()
    return new, gone


def _write(context: Context, changes: DataFrame, new: int, gone: int) -> None:
    """The log first, from which a run that is killed here is finished."""
    tables, logged = context.tables, latest_version(context.store, CHANGES)
    tables.append(CHANGES, changes.withColumn("batch", F.lit(0 if logged is None else logged + 1).cast("long")))
    if new:
        tables.append("triples", changes.where("is_added").select(*POSITIONS))
    if gone:
        tables.delete("triples", changes.where(~F.col("is_added")).select(*POSITIONS))
    _record_triples(context)


def _record_triples(context: Context) -> None:
    record = context.workdir.state["stages"]["ingest"]
    record["rows"], record["signature"] = ingest.describe_triples(context)
    record["tables"]["triples"] = latest_version(context.store, "triples")
    record["facts"] |= {"changes_version": latest_version(context.store, CHANGES), "has_changes": True}
    context.workdir.save()


def apply_changes(context: Context, added: Sequence[Source], removed: Sequence[Source]) -> tuple[int, int]:
    """Returns how many triples were really added, and how many removed."""
    if context.facts("ingest").get("changes_version") != latest_version(context.store, CHANGES):
        merge_changes(context.tables, "triples", net_changes(context.tables), has_removals=True)
        _record_triples(context)
    if not added and not removed:
        return 0, 0
    _ = context.spark
    with context.progress.stage("merge", lambda: ""):
        new, gone = _merge(context, added, removed)
    context.progress.say(f"{new:,} triples added, {gone:,} removed")
    return new, gone
