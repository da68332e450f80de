"""Count a cyclic query with few constants as products of sparse matrices, one row at a time.

The core is the query without the trees that hang from it. Each tree becomes a dense vector w, and each of the core's
patterns is a 0/1 matrix. For a triangle with matrices A, B and C:

    count = sum over x, y, z of w_x[x] * A[x, y] * w_y[y] * B[y, z] * w_z[z] * C[z, x]

Taking out one variable, the root, must leave the core a tree. For each value of the root, counts are then pushed along
each pattern towards a centre. A push gives each node the sum of its neighbours' weights in the source variable's
frontier. The cost lies in the choice of root and centre: a push through a hub multiplies its rows, and one that starts
or ends there does not.

Only the core's patterns and variables are numbered here. An end is 2 * pattern + side, so `end ^ 1` is the other end.

    variables   int64 (ends,): the variable at each end.
    predicates  int64 (patterns,).
    nodes       float64 (variables,): about how many values each variable has.
    join_sizes  float64 (ends, ends): for two ends of one variable, the sum over nodes of their degrees' product.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE, SizedQuery, order_from_root
from gnce.bgp.counting.arithmetic import GAVE_UP, plus, times, total_of
from gnce.bgp.counting.passes import Frontier, mark, multiply, nodes_with_rows, slot_of
from gnce.bgp.counting.scratch import MIN_LISTS, Adjacency, Neighbours, Scratch, degree_in, list_of, neighbour_range
from gnce.bgp.counting.trees import weigh_root
from gnce.bgp.structure import component_of, first_patterns, is_single, lowest
from gnce.index.orders import FREE, OBJECT, SECOND, SUBJECT, THIRD, Index, column_at, find
from gnce.index.statistics import Statistics, distinct_nodes, predicate_row
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

_SOURCE, _TARGET, _LIST = range(3)
"""The columns of `pushes`, int64 (patterns, 3): two variables, and the pattern's number in the `Adjacency`."""
_SAMPLES = 48
"""The rows drawn to estimate a join's size. More finds more hubs, and so better orders, at a lookup each."""
_PUSH_COST = 6.0
"""The work assumed for a push from one value of the root, apart from its rows. More favours a root with few values."""


class _Core(NamedTuple):
    """The patterns on and between a query's cycles, and their variables, both numbered afresh."""

    members: Array
    """int64 (variables,): each variable's number in the query."""
    ends: Array
    """int64 (2 * patterns,): the variable at each pattern's subject and object."""
    predicates: Array
    """int64 (patterns,)."""
    sizes: Array
    """int64 (patterns,)."""


@loop
def _core_of(patterns: Array, uses: Array) -> int:
    """Return the set of patterns that is left once leaves are removed repeatedly. `uses` are the join variables'."""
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
    """Return the number of triples that have the predicate of an end's pattern, and the node at that end."""
    start, stop = find(index, FREE if end & 1 else node, predicates[end >> 1], node if end & 1 else FREE)
    return stop - start


@loop
def _sample_join_sizes(
    index: Index, predicates: Array, variables: Array, is_weighted: Array, node_weights: Array, join_sizes: Array
) -> None:
    """Estimate `join_sizes`, which starts at 0, from _SAMPLES evenly spaced rows of each end's pattern.

        join_sizes[a, b] = rows of a's pattern * the mean, over the sampled nodes at a, of their degree at b

    The larger of the estimates from a and from b is kept, so that a hub of either is found. The diagonal gets an end's
    own rows. Where a variable `is_weighted`, nodes with no weight in `node_weights` count as 0.
    """
    for end in range(len(variables)):
        variable = variables[end]
        start, stop = find(index, FREE, predicates[end >> 1], FREE)
        for other in range(len(variables)):
            if variables[other] != variable:
                continue
            total = 0.5
            for sample in range(_SAMPLES if stop > start else 0):
                row = start + (2 * sample + 1) * (stop - start) // (2 * _SAMPLES)
                node = column_at(index, row, SECOND if end & 1 else THIRD)
                if not is_weighted[variable] or node_weights[variable, node]:
                    total += 1 if other == end else _rows_at(index, predicates, other, node)
            estimate = max(join_sizes[other, end], total * max(stop - start, 1) / _SAMPLES)
            join_sizes[end, other] = join_sizes[other, end] = estimate


