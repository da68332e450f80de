"""The type of an array, and the limits of counting in float64."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

EXACT_BELOW = 2.0**53
"""A float holds every whole number below this."""
CEILING = 1e300
"""No estimate is larger, which leaves room to add and scale estimates with no overflow."""
