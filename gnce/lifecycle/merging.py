"""Merge triples that are added and removed by hand into the table `triples`."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.pipeline.changes import CHANGES, merge_changes, net_changes
from gnce.pipeline.reading import POSITIONS, read_sources
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import Source
from gnce.pipeline.stages import ingest
from gnce.pipeline.tables import latest_version
from gnce.storage.facts import IngestFacts

_log = logging.getLogger(__name__)


def _merge(
    resources: Resources, added: Sequence[Source], removed: Sequence[Source], settings: IngestSettings
) -> tuple[int, int]:
    """A triple that is both removed and added stays, as in SPARQL Update."""
    tables, triples = resources.tables, resources.tables.read("triples")

    def keep_rejects(rejects: DataFrame) -> None:
        tables.append("rejects", rejects, "file", "text")

    with read_sources(resources, [*added, *removed], settings, keep_rejects, is_change=True) as reading:
        wanted = reading.triples.groupBy(*POSITIONS).agg((F.min("file") < len(added)).alias("is_added"))
        marked = wanted.join(triples.withColumn("is_there", F.lit(True)), list(POSITIONS), "left").persist()
        is_added, is_there = F.col("is_added"), F.col("is_there").isNotNull()
        has_blank = F.col("subject").startswith("_:") | F.col("object").startswith("_:")
        kinds = is_added & ~is_there, ~is_added & is_there, ~is_added & ~is_there
        counts = marked.select(*(F.count_if(kind & where) for kind in kinds for where in (F.lit(True), has_blank)))
        new, new_blank, gone, _, absent, absent_blank = counts.collect()[0]
        if absent and not gone and not absent_blank:
            _log.info(f"None of the {absent:,} triples to remove is in the graph.")
        if new_blank:
            _log.info(
                f"{new_blank:,} added triples hold a blank node. Such a node is new: "
                "a label in a change cannot name a node that the graph has."
            )
        if absent_blank:
            _log.warning(
                f"{absent_blank:,} triples to remove hold a blank node, and were left: a label in a change "
                "cannot name a node that the graph has. Change the source, or give the very file that added them."
            )
        if new or gone:
            if gone == resources.state.stages["ingest"].rows and not new:
                raise GnceError(f"The change would remove all {gone:,} triples. A graph needs at least one.")
            _write(resources, marked.where(is_added != is_there).drop("is_there"), new, gone)
        marked.unpersist()
    return new, gone


def _write(resources: Resources, changes: DataFrame, new: int, gone: int) -> None:
    """The log first, from which a run that is killed here is finished."""
    tables, logged = resources.tables, latest_version(resources.store, CHANGES)
    tables.append(CHANGES, changes.withColumn("batch", F.lit(0 if logged is None else logged + 1).cast("long")))
    if new:
        tables.append("triples", changes.where("is_added").select(*POSITIONS))
    if gone:
        tables.delete("triples", changes.where(~F.col("is_added")).select(*POSITIONS))
    _record_triples(resources)


def _record_triples(resources: Resources) -> None:
    state, record = resources.state, resources.state.stages["ingest"]
    record.rows, record.signature = ingest.describe_triples(resources.tables)
    record.tables["triples"] = latest_version(resources.store, "triples")
    version = latest_version(resources.store, CHANGES)
    state.amend(replace(state.facts(IngestFacts), changes_version=version, has_changes=True))
    resources.workdir.save()


def apply_changes(
    resources: Resources, added: Sequence[Source], removed: Sequence[Source], settings: IngestSettings
) -> tuple[int, int]:
    """Returns how many triples were really added, and how many removed."""
    if resources.state.facts(IngestFacts).changes_version != latest_version(resources.store, CHANGES):
        merge_changes(resources.tables, "triples", net_changes(resources.tables), has_removals=True)
        _record_triples(resources)
    if not added and not removed:
        return 0, 0
    resources.start_spark()
    with resources.progress.stage("merge"):
        new, gone = _merge(resources, added, removed, settings)
    _log.info(f"{new:,} triples added, {gone:,} removed")
    return new, gone
