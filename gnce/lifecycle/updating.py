"""`gnce update`: follow the source, apply the changes given by hand, and publish the live weights over the result."""

import logging
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from pyspark.sql import SparkSession

from gnce.config.logs import messages_shown
from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.formats.ntriples import DEFAULT_GRAPH
from gnce.ingest.listing import MissingGraphError
from gnce.lifecycle.failures import failure_recorded
from gnce.lifecycle.merging import apply_changes
from gnce.lifecycle.refreshing import refresh_model
from gnce.lifecycle.runs import Run, open_run
from gnce.lifecycle.stored_settings import amended
from gnce.lifecycle.upgrading import upgraded
from gnce.pipeline.fetching import fetched
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.sources import GraphSource, Source, find_sources, spark_needs
from gnce.pipeline.stages.encode import EncodeStage
from gnce.pipeline.stages.index import IndexStage
from gnce.pipeline.stages.ingest import IngestStage
from gnce.pipeline.stages.statistics import StatisticsStage
from gnce.storage.decisions import Decision, GraphChange, SourceRefusedError, record_decision
from gnce.storage.facts import IngestFacts, StatisticsFacts
from gnce.storage.locations import Location
from gnce.storage.workdir import Workdir

_log = logging.getLogger(__name__)


class AppliedChange(NamedTuple):
    graph: GraphChange
    has_followed_source: bool

    def qualified(self, reason: str) -> str:
        return reason if self.has_followed_source else f"{reason} The source was not read."


@dataclass(frozen=True)
class Change:
    """What may have changed: the source, and triples that are added and removed by hand."""

    sources: list[Source]
    missing: MissingGraphError | None
    """Why there are no sources, though the directory names some."""
    added: list[Source]
    removed: list[Source]
    settings: IngestSettings
    """How to read what is added and removed."""
    force: bool

    def apply(self, run: Run) -> AppliedChange:
        """Up to the index, which is all that `gnce count` needs."""
        resources = run.resources
        added, removed = (fetched(resources, listed, run.settings) for listed in (self.added, self.removed))
        has_followed = self._follow_source(run)
        new, gone = apply_changes(resources, added, removed, self.settings)
        for stage in (EncodeStage(), StatisticsStage(), IndexStage()):
            run.runner.bring_up_to_date(stage)
        triples = resources.state.facts(StatisticsFacts).triples
        return AppliedChange(GraphChange(added=new, removed=gone, triples=triples), has_followed)

    def _follow_source(self, run: Run) -> bool:
        """With the settings that first read it. This run's are for its change files."""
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
        """Refuses, unless the user has a change to apply or insists. Otherwise a scheduler would never tell anyone."""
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
    """A run with the directory's settings, which those `given` amend for this run alone."""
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
