"""An answer."""

import math
from dataclasses import dataclass
from typing import Any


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

    def to_json(self) -> dict[str, Any]:
        """As the commands and the service give it. JSON has no infinity, so that becomes None.

        Examples:
            >>> Estimate(8.0, 5.0, 13.0, math.inf, False).to_json()["upper_bound"] is None
            True
        """
        values = ((name, getattr(self, name)) for name in Estimate.__slots__)
        return {name: None if value == math.inf else value for name, value in values}
