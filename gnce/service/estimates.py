"""An estimate as JSON."""

import math
from typing import Any

from gnce.estimator.estimator import Estimate


def estimate_as_json(answer: Estimate) -> dict[str, Any]:
    values = ((name, getattr(answer, name)) for name in Estimate.__slots__)
    return {name: None if value == math.inf else value for name, value in values}  # JSON has no infinity.
