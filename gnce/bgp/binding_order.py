"""The order in which a count or a run binds a connected query's variables.

A binding order is a tree of steps. A step binds one variable. The remaining patterns then fall into parts that share no
free variable, whose counts multiply, and each part is a child step. A variable that occurs only once is never bound,
since the size of its pattern's range counts its values.

In this module, `is_bound`, bool (variables,), says which variables the steps above have bound, and `own` is the set of
patterns that hold the variable in question.
"""

from typing import NamedTuple

import numpy as np

from gnce.bgp.structure import component_of, first_patterns, is_single, lowest, position_of
from gnce.index.orders import OBJECT, PREDICATE, SUBJECT, Index, find
from gnce.index.statistics import Statistics, degree_squares, distinct_nodes, predicate_row, predicate_triples
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

# The columns of `steps`, which has a row for each step.
VARIABLE = 0
PART = 1  # The patterns that the step and its descendants count.
OWN = 2  # Those that hold its variable.
CLOSED = 3  # Those of OWN that leave nothing more to bind.
SORTED = 4  # Those of OWN in which the variable is the one free atom, so that their range is sorted by it.
PARENT, CHILD, SIBLING = 5, 6, 7  # The parent, the first child and the next sibling, or NONE.
CACHED = 8  # Whether the step's count is kept, under the values of the CONTEXT variables.
CONTEXT = 9  # The first of MAX_CONTEXT columns: the bound variables that occur in PART, and then NONE.
MAX_CONTEXT = 3  # As many terms as fit into a key of the cache in `counting.search`.
NONE = -1

_WORTH_COMPARING = 2000
"""The expected rows above which other roots are tried. Less finds better orders, and slows the cheap queries."""


class SizedQuery(NamedTuple):
    """A connected query, with the `uses` of its join variables and the `sizes` of its patterns."""

    patterns: Array
    uses: Array
    sizes: Array


@inline
def _fan_out(statistics: Statistics, patterns: Array, pattern: int, variable: int, size: int, is_bound: Array) -> float:
    """Return the rows to expect in a pattern's range, once the bound variables other than `variable` have values.

    It is min(size, sum(degree^2) / sum(degree)), over the predicate's degrees on each bound side.
    """
    expected = float(size)
    row = predicate_row(statistics, patterns[pattern, PREDICATE])
    for side in range(2):
        atom = patterns[pattern, 2 * side]
        if atom < 0 and -1 - atom != variable and is_bound[-1 - atom]:
            # A node that was reached along an edge is met in proportion to its degree.
            weighted_degree = degree_squares(statistics, row, side) / max(predicate_triples(statistics, row), 1.0)
            expected = min(expected, weighted_degree)
    return expected


@loop
def _mark_bound(steps: Array, step: int, is_bound: Array) -> None:
    """Fill `is_bound` with whether each variable is bound by an ancestor of the step."""
    is_bound[:] = False
    while steps[step, PARENT] != NONE:
        step = steps[step, PARENT]
        is_bound[steps[step, VARIABLE]] = True


@loop
def _least_fan_out(
    statistics: Statistics, patterns: Array, own: int, variable: int, sizes: Array, is_bound: Array
) -> float:
    """Return the smallest `_fan_out` among the set `own`: the values to expect for the variable at each call."""
    least = np.inf
    while own:
        least = min(least, _fan_out(statistics, patterns, lowest(own), variable, sizes[lowest(own)], is_bound))
        own &= own - 1
    return least


