"""Count a cyclic query with few constants as products of sparse matrices, one row at a time.

The core is the query without the trees that hang from it. Each tree becomes a dense vector w, and each of the core's
patterns is a 0/1 matrix. For a triangle with matrices A, B and C:

    count = sum over x, y, z of w_x[x] * A[x, y] * w_y[y] * B[y, z] * w_z[z] * C[z, x]

`cycle_plans` orders the products, and `pushes` computes them.
"""

from typing import NamedTuple

import numpy as np

from gnce.graph.compiling import Array, as_int64, kernel
from gnce.graph.index import Index
from gnce.graph.statistics import SUBJECTS, Statistics, predicate_row
from gnce.matching.counting.adjacency import FEWEST_LISTS, list_of
from gnce.matching.counting.arithmetic import GAVE_UP
from gnce.matching.counting.cycle_plans import cheapest_pushes, core_of, sample_join_sizes
from gnce.matching.counting.frontiers import nodes_with_rows
from gnce.matching.counting.pushes import LIST, SOURCE, TARGET, push_all
from gnce.matching.counting.scratch import Scratch
from gnce.matching.counting.trees import weigh_root
from gnce.matching.plans import SizedQuery, plan_from
from gnce.matching.structure import component_of, first_patterns, lowest


class _Core(NamedTuple):
    """The patterns on and between a query's cycles, numbered afresh as `cycle_plans` takes them."""

    members: Array
    """int64 (variables,): each variable's number in the query."""
    ends: Array
    """int64 (2 * patterns,): the variable at each pattern's subject and object."""
    predicates: Array
    """int64 (patterns,)."""
    sizes: Array
    """int64 (patterns,)."""


@kernel
def _describe_core(patterns: Array, uses: Array, sizes: Array, core: int) -> _Core:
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
    """Whether `count_by_matrices` can count a cyclic query, which must pass `is_plain`."""
    patterns, uses, sizes = query
    members, ends, predicates, core_sizes = _describe_core(patterns, uses, sizes, core_of(patterns, uses))
    fits = len(members) <= len(scratch.node_weights) and len(predicates) <= FEWEST_LISTS
    for predicate in predicates:
        fits &= predicate >= 0
    anything = np.zeros((len(ends), len(ends)))
    return fits and cheapest_pushes(ends, core_sizes, anything[0, : len(members)], anything)[1] < np.inf


@kernel
def _plan_tree(statistics: Statistics, query: SizedQuery, tree: int, root: int) -> tuple[Array, Array]:
    """A set of patterns as a query of its own, with the same variable numbers, and its plan from `root`."""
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
    return own[:size], steps


@kernel
def count_by_matrices(
    index: Index, statistics: Statistics, scratch: Scratch, query: SizedQuery, modulus: int, work_left: Array
) -> int:
    """The count of a query that `suits_matrices`, or GAVE_UP."""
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
        tree_patterns, steps = _plan_tree(statistics, query, tree, members[place])
        values, weights = weigh_root(index, tree_patterns, steps, scratch, modulus, work_left)
        for slot in range(len(values)):
            scratch.node_weights[place, np.uint32(values[slot])] = weights[slot]
        is_weighted[place], weighted[place], nodes[place] = True, values.copy(), len(values)

    for end, place in enumerate(ends):
        row = statistics.predicates[predicate_row(statistics, predicates[end >> 1])]
        nodes[place] = min(nodes[place], row[SUBJECTS + (end & 1)])
    join_sizes = np.zeros((len(ends), len(ends)))
    sample_join_sizes(index, predicates, ends, is_weighted, scratch.node_weights, join_sizes)
    order, pushes = cheapest_pushes(ends, core_sizes, nodes, join_sizes)[0], np.empty((len(predicates), 3), np.int64)
    for push, end in enumerate(order):
        pushes[push, SOURCE], pushes[push, TARGET] = ends[end], ends[end ^ 1]
        pushes[push, LIST] = list_of(index, scratch.adjacency, predicates[end >> 1], end & 1, True)

    roots = weighted[pushes[0, SOURCE]]
    if not is_weighted[pushes[0, SOURCE]]:
        roots = scratch.values[-1]
        roots = roots[: nodes_with_rows(scratch.adjacency.starts[pushes[0, LIST]], roots, scratch.weights[-1])]
    count = GAVE_UP
    if work_left[0] >= 0:
        count = push_all(scratch, pushes, is_weighted, roots, np.empty_like(members), modulus, work_left)
    for place, values in enumerate(weighted):
        for node in values:
            scratch.node_weights[place, np.uint32(node)] = 0
    return as_int64(count)
