"""A frontier is a variable's distinct candidate values, each with a weight.

`slots`, int32 (terms + 1,), finds a value's place in it: the place + 1 while the frontier is marked, and otherwise 0.
Arrays of sums and factors are indexed the same way, so that element 0 absorbs absent values without a branch.
"""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline, loop
from gnce.matching.counting.arithmetic import times


class Frontier(NamedTuple):
    values: Array
    """int32 (size,): distinct terms."""
    weights: Array
    """int64 (at least size,): each value's number of partial solutions."""


@inline
def mark(values: Array, slots: Array, is_set: bool) -> None:
    for slot in range(len(values)):
        slots[np.uint32(values[slot])] = slot + 1 if is_set else 0


@inline
def slot_of(value: int, values: Array, size: int, slots: Array) -> tuple[int, int]:
    """The value's place in a frontier, which it joins if it is new, and the frontier's size."""
    slot = slots[np.uint64(value)]
    if slot == 0:
        values[np.uint64(size)] = value
        size += 1
        slot = slots[np.uint64(value)] = size
    return slot - 1, size


@inline
def multiply(values: Array, weights: Array, factors: Array, modulus: int) -> int:
    """Multiply the weights by factors[1:], and drop the values that fall to 0. Returns how many are left."""
    size = 0
    for slot in range(len(values)):
        weight = times(weights[slot], factors[slot + 1], modulus)
        values[np.uint64(size)], weights[np.uint64(size)] = values[slot], weight
        size += weight != 0  # No branch: it would be mispredicted.
    return size


@loop
def nodes_with_rows(starts: Array, values: Array, weights: Array) -> int:
    """Fill a frontier, which has one place to spare, with each node's number of rows as its weight."""
    size = 0
    for node in range(len(starts) - 1):
        rows = as_int64(starts[node + 1] - starts[node])
        values[np.uint64(size)], weights[np.uint64(size)] = node, rows
        size += rows != 0  # No branch: it would be mispredicted.
    return size
