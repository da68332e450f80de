"""A connected query as a spanning tree of its variables, rooted where the fewest colours can match."""

from typing import NamedTuple

import numpy as np

from gnce.bgp.structure import variable_count
from gnce.index.statistics import Statistics, predicate_row
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array
from gnce.summary.links import NO_GROUP, Summary, find_group, list_size

CONSTANT, UNCOLOURED, LEAF, CHILD, CLOSING = range(5)
"""The kinds of a pattern's far end, in order: a constant with a colour; a constant with none, which has no fingerprint
or is a new entity; a variable that joins nothing; a child in the tree; and a variable that the tree reaches by another
way, so that the pattern closes a cycle."""
NO_VARIABLE = -1


class Tree(NamedTuple):
    """Each pattern hangs from the one of its variables that is nearer the root. All arrays are int64."""

    variables: Array
    """The tree's variables in breadth-first order, with no LEAF. A variable's place is its position here."""
    seed: int
    """The pattern that gives the root its colours."""
    near: Array
    """(patterns,): each pattern's near variable, or NO_VARIABLE where the tree does not reach the pattern."""
    far: Array
    """(patterns,): the atom at its far end."""
    lists: Array
    """(patterns,): its list at the near end."""
    kinds: Array
    """(patterns,): the kind of its far end."""


@inline
def has_colour(summary: Summary, atom: int) -> bool:
    """Return whether an atom is a constant that the summary has a colour for."""
    return 0 <= atom < len(summary.sizes)


@inline
def _expected_colours(summary: Summary, own_list: int, far: int) -> float:
    """Estimate how many colours a pattern leaves at its near end, given its list there and its far atom.

    With a far colour, it is the mean degree of that colour's holders, up to the list's size. With none it is the list's
    size + 1, so that any constant ranks before it.
    """
    if not has_colour(summary, far):
        return list_size(summary, own_list) + 1.0
    group = find_group(summary, own_list ^ 1, far)
    if group == NO_GROUP:
        return 0.0
    return min(summary.triples[group] / summary.holders[group], float(list_size(summary, own_list)))


@kernel
def _spanning_tree(statistics: Statistics, patterns: Array, root: int, seed: int, seed_side: int) -> Tree:
    """Return the breadth-first tree from the variable `root`, which stands on `seed_side` of the pattern `seed`.

    Subjects and objects join, and predicates do not. Every constant far end has the kind CONSTANT.
    """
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
    """Return whether a set of variables holds the variable `atom`. Those past the 64th share the last bit."""
    return variables >> min(-1 - atom, 63) & 1 != 0


@inline
def place_of(tree: Tree, variable: int) -> int:
    """Return a variable's position in `tree.variables`, which must hold it."""
    place = 0
    while tree.variables[place] != variable:
        place += 1
    return place


@inline
def with_parents(tree: Tree, variables: int) -> int:
    """Return a set of variables, together with all their ancestors in the tree."""
    for place in range(len(tree.variables) - 1, -1, -1):
        for pattern in range(len(tree.kinds)):
            is_below = tree.near[pattern] == tree.variables[place] and tree.kinds[pattern] in (LEAF, CHILD)
            if is_below and is_among(variables, tree.far[pattern]):
                variables |= 1 << min(tree.near[pattern], 63)
    return variables


@kernel
def tree_of(summary: Summary, statistics: Statistics, patterns: Array, counted: int) -> Tree:
    """Return the spanning tree whose root is the variable in `counted` with the fewest expected colours.

    Some pattern must have a variable of that set as its subject or object.
    """
    least, root, seed, seed_side = np.inf, 0, 0, 0
    for pattern in range(len(patterns)):
        row = predicate_row(statistics, patterns[pattern, 1])
        for side in range(2):
            atom = patterns[pattern, 2 * side]
            if atom < 0 and is_among(counted, atom):
                colours = _expected_colours(summary, 2 * row + side, patterns[pattern, 2 - 2 * side])
                if colours < least:
                    least, root, seed, seed_side = colours, -1 - atom, pattern, side
    tree = _spanning_tree(statistics, patterns, root, seed, seed_side)
    for pattern in range(len(patterns)):
        if tree.kinds[pattern] == CONSTANT and not has_colour(summary, tree.far[pattern]):
            tree.kinds[pattern] = UNCOLOURED
    return tree
