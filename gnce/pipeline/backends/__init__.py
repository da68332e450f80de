"""The two back ends that draw queries, count them and make random walks. Their counts are equal.

`indexed` runs kernels over a copy of the index on each node, and `join` uses only joins of DataFrames. `choice` picks
one, unless the setting `engine` names it.
"""

from typing import Protocol

from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.settings import LabelSettings, SampleSettings, WalkSettings
from gnce.numeric import Array

DRAWN = "id long, shape string, patterns array<int>"
COUNTS = "id long, count string, reason string"
LABELS = f"{COUNTS}, estimate double, standard_error double"
"""A count is a string of digits, since it can exceed any numeric type. A query with no count may have an estimate."""
WALKS = "term int, number int, tokens array<int>"


class Backend(Protocol):
    def draw(self, draws: DataFrame, settings: SampleSettings, seed: int) -> DataFrame:
        """Return a row of DRAWN for each `id` whose draw succeeds. A query depends only on the seed and its id."""

    def count(self, queries: DataFrame, settings: LabelSettings) -> DataFrame:
        """Return a row of LABELS for each row of (id, patterns)."""

    def walk(self, terms: DataFrame, settings: WalkSettings, seed: int) -> DataFrame:
        """Return rows of WALKS: `settings.per_term` random walks through each term `id`."""

    def upper_bound(self, patterns: Array) -> float:
        """Return a cheap upper bound on a query's count, which may be infinite. It runs on the driver."""


def past_the_limit(work_limit: int) -> str:
    """Return the `reason` of a label that has no count."""
    return f"more work than label.work_limit, {work_limit}"


def as_labels(rows: DataFrame) -> DataFrame:
    """Give rows of COUNTS or LABELS the schema LABELS. Older tables and the back end `join` have no estimates."""
    missing = [name for name in ("estimate", "standard_error") if name not in rows.columns]
    return rows.withColumns(dict.fromkeys(missing, F.lit(None).cast("double")))
