"""Counting in int64: exact up to SATURATED with a modulus of 0, and otherwise modulo a prime below 2^31."""

from gnce.graph.compiling import inline

SATURATED = (1 << 62) - 1
GAVE_UP = -1
"""In place of a count whose work limit ran out."""


@inline
def plus(first: int, second: int, modulus: int) -> int:
    return (first + second) % modulus if modulus else min(first + second, SATURATED)


@inline
def times(first: int, second: int, modulus: int) -> int:
    if modulus:
        return (first % modulus) * (second % modulus) % modulus
    if (first | second) >> 31 and float(first) * float(second) > 4e18:
        return SATURATED
    return first * second
