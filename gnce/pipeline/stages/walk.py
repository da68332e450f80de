"""The stage `walk`: write random walks through the terms that are to get a vector to the table `walks`."""

from dataclasses import dataclass
from typing import Self

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import Settings, WalkSettings
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.facts import EncodeFacts, WalkFacts
from gnce.storage.state import State

_TERMS_A_TASK = 1_000_000
"""More terms in a task spare overhead for each task, and keep fewer cores busy."""
ALL_TERMS_UP_TO = 200_000
"""By default, a graph with no more terms gets a vector for each. A higher limit covers more queries, and slows `embed`.
"""


def _terms_in_training(queries: DataFrame, predicates: DataFrame) -> DataFrame:
    """Return the ids of all predicates and of the training queries' constants.

    The other splits' terms are left out, so that their queries lack vectors as often as a user's will.
    """
    constants = queries.where(F.col("split") == "train").select(F.explode("patterns").alias("id"))
    return constants.union(predicates.select("id")).where(F.col("id") >= 0).distinct()


@dataclass(frozen=True)
class WalkStage(Stage):
    name, needs, tables = "walk", ("index",), ("walks",)

    settings: WalkSettings
    seed: int

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.walk, settings.seed)

    def depends_on(self, resources: Resources) -> object:
        # Walks through all terms, and the costly vectors after them, outlive a change of the queries.
        queries = None if self._walks_all(resources.state) else resources.state.signature("sample")
        return [self.settings, self.seed, queries]

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables, is_all = resources.tables, self._walks_all(resources.state)
        if is_all:
            terms = tables.read("occurrences")
        else:
            terms = _terms_in_training(tables.read("queries"), tables.read("predicates"))
        spread = terms.select("id").repartition(
            resources.tasks(resources.state.facts(EncodeFacts).terms / _TERMS_A_TASK)
        )
        rows = tables.write("walks", resources.backend.walk(spread, self.settings, self.seed))
        return Result(rows, WalkFacts(terms="all" if is_all else "queries"))

    def _walks_all(self, state: State) -> bool:
        scope = self.settings.terms
        return scope == "all" or (scope == "auto" and state.facts(EncodeFacts).terms <= ALL_TERMS_UP_TO)
