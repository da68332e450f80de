"""Count any connected query by a depth-first search along a binding order.

Each step draws its variable's values from the smallest of its patterns' ranges, and intersects the rest:

    count(step) = sum over the values of (product of the closed patterns' sizes * product of the children's counts)

The stack is explicit, since numba cannot cache a kernel that calls itself.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import CACHED, CHILD, CLOSED, CONTEXT, NONE, OWN, PARENT, SIBLING, SORTED, VARIABLE
from gnce.bgp.counting.arithmetic import GAVE_UP, plus, times
from gnce.bgp.structure import lowest, variable_count
from gnce.bgp.work import COUNT_SEARCH_ROW
from gnce.index.hashing import mix
from gnce.index.orders import (
    FREE,
    RANGE_END,
    RANGE_START,
    Index,
    find_bound,
    is_first_with_value,
    seek_third,
    third_at,
    value_at,
)
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

# A step's state: its driver, which is the pattern that supplies its values; the next row and the end of the driver's
# range; the sum so far; and the product for the current value.
_DRIVER, _ROW, _END, _TOTAL, _PRODUCT = range(5)
_KEY_HIGH, _KEY_LOW, _COUNT = range(3)  # The columns of the cache.


class Stack(NamedTuple):
    """The state of one search."""

    bindings: Array
    """int64 (variables,): each variable's current value, or FREE."""
    ranges: Array
    """int64 (steps, patterns, 2): the rows that are left of each of a step's own patterns."""
    states: Array
    """int64 (steps, 5): each step's state."""
    stamp: int
    """The number under which step 0 is cached. The other steps follow it."""


@inline
def _cache_key(steps: Array, step: int, bindings: Array, stamp: int) -> tuple[int, int]:
    """Return the key of a step's count, as two int64: the step's stamp, and the values of its CONTEXT variables."""
    first, second, third = steps[step, CONTEXT], steps[step, CONTEXT + 1], steps[step, CONTEXT + 2]
    return (
        (stamp + step) << 32 | (bindings[third] if third != NONE else 0),
        bindings[first] << 32 | (bindings[second] if second != NONE else 0),
    )


@inline
def _enter(index: Index, patterns: Array, own: int, bindings: Array, ranges: Array, state: Array) -> None:
    """Start a step: look up the range of each pattern in the set `own`, and take the smallest as its driver.

    `ranges` and `state` are the step's rows of the `Stack`.
    """
    state[_TOTAL] = 0
    least = -1
    while own and least != 0:
        pattern = lowest(own)
        start, end = find_bound(index, patterns, pattern, bindings)
        ranges[pattern, RANGE_START], ranges[pattern, RANGE_END] = start, end
        if least < 0 or end - start < least:
            least = end - start
            state[_DRIVER], state[_ROW], state[_END] = pattern, start, end
        own &= own - 1


@inline
def _take_row(
    index: Index, patterns: Array, step: Array, bindings: Array, ranges: Array, state: Array, modulus: int
) -> int:
    """Bind the step's variable from its driver's next row, and return the product of the closed patterns' sizes.

    The result is 0 if the value is missing from another of the step's SORTED or CLOSED patterns, or if another row of
    the driver stands for it. Where the driver ascends, the other sorted ranges shrink from the front, as in a merge
    join.
    """
    driver, row = state[_DRIVER], state[_ROW]
    state[_ROW] += 1
    is_ascending = step[SORTED] >> driver & 1
    product = 1
    if is_ascending:
        value = bindings[np.uint64(step[VARIABLE])] = third_at(index, row)
    else:
        value = bindings[step[VARIABLE]] = value_at(index, row, patterns[driver], -1 - step[VARIABLE])
        if value == FREE:
            return 0
        start, end = find_bound(index, patterns, driver, bindings)
        if end - start > 1 and not is_first_with_value(index, patterns[driver], bindings, row, start):
            return 0
        product = end - start if step[CLOSED] >> driver & 1 else 1

    others = step[SORTED] & ~(1 << driver)
    while others:
        start, end = ranges[lowest(others), RANGE_START], ranges[lowest(others), RANGE_END]
        start = seek_third(index, start, end, value, is_ascending != 0)
        if start == end:
            state[_ROW] = state[_END] if is_ascending else state[_ROW]
            return 0
        if is_ascending:
            ranges[lowest(others), RANGE_START] = start
        if third_at(index, start) != value:
            return 0
        others &= others - 1

    others = step[CLOSED] & ~step[SORTED] & ~(1 << driver)
    while others and product:
        start, end = find_bound(index, patterns, lowest(others), bindings)
        product = times(product, end - start, modulus)
        others &= others - 1
    return product


