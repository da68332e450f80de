"""What the expressions of one query share, and the limits on their work and on the strings that they build.

Work is counted in index lookups, each of which is `LOOKUP` units of gnce/bgp/work.py, or about 40 ns. For each limit
here, a higher value refuses fewer queries, but lets one query hold a core or memory for longer.
"""

import functools
import random
import time
from datetime import UTC, datetime

from gnce.errors import QueryError
from gnce.rdf.values.value import DATATYPES, DATE_TIME, Value, typed

MAX_STRING_LENGTH = 1 << 20
"""The most characters in a computed string. A higher limit refuses fewer queries, and lets one take more memory."""
MAX_TABLE_WORK = 2.5e8
"""The most work that one expression may spend on one table. That is about ten seconds.

A higher limit refuses fewer queries, and lets one hold its thread for longer.
"""
CHARACTERS_PER_LOOKUP = 16
"""So many characters of a function's argument are charged as one lookup."""
MAX_TABLE_SECONDS = 10.0
"""The same limit in CPU time, for work that is counted too low."""
STEPS_BETWEEN_CHECKS = 10**8
"""The worst-case steps of searches between two looks at the clock. Fewer stop a query sooner, but cost calls."""
_MAX_STEPS = 2 * 10**9
"""The most worst-case steps of one search, which cannot be stopped once it has begun."""


class Context:
    """The state that one query's expressions share: the random numbers, NOW, blank nodes and the work done."""

    def __init__(self) -> None:
        self.table_work = 0.0
        """The work spent on the current table."""
        self.solution = 0
        """The number of the current solution, for BNODE."""
        self.blank_nodes = 0
        self._steps = 0
        self._deadline: float | None = None

    @functools.cached_property
    def random(self) -> random.Random:
        return random.Random(0)

    @functools.cached_property
    def now(self) -> Value:
        return typed(datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), DATATYPES[DATE_TIME])

    def start_table(self) -> None:
        """Reset the limits, which hold for each table separately."""
        self.table_work, self._steps, self._deadline = 0.0, 0, None

    def charge(self, work: float) -> None:
        """Add to the current table's work, and refuse the query once that passes MAX_TABLE_WORK."""
        self.table_work += work
        if self.table_work > MAX_TABLE_WORK:
            raise _too_slow()

    def allow_search(self, steps: int) -> None:
        """Account for a search that takes at worst `steps`: its text's bytes times its pattern's instructions.

        Nearly every search takes far fewer steps, so they are not charged as work, but decide when the clock is read.
        """
        if steps > _MAX_STEPS:
            raise _too_slow()
        self._steps += steps
        if self._steps >= STEPS_BETWEEN_CHECKS:
            self.check_clock()

    def check_clock(self) -> None:
        """Refuse the query if the current table has taken MAX_TABLE_SECONDS since the first such check."""
        self._steps, self._deadline = 0, self._deadline or time.thread_time() + MAX_TABLE_SECONDS
        if time.thread_time() > self._deadline:
            raise _too_slow()


def _too_slow() -> QueryError:
    return QueryError(
        "An expression of the query would take too long. Shorten its strings and lists, or simplify its regular "
        "expressions."
    )


def check_length(length: int, function: str, limit: int = MAX_STRING_LENGTH) -> None:
    if length > limit:
        raise QueryError(f"{function} builds a string of over {limit:,} characters. Shorten its parts with SUBSTR.")
