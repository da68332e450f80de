"""What each operation is charged. A unit of work is one row of a sequential scan, which takes a nanosecond or two.

Work is counted and never timed, so that a query always gets the same answer.
"""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gnce.numeric import Array

LOOKUP = 24
"""One search in the index, among many that overlap."""
PAIR = 4
"""Numbering one end of a row that was read."""
PARTIAL_MATCH = 40
"""Intersecting the neighbour lists of one partial match, but for their length."""
NEIGHBOUR = 6
"""One value of such a list."""
CORE_PAIR = 24
"""Sorting one pair of candidates into the neighbour lists, and passing a message along it."""
BEAM_ROW = 120
"""All that one row takes at one step of a beam, as a rule."""
RUN_ROW = 200
"""The same in a run."""
RUN_STEP, PLAN_STEP, ORDER_STEP = 1000, 100, 200
"""What a step takes with no rows: to run it, to plan it, and to place it in an order."""
QUERY, PATTERN = 10_000, 4000
"""The rest of an estimate, for the query and for each of its patterns: parsing, the bound and the network."""
SEARCH_UNIT = 8
"""One unit of `counting.search`'s own work, when its values are far apart in the index."""


# MERGED: A time limit on an exact count. A deadline is a value of `time.monotonic`, or infinity.

NO_DEADLINE = math.inf
_RETRY_SECONDS = 0.001


class OutOfTimeError(Exception):
    """A count passed its deadline."""


@contextmanager
def work_ends_at(deadline: float, work_left: Array) -> Iterator[None]:
    """A kernel cannot read the clock, so another thread takes its work away once the deadline has passed."""
    is_done = threading.Event()

    def take_work() -> None:
        seconds = min(deadline - time.monotonic(), threading.TIMEOUT_MAX)
        while not is_done.wait(seconds):  # Again and again, since the kernel's own subtraction may overwrite it.
            work_left[0], seconds = -1, _RETRY_SECONDS

    watcher = threading.Thread(target=take_work, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        is_done.set()
        watcher.join()
