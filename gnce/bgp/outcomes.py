"""What a sampled count comes to."""

from typing import NamedTuple

from gnce.jit.compiling import inline
from gnce.numeric import CEILING


class Outcome(NamedTuple):
    estimate: float
    variance: float
    """The estimate's variance divided by its square. Infinite where a run that drew found no solution."""
    sampled_steps: int
    """How many steps had to draw. With none, the estimate is exact."""
    log_thinning: float
    """The sum, over the steps that drew, of ln(rows / budget)."""
    work: int


@inline
def capped(value: float) -> float:
    return value if value < CEILING else CEILING
