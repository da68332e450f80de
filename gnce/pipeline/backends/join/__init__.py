"""The back end `join`, for a graph that no node can hold. It uses only DataFrames: no task reads an index's triples.

`counting` counts queries, `sampling` draws them, and `walks` has the random step that drawing and walking share.
"""

from functools import cached_property
from pathlib import Path

from pyspark.sql import DataFrame

from gnce.bgp.bounds import degree_bound, profile_patterns
from gnce.config.settings import LabelSettings, SampleSettings, WalkSettings
from gnce.index.arrays import no_rows
from gnce.index.opening import Locate, map_arrays
from gnce.index.orders import Index
from gnce.index.statistics import Degrees, Statistics
from gnce.numeric import Array
from gnce.pipeline.backends import as_labels
from gnce.pipeline.backends.join.counting import count_by_joins
from gnce.pipeline.backends.join.sampling import draw_by_joins
from gnce.pipeline.backends.join.walks import Steps, number_steps, walk_by_joins
from gnce.pipeline.tables import Tables

_WORK_LIMIT = 100_000_000
"""The default of label.work_limit, here in rows of one join. More rows label more cyclic queries, in longer shuffles.
"""


class JoinBackend:
    def __init__(self, tables: Tables, folder: Path, locate: Locate) -> None:
        """`folder` holds the terms and their statistics on the driver, and `locate` finds them on an executor."""
        self._tables, self._folder, self._locate = tables, folder, locate

    def draw(self, draws: DataFrame, settings: SampleSettings, seed: int) -> DataFrame:
        return draw_by_joins(self._tables, self._steps, self._locate, draws, settings, seed)

    def count(self, queries: DataFrame, settings: LabelSettings) -> DataFrame:
        return as_labels(count_by_joins(self._tables, self._locate, queries, settings.work_limit or _WORK_LIMIT))

    def walk(self, terms: DataFrame, settings: WalkSettings, seed: int) -> DataFrame:
        return walk_by_joins(self._steps, terms, settings, seed)

    def upper_bound(self, patterns: Array) -> float:
        known = map_arrays(Statistics, self._folder), map_arrays(Degrees, self._folder)
        return degree_bound(patterns, profile_patterns(no_rows(Index), *known, patterns))

    @cached_property
    def _steps(self) -> Steps:
        return number_steps(self._tables)
