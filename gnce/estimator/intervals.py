"""Split conformal prediction: how many spreads wide an interval must be, for each kind of query."""

import math
from collections.abc import Sequence

import numpy as np

from gnce.estimator.features import KINDS
from gnce.graph.compiling import Array

COVERAGE = 0.9
FEWEST_FOR_A_KIND = 30
_WITHOUT_EXAMPLES = 3.0


def calibrate(scores: Array, kinds: Array, names: Sequence[str] = KINDS) -> dict[str, float]:
    """A score is |log estimate - log count| / spread. A kind with too few takes the width of all together."""
    overall = _quantile(scores) if len(scores) else _WITHOUT_EXAMPLES
    by_kind = {name: scores[kinds == kind] for kind, name in enumerate(names)}
    return {name: _quantile(own) if len(own) >= FEWEST_FOR_A_KIND else overall for name, own in by_kind.items()}


def _quantile(scores: Array) -> float:
    rank = min(math.ceil((len(scores) + 1) * COVERAGE), len(scores))
    return float(np.sort(scores)[rank - 1])
