"""The stage `sample`: draw random training queries into the tables `queries` and `whole_queries`.

No two of them are isomorphic. They are the first distinct ones in the order of their draws, and so depend on the seed
alone.
"""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import reduce
from typing import Self

import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.bgp.canonical import canonical_form
from gnce.config.settings import SampleSettings, Settings
from gnce.errors import GnceError, QueryError
from gnce.index.dictionary import UNKNOWN
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.resources import Resources
from gnce.pipeline.splits import with_splits
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.whole_queries import draw_whole_queries
from gnce.sparql.query import Query
from gnce.storage.facts import SampleFacts, StatisticsFacts
from gnce.storage.state import StageRecord
from gnce.workload.files import read_workload, workload_digest
from gnce.workload.whole.drawing import GENERATOR_VERSION

_log = logging.getLogger(__name__)

_MIN_TRIPLES, _MIN_QUERIES = 100, 200
"""Training is refused with less. Lower limits would admit smaller graphs, with splits too small to calibrate and test.
"""
_MAX_DRAWS = 20
"""The limit on draws for each query wanted. More find the last distinct queries of a small graph, and take longer."""
_BLOCK = 4096
"""The draws are counted in blocks of this many ids. Larger blocks give the driver fewer counts, and more ids to sort.
"""


def without_duplicates(drawn: DataFrame, excluded: DataFrame) -> DataFrame:
    """Keep the first draw of each canonical form, unless that form is `excluded`."""
    firsts = drawn.groupBy("patterns").agg(F.min("id").alias("id"), F.min_by("shape", "id").alias("shape"))
    return firsts.join(F.broadcast(excluded), "patterns", "left_anti")


def first_queries(distinct: DataFrame, count: int) -> DataFrame:
    """Return the `count` queries with the lowest ids. Unlike a sort and a limit, no task gets more than one block."""
    block = F.floor(F.col("id") / _BLOCK)
    for number, size in sorted(distinct.groupBy(block).count().collect()):
        if size >= count:
            ids = sorted(row.id for row in distinct.where(block == number).select("id").collect())
            return distinct.where(F.col("id") <= ids[count - 1])
        count -= size
    return distinct


def _too_small(found: str) -> GnceError:
    return GnceError(
        f"The graph is too small to train on: it has {found}. Training needs at least {_MIN_TRIPLES} triples "
        f"and {_MIN_QUERIES} distinct queries. For a graph this small, `gnce count` is exact and as quick."
    )


@dataclass(frozen=True)
class SampleStage(Stage):
    name, needs, tables = "sample", ("index",), ("queries",)

    settings: SampleSettings
    seed: int
    preset: str
    prefixes: Mapping[str, str]
    """The prefixes with which the excluded workloads are parsed."""

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(settings.sample, settings.seed, settings.preset, settings.query.prefixes)

    def depends_on(self, resources: Resources) -> object:
        workloads = sorted(map(workload_digest, self.settings.exclude))
        return [self.settings.model_dump(exclude={"exclude"}), workloads, self.seed]

    def is_obsolete(self, record: StageRecord) -> bool:
        return "whole_queries" in record.tables and SampleFacts.from_json(record.facts).generator != GENERATOR_VERSION

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        state, wanted, backend = resources.state, self.settings.queries, resources.backend_choice()
        if (triples := state.facts(StatisticsFacts).triples) < _MIN_TRIPLES:
            raise _too_small(f"{triples} triples")
        check_preset(self.preset, backend.name, backend.reason)
        excluded, rounds = self.excluded_forms(resources), []
        draws = found = 0
        success = 0.8
        while found < wanted and draws < _MAX_DRAWS * wanted and success > 0.01:
            more = min(int(1.2 * (wanted - found) / success) + _BLOCK, _MAX_DRAWS * wanted - draws)
            numbers = resources.spark.range(draws, draws + more, numPartitions=resources.partitions)
            rounds.append(resources.backend.draw(numbers, self.settings, self.seed).persist())
            distinct = without_duplicates(reduce(lambda earlier, later: earlier.union(later), rounds), excluded)
            previous, found, draws = found, distinct.count(), draws + more
            success = (found - previous) / more
            resources.progress.detail(f"{found:,} distinct queries")
        if found < _MIN_QUERIES:
            raise _too_small(f"only {found} distinct queries of the shapes and sizes asked for")
        if found < wanted:
            _log.warning(f"the graph yields {found:,} distinct queries, not the {wanted:,} asked for")
        if state.split_seed is None:
            state.split_seed = self.seed
        resources.tables.write("queries", with_splits(first_queries(distinct, wanted), state.split_seed))
        for drawn in rounds:
            drawn.unpersist()
        result = Result(min(found, wanted), SampleFacts(draws=draws, generator=GENERATOR_VERSION))
        # Whatever the preset, so that a change of preset draws and counts nothing anew.
        if backend.name != "index" or not self.settings.whole_query_count:
            return result
        resources.progress.detail("whole queries")
        resources.tables.write("whole_queries", draw_whole_queries(resources, self.settings, self.seed, self.prefixes))
        return replace(result, more_tables=("whole_queries",))

    def excluded_forms(self, resources: Resources) -> DataFrame:
        """Return the canonical forms of the excluded workloads' queries, as the column `patterns`."""
        graph, forms = resources.open_dictionary(), []
        for workload in self.settings.exclude:
            for entry in read_workload(workload, self.prefixes):
                if isinstance(entry.query, QueryError):
                    _log.warning(f"{workload}, line {entry.line}, excludes nothing: {entry.query}")
                elif isinstance(entry.query, Query) and UNKNOWN not in (patterns := graph.encode(entry.query)):
                    forms.append(canonical_form(patterns).ravel())
        return resources.spark.createDataFrame(pa.table({"patterns": pa.array(forms, pa.list_(pa.int32()))}))
