"""The order in which to bind a core's variables: a tree of steps, chosen from the candidates' own statistics.

An order's cost lies in the partial matches that are open at a time, so it closes short cycles before it opens others.
Here `steps` is int64 (steps, 8), with the columns below and not those of `binding_order`. `adjacent` is as in `Shape`.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import NONE
from gnce.bgp.candidates.core import Core, far_end, neighbour_range, value_count
from gnce.bgp.structure import is_single, lowest, set_size
from gnce.index.hashing import uniform
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

# A step's columns.
VARIABLE, PARENT, CHILD, SIBLING = range(4)
PART = 4  # The set of variables that the step and its descendants bind.
CONTEXT = 5  # The set of bound variables next to those. The step's count depends on their values alone.
BACK = 6  # The set of edges from its variable to bound ones.
MERGES = 7  # Whether different rows of its parent can have the same context.

_LOG_CLOSING = math.log(0.4)
"""The share of a list that each further edge is assumed to keep. Less favours closing cycles over short lists."""
_LONGEST_CYCLE = 5
"""How many edges ahead `_choose` looks for a cycle. More tells long cycles apart, and slows each choice."""


class Shape(NamedTuple):
    """The statistics of a core by which its binding orders are compared."""

    adjacent: Array
    """int64 (variables,): the set of variables next to each."""
    log_values: Array
    """float64 (variables,): the logarithm of each variable's number of values."""
    log_fan_outs: Array
    """float64 (ends,): ln(sum(length^2) / sum(length)) over an end's lists, the length that a step can expect."""


@kernel
def describe_shape(core: Core) -> Shape:
    """Return a core's `Shape`, from one pass over the lengths of its neighbour lists."""
    shape = Shape(np.zeros(len(core.edges), np.int64), np.zeros(len(core.edges)), np.zeros(len(core.ends)))
    for variable, edges in enumerate(core.edges):
        shape.log_values[variable] = math.log(max(value_count(core, variable), 1))
        while edges:
            end, rows, squares = far_end(core, lowest(edges), variable) ^ 1, 1e-9, 1e-9
            for value in range(value_count(core, variable)):
                start, stop = neighbour_range(core, end, value)
                rows, squares = rows + (stop - start), squares + (stop - start) ** 2
            shape.log_fan_outs[end] = math.log(squares / rows)
            shape.adjacent[variable] |= 1 << core.ends[end ^ 1]
            edges &= edges - 1
    return shape


@inline
def _next_to(adjacent: Array, variables: int) -> int:
    """Return the set of variables that share an edge with any of a set of variables."""
    reached = 0
    while variables:
        reached |= adjacent[lowest(variables)]
        variables &= variables - 1
    return reached


@inline
def _connected_to_first(adjacent: Array, among: int) -> int:
    """Return the variables of the set `among` that edges within it connect to its first."""
    reached = new = among & -among
    while new:
        new = _next_to(adjacent, new) & among & ~reached
        reached |= new
    return reached


@loop
def _fan_out(core: Core, shape: Shape, variable: int, bound: int) -> tuple[float, int]:
    """Return ln(a variable's expected values for one binding of the set `bound`), and its edges to that set.

    With k such edges, the first is the logarithm of the least of their fan-outs and the variable's number of values,
    plus (k - 1) * _LOG_CLOSING.
    """
    least, back, edges = shape.log_values[variable], 0, core.edges[variable]
    while edges:
        end = far_end(core, lowest(edges), variable)
        if bound >> core.ends[end] & 1:
            least, back = min(least, shape.log_fan_outs[end]), back | edges & -edges
        edges &= edges - 1
    return least + _LOG_CLOSING * max(set_size(back) - 1, 0), back


@loop
def _choose(core: Core, shape: Shape, part: int, context: int, noise: float, random: Array) -> int:
    """Return the variable to bind next: of those in the set `part` that are next to the set `context`, the one of least

        score = ln(fan-out) + 1.5 * distance - released - 0.3 * its edges + noise * a uniform draw

    `distance` is the number of edges to another such variable, where a cycle would close, and 0 if it closes one
    itself. `released` counts the bound variables that no later step needs.
    """
    fringe, best, least = _next_to(shape.adjacent, context) & part, NONE, np.inf
    waiting = fringe
    while waiting:
        variable, own = lowest(waiting), waiting & -waiting
        waiting &= waiting - 1
        score, back = _fan_out(core, shape, variable, context)
        reached, length = own, 0
        while is_single(back) and length < _LONGEST_CYCLE and not reached & fringe & ~own:
            reached, length = (reached | _next_to(shape.adjacent, reached)) & part, length + 1
        released = set_size(context & ~_next_to(shape.adjacent, part & ~own))
        score += 1.5 * length - released - 0.3 * set_size(core.edges[variable]) + noise * uniform(random)
        if score < least:
            best, least = variable, score
    return best


