"""The cheapest way round a query's cycles.

The core is what is left of a query once its trees are stripped. Where taking out one variable, the root, leaves the
core a tree, a plan pushes counts from the root along each pattern towards a centre. The cost lies in the choice of
the two: a push through a hub multiplies its rows, and one that starts or ends there does not.

An end is 2 * pattern + side, so that `end ^ 1` is its pattern's other end.
"""

import numpy as np

from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.index import FREE, LOW_BITS, Index, find
from gnce.matching.plans import NONE
from gnce.matching.structure import is_single

_SAMPLES = 48
_PUSH_COST = 6.0  # In rows: what a push costs for each root, however little it moves.


@loop
def core_of(patterns: Array, uses: Array) -> int:
    """`uses` are those of the join variables."""
    core, previous = 0, 0
    for pattern in range(len(patterns)):
        subject, target = patterns[pattern, 0], patterns[pattern, 2]
        core |= (max(subject, target) < 0 and uses[-1 - subject] != 0 and uses[-1 - target] != 0) << pattern
    while core != previous:
        previous = core
        for own in uses:
            core &= ~own if is_single(own & core) else -1
    return core


@inline
def _rows_at(index: Index, predicates: Array, end: int, node: int) -> int:
    start, stop = find(index, FREE if end & 1 else node, predicates[end >> 1], node if end & 1 else FREE)
    return stop - start


@loop
def sample_meetings(
    index: Index, predicates: Array, variables: Array, is_weighted: Array, node_weights: Array, meetings: Array
) -> None:
    """Estimate how many pairs of rows meet at two ends of one variable. The diagonal gets an end's own rows.

    Nodes without weight do not count. Sampling from both ends finds a hub of either.
    """
    for end in range(len(variables)):
        variable = variables[end]
        start, stop = find(index, FREE, predicates[end >> 1], FREE)
        for other in range(len(variables)):
            if variables[other] != variable:
                continue
            total = 0.5
            for sample in range(_SAMPLES if stop > start else 0):
                row = index.rows[start + (2 * sample + 1) * (stop - start) // (2 * _SAMPLES)]
                node = row >> 32 if end & 1 else row & LOW_BITS
                if not is_weighted[variable] or node_weights[variable, node]:
                    total += 1 if other == end else _rows_at(index, predicates, other, node)
            estimate = max(meetings[other, end], total * max(stop - start, 1) / _SAMPLES)
            meetings[end, other] = meetings[other, end] = estimate


@loop
def _order_from(variables: Array, root: int, centre: int, order: Array, leaving: Array) -> bool:
    """List the variables outwards from the centre, each with its end that leads back. False if they are no tree."""
    leaving[:] = NONE
    order[0], found = centre, 1
    for place in range(len(order)):
        if place == found:
            return False
        for end in range(len(variables)):
            beyond = variables[end ^ 1]
            if variables[end] == order[place] and end != leaving[order[place]] and beyond != root:
                if beyond == centre or leaving[beyond] != NONE:
                    return False
                order[found], leaving[beyond] = beyond, end ^ 1
                found += 1
    return True


@kernel
def _plan(variables: Array, sizes: Array, nodes: Array, meetings: Array, root: int, centre: int) -> tuple[Array, float]:
    count = len(nodes)
    order, leaving, arriving = np.empty(count - 1, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    pushes, entries = np.empty(len(sizes), np.int64), np.empty(count)
    if not _order_from(variables, root, centre, order, leaving):
        return pushes, np.inf
    done, cost = 0, _PUSH_COST * nodes[root] * len(sizes)
    for target in order[::-1]:
        first, entries[target] = done, np.inf
        for end in range(len(variables)):
            if variables[end ^ 1] != target or end ^ 1 == leaving[target]:
                continue
            source, rows = variables[end], meetings[end, end]
            if source != root:
                rows = entries[source] * meetings[arriving[source], end] / max(sizes[arriving[source] >> 1], 1)
                cost += 2 * entries[source]
            cost += rows
            pushes[done] = end
            if rows < entries[target]:  # The smallest goes first, and the others only filter it.
                entries[target], arriving[target] = rows, end ^ 1
                pushes[done], pushes[first] = pushes[first], end
            done += 1
        entries[target] = min(entries[target], nodes[root] * nodes[target])
        cost += entries[target] * (done - first)
    return pushes, cost


@kernel
def cheapest_pushes(variables: Array, sizes: Array, nodes: Array, meetings: Array) -> tuple[Array, float]:
    """The ends to push from, in order, and the rows to expect: infinite where no root leaves a tree.

    `nodes` is about how many values each variable has. The first push is from the root.
    """
    best, least = np.empty(0, np.int64), np.inf
    for root in range(len(nodes)):
        for centre in range(len(nodes)):
            if centre != root:
                pushes, cost = _plan(variables, sizes, nodes, meetings, root, centre)
                if cost < least:
                    best, least = pushes, cost
    return best, least
