"""The order in which to bind a core's variables: a tree of steps, as in `plans`, but from the candidates' statistics.

Its cost lies in the partial matches that are open at a time. So it closes short cycles before it opens others.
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

_LOG_CLOSING = math.log(0.4)  # The share of a list that a further edge is taken to keep.
_LONGEST_CYCLE = 5


class Shape(NamedTuple):
    adjacent: Array
    """int64 (variables,): the set of variables next to each."""
    log_values: Array
    """float64 (variables,)."""
    log_fan_outs: Array
    """float64 (ends,): the mean length of an end's lists, where a value counts as often as it has neighbours."""


@kernel
def describe_shape(core: Core) -> Shape:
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
    reached = 0
    while variables:
        reached |= adjacent[lowest(variables)]
        variables &= variables - 1
    return reached


@inline
def _connected_to_first(adjacent: Array, among: int) -> int:
    reached = new = among & -among
    while new:
        new = _next_to(adjacent, new) & among & ~reached
        reached |= new
    return reached


@loop
def _fan_out(core: Core, shape: Shape, variable: int, bound: int) -> tuple[float, int]:
    """The logarithm of a variable's values for one binding of a set of others, and the edges to those."""
    least, back, edges = shape.log_values[variable], 0, core.edges[variable]
    while edges:
        end = far_end(core, lowest(edges), variable)
        if bound >> core.ends[end] & 1:
            least, back = min(least, shape.log_fan_outs[end]), back | edges & -edges
        edges &= edges - 1
    return least + _LOG_CLOSING * max(set_size(back) - 1, 0), back


@loop
def _choose(core: Core, shape: Shape, part: int, context: int, noise: float, random: Array) -> int:
    """Prefer few values, a cycle that closes soon, many edges, and being the last to need a bound variable."""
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
    """About how many bindings a set of variables has, going by the edges among them alone."""
    total, bound = 0.0, 0
    while variables:
        near = _next_to(shape.adjacent, bound) & variables
        variable = lowest(near if near else variables)
        total += _fan_out(core, shape, variable, bound)[0]
        bound, variables = bound | 1 << variable, variables & ~(1 << variable)
    return total


@inline
def _insert_child(steps: Array, parent: int, child: int) -> None:
    """Small parts go first: they are cheap, and spare the others the rows that they rule out."""
    before, link = parent, CHILD
    while steps[before, link] != NONE and set_size(steps[steps[before, link], PART]) <= set_size(steps[child, PART]):
        before, link = steps[before, link], SIBLING
    steps[child, PARENT], steps[child, SIBLING], steps[before, link] = parent, steps[before, link], child


@loop
def _order_from(core: Core, shape: Shape, steps: Array, log_rows: Array, noise: float, random: Array) -> float:
    """Fill in the steps, given the first one's VARIABLE and PART. Returns the rows to expect in all."""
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
    """The cheapest of so many greedy orders, and its cost. The roots take turns, the most promising first.

    None starts at a variable of the set `avoided`, unless all are in it. Once each has had a turn, choices get noise.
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
