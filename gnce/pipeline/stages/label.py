"""The stage `label`: write each query's exact count to the table `labels` or `whole_labels`.

A query that exceeds the work limit gets the estimate of a long probe instead, if that is precise enough.
"""

import logging
from dataclasses import dataclass
from typing import Any, Self

import pyarrow.compute as pc
from pyspark.sql import DataFrame

from gnce.config.settings import LabelSettings, Settings
from gnce.pipeline.audit import MAX_AUDITED_PATTERNS, audit_labels, audit_session
from gnce.pipeline.backends import as_labels
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.tables import Tables
from gnce.pipeline.whole_queries import count_whole_queries
from gnce.storage.facts import LabelFacts
from gnce.storage.parquet import count_rows, first_rows

_log = logging.getLogger(__name__)

_CANDIDATES = 50
"""The queries that are considered for each one to audit. More find cheap ones of more shapes, and take longer."""


def count_now(resources: Resources, queries: DataFrame, settings: LabelSettings) -> DataFrame:
    """Return LABELS for the queries, counted on the graph as it is now."""
    return resources.backend.count(queries.repartition(resources.partitions), settings)


def current_labels(resources: Resources, sampled: DataFrame, settings: LabelSettings) -> DataFrame:
    """Return current labels for at least these rows of `queries`: the stored ones, or new ones if the graph changed."""
    is_current = resources.state.are_labels_current
    return as_labels(resources.tables.read("labels")) if is_current else count_now(resources, sampled, settings)


def _to_audit(tables: Tables, wanted: int) -> list[dict[str, Any]]:
    """Return the first small queries that have an exact count, each with that count."""
    is_small = pc.list_value_length(pc.field("patterns")) <= 3 * MAX_AUDITED_PATTERNS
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
            resources.backend.upper_bound,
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
