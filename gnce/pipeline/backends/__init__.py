"""The two ways to sample, count and walk: kernels over the index, or joins of DataFrames. Their counts are equal.

The setting that chooses one is named `engine`.
"""

from typing import Protocol

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import LabelSettings, SampleSettings, WalkSettings
from gnce.numeric import Array

DRAWN = "id long, shape string, patterns array<int>"
COUNTS = "id long, count string, reason string"
LABELS = f"{COUNTS}, estimate double, standard_error double"
"""A count is a string of digits, since it can pass any numeric type's range. A query with none may have an estimate."""
WALKS = "term int, number int, tokens array<int>"


class Backend(Protocol):
    def draw(self, draws: DataFrame, settings: SampleSettings, seed: int) -> DataFrame:
        """DRAWN, for each `id` whose draw succeeds. A query depends on the seed and its id alone."""

    def count(self, queries: DataFrame, settings: LabelSettings) -> DataFrame:
        """LABELS, for each (id, patterns)."""

    def walk(self, terms: DataFrame, settings: WalkSettings, seed: int) -> DataFrame:
        """WALKS, through each `id`."""

    def most_solutions(self, patterns: Array) -> float:
        """A quick upper bound, on the driver."""


def past_the_limit(work_limit: int) -> str:
    return f"more work than label.work_limit, {work_limit}"


def as_labels(rows: DataFrame) -> DataFrame:
    """LABELS, from rows that may be COUNTS."""
    missing = [name for name in ("estimate", "standard_error") if name not in rows.columns]
    return rows.withColumns(dict.fromkeys(missing, F.lit(None).cast("double")))
