"""Hashes and random numbers that depend on nothing but their inputs.

Stored dictionaries, splits and canonical forms rest on `mix`: changing it changes their format.
"""

import numpy as np

from gnce.jit.compiling import as_int64, inline
from gnce.numeric import Array

_GOLDEN = np.uint64(0x9E3779B97F4A7C15)
_FIRST, _SECOND = np.uint64(0xBF58476D1CE4E5B9), np.uint64(0x94D049BB133111EB)


@inline
def mix(state: int, value: int) -> int:
    """Fold a value into a hash, with SplitMix64's finalizer. The result is 63 bits, so never negative."""
    bits = (np.uint64(state) + _GOLDEN) * _SECOND + np.uint64(value)
    bits = (bits ^ (bits >> np.uint64(30))) * _FIRST
    bits = (bits ^ (bits >> np.uint64(27))) * _SECOND
    return as_int64((bits ^ (bits >> np.uint64(31))) >> np.uint64(1))


@inline
def uniform(random: Array) -> float:
    """Return a random number in [0, 1), as the top 53 bits of a hash of the counter random[0], which it advances."""
    random[0] += 1
    return (mix(0, random[0]) >> 10) / 9007199254740992.0


@inline
def below(random: Array, limit: int) -> int:
    """Return a random integer in [0, limit), or 0 for a limit of 0."""
    return int(uniform(random) * limit)


@inline
def hash_patterns(patterns: Array) -> int:
    """Return a hash of a query's atoms in their order. It seeds samplers, so that a query always gets one answer."""
    state = len(patterns)
    for pattern in range(len(patterns)):
        for position in range(3):
            state = mix(state, patterns[pattern, position])
    return state
