"""`gnce update`: read the source again, apply the given changes, and publish the live weights over the result."""

import logging
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession

from gnce.config.logs import messages_shown
from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.index.triple_blocks import POSITIONS, Triples
from gnce.ingest.fetching import fetched
from gnce.ingest.formats.ntriples import DEFAULT_GRAPH
from gnce.ingest.listing import MissingGraphError
from gnce.ingest.sources import Source
from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.refreshing import refresh_model
from gnce.lifecycle.runs import Run, open_run
from gnce.lifecycle.stored_settings import amended
from gnce.lifecycle.versions import upgraded
from gnce.pipeline.changes import CHANGES, CHANGES_SCHEMA, TRIPLES_SCHEMA, Outcome, rank_of, stored_groups
from gnce.pipeline.reading import REJECTS_SCHEMA, read_sources
from gnce.pipeline.resources import Resources
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.sources import GraphSource, find_sources, spark_needs
from gnce.pipeline.stages.encode import EncodeStage
from gnce.pipeline.stages.index import IndexStage
from gnce.pipeline.stages.ingest import IngestStage
from gnce.pipeline.stages.statistics import StatisticsStage
from gnce.storage.decisions import Decision, GraphChange, SourceRefusedError, record_decision
from gnce.storage.delta import DataFile, latest_version
from gnce.storage.facts import IngestFacts, StatisticsFacts
from gnce.storage.locations import Location
from gnce.storage.parquet import read_batches, read_rows
from gnce.storage.workdir import Workdir

_log = logging.getLogger(__name__)


class AppliedChange(NamedTuple):
    """What a change did to the graph, and whether the source was checked for changes of its own."""

    graph: GraphChange
    has_followed_source: bool

    def qualified(self, reason: str) -> str:
        """Return a decision's reason, with a remark if the source was not read."""
        return reason if self.has_followed_source else f"{reason} The source was not read."


@dataclass(frozen=True)
class Change:
    """What may have changed: the source, and triples that are added and removed by hand."""

    sources: list[Source]
    missing: MissingGraphError | None
    """The error that explains why `sources` is empty, although the directory names a source."""
    added: list[Source]
    removed: list[Source]
    settings: IngestSettings
    """How to read what is added and removed."""
    force: bool

    def apply(self, run: Run) -> AppliedChange:
        """Apply the change, and run the stages up to `index`, which is all that `gnce count` needs."""
        resources = run.resources
        added, removed = (fetched(resources, listed, run.settings) for listed in (self.added, self.removed))
        has_followed = self._follow_source(run)
        new, gone = _apply_changes(resources, added, removed, self.settings)
        for stage in (EncodeStage(), StatisticsStage(), IndexStage()):
            run.runner.bring_up_to_date(stage)
        triples = resources.state.facts(StatisticsFacts).triples
        return AppliedChange(GraphChange(added=new, removed=gone, triples=triples), has_followed)

    def _follow_source(self, run: Run) -> bool:
        """Ingest the source again if it has changed, and return whether it could be found.

        It is read with the directory's stored settings. This run's own apply only to the added and removed triples.
        """
        if not self.sources:
            self._go_without_source(run.workdir, self.missing)
            return False
        state = run.workdir.state
        settings = run.settings.model_copy(update={"ingest": resolve_settings(state.settings).ingest})
        max_shrink = None if self.force else settings.update.max_shrink
        try:
            sources = fetched(run.resources, self.sources, settings)
            run.runner.bring_up_to_date(IngestStage(settings.ingest, sources, state.source, max_shrink))
        except MissingGraphError as missing:  # Only Spark can tell that of a catalog's table.
            self._go_without_source(run.workdir, missing)
            return False
        return True

    def _go_without_source(self, workdir: Workdir, missing: MissingGraphError | None) -> None:
        """Refuse to go on, unless there is a change to apply or `force`. A scheduler would otherwise tell nobody."""
        name_it = f"gnce run GRAPH --workdir {workdir.store}"
        if not workdir.state.has_run(IngestFacts):
            raise missing or GnceError(f"{workdir.store} has no graph yet. Run: {name_it}")
        if self.added or self.removed or self.force:
            if missing:
                _log.warning(f"{missing} Going on with the graph as it was last read.")
            return
        if missing:
            raise SourceRefusedError(
                f"The source is missing. {missing} If it has moved, run: gnce ingest GRAPH --workdir {workdir.store}. "
                "Or give --force to go on with the graph as it was last read."
            )
        raise SourceRefusedError(
            "The source cannot be followed: it was a DataFrame or a stream. Give the changes with --add and --remove, "
            f"or the graph again with: {name_it}. Or give --force to go on with the graph as it was last read."
        )


@contextmanager
def open_change(
    command: str,
    location: Location,
    add: GraphSource,
    remove: GraphSource,
    force: bool,
    given: Mapping[str, Any],
    spark: SparkSession | None,
) -> Iterator[tuple[Run, Change]]:
    """Open a run for `update` or `retrain`, and find its sources. `given` amends the settings for this run alone."""
    with failure_recorded(location, command), messages_shown():
        workdir = upgraded(Workdir.open(location))
        state, overrides = workdir.state, amended(workdir.state.settings, given)
        reading = resolve_settings(overrides).ingest
        if reading.graphs and "ingest.graphs" not in given:  # A change in N-Triples can name none of those graphs.
            reading = reading.model_copy(update={"graphs": [*reading.graphs, DEFAULT_GRAPH]})
        added, removed = (find_sources(graph, reading) for graph in (add, remove))
        try:
            sources, missing = find_sources(state.source or [], resolve_settings(state.settings).ingest), None
        except MissingGraphError as error:
            sources, missing = [], error
        with open_run(workdir.store, overrides, spark_needs(spark, [*sources, *added, *removed]), command) as run:
            yield run, Change(sources, missing, added, removed, reading, force)


