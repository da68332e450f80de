"""Count a large cyclic query over its pruned candidates, depth first, with a cache of each step's count by context.

Orders that look alike can differ a thousandfold in their work, so the search starts anew, with another order and more
work, until one ends.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.core import Core, build_core, keep_common, shortest_list, value_count
from gnce.bgp.candidates.orders import (
    BACK,
    CHILD,
    CONTEXT,
    MERGES,
    PARENT,
    SIBLING,
    VARIABLE,
    best_order,
    describe_shape,
)
from gnce.bgp.candidates.pruning import EMPTY, FINISHED, drop_edge, prune, take_leaf
from gnce.bgp.candidates.workspace import CANDIDATES, WORK, Progress, Workspace, alive_of, pairs_of, start_pruning
from gnce.bgp.counting.arithmetic import GAVE_UP, plus, times
from gnce.bgp.counting.passes import rows_at
from gnce.bgp.structure import lowest
from gnce.bgp.work import PARTIAL_MATCH
from gnce.index.hashing import hash_patterns, mix
from gnce.index.orders import Index
from gnce.index.statistics import Statistics
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_FIRST_WORK = 1 << 20
"""The work for the first order. More restarts fewer searches, and wastes more on a bad order."""
_GROWTH = 3
"""Multiplies the work at each restart. More wastes less on restarts, and tries fewer orders."""
_WORK_PER_ORDER = 1 << 17
"""One order is compared for each so much work of the search. Less finds better orders, and spends longer choosing."""
_WORK_PER_ENTRY, _MAX_CACHE_BITS = 512, 22
"""The cache gets an entry for each so much work, up to 2^22 entries of 16 bytes. A larger one recounts less, and takes
longer to clear."""
# A step's state: the next place and the end of its values in `_Stack.values`; the sum so far; the product for the
# current value; and its key in the cache.
_NEXT, _END, _TOTAL, _PRODUCT, _KEY = range(5)
_UNCACHED = 0


class _Stack(NamedTuple):
    bindings: Array
    """int64 (variables,)."""
    values: Array
    """int32 (values,): those that each bound variable has yet to take."""
    states: Array
    """int64 (steps, 5)."""
    cache: Array
    """int64 (a power of two, 2): keys and counts."""


@loop
def _weigh(
    index: Index, patterns: Array, workspace: Workspace, progress: Progress, weights: Array, modulus: int
) -> None:
    """Compute each candidate's weight as an integer, since the workspace's floats are not exact beyond 2^53.

    A weight is the product of the candidate's rows in the patterns that are not edges. The trees are then summed into
    their roots and dropped, as in `sum_trees`. `weights`, int64 (2, candidates), starts at 0. Row 0 gets the result,
    and row 1 is scratch space.
    """
    for variable in range(len(progress.variables)):
        for candidate in workspace.alive[alive_of(progress, variable)]:
            weights[0, candidate] = 1
    for end, variable in enumerate(progress.ends):
        if variable != NONE and progress.ends[end ^ 1] == NONE:
            for candidate in workspace.alive[alive_of(progress, variable)]:
                start, stop = rows_at(index, patterns[end >> 1], 2 * (end & 1), workspace.terms[candidate])
                weights[0, candidate] = times(weights[0, candidate], stop - start, modulus)
    leaf = take_leaf(progress, 0)
    while leaf != NONE:
        for pair in workspace.pairs[pairs_of(progress, leaf >> 1)]:
            root = pair[1 - (leaf & 1)]
            weights[1, root] = plus(weights[1, root], weights[0, pair[leaf & 1]], modulus)
        for root in workspace.alive[alive_of(progress, progress.ends[leaf ^ 1])]:
            weights[0, root], weights[1, root] = times(weights[0, root], weights[1, root], modulus), 0
        drop_edge(progress, leaf)
        leaf = take_leaf(progress, 0)


@inline
def _cache_key(core: Core, step: Array, bindings: Array) -> int:
    """Return one number that encodes a step's variable and the values of its context.

    It is _UNCACHED if the context cannot recur, if the step has no child, or if the number would not fit an int64.
    """
    key, room, context = 0, 64.0, step[CONTEXT] if step[MERGES] and step[CHILD] != NONE else 0
    while context:
        size = value_count(core, lowest(context))
        key, room, context = key * size + bindings[lowest(context)], room * size, context & (context - 1)
    return 64 * key + step[VARIABLE] + 1 if 64 < room < 4e18 else _UNCACHED


@loop
def _search(core: Core, steps: Array, weights: Array, stack: _Stack, modulus: int, work_left: Array, floor: int) -> int:
    """Return a core's count by a depth-first search along `steps`, or GAVE_UP once `work_left` is below `floor`.

        count(step) = sum over the values in all its neighbour lists of weight(value) * product of the children's counts

    `steps` has the columns of `candidates.orders`, and `weights` is int64 (values,).
    """
    bindings, values, states, cache = stack
    step, child, first = 0, NONE, core.firsts[steps[0, VARIABLE]]
    states[0, _NEXT], states[0, _END], states[0, _TOTAL] = first, core.firsts[steps[0, VARIABLE] + 1], 0
    for place in range(first, states[0, _END]):
        values[place] = place - first
    while work_left[0] >= floor:
        state, variable = states[step], steps[step, VARIABLE]
        if state[_NEXT] < state[_END]:
            bindings[variable] = values[state[_NEXT]]
            state[_PRODUCT], child = weights[core.firsts[variable] + bindings[variable]], steps[step, CHILD]
            state[_NEXT] += 1
            work_left[0] -= PARTIAL_MATCH // 2
        elif step == 0:
            return state[_TOTAL]
        else:
            if state[_KEY] != _UNCACHED:
                entry = cache[mix(0, state[_KEY]) & (len(cache) - 1)]
                entry[0], entry[1] = state[_KEY], state[_TOTAL]
            total, child, step = state[_TOTAL], steps[step, SIBLING], steps[step, PARENT]
            state = states[step]
            state[_PRODUCT] = times(state[_PRODUCT], total, modulus)

        key = _UNCACHED
        while child != NONE and state[_PRODUCT]:
            key = _cache_key(core, steps[child], bindings)
            if key == _UNCACHED or cache[mix(0, key) & (len(cache) - 1), 0] != key:
                break
            state[_PRODUCT] = times(state[_PRODUCT], cache[mix(0, key) & (len(cache) - 1), 1], modulus)
            child = steps[child, SIBLING]
        if child == NONE or not state[_PRODUCT]:
            state[_TOTAL] = plus(state[_TOTAL], state[_PRODUCT], modulus)
            continue
        step, variable, back = child, steps[child, VARIABLE], steps[child, BACK]
        (driver, start, stop), first = shortest_list(core, variable, back, bindings), core.firsts[variable]
        for place in range(stop - start):
            values[first + place] = core.neighbours[start + place]
        count, work = keep_common(core, variable, back & ~(1 << driver), bindings, values[first : first + stop - start])
        work_left[0] -= PARTIAL_MATCH + work
        states[step, _NEXT], states[step, _END], states[step, _TOTAL], states[step, _KEY] = first, first + count, 0, key
    return GAVE_UP


@kernel
def count_core(core: Core, weights: Array, seed: int, modulus: int, work_left: Array) -> int:
    """Return a core's count, or GAVE_UP. Each `_search` that runs out is followed by one with _GROWTH times the work.

    Each takes a new order, from another root than the last. `weights` is int64 (values,), and `seed` varies the orders.
    """
    shape, random, allowed, tried, count = describe_shape(core), np.full(1, seed, np.int64), _FIRST_WORK, 0, GAVE_UP
    while count == GAVE_UP and work_left[0] >= 0:
        steps = best_order(core, shape, min(allowed // _WORK_PER_ORDER, 4096), tried, random)[0]
        bits = 8
        while bits < _MAX_CACHE_BITS and _WORK_PER_ENTRY << bits < allowed:
            bits += 1
        values, states = np.empty(len(weights), np.int32), np.empty((len(steps), 5), np.int64)
        stack = _Stack(np.empty(len(core.edges), np.int64), values, states, np.zeros((1 << bits, 2), np.int64))
        count = _search(core, steps, weights, stack, modulus, work_left, max(work_left[0] - allowed, 0))
        allowed, tried = min(allowed * _GROWTH, 1 << 60), 1 << steps[0, VARIABLE]
    return count


@kernel
def count_by_pruning(
    index: Index,
    statistics: Statistics,
    workspace: Workspace,
    patterns: Array,
    uses: Array,
    modulus: int,
    work_left: Array,
) -> int:
    """Return the count of a connected cyclic query that `can_prune`: prune it, sum its trees, and search its core.

    GAVE_UP with work left means that pruning stopped early, because the candidates do not fit the workspace or the next
    reads would pass the limit. Another method may then still succeed.
    """
    progress = start_pruning(index, statistics, patterns, uses)
    status = prune(index, patterns, workspace, progress, float(work_left[0]))
    work_left[0] -= progress.totals[WORK]
    if status != FINISHED:
        return 0 if status == EMPTY else GAVE_UP
    of_candidates = np.zeros((2, progress.totals[CANDIDATES]), np.int64)
    _weigh(index, patterns, workspace, progress, of_candidates, modulus)
    core = build_core(workspace, progress)
    weights = np.empty(len(core.candidates), np.int64)
    for value, candidate in enumerate(core.candidates):
        weights[value] = of_candidates[0, candidate]
    return count_core(core, weights, hash_patterns(patterns), modulus, work_left)
