"""The one budget of a query: its work, its memory and its time.

One unit of work is one row of a sequential scan, which takes a nanosecond or two. Work is counted and never timed, so
that a query always gets the same answer. Rows, lookups and characters are all charged in it.
"""

import math
import time

from gnce.errors import QueryError

LOOKUP = 24
"""One search in the index, among many whose waits for memory overlap."""
NO_DEADLINE = math.inf
"""A deadline is a value of `time.monotonic`, or this."""


class OutOfWorkError(Exception):
    """A count or a sample would pass its work limit."""


class OutOfTimeError(Exception):
    """A count passed its deadline."""


class OutOfMemoryError(QueryError):
    """A query would hold more bytes than it may."""


class Meter:
    """What one query has spent, and may spend. Charge a step before it is begun, so that one too large never is."""

    __slots__ = ("deadline", "held", "memory_limit", "work", "work_limit")

    def __init__(self, work_limit: float = math.inf, memory_limit: float = math.inf, deadline: float = NO_DEADLINE):
        self.work_limit, self.memory_limit, self.deadline = work_limit, memory_limit, deadline
        self.work = 0.0
        self.held = 0.0
        """The bytes that stay in use until the query ends."""

    @property
    def work_left(self) -> float:
        return self.work_limit - self.work

    def spend(self, work: float) -> None:
        """Charge work. What would pass the limit is refused and not charged, so the caller may try a cheaper way."""
        if self.work + work > self.work_limit:
            raise OutOfWorkError
        self.work += work
        if self.deadline != NO_DEADLINE and time.monotonic() > self.deadline:
            raise OutOfTimeError

    def require_room(self, size: float) -> None:
        """Check that so many bytes fit beside those held, for an array that is dropped again."""
        if self.held + size > self.memory_limit:
            raise OutOfMemoryError(
                f"The query needs more memory than the limit of {self.memory_limit / 2**20:,.0f} MiB. "
                "Narrow its patterns, or build fewer and shorter strings."
            )

    def hold(self, size: float) -> None:
        """Charge bytes that stay in use until the query ends."""
        self.require_room(size)
        self.held += size
