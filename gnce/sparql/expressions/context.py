"""What the expressions of one query share, and the limit on the strings that they build."""

import functools
import random
from datetime import UTC, datetime
from typing import Any

from gnce.errors import QueryError
from gnce.metering import Meter
from gnce.rdf.values.value import DATATYPES, DATE_TIME, Value, typed

MAX_STRING_LENGTH = 1 << 20
"""The most characters in a computed string. A higher limit refuses fewer queries, and lets one take more memory."""
_MAX_LONE_WORK = 5e9
"""The most work of a Context with no meter, which is some seconds. More refuses fewer queries, and holds a thread."""


class _RefusingMeter(Meter):
    """For a caller that has no cheaper way to go on once the work has run out."""

    def spend(self, work: float) -> None:
        if work > self.work_left:
            raise too_slow()
        super().spend(work)


class Context:
    """The state that one query's expressions share: the meter, the random numbers, NOW and blank nodes."""

    def __init__(self, meter: Meter | None = None) -> None:
        self.meter = meter or _RefusingMeter(_MAX_LONE_WORK)
        self.solution = 0
        """The number of the current solution, for BNODE."""
        self.blank_nodes = 0
        self.regexes: dict[tuple[str, str], Any] = {}
        """The patterns whose compilation has been charged, by their text and flags."""

    @functools.cached_property
    def random(self) -> random.Random:
        return random.Random(0)

    @functools.cached_property
    def now(self) -> Value:
        return typed(datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), DATATYPES[DATE_TIME])


def too_slow() -> QueryError:
    return QueryError(
        "An expression of the query would take too long. Shorten its strings and lists, or simplify its regular "
        "expressions."
    )


def check_length(length: int, function: str, limit: int = MAX_STRING_LENGTH) -> None:
    if length > limit:
        raise QueryError(f"{function} builds a string of over {limit:,} characters. Shorten its parts with SUBSTR.")
