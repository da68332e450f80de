"""What the expressions of one query share, and the limits on what they may build."""

import functools
import random
from datetime import UTC, datetime

from gnce.errors import QueryError
from gnce.rdf.values.value import DATATYPES, DATE_TIME, Value, typed

MAX_LENGTH = 1 << 20
"""Of a computed string, in characters."""
MAX_TEXT_WORK = 2.5e8
"""What one table's texts may cost an expression: about ten seconds."""
CHARACTERS_PER_UNIT = 16


class Context:
    """Work is in units of about 40 ns."""

    def __init__(self) -> None:
        self.text_work = 0.0
        """Spent on the current table."""
        self.solution = 0
        """The number of the current solution, for BNODE."""
        self.blank_nodes = 0
        self.patterns: set[tuple[str, str]] = set()
        """The regular expressions met so far, with their flags."""

    @functools.cached_property
    def random(self) -> random.Random:
        return random.Random(0)

    @functools.cached_property
    def now(self) -> Value:
        return typed(datetime.now(UTC).strftime("%Y-%m-%dT%H:%M:%SZ"), DATATYPES[DATE_TIME])

    def charge(self, work: float) -> None:
        self.text_work += work
        if self.text_work > MAX_TEXT_WORK:
            raise QueryError(
                "An expression of the query works through too much text. Shorten its strings, or simplify its "
                "regular expressions."
            )


def check_length(length: int, function: str, limit: int = MAX_LENGTH) -> None:
    if length > limit:
        raise QueryError(f"{function} builds a string of over {limit:,} characters. Shorten its parts with SUBSTR.")
