"""The type of an array, the limits of counting in float64, and sets of numbers as sorted arrays."""

from typing import Any

import numpy as np

Array = np.ndarray[Any, Any]

EXACT_BELOW = 2.0**53
"""A float holds every whole number below this."""
CEILING = 1e300
"""No estimate is larger, which leaves room to add and scale estimates with no overflow."""


def sorted_distinct(numbers: Array) -> Array:
    """As np.unique, which hashes, and takes a hundred times as long on millions of ids.

    >>> sorted_distinct(np.array([3, 1, 3])).tolist()
    [1, 3]
    """
    numbers = np.sort(numbers)
    return numbers[np.append(True, numbers[1:] != numbers[:-1])] if len(numbers) else numbers


def are_among(numbers: Array, ascending: Array) -> Array:
    """As np.isin, which calls np.unique.

    >>> are_among(np.array([0, 3, 9]), np.array([1, 3])).tolist()
    [False, True, False]
    """
    if not len(ascending):
        return np.zeros(len(numbers), np.bool_)
    is_found: Array = ascending.take(ascending.searchsorted(numbers), mode="clip") == numbers
    return is_found
