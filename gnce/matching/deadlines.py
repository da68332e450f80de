"""A time limit on an exact count. A deadline is a value of `time.monotonic`, or infinity."""

import math
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from gnce.graph.compiling import Array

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