@loop
def _list_outwards(variables: Array, root: int, centre: int, order: Array, leaving: Array) -> bool:
    """Fill `order` with the variables other than the root, breadth first from the centre.

    leaving[variable] gets the variable's end of the pattern that leads towards the centre. Returns False if those
    variables do not form a tree.
    """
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
def _pushes_for(
    variables: Array, sizes: Array, nodes: Array, join_sizes: Array, root: int, centre: int
) -> tuple[Array, float]:
    """Return the ends to push from for one root and centre, in order, and their cost in rows for the whole count.

    The cost is infinite if that root leaves no tree. A push from a variable that has e entries, which arrived at end a
    and leave by end b, is expected to read

        e * join_sizes[a, b] / the size of a's pattern
    """
    count = len(nodes)
    order, leaving, arriving = np.empty(count - 1, np.int64), np.empty(count, np.int64), np.empty(count, np.int64)
    pushes, entries = np.empty(len(sizes), np.int64), np.empty(count)
    if not _list_outwards(variables, root, centre, order, leaving):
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
def _cheapest_pushes(variables: Array, sizes: Array, nodes: Array, join_sizes: Array) -> tuple[Array, float]:
    """Return the cheapest result of `_pushes_for` over all roots and centres. The first push is from the root.

    The cost is infinite if no root leaves a tree.
    """
    best, least = np.empty(0, np.int64), np.inf
    for root in range(len(nodes)):
        for centre in range(len(nodes)):
            if centre != root:
                pushes, cost = _pushes_for(variables, sizes, nodes, join_sizes, root, centre)
                if cost < least:
                    best, least = pushes, cost
    return best, least


@inline
def _expand(neighbours: Neighbours, source: Frontier, target: Frontier, slots: Array, modulus: int) -> tuple[int, int]:
    """Fill `target` with the source's neighbours and their summed weights. Returns its size and the rows read."""
    (starts, far), (near, given), (values, weights) = neighbours, source, target
    size = rows = 0
    for place in range(len(near)):
        (first, last), weight = neighbour_range(starts, near[place]), given[place]
        rows += as_int64(last - first)
        for row in range(first, last):
            slot, grown = slot_of(far[row], values, size, slots)
            weights[np.uint64(slot)] = weight if grown > size else plus(weights[np.uint64(slot)], weight, modulus)
            size = grown
    mark(values[:size], slots, False)
    return size, rows


@inline
def _sum_into(neighbours: Neighbours, source: Frontier, values: Array, sums: Array, slots: Array, modulus: int) -> int:
    """Set sums[i + 1] to the weight that the source pushes to values[i]. Returns the rows read."""
    (starts, far), (near, given) = neighbours, source
    mark(values, slots, True)
    sums[: len(values) + 1] = 0
    rows = 0
    for place in range(len(near)):
        (first, last), weight = neighbour_range(starts, near[place]), given[place]
        rows += as_int64(last - first)
        for row in range(first, last):
            slot = np.uint32(slots[far[row]])
            sums[slot] = plus(sums[slot], weight, modulus)
    mark(values, slots, False)
    return rows


@inline
def _has_rows(adjacency: Adjacency, pushes: Array, node: int) -> bool:
    """Return whether a value of the root has a neighbour in every pattern that leaves the root."""
    for push in range(len(pushes)):
        is_from_root = pushes[push, _SOURCE] == pushes[0, _SOURCE]
        if is_from_root and degree_in(adjacency.starts[pushes[push, _LIST]], node) == 0:
            return False
    return True


@loop
def _push_all(
    scratch: Scratch,
    pushes: Array,
    is_weighted: Array,
    roots: Array,
    sizes: Array,
    modulus: int,
    work_left: Array,
) -> int:
    """Return the sum, over the values `roots`, of each one's weight times the weight that reaches the centre from it.

    The first push to a variable makes its frontier, and each later one multiplies into it. `is_weighted` says which
    variables have a vector in `scratch.node_weights`, and `sizes` is scratch space for the sizes of their frontiers.
    Both are (variables,). Returns GAVE_UP if the work runs out.
    """
    adjacency, slots, root = scratch.adjacency, scratch.slots, pushes[0, _SOURCE]
    values, weights = scratch.values, scratch.weights
    sums, total = weights[-1], 0
    for node in roots:
        if not _has_rows(adjacency, pushes, node):
            continue
        values[root, 0], weights[root, 0], sizes[root] = node, 1, 1
        target, size = NONE, 0
        for push in range(len(pushes)):
            source, is_first = pushes[push, _SOURCE], pushes[push, _TARGET] != target
            target, neighbours = pushes[push, _TARGET], Neighbours(adjacency.starts[pushes[push, _LIST]], adjacency.far)
            near = Frontier(values[source, : sizes[source]], weights[source])
            own, own_weights = values[target], weights[target]
            if is_first:
                size, rows = _expand(neighbours, near, Frontier(own, own_weights), slots, modulus)
                if is_weighted[target]:
                    for slot in range(size):
                        sums[slot + 1] = scratch.node_weights[target, np.uint32(own[slot])]
            else:
                rows = _sum_into(neighbours, near, own[:size], sums, slots, modulus)
            if is_weighted[target] or not is_first:
                size = multiply(own[:size], own_weights, sums, modulus)
            sizes[target] = size
            work_left[0] -= len(near.values) + rows
            if size == 0:
                break
        if work_left[0] < 0:
            return GAVE_UP
        weight = scratch.node_weights[root, node] if is_weighted[root] else 1
        total = plus(total, times(total_of(weights[target, :size], modulus), weight, modulus), modulus)
    return total


