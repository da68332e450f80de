"""Counting in int64: exact up to SATURATED with a modulus of 0, or else modulo WORD or a prime below 2^31.

A result is congruent to the true one, but need not be the least such number.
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
GAVE_UP = -1
"""In place of a count whose work limit ran out."""


@inline
def plus(first: int, second: int, modulus: int) -> int:
    total = first + second
    if modulus == 0:
        return min(total, SATURATED)
    return total - modulus if total >= modulus else total


@inline
def times(first: int, second: int, modulus: int) -> int:
    product = as_int64(np.uint64(first) * np.uint64(second))
    if (first | second | product) >> 30 == 0:
        return product
    if modulus == 0:
        return SATURATED if float(first) * float(second) > 4e18 else product
    return product & SATURATED if modulus == WORD else (first % modulus) * (second % modulus) % modulus


@inline
def total_of(weights: Array, modulus: int) -> int:
    total = 0
    for weight in weights:
        total = plus(total, as_int64(weight), modulus)
    return total


# MERGED: Counts of any size, from their remainders (the Chinese remainder theorem).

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