@loop
def _log_bindings(core: Core, shape: Shape, variables: int) -> float:
    """Return the logarithm of the expected number of bindings of a set of variables: their `_fan_out`s, summed."""
    total, bound = 0.0, 0
    while variables:
        near = _next_to(shape.adjacent, bound) & variables
        variable = lowest(near if near else variables)
        total += _fan_out(core, shape, variable, bound)[0]
        bound, variables = bound | 1 << variable, variables & ~(1 << variable)
    return total


@inline
def _insert_child(steps: Array, parent: int, child: int) -> None:
    """Link a step into its parent's list of children, which is sorted by their numbers of variables.

    Small parts are cheap, and spare the others the rows that they rule out.
    """
    before, link = parent, CHILD
    while steps[before, link] != NONE and set_size(steps[steps[before, link], PART]) <= set_size(steps[child, PART]):
        before, link = steps[before, link], SIBLING
    steps[child, PARENT], steps[child, SIBLING], steps[before, link] = parent, steps[before, link], child


@loop
def _order_from(core: Core, shape: Shape, steps: Array, log_rows: Array, noise: float, random: Array) -> float:
    """Fill in `steps` greedily, given the first one's VARIABLE and PART, and return the order's cost in rows.

        entries(step) = rows(parent), but at most the bindings of its CONTEXT where it MERGES
        rows(step)    = entries(step) * fan-out
        cost          = sum over the steps of max(rows(step), entries(step))

    `log_rows`, float64 (steps,), is scratch space. `noise` goes to `_choose`.
    """
    count, cost = 1, 0.0
    for number in range(len(steps)):
        step, log_entries = steps[number], 0.0
        step[CHILD] = NONE
        if number:
            parent = steps[step[PARENT]]
            bound, log_entries = parent[CONTEXT] | 1 << parent[VARIABLE], log_rows[step[PARENT]]
            step[CONTEXT] = _next_to(shape.adjacent, step[PART]) & bound
            step[MERGES] = step[CONTEXT] != bound
            if step[MERGES]:
                log_entries = min(log_entries, _log_bindings(core, shape, step[CONTEXT]))
            step[VARIABLE] = _choose(core, shape, step[PART], step[CONTEXT], noise, random)
        log_fan_out, step[BACK] = _fan_out(core, shape, step[VARIABLE], step[CONTEXT])
        log_rows[number] = log_entries + log_fan_out
        cost += math.exp(min(max(log_rows[number], log_entries), 600.0))
        rest = step[PART] & ~(1 << step[VARIABLE])
        while rest:
            steps[count, PART] = _connected_to_first(shape.adjacent, rest)
            rest &= ~steps[count, PART]
            _insert_child(steps, number, count)
            count += 1
    return cost


@kernel
def best_order(core: Core, shape: Shape, tries: int, avoided: int, random: Array) -> tuple[Array, float]:
    """Return the steps of the cheapest of `tries` greedy orders, and its cost.

    The variables take turns as the root, those with few values and many edges first. Those of the set `avoided` are
    skipped, unless that leaves none. Once each has had a turn, random noise varies the greedy choices.
    """
    members = _next_to(shape.adjacent, (1 << len(core.edges)) - 1 if len(core.edges) < 64 else -1)
    steps, log_rows = np.zeros((set_size(members), MERGES + 1), np.int64), np.empty(set_size(members))
    steps[0, PARENT], steps[0, SIBLING], steps[0, PART] = NONE, NONE, members
    best, least, roots = steps.copy(), np.inf, members & ~avoided if members & ~avoided else members
    untried = roots
    for attempt in range(tries):
        waiting, lowest_score = untried, np.inf
        while waiting:
            score = shape.log_values[lowest(waiting)] - set_size(core.edges[lowest(waiting)])
            if score < lowest_score:
                steps[0, VARIABLE], lowest_score = lowest(waiting), score
            waiting &= waiting - 1
        untried &= ~(1 << steps[0, VARIABLE])
        untried = untried if untried else roots
        cost = _order_from(core, shape, steps, log_rows, 0.0 if attempt < set_size(roots) else 3.0, random)
        if cost < least:
            best, least = steps.copy(), cost
    return best, least
