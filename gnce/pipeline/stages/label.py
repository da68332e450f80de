"""Each query's count or, past the work limit, a long probe's estimate, to the tables `labels` and `whole_labels`."""

import logging
from dataclasses import dataclass
from typing import Any, Self

import pyarrow.compute as pc
from pyspark.sql import DataFrame

from gnce.config.settings import LabelSettings, Settings
from gnce.pipeline.audit import MOST_PATTERNS, audit_labels, audit_session
from gnce.pipeline.backends import as_labels
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.tables import Tables
from gnce.pipeline.whole_queries import count_whole_queries
from gnce.storage.facts import LabelFacts
from gnce.storage.parquet import count_rows, first_rows

_log = logging.getLogger(__name__)

_CANDIDATES = 50  # For each query to audit.


def count_now(resources: Resources, queries: DataFrame, settings: LabelSettings) -> DataFrame:
    return resources.backend.count(queries.repartition(resources.partitions), settings)


def current_labels(resources: Resources, sampled: DataFrame, settings: LabelSettings) -> DataFrame:
    """The labels of at least these rows of the table `queries`, counted again if the graph has changed."""
    is_current = resources.state.are_labels_current
    return as_labels(resources.tables.read("labels")) if is_current else count_now(resources, sampled, settings)


def _to_audit(tables: Tables, wanted: int) -> list[dict[str, Any]]:
    """The first small queries that have a count, with it."""
    is_small = pc.list_value_length(pc.field("patterns")) <= 3 * MOST_PATTERNS
    queries = first_rows(tables.files("queries"), is_small, _CANDIDATES * wanted)
    labels = tables.rows("labels", ["id", "count"], pc.field("id").isin(queries["id"].combine_chunks())).to_pylist()
    counts = {label["id"]: label["count"] for label in labels}
    return [query | {"count": int(counts[query["id"]])} for query in queries.to_pylist() if counts[query["id"]]]


@dataclass(frozen=True)
class LabelStage(Stage):
    name, needs, tables = "label", ("sample", "index"), ("labels",)

    settings: LabelSettings

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.label)

    def depends_on(self, resources: Resources) -> object:
        is_usual = self.settings.max_error == LabelSettings().max_error  # Format 1 had no such setting.
        return self.settings.model_dump(exclude={"max_error"} if is_usual else None)

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        rows = tables.write("labels", count_now(resources, tables.read("queries"), self.settings))
        kinds = pc.field("count").is_null(), pc.field("estimate").is_valid()
        past_limit, estimated = (count_rows(tables.files("labels"), kind) for kind in kinds)
        if uncounted := past_limit - estimated:
            _log.warning(f"{uncounted:,} of {rows:,} queries passed label.work_limit and have no label")
        resources.progress.detail("auditing with GraphFrames")
        edges = Tables(audit_session(resources.spark), resources.store).read("edges")
        audited = audit_labels(
            edges,
            resources.backend.most_solutions,
            _to_audit(tables, self.settings.audit),
            self.settings.audit,
        )
        graph = resources.state.graph_signature
        facts = LabelFacts(uncounted=uncounted, estimated=estimated, audited=audited, graph=graph)
        if not resources.state.has_table("whole_queries"):
            return Result(rows, facts)
        resources.progress.detail("whole queries")
        tables.write("whole_labels", count_whole_queries(resources, tables.read("whole_queries"), self.settings))
        return Result(rows, facts, more_tables=("whole_labels",))
