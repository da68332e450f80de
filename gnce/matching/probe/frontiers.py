"""What a run keeps for each step of its plan.

A step's entries are the distinct bindings under which it is asked for its count. Its rows are the values
of its variable that it visited, each for one entry.
"""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, kernel

MAX_HUBS = 64

# The columns of `Frontiers.ranges`.
DRIVER = 0  # The pattern from whose range the entry's values are drawn.
START, SIZE = 1, 2  # That range's first row in the index, and its length.
VALUES = 3  # At most how many distinct values it holds.
DRAWS = 4  # How many of them to visit.
HAS_HUBS = 5  # Whether its hubs were visited apart, so that draws must skip them.

# The columns of `Frontiers.entries`.
COUNT = 0  # The entry's estimated count. Until the step is done, the size of its range stands in.
IMPORTANCE = 1  # What the count will be multiplied by, as far as is known, scaled so that the largest is 1.
CHANCE = 2  # The probability that the entry gets any draw.

# The columns of `Frontiers.links`: the entry that a row belongs to, and the value that it gives the step's variable.
ENTRY, VALUE = range(2)

# The columns of `Frontiers.rows`.
WEIGHT = 0  # 1 / inclusion probability, times the sizes of the closed patterns and, later, the children's counts.
EXPECTED = 1  # What the row was expected to add to the result when it was drawn, up to a factor for the whole step.
LEFT_OUT = 2  # 1 - inclusion probability.

# The columns of `Frontiers.sizes`.
ENTRIES, ROWS = range(2)


class Frontiers(NamedTuple):
    """`room` is the most entries, and the most rows, that a step can have."""

    sizes: Array
    """int64 (steps, 2): how many entries and rows are in use."""
    bindings: Array
    """int32 (steps, room, variables): each entry's bindings."""
    ranges: Array
    """int64 (steps, room, 6): each entry's range in the index."""
    entries: Array
    """float64 (steps, room, 3): each entry's count, importance and chance of a draw."""
    links: Array
    """int32 (steps, room, 2): each row's entry and value."""
    rows: Array
    """float64 (steps, room, 3): each row's weight, and what the variance needs."""
    asked: Array
    """int32 (steps, room): the entry of this step that each of the parent's rows leads to."""
    table: Array
    """int32 (4 * room,): a hash table for merging equal entries, which all steps reuse."""
    places: Array
    """int64 (room,): where in the index the current step's draws lie."""
    hubs: Array
    """int64 (2 * MAX_HUBS,): the current step's hubs. The spare half keeps searches off their slow path."""


@kernel
def new_frontiers(steps: int, room: int, variables: int) -> Frontiers:
    return Frontiers(
        np.zeros((steps, 2), np.int64),
        np.empty((steps, room, variables), np.int32),
        np.empty((steps, room, 6), np.int64),
        np.empty((steps, room, 3)),
        np.empty((steps, room, 2), np.int32),
        np.empty((steps, room, 3)),
        np.empty((steps, room), np.int32),
        np.empty(4 * room, np.int32),
        np.empty(room, np.int64),
        np.empty(2 * MAX_HUBS, np.int64),
    )