@loop
def search(
    index: Index,
    patterns: Array,
    steps: Array,
    stack: Stack,
    cache: Array,
    modulus: int,
    work_left: Array,
    row_work: int,
) -> int:
    """Return the count of a connected query by the formula above, or GAVE_UP. Each row visited is charged `row_work`.

    `cache`, int64 (a power of two, 3), keeps the counts of CACHED steps, and a new entry overwrites any in its slot. If
    the root's variable is already bound in `stack`, only that value is counted. The root must then have no SORTED
    pattern.
    """
    bindings, ranges, states, stamp = stack
    step, child = 0, NONE
    _enter(index, patterns, steps[0, OWN], bindings, ranges[0], states[0])
    if bindings[steps[0, VARIABLE]] != FREE:
        states[0, _END] = min(states[0, _END], states[0, _ROW] + 1)
    while True:
        own, state = steps[np.uint64(step)], states[np.uint64(step)]
        if child == NONE:
            if state[_ROW] < state[_END]:
                work_left[0] -= row_work
                if work_left[0] < 0:
                    return GAVE_UP
                state[_PRODUCT] = _take_row(index, patterns, own, bindings, ranges[np.uint64(step)], state, modulus)
                child = own[CHILD]
            else:
                bindings[np.uint64(own[VARIABLE])] = FREE
                if step == 0:
                    return state[_TOTAL]
                if own[CACHED]:
                    high, low = _cache_key(steps, step, bindings, stamp)
                    entry = cache[mix(high, low) & (len(cache) - 1)]
                    entry[_KEY_HIGH], entry[_KEY_LOW], entry[_COUNT] = high, low, state[_TOTAL]
                total, child, step = state[_TOTAL], own[SIBLING], own[PARENT]
                state = states[np.uint64(step)]
                state[_PRODUCT] = times(state[_PRODUCT], total, modulus)

        while child != NONE and state[_PRODUCT] and steps[np.uint64(child), CACHED]:
            high, low = _cache_key(steps, child, bindings, stamp)
            entry = cache[mix(high, low) & (len(cache) - 1)]
            if entry[_KEY_HIGH] != high or entry[_KEY_LOW] != low:
                break
            state[_PRODUCT] = times(state[_PRODUCT], entry[_COUNT], modulus)
            child = steps[child, SIBLING]

        if child != NONE and state[_PRODUCT]:
            step, place = child, np.uint64(child)
            _enter(index, patterns, steps[place, OWN], bindings, ranges[place], states[place])
        else:
            state[_TOTAL] = plus(state[_TOTAL], state[_PRODUCT], modulus)
        child = NONE


@kernel
def new_stack(patterns: Array, steps: Array, first_stamp: int) -> Stack:
    """Allocate the `Stack` for a binding order, with no variable bound. `first_stamp` must be above 0."""
    bindings = np.full(variable_count(patterns), FREE, np.int64)
    ranges = np.empty((len(steps), len(patterns), 2), np.int64)
    return Stack(bindings, ranges, np.empty((len(steps), 5), np.int64), first_stamp)


@kernel
def count_by_search(
    index: Index, patterns: Array, steps: Array, cache: Array, stamp: Array, modulus: int, work_left: Array
) -> int:
    """Return the count of a connected query by `search`, or GAVE_UP.

    `cache` outlives the query. `stamp`, int64 (1,), numbers the steps of all queries, so that old entries never match.
    """
    if stamp[0] + len(steps) >= 1 << 31:
        cache[:] = 0
        stamp[0] = 0
    stack = new_stack(patterns, steps, stamp[0] + 1)
    stamp[0] += len(steps)
    return search(index, patterns, steps, stack, cache, modulus, work_left, COUNT_SEARCH_ROW)
