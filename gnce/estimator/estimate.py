"""An answer, and the check that each must pass."""

import logging
import math
from dataclasses import dataclass
from typing import Any

_log = logging.getLogger(__name__)


@dataclass(frozen=True, slots=True)
class Estimate:
    """How many solutions a query has."""

    value: float
    """0 only where that is proven, and otherwise between 1 and `upper_bound`."""
    low: float
    """The lower end of the interval."""
    high: float
    """`low` to `high` holds the true count for about 90% of the answers that are not exact."""
    upper_bound: float
    """The count in the model's graph is never above this."""
    exact: bool
    """Whether `value` is the count."""
    unknown_terms: tuple[str, ...] = ()
    """The query's terms that the graph lacks."""
    left_out: tuple[str, ...] = ()
    """Modifiers, such as DISTINCT or LIMIT, that the estimate leaves out: it is for the WHERE clause."""
    lower_bound: float = 0.0
    """The count in the model's graph is never below this. It is the count where the answer is exact."""

    def to_json(self) -> dict[str, Any]:
        """As the commands and the service give it. JSON has no infinity, so that becomes None.

        Examples:
            >>> Estimate(8.0, 5.0, 13.0, math.inf, False).to_json()["upper_bound"] is None
            True
        """
        values = ((name, getattr(self, name)) for name in Estimate.__slots__)
        return {name: None if value == math.inf else value for name, value in values}


def checked(
    value: float,
    low: float,
    high: float,
    upper_bound: float,
    exact: bool,
    unknown_terms: tuple[str, ...] = (),
    left_out: tuple[str, ...] = (),
    lower_bound: float = 0.0,
) -> Estimate:
    """Return the figures as an `Estimate`. Every answer of a model is made here.

    Figures that contradict each other are a fault in gnce. They are logged, and the answer is inexact with no bound.

    >>> checked(512.0, 512.0, 512.0, 3.0, False)
    Estimate(value=3.0, low=0.0, high=inf, upper_bound=inf, exact=False, unknown_terms=(), left_out=(), lower_bound=0.0)
    """
    is_ordered = 0 <= lower_bound <= low <= value <= high <= upper_bound and value < math.inf  # NaN fails.
    if is_ordered and (low == high or not exact):
        return Estimate(value, low, high, upper_bound, exact, unknown_terms, left_out, lower_bound)
    _log.warning(
        f"an answer failed gnce's own check, so it is given with no bound: {value} within {low} to {high}, for bounds "
        f"of {lower_bound} and {upper_bound}. Please report the query."
    )
    guess = min((figure for figure in (value, high, upper_bound) if 1 <= figure < math.inf), default=1.0)
    return Estimate(guess, 0.0, math.inf, math.inf, False, unknown_terms, left_out)
