"""A connected query as a tree of its variables, rooted where the fewest colours can match."""

from typing import NamedTuple

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.index.statistics import Statistics, predicate_row
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array
from gnce.summary.links import NO_GROUP, Summary, find_group, list_size

# What is at a pattern's far end. A VAGUE constant has no colour: it has no fingerprint, or it is a new entity.
CONSTANT, VAGUE, LEAF, CHILD, CLOSING = range(5)
NO_VARIABLE = -1


class Tree(NamedTuple):
    """Each pattern hangs on the one of its variables that is nearer the root."""

    variables: Array
    """Those on which patterns hang, each after its parent."""
    seed: int
    """The pattern that gives the root its colours."""
    near: Array
    """Each pattern's variable, or NO_VARIABLE where both its ends are constants."""
    far: Array
    """The atom at its other end."""
    lists: Array
    """Its list at the near end. That at the far end is this ^ 1."""
    kinds: Array


@inline
def has_colour(summary: Summary, atom: int) -> bool:
    return 0 <= atom < len(summary.sizes)


@inline
def _breadth(summary: Summary, own_list: int, far: int) -> float:
    """The groups that a pattern leaves at its near end. Of two constants, the one with fewer triples comes first."""
    if not has_colour(summary, far):
        return list_size(summary, own_list) + 1.0
    group = find_group(summary, own_list ^ 1, far)
    if group == NO_GROUP:
        return 0.0
    return min(summary.triples[group] / summary.holders[group], float(list_size(summary, own_list)))


@kernel
def _hang_patterns(statistics: Statistics, patterns: Array, root: int, seed: int, seed_side: int) -> Tree:
    count, variables = len(patterns), variable_count(patterns)
    uses, order, is_reached = (
        np.zeros(variables, np.int64),
        np.empty(variables, np.int64),
        np.zeros(variables, np.bool_),
    )
    near, far = np.full(count, NO_VARIABLE), np.zeros(count, np.int64)
    lists, kinds = np.zeros(count, np.int64), np.zeros(count, np.int64)
    for pattern in range(count):
        lists[pattern] = 2 * predicate_row(statistics, patterns[pattern, 1])
        for position in (0, 2):
            if patterns[pattern, position] < 0:
                uses[-1 - patterns[pattern, position]] += 1
    order[0], is_reached[root], reached, done = root, True, 1, 0
    while done < reached:
        for pattern in range(count):
            for side in (seed_side, 1 - seed_side):
                if near[pattern] == NO_VARIABLE and patterns[pattern, 2 * side] == -1 - order[done]:
                    atom = patterns[pattern, 2 - 2 * side]
                    near[pattern], far[pattern] = order[done], atom
                    lists[pattern] += side
                    if atom < 0:
                        kinds[pattern] = LEAF if uses[-1 - atom] == 1 else CLOSING if is_reached[-1 - atom] else CHILD
                    if kinds[pattern] == CHILD:
                        order[reached], is_reached[-1 - atom] = -1 - atom, True
                        reached += 1
        done += 1
    return Tree(order[:reached], seed, near, far, lists, kinds)


@inline
def is_among(variables: int, atom: int) -> bool:
    """`variables` is a set of them, a bit for each. Those past the 64th share the last."""
    return variables >> min(-1 - atom, 63) & 1 != 0


@inline
def place_of(tree: Tree, variable: int) -> int:
    place = 0
    while tree.variables[place] != variable:
        place += 1
    return place


@inline
def with_parents(tree: Tree, variables: int) -> int:
    """The set, with each variable between one of its own and the root."""
    for place in range(len(tree.variables) - 1, -1, -1):
        for pattern in range(len(tree.kinds)):
            is_below = tree.near[pattern] == tree.variables[place] and tree.kinds[pattern] in (LEAF, CHILD)
            if is_below and is_among(variables, tree.far[pattern]):
                variables |= 1 << min(tree.near[pattern], 63)
    return variables


@kernel
def tree_of(summary: Summary, statistics: Statistics, patterns: Array, counted: int) -> Tree:
    """The root is one of the set of variables `counted`. Some pattern must have one of those at an end."""
    least, root, seed, seed_side = np.inf, 0, 0, 0
    for pattern in range(len(patterns)):
        row = predicate_row(statistics, patterns[pattern, 1])
        for side in range(2):
            atom = patterns[pattern, 2 * side]
            if atom < 0 and is_among(counted, atom):
                breadth = _breadth(summary, 2 * row + side, patterns[pattern, 2 - 2 * side])
                if breadth < least:
                    least, root, seed, seed_side = breadth, -1 - atom, pattern, side
    tree = _hang_patterns(statistics, patterns, root, seed, seed_side)
    for pattern in range(len(patterns)):
        if tree.kinds[pattern] == CONSTANT and not has_colour(summary, tree.far[pattern]):
            tree.kinds[pattern] = VAGUE
    return tree