@kernel
def _describe_core(patterns: Array, uses: Array, sizes: Array, core: int) -> _Core:
    """Return the patterns of the set `core`, and the variables that they hold, numbered afresh."""
    places, members, count = np.empty(len(uses), np.int64), np.empty(len(uses), np.int64), 0
    for variable in range(len(uses)):
        if uses[variable] & core:
            places[variable], members[count] = count, variable
            count += 1
    ends, size = np.empty(2 * len(patterns), np.int64), 0
    predicates, core_sizes = np.empty(len(patterns), np.int64), np.empty(len(patterns), np.int64)
    while core:
        subject, predicate, target = patterns[lowest(core)]
        ends[2 * size], ends[2 * size + 1] = places[-1 - subject], places[-1 - target]
        predicates[size], core_sizes[size] = predicate, sizes[lowest(core)]
        size += 1
        core &= core - 1
    return _Core(members[:count], ends[: 2 * size], predicates[:size], core_sizes[:size])


@kernel
def suits_matrices(scratch: Scratch, query: SizedQuery) -> bool:
    """Return whether `count_by_matrices` can count a cyclic query, which must pass `is_plain`.

    The core must fit the scratch, have no variable predicate, and have a root whose removal leaves a tree.
    """
    patterns, uses, sizes = query
    members, ends, predicates, core_sizes = _describe_core(patterns, uses, sizes, _core_of(patterns, uses))
    fits = len(members) <= len(scratch.node_weights) and len(predicates) <= MIN_LISTS
    for predicate in predicates:
        fits &= predicate >= 0
    anything = np.zeros((len(ends), len(ends)))
    return fits and _cheapest_pushes(ends, core_sizes, anything[0, : len(members)], anything)[1] < np.inf


@kernel
def _order_tree(statistics: Statistics, query: SizedQuery, tree: int, root: int) -> tuple[Array, Array]:
    """Return the patterns of the set `tree`, with their variables' numbers kept, and a binding order from `root`."""
    patterns, uses, sizes = query
    own, own_uses, own_sizes, size = patterns.copy(), np.zeros(len(uses), np.int64), sizes.copy(), 0
    while tree:
        for position in range(3):
            atom = own[size, position] = patterns[lowest(tree), position]
            if atom < 0 and uses[-1 - atom]:
                own_uses[-1 - atom] |= 1 << size
        own_sizes[size] = sizes[lowest(tree)]
        size += 1
        tree &= tree - 1
    steps = order_from_root(statistics, own[:size], own_uses, own_sizes[:size], root)[0]
    return own[:size], steps


@kernel
def count_by_matrices(
    index: Index, statistics: Statistics, scratch: Scratch, query: SizedQuery, modulus: int, work_left: Array
) -> int:
    """Return the count of a query that `suits_matrices`, by the formula above, or GAVE_UP.

    It counts each tree into a vector with `weigh_root`, picks the pushes from sampled join sizes, and makes them with
    `_push_all`. The vectors are cleared afterwards.
    """
    patterns, uses, sizes = query
    core = _core_of(patterns, uses)
    members, ends, predicates, core_sizes = _describe_core(patterns, uses, sizes, core)
    is_weighted, nodes = np.zeros(len(members), np.bool_), np.full(len(members), np.inf)
    weighted = [np.empty(0, np.int32) for _ in members]
    rest = first_patterns(len(patterns)) & ~core
    while rest:
        tree = component_of(uses, rest)
        rest &= ~tree
        place = 0
        while not uses[members[place]] & tree:
            place += 1
        tree_patterns, steps = _order_tree(statistics, query, tree, members[place])
        values, weights = weigh_root(index, tree_patterns, steps, scratch, modulus, work_left)
        for slot in range(len(values)):
            scratch.node_weights[place, np.uint32(values[slot])] = weights[slot]
        is_weighted[place], weighted[place], nodes[place] = True, values.copy(), len(values)

    for end, place in enumerate(ends):
        row = predicate_row(statistics, predicates[end >> 1])
        nodes[place] = min(nodes[place], distinct_nodes(statistics, row, end & 1))
    join_sizes = np.zeros((len(ends), len(ends)))
    _sample_join_sizes(index, predicates, ends, is_weighted, scratch.node_weights, join_sizes)
    order, pushes = _cheapest_pushes(ends, core_sizes, nodes, join_sizes)[0], np.empty((len(predicates), 3), np.int64)
    for push, end in enumerate(order):
        pushes[push, _SOURCE], pushes[push, _TARGET] = ends[end], ends[end ^ 1]
        pushes[push, _LIST] = list_of(index, scratch.adjacency, predicates[end >> 1], end & 1, True)

    roots = weighted[pushes[0, _SOURCE]]
    if not is_weighted[pushes[0, _SOURCE]]:
        roots = scratch.values[-1]
        roots = roots[: nodes_with_rows(scratch.adjacency.starts[pushes[0, _LIST]], roots, scratch.weights[-1])]
    count = GAVE_UP
    if work_left[0] >= 0:
        count = _push_all(scratch, pushes, is_weighted, roots, np.empty_like(members), modulus, work_left)
    for place, values in enumerate(weighted):
        for node in values:
            scratch.node_weights[place, np.uint32(node)] = 0
    return as_int64(count)
