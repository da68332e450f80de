"""Each query's exact count, or why there is none, to the tables `labels` and `whole_labels`."""

import logging
from dataclasses import dataclass
from typing import Self

from pyspark.sql import functions as F

from gnce.config.settings import LabelSettings, Settings
from gnce.pipeline.audit import audit_labels
from gnce.pipeline.current_labels import count_now
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.statistics import graph_frame
from gnce.pipeline.whole_queries import count_whole_queries
from gnce.storage.facts import LabelFacts

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class LabelStage(Stage):
    name, needs, tables = "label", ("sample", "index"), ("labels",)

    settings: LabelSettings

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.label)

    def depends_on(self, resources: Resources) -> object:
        return self.settings

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        queries = tables.read("queries")
        tables.write("labels", count_now(resources, queries, self.settings))
        labels = tables.read("labels")
        rows, uncounted = labels.select(F.count("*"), F.count("reason")).collect()[0]
        if uncounted:
            _log.warning(f"{uncounted:,} of {rows:,} queries passed label.work_limit and have no count")
        resources.progress.detail("auditing with GraphFrames")
        graph = graph_frame(tables.read("terms"), tables.read("edges"))
        audited = audit_labels(graph, resources.backend.most_solutions, queries.join(labels, "id"), self.settings.audit)
        facts = LabelFacts(uncounted=uncounted, audited=audited, graph=resources.state.graph_signature)
        if not resources.state.has_table("whole_queries"):
            return Result(rows, facts)
        resources.progress.detail("whole queries")
        tables.write("whole_labels", count_whole_queries(resources, tables.read("whole_queries"), self.settings))
        return Result(rows, facts, more_tables=("whole_labels",))
