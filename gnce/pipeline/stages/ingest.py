"""The stage `ingest`: reads the source, applies the changes made since, and writes `triples` and `rejects`.

A source that looks damaged is refused before it replaces the graph.
"""

import logging
import uuid
from collections.abc import Sequence
from dataclasses import dataclass

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.ingest.sources import SMALL, Source
from gnce.pipeline.changes import CHANGES, CHANGES_SCHEMA, TRIPLES_SCHEMA, stored_groups
from gnce.pipeline.misread_tables import has_ignored_columns
from gnce.pipeline.reading import REJECTS_SCHEMA, Reading, read_sources
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import identify
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.decisions import SourceRefusedError, SourceSize
from gnce.storage.delta import DataFile, latest_version
from gnce.storage.facts import IngestFacts
from gnce.storage.parquet import read_batches

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IngestStage(Stage):
    name, tables = "ingest", ("triples", "rejects")
    checks_first = True

    settings: IngestSettings
    sources: Sequence[Source]
    source_names: list[str] | None
    """The names that the user gave, for an update to follow. A DataFrame has none."""
    max_shrink: float | None = None
    """The share of its triples that the source may have lost since it was last read. None turns the checks off."""

    def depends_on(self, resources: Resources) -> object:
        stamps = [identify(resources, source) for source in self.sources]
        stamps += ["further columns"] * has_ignored_columns(resources, self.sources, self.settings)
        was_misread = any(source.kind in ("tsv", "csv", "jsonld", "rdfjson", SMALL) for source in self.sources)
        return [stamps, self.settings, *["layouts 2"] * was_misread]  # gnce 0.1 guessed these layouts differently.

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        if self.max_shrink is not None:
            _check_delta_logs(resources, self.sources)
        tables, rejects = resources.tables, list[DataFile]()
        rules = sorted({rule for source in self.sources for rule in source.equal_literals or ()})
        if rules:
            _log.info(f"The endpoint matches these by value, and so will the model: {', '.join(rules)}.")
        changes = stored_groups(tables, CHANGES)
        try:
            reading = read_sources(
                resources, self.sources, self.settings, changes, rejects.extend, equal_literals=rules
            )
            self._check(resources, reading)
        except GnceError:
            if rejects:  # The message sends the user to this table. The rows of an accepted reading stay in it.
                tables.commit("rejects", REJECTS_SCHEMA, rejects, replaces=not tables.exists("triples"))
            raise
        attempt.start_writing()
        outcome = reading.outcome
        tables.commit("rejects", REJECTS_SCHEMA, rejects)
        if tables.exists(CHANGES):  # Once the source agrees with a change, the source decides.
            kept = tables.commit(CHANGES, CHANGES_SCHEMA, outcome.changes)
            _explain_changes(kept, sum(group.rows for group in changes) - kept)
        tables.commit("triples", TRIPLES_SCHEMA, outcome.triples)
        resources.state.source = self.source_names
        facts = IngestFacts(
            rejected=reading.rejected,
            sloppy=reading.nonconforming,
            reading=uuid.uuid4().hex,
            has_changes=bool(outcome.changes),
            changes_version=latest_version(resources.store, CHANGES),
            equal_literals=rules,
            delta_folders=[source.name for source in self.sources if source.kind == "delta"],
        )
        return Result(outcome.rows, facts, outcome.signature)

    def _check(self, resources: Resources, reading: Reading) -> None:
        outcome = reading.outcome
        names = ", ".join(source.name for source in self.sources[:5]) + ", ..." * (len(self.sources) > 5)
        if not reading.read:
            chosen = f" in the graphs {self.settings.graphs}" if self.settings.graphs else ""
            raise GnceError(f"There is no triple in {names}{chosen}. Check that it is the graph you meant.")
        without_changes = outcome.rows - outcome.counts["new"] + outcome.counts["gone"]
        if self.max_shrink is not None:
            _check_shrinkage(without_changes, _triples_at_last_reading(resources), self.max_shrink)
        if not outcome.rows:
            raise GnceError(
                "The changes from `gnce update` remove every triple of the source. Use a new work directory."
            )


def _check_delta_logs(resources: Resources, sources: Sequence[Source]) -> None:
    """Refuse a Delta table that has lost its log, as in the middle of a copy. Its Parquet still holds deleted rows."""
    state = resources.state
    for folder in state.facts(IngestFacts).delta_folders if state.has_run(IngestFacts) else []:
        if any(source.kind != "delta" and f"{source.name}/".startswith(f"{folder.rstrip('/')}/") for source in sources):
            raise SourceRefusedError(
                f"{folder} was a Delta table, but has lost its _delta_log, so deleted rows would come back. "
                "Restore it, or give --force to read the folder as plain Parquet."
            )


def _triples_at_last_reading(resources: Resources) -> int:
    """Count the triples of the source alone: those in `triples`, with the changes given by hand undone."""
    tables, state = resources.tables, resources.state
    count = sum(group.rows for group in stored_groups(tables, "triples"))
    if not tables.exists(CHANGES):
        return count
    for changes in read_batches(tables.files(CHANGES), ["is_added", "batch"]):
        is_added = changes["is_added"].to_numpy(zero_copy_only=False)
        if state.has_run(IngestFacts):  # A killed update may have logged a batch that `triples` lacks.
            merged = state.facts(IngestFacts).changes_version
            is_added = is_added[changes["batch"].to_numpy() <= (-1 if merged is None else merged)]
        count += int((~is_added).sum() - is_added.sum())
    return count


def _check_shrinkage(triples: int, before: int, max_shrink: float) -> None:
    if triples < before and (lost := (before - triples) / before) > max_shrink:
        raise SourceRefusedError(
            f"The source has shrunk from {before:,} triples to {triples:,}, a loss of {lost:.1%}, but "
            f"update.max_shrink is {max_shrink}. The graph and the live model stay as they were. "
            "Restore the source, or give --force to accept the loss.",
            SourceSize(triples=triples, triples_before=before),
        )


def _explain_changes(kept: int, settled: int) -> None:
    if kept:
        _log.info(f"{kept:,} changes from `gnce update` stay on top of the source.")
    if settled:
        _log.info(
            f"{settled:,} changes from `gnce update` are no longer kept, since the graph is the same without them."
        )
