"""Split conformal prediction: how many spreads wide an interval must be, for each kind of query."""

import math
from collections.abc import Sequence

import numpy as np

from gnce.estimator.features import KINDS, OPEN_WORLD
from gnce.numeric import Array

COVERAGE = 0.9
_ASKED_OF = {KINDS[OPEN_WORLD]: 0.99}
"""An entity that poses as new still has its triples in the graph, so it is easier than one that is new."""
FEWEST_FOR_A_KIND = 30
_WITHOUT_EXAMPLES = 3.0


def calibrate(scores: Array, kinds: Array, names: Sequence[str] = KINDS) -> dict[str, float]:
    """A score is |log estimate - log count| / spread. A kind with too few takes the width of all together."""
    overall = _quantile(scores, COVERAGE) if len(scores) else _WITHOUT_EXAMPLES
    by_kind = {name: scores[kinds == kind] for kind, name in enumerate(names)}
    return {
        name: _quantile(own, _ASKED_OF.get(name, COVERAGE)) if len(own) >= FEWEST_FOR_A_KIND else overall
        for name, own in by_kind.items()
    }


def _quantile(scores: Array, coverage: float) -> float:
    rank = min(math.ceil((len(scores) + 1) * coverage), len(scores))
    return float(np.sort(scores)[rank - 1])
