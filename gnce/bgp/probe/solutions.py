"""Draw whole solutions from a run or a beam, for what has to see several variables at once, such as a filter on two.

A finished run knows how many solutions pass through each of its rows. So a walk from its first step, which takes each
row in proportion to that, ends in a solution that is about uniformly drawn.
"""

import numpy as np

from gnce.bgp import binding_order
from gnce.bgp.binding_order import order_from_root, pattern_sizes
from gnce.bgp.candidates import orders
from gnce.bgp.candidates.beam import mini_bucket_bound, new_beam, run_in
from gnce.bgp.candidates.core import Core
from gnce.bgp.candidates.orders import best_order, describe_shape
from gnce.bgp.candidates.workspace import Workspace
from gnce.bgp.outcomes import Outcome
from gnce.bgp.probe.frontiers import ENTRY, ROWS, VALUE, WEIGHT
from gnce.bgp.probe.runs import run_and_keep
from gnce.index.hashing import uniform
from gnce.index.orders import FREE, Index
from gnce.index.statistics import Statistics
from gnce.jit.compiling import kernel
from gnce.numeric import Array

_ORDERS = 8
"""The binding orders compared for a beam. More finds better ones, and takes longer."""
_OF_RUNS = binding_order.VARIABLE, binding_order.PARENT
_OF_BEAMS = orders.VARIABLE, orders.PARENT

Visited = tuple[Array, Array, Array, Array]
"""The `sizes`, `links`, `rows` and `asked` of a finished run or beam, which lay them out alike."""


@kernel
def _walk(steps: Array, columns: tuple[int, int], visited: Visited, solutions: Array, random: Array) -> None:
    """Fill `solutions`, int32 (draws, variables), with a value for each step's variable. The run must have found some.

    `columns` are those of a step's variable and parent. Each draw takes one of its entry's rows in proportion to its
    WEIGHT. The draws are stratified at the first step, so those that share a row there are adjacent.
    """
    (sizes, links, rows, asked), draws = visited, len(solutions)
    taken = np.empty((len(steps), draws), np.int64)
    for step in range(len(steps)):
        variable, parent, count = steps[step, columns[0]], steps[step, columns[1]], sizes[step, ROWS]
        # The rows sorted by entry, each with the sum of its entry's weights up to it.
        starts, order, sums = np.zeros(links.shape[1] + 2, np.int64), np.zeros(count + 1, np.int64), np.zeros(count + 1)
        for row in range(count):
            starts[links[step, row, ENTRY] + 2] += rows[step, row, WEIGHT] > 0
        for entry in range(1, len(starts)):
            starts[entry] += starts[entry - 1]
        totals = np.zeros(links.shape[1])
        for row in range(count):
            if rows[step, row, WEIGHT] > 0:
                entry = links[step, row, ENTRY]
                totals[entry] += rows[step, row, WEIGHT]
                order[starts[entry + 1]], sums[starts[entry + 1]] = row, totals[entry]
                starts[entry + 1] += 1
        for draw in range(draws):
            entry = asked[step, taken[parent, draw]] if step else 0
            drawn = totals[entry] * (uniform(random) if step else (draw + uniform(random)) / draws)
            low, high = starts[entry], starts[entry + 1] - 1
            while low < high:
                middle = (low + high) >> 1
                low, high = (middle + 1, high) if sums[middle] < drawn else (low, middle)
            taken[step, draw], solutions[draw, variable] = order[low], links[step, order[low], VALUE]


@kernel
def draw_from_run(
    index: Index, statistics: Statistics, patterns: Array, uses: Array, root: int, rows: int, draws: int, random: Array
) -> tuple[Outcome, Array]:
    """Make a run of so many `rows` from `root`, and return its outcome and int32 (draws, variables) of its solutions.

    They bind the variables that have `uses`, and the others are FREE. There are none if the run found none.
    """
    steps = order_from_root(statistics, patterns, uses, pattern_sizes(index, patterns), root)[0]
    outcome, run = run_and_keep(index, statistics, patterns, uses, steps, rows, random)
    solutions = np.full((draws if outcome.estimate else 0, len(uses)), FREE, np.int32)
    if outcome.estimate:
        _walk(steps, _OF_RUNS, (run.sizes, run.links, run.rows, run.asked), solutions, random)
    return outcome, solutions


@kernel
def draw_from_core(core: Core, workspace: Workspace, rows: int, draws: int, random: Array) -> tuple[Outcome, Array]:
    """As `draw_from_run`, by a beam. The variables are numbered as in `Progress`, and those of the core are bound."""
    steps = best_order(core, describe_shape(core), _ORDERS, 0, random)[0]
    beam = new_beam(core, len(steps), rows, True)
    outcome = run_in(core, mini_bucket_bound(core, steps, workspace.weights), steps, beam, random)
    solutions = np.full((draws if outcome.estimate else 0, len(core.edges)), FREE, np.int32)
    if outcome.estimate:
        _walk(steps, _OF_BEAMS, (beam.sizes, beam.links, beam.rows, beam.asked), solutions, random)
    for solution in solutions:
        for variable, value in enumerate(solution):
            if value != FREE:
                solution[variable] = workspace.terms[core.candidates[core.firsts[variable] + value]]
    return outcome, solutions
