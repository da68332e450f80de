"""What each operation on a basic graph pattern is charged, in the unit of `gnce.metering`, and how a kernel is stopped.

Raising a charge makes the probe avoid that operation and reach its limits sooner; lowering it lets a budget take more
time than it stands for.
"""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gnce.metering import NO_DEADLINE
from gnce.numeric import Array

PAIR = 4
"""Turning one end of a row that pruning has read into a candidate."""
PARTIAL_MATCH = 40
"""Starting to intersect the neighbour lists of one partial match."""
NEIGHBOUR = 6
"""One value of such a list."""
CORE_PAIR = 24
"""Sorting one pair of candidates into a core's neighbour lists, and passing a message along it."""
BEAM_ROW = 120
"""All that one row typically takes at one step of a beam."""
RUN_ROW = 200
"""All that one row typically takes at one step of a run."""
RUN_STEP = 1000
"""One step of a run, apart from its rows."""
COSTING_STEP = 100
"""One step of a binding order that is made only to compare its cost."""
ORDER_STEP = 200
"""Placing one variable in a binding order of a core."""
SEARCH_DRAW = 128
"""Drawing one value of the root for a depth-first search."""
SEARCH_ROW = 64
"""One row of a depth-first search below a drawn value. Such rows lie far apart in the index."""
ORDERED_SEARCH_ROW = 32
"""One row of a depth-first search that takes all the root's values, in the order of the index."""
QUERY, PATTERN = 10_000, 4000
"""The rest of an estimate, for the query and for each of its patterns: parsing, the bound and the network."""

COUNT_LOOKUP = COUNT_SEARCH_ROW = 8
"""A lookup and a row of a search, as an exact count charges them against `label.work_limit`. They are lower than the
probe's charges, and raising them would leave fewer training queries with exact labels."""

_RETRY_SECONDS = 0.001
"""Between attempts to stop a kernel. A shorter wait stops it sooner, and wakes the watching thread more often."""


@contextmanager
def work_ends_at(deadline: float, work_left: Array) -> Iterator[None]:
    """Set `work_left[0]` below 0 once the deadline has passed, which makes a running count give up.

    A kernel cannot read the clock, so a second thread does this.
    """
    if deadline == NO_DEADLINE:
        yield
        return
    is_done = threading.Event()

    def take_work() -> None:
        seconds = min(deadline - time.monotonic(), threading.TIMEOUT_MAX)
        while not is_done.wait(seconds):  # Repeat, since the kernel's own subtraction may overwrite it.
            work_left[0], seconds = -1, _RETRY_SECONDS

    watcher = threading.Thread(target=take_work, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_done.set()
        watcher.join()
