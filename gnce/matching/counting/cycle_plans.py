"""The cheapest order in which to multiply along a query's cycles.

The core is what is left of a query once its trees are stripped. Where taking out one variable, the root, leaves the
core a tree, a plan pushes counts from the root along each pattern towards a centre. The cost lies in the choice of
the two: a push through a hub multiplies its rows, and one that starts or ends there does not.

An end is 2 * pattern + side, so that `end ^ 1` is its pattern's other end. Only the core's patterns and variables are
numbered here.

    variables   int64 (ends,): the variable at each end.
    predicates  int64 (patterns,).
    nodes       float64 (variables,): about how many values each variable has.
    join_sizes  float64 (ends, ends): for two ends of one variable, the sum over nodes of their degrees' product.
"""

import numpy as np

from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.index import FREE, LOW_BITS, OBJECT, SUBJECT, Index, find
from gnce.matching.plans import NONE
from gnce.matching.structure import is_single

_SAMPLES = 48
_PUSH_COST = 6.0  # In rows: what a push costs for each root, however little it moves.


@loop
def core_of(patterns: Array, uses: Array) -> int:
    """The set of patterns that is left once leaves are removed repeatedly. `uses` are those of the join variables."""
    core, previous = 0, 0
    for pattern in range(len(patterns)):
        subject, target = patterns[pattern, SUBJECT], patterns[pattern, OBJECT]
        if max(subject, target) < 0 and uses[-1 - subject] != 0 and uses[-1 - target] != 0:
            core |= 1 << pattern
    while core != previous:
        previous = core
        for own in uses:
            if is_single(own & core):
                core &= ~own
    return core


@inline
def _rows_at(index: Index, predicates: Array, end: int, node: int) -> int:
    start, stop = find(index, FREE if end & 1 else node, predicates[end >> 1], node if end & 1 else FREE)
    return stop - start


@loop
def sample_join_sizes(
    index: Index, predicates: Array, variables: Array, is_weighted: Array, node_weights: Array, join_sizes: Array
) -> None:
    """Estimate `join_sizes` from evenly spaced rows. The diagonal gets an end's own rows.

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
            estimate = max(join_sizes[other, end], total * max(stop - start, 1) / _SAMPLES)
            join_sizes[end, other] = join_sizes[other, end] = estimate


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
def _plan(
    variables: Array, sizes: Array, nodes: Array, join_sizes: Array, root: int, centre: int
) -> tuple[Array, float]:
    """The pushes for one root and centre, and their cost in rows, summed over the root's values.

    A push from a variable that has e entries, which arrived at end a and leave by end b, is expected to read

        e * join_sizes[a, b] / the size of a's pattern
    """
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
            source, rows = variables[end], join_sizes[end, end]
            if source != root:
                rows = entries[source] * join_sizes[arriving[source], end] / max(sizes[arriving[source] >> 1], 1)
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
def cheapest_pushes(variables: Array, sizes: Array, nodes: Array, join_sizes: Array) -> tuple[Array, float]:
    """The ends to push from, in order, and the rows to expect: infinite where no root leaves a tree.

    The first push is from the root.
    """
    best, least = np.empty(0, np.int64), np.inf
    for root in range(len(nodes)):
        for centre in range(len(nodes)):
            if centre != root:
                pushes, cost = _plan(variables, sizes, nodes, join_sizes, root, centre)
                if cost < least:
                    best, least = pushes, cost
    return best, least
