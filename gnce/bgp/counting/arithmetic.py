"""Counting in int64: exactly up to SATURATED with a modulus of 0, or else modulo WORD or a prime below 2^31.

A result is congruent to the true one, but need not be the least such number. A count of any size is put together from
its residues, by the Chinese remainder theorem.
"""

import functools
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from gnce.jit.compiling import as_int64, inline
from gnce.numeric import Array

WORD = 1 << 62
SATURATED = WORD - 1
"""Stands for any count that is too large for an int64."""
GAVE_UP = -1
"""Stands for a count whose work limit ran out."""
PRIME_BITS = 30.99
"""A lower bound on log2(prime(n)), for n up to several thousand."""


@inline
def plus(first: int, second: int, modulus: int) -> int:
    """Return first + second: at most SATURATED with a modulus of 0, or else congruent to it."""
    total = first + second
    if modulus == 0:
        return min(total, SATURATED)
    return total - modulus if total >= modulus else total


@inline
def times(first: int, second: int, modulus: int) -> int:
    """Return first * second: SATURATED if that nears 2^62 with a modulus of 0, or else congruent to it."""
    product = as_int64(np.uint64(first) * np.uint64(second))
    if (first | second | product) >> 30 == 0:
        return product
    if modulus == 0:
        return SATURATED if float(first) * float(second) > 4e18 else product
    return product & SATURATED if modulus == WORD else (first % modulus) * (second % modulus) % modulus


@inline
def total_of(weights: Array, modulus: int) -> int:
    """Return the sum of an array of counts, by `plus`."""
    total = 0
    for weight in weights:
        total = plus(total, as_int64(weight), modulus)
    return total


@functools.cache
def prime(number: int) -> int:
    """Return the largest prime below 2^31 for number 0, the next smaller for number 1, and so on."""
    candidates = range(prime(number - 1) - 2 if number else (1 << 31) - 1, 0, -2)
    return next(odd for odd in candidates if np.all(odd % np.arange(3, math.isqrt(odd) + 1, 2)))


def join_residues(residues: Iterable[tuple[Any, int]]) -> Any:
    """Return the least number that has each (residue, modulus). A residue is an int, or an array of Python's ints."""
    count, product = 0, 1
    for residue, modulus in residues:
        count = count + product * ((residue - count) * pow(product, -1, modulus) % modulus)
        product *= modulus
    return count
