"""The source, and the changes made to it since, to the tables `triples` and `rejects`."""

import logging
import uuid
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

from pyspark.sql import DataFrame

from gnce.config.settings import IngestSettings
from gnce.errors import GnceError
from gnce.pipeline.changes import CHANGES, net_changes, still_open, with_changes
from gnce.pipeline.reading import POSITIONS, read_sources
from gnce.pipeline.resources import Resources
from gnce.pipeline.sources import Source, content_signature, identify
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.tables import Tables, latest_version
from gnce.storage.facts import IngestFacts

_log = logging.getLogger(__name__)

_REJECTS = "file string, line long, reason string, text string"


def describe_triples(tables: Tables) -> tuple[int, str]:
    """Their number, and their signature."""
    signature = content_signature(tables.read("triples"), *POSITIONS)
    return int(signature.partition(":")[0]), signature


@dataclass(frozen=True)
class IngestStage(Stage):
    name, tables = "ingest", ("triples", "rejects")

    settings: IngestSettings
    sources: Sequence[Source]
    source_names: list[str] | None
    """As the user gave them, for an update to follow. A DataFrame has none."""

    def depends_on(self, resources: Resources) -> object:
        return [[identify(resources, source) for source in self.sources], self.settings]

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        with read_sources(resources, self.sources, self.settings, partial(tables.write, "rejects")) as reading:
            if not reading.read:
                raise self._no_triples()
            if not reading.rejected:
                tables.write("rejects", tables.frame([], _REJECTS))
            is_same_source = resources.state.source == self.source_names
            has_changes = _write_triples(tables, reading.triples.drop("file").distinct(), is_same_source)
        resources.state.source = self.source_names
        rows, signature = describe_triples(tables)
        facts = IngestFacts(
            rejected=reading.rejected,
            sloppy=reading.sloppy,
            reading=uuid.uuid4().hex,
            has_changes=has_changes,
            changes_version=latest_version(resources.store, CHANGES),
        )
        return Result(rows, facts, signature)

    def _no_triples(self) -> GnceError:
        chosen = f" in the graphs {self.settings.graphs}" if self.settings.graphs else ""
        names = ", ".join(source.name for source in self.sources[:5])
        return GnceError(f"There is no triple in {names}{chosen}: it is empty. Check that it is the graph you meant.")


def _write_triples(tables: Tables, triples: DataFrame, is_same_source: bool) -> bool:
    """Returns whether any changes still stand. Once the source agrees with one, the source decides."""
    if not tables.exists(CHANGES):
        tables.write("triples", triples)
        return False
    changes = net_changes(tables)
    if not is_same_source:
        _log.info("This is another source, so the changes from `gnce update` are dropped.")
        changes = changes.limit(0)
    tables.write(CHANGES, still_open(changes, triples))
    tables.write("triples", with_changes(triples, tables.read(CHANGES)))
    return not tables.read(CHANGES).isEmpty()
