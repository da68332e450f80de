"""What the expressions of one query share, and the limits on what they may build."""

import functools
import random
import time
from datetime import UTC, datetime

from gnce.errors import QueryError
from gnce.rdf.values.value import DATATYPES, DATE_TIME, Value, typed

MAX_LENGTH = 1 << 20
"""Of a computed string, in characters."""
MAX_TABLE_WORK = 2.5e8
"""What one table may cost an expression: about ten seconds."""
CHARACTERS_PER_UNIT = 16
MAX_SEARCH_SECONDS = 5.0
STEPS_BETWEEN_CHECKS, _MAX_STEPS = 10**8, 2 * 10**9


class Context:
    """Work is in units of about 40 ns."""

    def __init__(self) -> None:
        self.table_work = 0.0
        """Spent on the current table."""
        self.solution = 0
        """The number of the current solution, for BNODE."""
        self.blank_nodes = 0
        self.patterns: set[tuple[str, str]] = set()
        """The regular expressions met so far, with their flags."""
        self._steps = 0
        self._deadline: float | None = None

    @functools.cached_property
    def random(self) -> random.Random:
        return random.Random(0)

    @functools.cached_property
    def now(self) -> Value:
        return typed(datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), DATATYPES[DATE_TIME])

    def start_table(self) -> None:
        self.table_work, self._steps, self._deadline = 0.0, 0, None

    def charge(self, work: float) -> None:
        self.table_work += work
        if self.table_work > MAX_TABLE_WORK:
            raise _too_slow()

    def allow_search(self, steps: int) -> None:
        """Before a search of at worst so many steps: its text's bytes times its pattern's instructions.

        Nearly every search takes far fewer, and only the clock tells which do not.
        """
        if steps > _MAX_STEPS:
            raise _too_slow()
        self._steps += steps
        if self._steps >= STEPS_BETWEEN_CHECKS:
            self._steps, self._deadline = 0, self._deadline or time.thread_time() + MAX_SEARCH_SECONDS
            if time.thread_time() > self._deadline:
                raise _too_slow()


def _too_slow() -> QueryError:
    return QueryError(
        "An expression of the query would take too long. Shorten its strings and lists, or simplify its regular "
        "expressions."
    )


def check_length(length: int, function: str, limit: int = MAX_LENGTH) -> None:
    if length > limit:
        raise QueryError(f"{function} builds a string of over {limit:,} characters. Shorten its parts with SUBSTR.")
