"""Searches in sorted int64 arrays, without the branches that a processor cannot predict."""

import numpy as np

from gnce.jit.compiling import inline
from gnce.jit.intrinsics import WINDOW, count_window_below
from gnce.numeric import Array


@inline
def _count_below(rows: Array, start: int, size: int, key: int) -> int:
    """Count the rows[start:start + size] that are below the key. The size is at most WINDOW."""
    if start + WINDOW <= len(rows):
        return count_window_below(rows, start, size, key)
    count = 0
    while count < size and rows[np.uint64(start + count)] < key:
        count += 1
    return count


@inline
def bisect(rows: Array, start: int, end: int, key: int) -> int:
    """Return the first position in [start, end) whose row is at least the key, or `end`.

    It is a binary search down to one window of rows. Neither the rows nor the key may be negative.
    """
    size = end - start
    while size > WINDOW:
        half = size >> 1
        start += half & (rows[np.uint64(start + half - 1)] - key) >> 63
        size -= half
    return start + _count_below(rows, start, size, key)


@inline
def gallop(rows: Array, start: int, end: int, key: int) -> int:
    """Return what `bisect` does, by an exponential search, which is quicker where the position is near `start`."""
    below = _count_below(rows, start, min(end - start, WINDOW), key)
    if below < WINDOW:
        return start + below
    step = 4 * WINDOW
    while start + step < end and rows[np.uint64(start + step)] < key:
        start += step
        step <<= 2
    return bisect(rows, start, min(start + step, end), key)


@inline
def between(rows: Array, start: int, end: int, least: int, beyond: int) -> tuple[int, int]:
    """Return the start and the end of the part of [start, end) whose rows satisfy least <= row < beyond."""
    size = end - start
    if size <= WINDOW:
        return start + _count_below(rows, start, size, least), start + _count_below(rows, start, size, beyond)
    start = bisect(rows, start, end, least)
    return start, gallop(rows, start, end, beyond)
