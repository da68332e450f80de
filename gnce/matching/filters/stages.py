"""A stage of the quick lane: a kernel with its arguments, which settles what it can of one test."""

from collections.abc import Callable
from typing import NamedTuple

from gnce.graph.compiling import Array


class Stage(NamedTuple):
    run: Callable[[Array], Array]
    """From a table to a new array of its uint8 verdicts."""
    row_cost: float
