"""Sorting and grouping columns of ids, with NumPy alone."""

from collections.abc import Iterator

import numpy as np

from gnce.numeric import Array

LOW_BITS = 0xFFFFFFFF
"""The mask for the low half of what `paired` gives."""


def run_starts(*columns: Array) -> Array:
    """Return the positions at which each run of equal rows starts."""
    differs = np.ones(len(columns[0]), np.bool_)
    differs[1:] = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    return np.flatnonzero(differs)


def paired(high: Array, low: Array | int) -> Array:
    """Return high << 32 | low, which sorts as the pair does. Neither may be negative."""
    return high.astype(np.int64) << 32 | low


def sorting_order(firsts: Array, rest: Array) -> Array:
    """Return np.lexsort((rest, firsts)), by two of NumPy's vectorised sorts. `firsts` is from 0 to 2^31."""
    by_rest = np.argsort(rest)
    return by_rest[np.sort(paired(firsts[by_rest], np.arange(len(rest)))).astype(np.uint32)]


def grouped(numbers: Array) -> Iterator[tuple[int, Array]]:
    """Yield each number that occurs, with its positions in ascending order. The numbers are from 0 to 2^31."""
    keys = np.sort(paired(numbers, np.arange(len(numbers))))
    starts = run_starts(keys >> 32)
    return zip((keys[starts] >> 32).tolist(), np.split(keys.astype(np.uint32), starts[1:]), strict=False)


def summed(keys: Array, amounts: Array) -> tuple[Array, Array]:
    """Return the distinct keys in order, and the sum of each one's amounts."""
    order = np.argsort(keys)
    starts = run_starts(keys[order])
    return keys[order[starts]], np.add.reduceat(amounts[order], starts, dtype=np.int64)
