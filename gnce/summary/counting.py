"""The summary's estimate of one connected basic graph pattern, from its tree's messages and its cycles."""

import math
from typing import NamedTuple

from gnce.index.statistics import Statistics
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.summary.cycles import CycleEstimate, close_cycles
from gnce.summary.links import Summary, find_group
from gnce.summary.passing import CHANCE, NESTED_CHANCE, SAMPLE_WEIGHT, has_matches, pass_counts
from gnce.summary.trees import CLOSING, CONSTANT, Tree, tree_of

ALL_VARIABLES = -1
"""As a set of variables."""


class Total(NamedTuple):
    """Sums over the root's colours, with independent or with nested branches. All are natural logarithms."""

    expected: float
    """The expected count."""
    nodes: float
    """The expected number of the root's values."""
    given_one: float
    """The same, given that the query was drawn from one of its matches."""
    skew: float
    """The mean square of a value's matches, over the square of their mean."""
    variance: float
    """The variance of the number of values, over its mean, plus 0.01."""


@loop
def _total_of(summary: Summary, tree: Tree, colours: Array, values: Array, column: int) -> Total:
    """Sum the root's `values` over its `colours`, of which some must match. `column` is CHANCE or NESTED_CHANCE.

    With n = size * chance * sample weight for each colour:

        nodes = sum(n),  expected = sum(n * mean),  variance = sum(n * (1 - chance))
        given_one = nodes + variance / nodes, which is the size-biased mean
    """
    nodes = matches = variance = squares = 0.0
    for place in range(len(colours)):
        own = (
            summary.sizes[colours[place]]
            * values[place, column]
            * values[place, SAMPLE_WEIGHT]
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
    """Return the logarithm of the count given that the query has a solution: expected * given_one / nodes."""
    return total.expected - total.nodes + total.given_one


class SummaryEstimate(NamedTuple):
    """The estimate of a connected query, with what the network reads of how it came about."""

    is_empty: bool
    """Whether the query is proven to have no solution. The numbers then mean nothing."""
    expected: float
    """The logarithm of its expected count."""
    given_one: float
    """The same, given that it has a solution."""
    independent: Total
    nested: Total
    """This and `independent` describe the tree alone, in which a closing pattern leads to any node."""
    closure: CycleEstimate
    is_subsampled: bool
    tree: Tree
    sums: Array
    """`Messages.sums`."""


@kernel
def estimate_count(summary: Summary, statistics: Statistics, patterns: Array, counted: int) -> SummaryEstimate:
    """Estimate the solutions of a connected query, of which those that agree on the set `counted` count once.

    It passes messages over a spanning tree, and then closes any cycles. If the beam closes none but was not exhaustive,
    the estimate is the square root of the tree's. A constant is its colour, and a variable predicate joins nothing.
    Some pattern must have a variable of `counted` as its subject or object.
    """
    tree = tree_of(summary, statistics, patterns, counted)
    messages, closure = pass_counts(summary, tree, counted), CycleEstimate(0, False, 0.0, 0.0, 0.0)
    if not has_matches(messages.values[0]):
        nothing = Total(0.0, 0.0, 0.0, 0.0, 0.0)
        return SummaryEstimate(True, 0.0, 0.0, nothing, nothing, closure, False, tree, messages.sums)
    independent = _total_of(summary, tree, messages.colours[0], messages.values[0], CHANCE)
    nested = _total_of(summary, tree, messages.colours[0], messages.values[0], NESTED_CHANCE)
    expected, given_one = independent.expected, log_count(independent)
    if CLOSING in tree.kinds:
        closure = close_cycles(summary, tree, messages)
        if closure.hits:
            expected, given_one = closure.expected, closure.expected - min(closure.matches, 0.0)
        else:
            expected = given_one = given_one / 2
    is_empty = closure.is_exhaustive and not closure.hits
    return SummaryEstimate(
        is_empty, expected, given_one, independent, nested, closure, messages.is_subsampled[0], tree, messages.sums
    )
