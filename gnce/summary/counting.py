"""What the summary says of one connected query."""

import math
from typing import NamedTuple

from gnce.index.statistics import Statistics
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.summary.cycles import Closure, close_cycles
from gnce.summary.links import Summary, find_group
from gnce.summary.passing import CHANCE, NESTED_CHANCE, STANDS_FOR, has_matches, pass_counts
from gnce.summary.trees import CLOSING, CONSTANT, Tree, tree_of

# MERGED: A query's count, from the values at its tree's root.


class Total(NamedTuple):
    """Over the root's colours, by one of the two assumptions. All are logarithms."""

    expected: float
    """The expected count."""
    nodes: float
    """The expected number of the root's values."""
    given_one: float
    """The same, for a query that was drawn from one of its matches."""
    skew: float
    """The mean square of a value's matches, over the square of their mean."""
    doubt: float
    """The variance of the number of values, over its mean."""


@loop
def total_of(summary: Summary, tree: Tree, colours: Array, values: Array, column: int) -> Total:
    """`column` is CHANCE or NESTED_CHANCE. Some colour must match."""
    nodes = matches = variance = squares = 0.0
    for place in range(len(colours)):
        own = (
            summary.sizes[colours[place]]
            * values[place, column]
            * values[place, STANDS_FOR]
            * (values[place, CHANCE] > 0)
        )
        nodes, matches = nodes + own, matches + own * values[place, column + 1]
        variance += own * (1 - values[place, column])
        squares += own * values[place, column + 1] * min(values[place, column + 1], 1e100)
    given_one = nodes + variance / nodes
    if tree.kinds[tree.seed] == CONSTANT:  # The values are among its neighbours, and one of those matches.
        group = find_group(summary, tree.lists[tree.seed] ^ 1, tree.far[tree.seed])
        given_one = min(given_one, 1 + nodes * (1 - summary.holders[group] / summary.triples[group]))
    return Total(
        math.log(matches),
        math.log(nodes),
        math.log(given_one),
        math.log(squares / matches * nodes / matches),
        math.log(variance / nodes + 0.01),
    )


@inline
def log_count(total: Total) -> float:
    """Given that the query has a solution."""
    return total.expected - total.nodes + total.given_one


ALL_VARIABLES = -1


class Reckoning(NamedTuple):
    is_empty: bool
    """Whether it is proven to have no solution. The numbers then mean nothing."""
    expected: float
    """The logarithm of its expected count."""
    given_one: float
    """The same, given that it has a solution."""
    independent: Total
    nested: Total
    """Both are of its tree, in which a closing pattern leads to any node."""
    closure: Closure
    is_thinned: bool
    tree: Tree
    notes: Array


@kernel
def reckon(summary: Summary, statistics: Statistics, patterns: Array, counted: int) -> Reckoning:
    """Some pattern has one of the set of variables `counted` at an end. A variable predicate joins nothing."""
    tree = tree_of(summary, statistics, patterns, counted)
    passed, closure = pass_counts(summary, tree, counted), Closure(0, False, 0.0, 0.0, 0.0)
    if not has_matches(passed.values[0]):
        nothing = Total(0.0, 0.0, 0.0, 0.0, 0.0)
        return Reckoning(True, 0.0, 0.0, nothing, nothing, closure, False, tree, passed.notes)
    independent = total_of(summary, tree, passed.colours[0], passed.values[0], CHANCE)
    nested = total_of(summary, tree, passed.colours[0], passed.values[0], NESTED_CHANCE)
    expected, given_one = independent.expected, log_count(independent)
    if CLOSING in tree.kinds:
        closure = close_cycles(summary, tree, passed)
        if closure.hits:
            expected, given_one = closure.expected, closure.expected - min(closure.matches, 0.0)
        else:
            expected = given_one = given_one / 2
    is_empty = closure.is_whole and not closure.hits
    return Reckoning(
        is_empty, expected, given_one, independent, nested, closure, passed.is_thinned[0], tree, passed.notes
    )