@loop
def _candidates(statistics: Statistics, patterns: Array, own: int, variable: int, sizes: Array) -> float:
    """Return an upper bound on a variable's number of values, or infinity if `own` is empty.

    It is the minimum, over the patterns of `own`, of the pattern's size and its predicate's distinct terms on the
    variable's side.
    """
    least = np.inf
    while own:
        pattern = lowest(own)
        least, position = min(least, sizes[pattern]), position_of(patterns, pattern, -1 - variable)
        if position != PREDICATE:
            row = predicate_row(statistics, patterns[pattern, PREDICATE])
            least = min(least, distinct_nodes(statistics, row, position // 2))
        own &= own - 1
    return least


@loop
def _classify_patterns(patterns: Array, uses: Array, is_bound: Array, step: Array) -> None:
    """Fill in a step's OWN, CLOSED, SORTED, CONTEXT and CACHED, from its VARIABLE and PART."""
    own = step[OWN] = uses[step[VARIABLE]] & step[PART]
    step[CLOSED] = step[SORTED] = 0
    while own:
        pattern, is_closed, free = lowest(own), True, 0
        for position in range(3):
            other = -1 - patterns[pattern, position]
            if other >= 0 and not is_bound[other]:
                free += 1
                is_closed &= other == step[VARIABLE] or uses[other] == 0
        if is_closed:
            step[CLOSED] |= 1 << pattern
        if free == 1:
            step[SORTED] |= 1 << pattern
        own &= own - 1
    context = bound = 0
    for variable in range(len(uses)):
        if not is_bound[variable]:
            continue
        bound += 1
        if uses[variable] & step[PART]:
            step[CONTEXT + min(context, MAX_CONTEXT - 1)] = variable
            context += 1
    step[CACHED] = context < bound and context <= MAX_CONTEXT


@inline
def smallest(sizes: Array, among: int) -> int:
    """Return the pattern of the set `among` that has the fewest rows. A tie goes to the first."""
    best = lowest(among)
    while among:
        best = lowest(among) if sizes[lowest(among)] < sizes[best] else best
        among &= among - 1
    return best


@loop
def _insert_child(steps: Array, parent: int, child: int, sizes: Array) -> None:
    """Link a step into its parent's list of children, which is sorted by the size of their smallest pattern.

    A child with a small pattern is the likeliest to count 0, which spares its siblings their work.
    """
    size = sizes[smallest(sizes, steps[child, PART])]
    before, link = parent, CHILD
    while steps[before, link] != NONE and sizes[smallest(sizes, steps[steps[before, link], PART])] <= size:
        before, link = steps[before, link], SIBLING
    steps[child, PARENT], steps[child, SIBLING], steps[before, link] = parent, steps[before, link], child


@kernel
def order_from_root(
    statistics: Statistics, patterns: Array, uses: Array, sizes: Array, root: int
) -> tuple[Array, float]:
    """Return a greedy binding order that starts at the variable `root`, parents first, and its expected cost in rows.

    Each step takes the variable of least fan-out among those next to a bound one. With calls(step) = rows(parent):

        rows(step) = calls(step) * fan_out(step)
        cost       = sum over the steps of calls(step) + rows(step)
    """
    steps = np.full((len(uses), CONTEXT + MAX_CONTEXT), NONE, np.int64)
    calls = np.ones(len(uses))
    is_bound, free_uses = np.empty(len(uses), np.bool_), np.empty_like(uses)
    steps[0, VARIABLE], steps[0, PART] = root, first_patterns(len(patterns))
    step, count, cost = 0, 1, 0.0
    while step < count:
        _mark_bound(steps, step, is_bound)
        part, reached = steps[step, PART], 0
        for variable in range(len(uses)):
            reached |= uses[variable] if is_bound[variable] else 0
        fan_out = np.inf
        for variable in range(len(uses)):
            own = uses[variable] & part
            is_candidate = variable == root if step == 0 else (own & reached != 0 and not is_bound[variable])
            if is_candidate:
                expected = _least_fan_out(statistics, patterns, own, variable, sizes, is_bound)
                expected *= 1.0 if step == 0 or is_single(own & reached) else 0.25  # Closing a cycle prunes.
                if expected < fan_out:
                    fan_out, steps[step, VARIABLE] = expected, variable
        _classify_patterns(patterns, uses, is_bound, steps[step])

        rows = calls[step] * fan_out
        if step == 0:
            rows = _candidates(statistics, patterns, uses[root], root, sizes)
        elif steps[step, CONTEXT + 1] == NONE:
            rows = min(rows, sizes[lowest(steps[step, OWN] & reached)])
        cost += calls[step] + rows
        is_bound[steps[step, VARIABLE]] = True
        for variable in range(len(uses)):
            free_uses[variable] = 0 if is_bound[variable] else uses[variable]
        remaining = part & ~steps[step, CLOSED]
        while remaining:
            steps[count, PART] = component_of(free_uses, remaining)
            remaining &= ~steps[count, PART]
            _insert_child(steps, step, count, sizes)
            calls[count] = rows
            count += 1
        step += 1
    return steps[:count], cost


@kernel
def rows_per_root_value(statistics: Statistics, patterns: Array, uses: Array, sizes: Array, steps: Array) -> float:
    """Return the rows that a depth-first search with no cache can expect to visit for one value of the root.

    It is the sum of rows(step), where rows(root) = 1 and rows(step) = rows(parent) * fan_out(step).
    """
    rows, is_bound = np.ones(len(steps)), np.empty(len(uses), np.bool_)
    for step in range(1, len(steps)):
        _mark_bound(steps, step, is_bound)
        fan_out = _least_fan_out(statistics, patterns, steps[step, OWN], steps[step, VARIABLE], sizes, is_bound)
        rows[step] = rows[steps[step, PARENT]] * fan_out
    return float(rows.sum())


@kernel
def pattern_sizes(index: Index, patterns: Array) -> Array:
    """Return int64 (patterns,): the number of triples that match each pattern's terms."""
    sizes = np.empty(len(patterns), np.int64)
    for pattern in range(len(patterns)):
        start, end = find(index, patterns[pattern, SUBJECT], patterns[pattern, PREDICATE], patterns[pattern, OBJECT])
        sizes[pattern] = end - start
    return sizes


@loop
def narrowest_variable(statistics: Statistics, patterns: Array, uses: Array, sizes: Array) -> int:
    """Return the join variable with the fewest possible values, or NONE if the query has no join variable."""
    best, least = NONE, np.inf
    for variable in range(len(uses)):
        candidates = _candidates(statistics, patterns, uses[variable], variable, sizes)
        if candidates < least:
            best, least = variable, candidates
    return best


@kernel
def cheapest_order(statistics: Statistics, patterns: Array, uses: Array, sizes: Array, root: int) -> Array:
    """Return the steps of the binding order with the least expected cost.

    The order from `root` is tried first. Other join variables are tried as roots while the best cost so far is above
    _WORTH_COMPARING.
    """
    best, least = order_from_root(statistics, patterns, uses, sizes, root)
    for variable in range(len(uses)):
        if uses[variable] and variable != root and least > _WORTH_COMPARING:
            steps, cost = order_from_root(statistics, patterns, uses, sizes, variable)
            if cost < least:
                best, least = steps, cost
    return best
