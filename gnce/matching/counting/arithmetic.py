"""Counting in int64: exact up to SATURATED with a modulus of 0, or else modulo WORD or a prime below 2^31.

A result is congruent to the true one, but need not be the least such number.
"""

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline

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