def update(
    location: Location,
    add: GraphSource,
    remove: GraphSource,
    overrides: Mapping[str, Any],
    spark: SparkSession | None,
    force: bool = False,
) -> Decision:
    """Run `gnce update`, and return the decision that it has recorded."""
    with open_change("update", location, add, remove, force, overrides, spark) as (run, change):
        workdir = run.workdir
        before = workdir.state.graph_signature
        applied = change.apply(run)
        if refreshed := refresh_model(run):
            outcome, reason = "updated", f"Model {refreshed.publish(workdir)} has the same weights, and the new graph."
        elif workdir.state.graph_signature != before:
            outcome, reason = "updated", "The tables and the index have the new graph. No model was published."
        else:
            outcome, reason = "unchanged", "The graph has not changed."
        if workdir.state.rollback:
            workdir.state.rollback = None
            workdir.save()
        return record_decision(workdir, "update", outcome, applied.qualified(reason), graph=applied.graph)


def _apply_changes(
    resources: Resources, added: Sequence[Source], removed: Sequence[Source], settings: IngestSettings
) -> tuple[int, int]:
    """Merge changes into the table `triples`, and return how many triples were really added, and how many removed.

    A merge that a killed run had logged in the table `changes` is finished first.
    """
    if resources.state.facts(IngestFacts).changes_version != latest_version(resources.store, CHANGES):
        stored = stored_groups(resources.tables, "triples", CHANGES)
        _record_triples(resources, read_sources(resources, [], settings, stored, lambda _: None).outcome)
    if not added and not removed:
        return 0, 0
    with resources.progress.stage("merge"):
        new, gone = _merge(resources, added, removed, settings)
    _log.info(f"{new:,} triples added, {gone:,} removed")
    return new, gone


def _merge(
    resources: Resources, added: Sequence[Source], removed: Sequence[Source], settings: IngestSettings
) -> tuple[int, int]:
    tables, logged = resources.tables, latest_version(resources.store, CHANGES)
    batch = 0 if logged is None else logged + 1
    ranks = [rank_of(batch, True)] * len(added) + [rank_of(batch, False)] * len(removed)
    stored, keep_rejects = stored_groups(tables, "triples"), partial(_keep_rejects, resources)
    rules = resources.state.facts(IngestFacts).equal_literals
    outcome = read_sources(resources, [*added, *removed], settings, stored, keep_rejects, ranks, rules).outcome
    _check_blank_removals(resources, outcome.absent_blank)
    _explain(outcome.counts)
    if not outcome.rows:
        raise GnceError(f"The change would remove all {outcome.counts['gone']:,} triples. A graph needs at least one.")
    if outcome.changes:  # The log first, from which a run that is killed here is finished.
        tables.commit(CHANGES, CHANGES_SCHEMA, outcome.changes, replaces=False)
        _record_triples(resources, outcome)
    return outcome.counts["new"], outcome.counts["gone"]


def _record_triples(resources: Resources, outcome: Outcome) -> None:
    """Commit the merged triples, and make the record of the stage `ingest` describe them."""
    state, record = resources.state, resources.state.stages["ingest"]
    record.rows, record.signature = (
        resources.tables.commit("triples", TRIPLES_SCHEMA, outcome.triples),
        outcome.signature,
    )
    record.tables["triples"] = latest_version(resources.store, "triples")
    version = latest_version(resources.store, CHANGES)
    state.amend(replace(state.facts(IngestFacts), changes_version=version, has_changes=True))
    resources.workdir.save()


def _keep_rejects(resources: Resources, files: list[DataFile]) -> None:
    if files:
        rows = read_rows([f"{resources.store}/{file.name}" for file in files]).to_pylist()
        resources.tables.append_rows("rejects", REJECTS_SCHEMA, rows, "file", "text")


def _explain(counts: Counter[str]) -> None:
    if counts["absent"] and not counts["gone"]:
        _log.info(f"None of the {counts['absent']:,} triples to remove is in the graph.")
    if counts["new_blank"]:
        _log.info(
            f"{counts['new_blank']:,} added triples hold a blank node. Such a node is new: "
            "a label in a change cannot name a node that the graph has."
        )


def _without_labels(rows: pa.Table | pa.RecordBatch) -> pa.Array:
    """Return each triple as one text, with [] for any blank node."""
    terms = (rows[name].cast(pa.string()) for name in POSITIONS)
    return pc.binary_join_element_wise(*(pc.if_else(pc.starts_with(own, "_:"), "[]", own) for own in terms), " ")


def _check_blank_removals(resources: Resources, absent: list[Triples]) -> None:
    """Refuse to remove a triple that differs from a stored one only in a blank node's label. It may mean that one."""
    if not absent:
        return
    wanted = _without_labels(pa.concat_tables(triples.to_table() for triples in absent)).combine_chunks()
    for batch in read_batches(resources.tables.files("triples"), list(POSITIONS)):
        stored = _without_labels(batch)
        if len(alike := stored.filter(pc.is_in(stored, wanted))):
            raise GnceError(
                f"The triple {alike[0].as_py()[:300]} cannot be removed: a blank node's label in a change cannot "
                "name a node that the graph has. None of the change was applied. Remove the triple from the source, "
                "or give the very file that added it."
            )
