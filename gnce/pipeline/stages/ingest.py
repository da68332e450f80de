"""The source, and the changes made to it since, to the tables `triples` and `rejects`."""

import logging
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.pipeline.changes import CHANGES, CHANGES_SCHEMA, TRIPLES_SCHEMA, stored_groups
from gnce.pipeline.misread_tables import has_ignored_columns
from gnce.pipeline.reading import REJECTS_SCHEMA, read_sources
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import SMALL, Source, identify
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.delta import latest_version
from gnce.storage.facts import IngestFacts

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class IngestStage(Stage):
    name, tables = "ingest", ("triples", "rejects")

    settings: IngestSettings
    sources: Sequence[Source]
    source_names: list[str] | None
    """As the user gave them, for an update to follow. A DataFrame has none."""

    def depends_on(self, resources: Resources) -> object:
        stamps = [identify(resources, source) for source in self.sources]
        stamps += ["further columns"] * has_ignored_columns(resources, self.sources, self.settings)
        was_misread = any(source.kind in ("tsv", "csv", "jsonld", "rdfjson", SMALL) for source in self.sources)
        return [stamps, self.settings, *["layouts 2"] * was_misread]  # The first release guessed these in other ways.

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        changes = stored_groups(tables, CHANGES)
        if changes and resources.state.source != self.source_names:
            _log.info("This is another source, so the changes from `gnce update` are dropped.")
            changes = []
        keep_rejects = partial(tables.commit, "rejects", REJECTS_SCHEMA)
        rules = sorted({rule for source in self.sources for rule in source.equal_literals or ()})
        if rules:
            _log.info(f"The endpoint matches these by value, and so will the model: {', '.join(rules)}.")
        reading = read_sources(resources, self.sources, self.settings, changes, keep_rejects, equal_literals=rules)
        if not reading.read:
            raise self._no_triples()
        outcome = reading.outcome
        if not outcome.rows:
            raise GnceError(
                "The changes from `gnce update` remove every triple of the source. Use a new work directory."
            )
        if tables.exists(CHANGES):  # Once the source agrees with a change, the source decides.
            tables.commit(CHANGES, CHANGES_SCHEMA, outcome.changes)
        tables.commit("triples", TRIPLES_SCHEMA, outcome.triples)
        resources.state.source = self.source_names
        facts = IngestFacts(
            rejected=reading.rejected,
            sloppy=reading.sloppy,
            reading=uuid.uuid4().hex,
            has_changes=bool(outcome.changes),
            changes_version=latest_version(resources.store, CHANGES),
            equal_literals=rules,
        )
        return Result(outcome.rows, facts, outcome.signature)

    def _no_triples(self) -> GnceError:
        chosen = f" in the graphs {self.settings.graphs}" if self.settings.graphs else ""
        names = ", ".join(source.name for source in self.sources[:5])
        return GnceError(f"There is no triple in {names}{chosen}. Check that it is the graph you meant.")
