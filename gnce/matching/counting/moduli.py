"""Counts of any size, from their remainders (the Chinese remainder theorem)."""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

PRIME_BITS = 30.99
"""Each of the first thousands of primes has more."""


@functools.cache
def prime(number: int) -> int:
    """The primes below 2^31, downwards from number 0."""
    candidates = range(prime(number - 1) - 2 if number else (1 << 31) - 1, 0, -2)
    return next(odd for odd in candidates if np.all(odd % np.arange(3, math.isqrt(odd) + 1, 2)))


def join_residues(residues: Iterable[tuple[Any, int]]) -> Any:
    """The least number with each (residue, modulus). A residue is an int, or an array of Python's ints."""
    count, product = 0, 1
    for residue, modulus in residues:
        count = count + product * ((residue - count) * pow(product, -1, modulus) % modulus)
        product *= modulus
    return count
