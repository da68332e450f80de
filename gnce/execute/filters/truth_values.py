"""A test's result on a row, as a uint8. In this order, && is the least of its operands and || the greatest."""

from collections.abc import Callable
from typing import NamedTuple

from gnce.numeric import Array

FALSE, ERROR, TRUE = range(3)
UNSURE = 3
"""A kernel leaves the row to scalar code."""


# MERGED: A stage of the quick lane: a kernel with its arguments, which settles what it can of one test.


class Stage(NamedTuple):
    run: Callable[[Array], Array]
    """From a table to a new array of its uint8 verdicts."""
    row_cost: float
