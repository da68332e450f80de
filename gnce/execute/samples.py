"""What sampling a whole query found. The network reads it, so stored models rest on its meaning."""

from typing import NamedTuple

from gnce.logical_plan.nodes import Window

OPERATORS = ("pattern", "path", "values", "filter", "bind", "union", "optional", "negation", "group", "slice")
LEAST_ERROR, MOST_ERROR = 0.01, 3.0
"""The limits of a standard error, unless the answer is exact."""


class Step(NamedTuple):
    """One operator's work on one table, in the last round."""

    operator: str
    """One of OPERATORS. EXISTS and MINUS are `negation`, and DISTINCT is `group`."""
    rows_in: int
    rows_out: int
    """Of the tables themselves, and not the solutions that they stand for."""
    thinning: float
    """The rows that it would have given for each one that it kept. It is 1 where it kept all."""


class Sample(NamedTuple):
    is_exact: bool
    """Whether `estimate` is the count, since nothing was subsampled."""
    estimate: float
    """With no hits, the root of what half a hit would have stood for."""
    standard_error: float
    """Of the estimate's logarithm, as far as the sample shows it."""
    hits: int
    """The rows of the last table."""
    rounds: int
    is_cut_short: bool
    """Whether the work limit ended a search that had to be whole, so that the estimate may be biased."""
    lower_bound: float
    upper_bound: float
    """The count is certainly between these two."""
    offset: float
    limit: float
    """With `rows`, the query's own OFFSET and LIMIT, else 0 and infinity. The numbers above come before them."""
    steps: tuple[Step, ...]
    needle: int = 0
    """The length of the longest text that a filter looks for. It hints at how many values pass, where none is seen."""

    @property
    def window(self) -> Window:
        return Window(self.offset, self.limit)
