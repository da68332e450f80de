"""Count a cyclic query with few constants as products of sparse matrices, one row at a time.

The trees that hang from the core become dense vectors of weights. Then, for each value of the root, frontiers are
pushed along the core's patterns as `ring_plans` orders them.
"""

import numpy as np

from gnce.graph.compiling import Array, as_int64, inline, kernel, loop
from gnce.graph.index import Index
from gnce.graph.statistics import SUBJECTS, Statistics, predicate_row
from gnce.matching.counting.adjacency import FEWEST_LISTS, Adjacency, degree_in, list_of, stretch_of
from gnce.matching.counting.arithmetic import GAVE_UP, plus, times, total_of
from gnce.matching.counting.frontiers import mark, multiply, nodes_with_rows, slot_of
from gnce.matching.counting.ring_plans import cheapest_pushes, core_of, sample_meetings
from gnce.matching.counting.scratch import Scratch
from gnce.matching.counting.trees import weigh_root
from gnce.matching.plans import NONE, plan_from
from gnce.matching.structure import component_of, first_patterns, lowest

_SOURCE, _TARGET, _LIST = range(3)  # A push's columns.


@inline
def _spread(
    starts: Array, far: Array, near: Array, given: Array, values: Array, weights: Array, slots: Array, modulus: int
) -> tuple[int, int]:
    """Fill a frontier with the neighbours of `near`, whose weights are `given`. Returns its size, and the rows read."""
    size = rows = 0
    for place in range(len(near)):
        (first, last), weight = stretch_of(starts, near[place]), given[place]
        rows += as_int64(last - first)
        for row in range(first, last):
            slot, grown = slot_of(far[row], values, size, slots)
            weights[np.uint64(slot)] = weight if grown > size else plus(weights[np.uint64(slot)], weight, modulus)
            size = grown
    mark(values[:size], slots, False)
    return size, rows


@inline
def _gather(
    starts: Array, far: Array, near: Array, given: Array, values: Array, sums: Array, slots: Array, modulus: int
) -> int:
    """Sum, for each value of a frontier, the weights of its neighbours in another. Returns the rows read."""
    mark(values, slots, True)
    sums[: len(values) + 1] = 0
    rows = 0
    for place in range(len(near)):
        (first, last), weight = stretch_of(starts, near[place]), given[place]
        rows += as_int64(last - first)
        for row in range(first, last):
            slot = np.uint32(slots[far[row]])
            sums[slot] = plus(sums[slot], weight, modulus)
    mark(values, slots, False)
    return rows


@inline
def _has_rows(adjacency: Adjacency, pushes: Array, node: int) -> bool:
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
            target, starts = pushes[push, _TARGET], adjacency.starts[pushes[push, _LIST]]
            near, own, own_weights = values[source, : sizes[source]], values[target], weights[target]
            if is_first:
                size, rows = _spread(starts, adjacency.far, near, weights[source], own, own_weights, slots, modulus)
                for slot in range(size if is_weighted[target] else 0):
                    sums[slot + 1] = scratch.node_weights[target, np.uint32(own[slot])]
            else:
                rows = _gather(starts, adjacency.far, near, weights[source], own[:size], sums, slots, modulus)
            if is_weighted[target] or not is_first:
                size = multiply(own[:size], own_weights, sums, modulus)
            sizes[target] = size
            work_left[0] -= len(near) + rows
            if size == 0:
                break
        if work_left[0] < 0:
            return GAVE_UP
        weight = scratch.node_weights[root, node] if is_weighted[root] else 1
        total = plus(total, times(total_of(weights[target, :size], modulus), weight, modulus), modulus)
    return total


@kernel
def _describe_core(patterns: Array, uses: Array, sizes: Array, core: int) -> tuple[Array, Array, Array, Array]:
    """Its variables, and of its patterns the ends (as places among those), the predicates and the sizes."""
    places, members, count = np.empty(len(uses), np.int64), np.empty(len(uses), np.int64), 0
    for variable in range(len(uses)):
        places[variable], members[count] = count, variable
        count += uses[variable] & core != 0
    ends, figures, size = np.empty(2 * len(patterns), np.int64), np.empty((2, len(patterns)), np.int64), 0
    while core:
        subject, predicate, target = patterns[lowest(core)]
        ends[2 * size], ends[2 * size + 1] = places[-1 - subject], places[-1 - target]
        figures[0, size], figures[1, size] = predicate, sizes[lowest(core)]
        size += 1
        core &= core - 1
    return members[:count], ends[: 2 * size], figures[0, :size], figures[1, :size]


@kernel
def is_ring(scratch: Scratch, patterns: Array, uses: Array, sizes: Array) -> bool:
    """Whether `count_ring` takes a plain, cyclic query."""
    members, ends, predicates, core_sizes = _describe_core(patterns, uses, sizes, core_of(patterns, uses))
    fits = len(members) <= len(scratch.node_weights) and len(predicates) <= FEWEST_LISTS
    for predicate in predicates:
        fits &= predicate >= 0
    anything = np.zeros((len(ends), len(ends)))
    return fits and cheapest_pushes(ends, core_sizes, anything[0, : len(members)], anything)[1] < np.inf


@kernel
def _weigh_tree(
    index: Index,
    statistics: Statistics,
    scratch: Scratch,
    query: tuple[Array, Array, Array],
    tree: int,
    root: int,
    modulus: int,
    work_left: Array,
) -> tuple[Array, Array]:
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
    steps = plan_from(statistics, own[:size], own_uses, own_sizes[:size], root)[0]
    return weigh_root(index, own[:size], steps, scratch, modulus, work_left)


@kernel
def count_ring(
    index: Index,
    statistics: Statistics,
    scratch: Scratch,
    query: tuple[Array, Array, Array],
    modulus: int,
    work_left: Array,
) -> int:
    """The query is its patterns, the uses of its join variables, and its patterns' sizes."""
    patterns, uses, sizes = query
    core = core_of(patterns, uses)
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
        values, weights = _weigh_tree(index, statistics, scratch, query, tree, members[place], modulus, work_left)
        for slot in range(len(values)):
            scratch.node_weights[place, np.uint32(values[slot])] = weights[slot]
        is_weighted[place], weighted[place], nodes[place] = True, values.copy(), len(values)

    for end, place in enumerate(ends):
        row = statistics.predicates[predicate_row(statistics, predicates[end >> 1])]
        nodes[place] = min(nodes[place], row[SUBJECTS + (end & 1)])
    meetings = np.zeros((len(ends), len(ends)))
    sample_meetings(index, predicates, ends, is_weighted, scratch.node_weights, meetings)
    order, pushes = cheapest_pushes(ends, core_sizes, nodes, meetings)[0], np.empty((len(predicates), 3), np.int64)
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
