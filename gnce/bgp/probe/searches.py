"""A run that draws only the root's values, and counts each one's solutions exactly, depth first.

Where degrees are low, that takes a fraction of a breadth-first run's time for a row, and loses no match on the way. So
it finds rare cycles far sooner. It gives up where one value takes too long.
"""

import math

import numpy as np

from gnce.bgp.binding_order import NONE, OWN, SORTED, VARIABLE, SizedQuery, plan_from, rows_below_a_value, smallest
from gnce.bgp.counting.arithmetic import GAVE_UP, SATURATED
from gnce.bgp.counting.search import Stack, new_stack, search
from gnce.bgp.outcomes import Outcome
from gnce.bgp.probe.draws import find_hubs, is_hub
from gnce.bgp.probe.frontiers import MAX_HUBS
from gnce.bgp.work import SEARCH_UNIT
from gnce.index.hashing import uniform
from gnce.index.orders import (
    FREE,
    OBJECT,
    OPS,
    PREDICATE,
    SPO,
    SUBJECT,
    Index,
    find_bound,
    prefetch_offsets,
    prefetch_rows,
    value_at,
)
from gnce.index.searching import prefetch
from gnce.index.statistics import HUB_DEGREE, Statistics, predicate_row
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_BATCH = 16  # Draws whose rows are fetched together.
_FEWEST_DRAWS = 64
_LOW_DEGREE = 64
_LEAST_LEFT_OUT = 0.1
_WORK_A_ROW = 40  # That is expected. Most partial matches end sooner.
_IN_ORDER = 2  # How many times quicker a search is that takes its values in the order of the index.
_CACHE_ENTRIES = 1 << 10
_GOLDEN = (math.sqrt(5) - 1) / 2


@inline
def _largest_degree(statistics: Statistics, query: SizedQuery) -> int:
    """At any join."""
    largest = 0
    for atoms in query.patterns:
        for side in range(2):
            if max(atoms[SUBJECT], atoms[OBJECT]) < 0 and query.uses[-1 - atoms[2 * side]]:
                row = predicate_row(statistics, atoms[PREDICATE])
                largest = max(largest, statistics.hubs[row, side, 0, HUB_DEGREE])
    return largest


@kernel
def plan_search(statistics: Statistics, query: SizedQuery) -> tuple[int, float]:
    """A root in the smallest pattern, since few of its values are in vain; and the least work for a run from there."""
    (patterns, uses, sizes), root, least = query, NONE, np.inf
    for variable in range(len(uses) if _largest_degree(statistics, query) <= _LOW_DEGREE else 0):
        if uses[variable] and sizes[smallest(sizes, uses[variable])] == sizes.min():
            steps = plan_from(statistics, patterns, uses, sizes, variable)[0]
            rows = rows_below_a_value(statistics, patterns, uses, sizes, steps)
            if rows < least or root == NONE:
                root, least = variable, rows
    return root, least * _WORK_A_ROW * _FEWEST_DRAWS


@kernel
def search_all(index: Index, statistics: Statistics, query: SizedQuery, root: int, work: float) -> tuple[int, int]:
    """The exact count, or else a negative number; and the work that it took."""
    patterns, steps = query.patterns, plan_from(statistics, query.patterns, query.uses, query.sizes, root)[0]
    allowed = int(_IN_ORDER * work / SEARCH_UNIT)
    cache, work_left = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.full(1, allowed, np.int64)
    count = search(index, patterns, steps, new_stack(patterns, steps, 1), cache, 0, work_left)
    return -1 if count in (GAVE_UP, SATURATED) else count, (allowed - work_left[0]) * SEARCH_UNIT // _IN_ORDER


@inline
def work_of_all(outcome: Outcome) -> float:
    """What `search_all` would take, judging by one run."""
    return outcome.work * math.exp(outcome.log_thinning) / (2 * _IN_ORDER)


@loop
def _draw_batch(index: Index, atoms: Array, atom: int, rows: tuple[int, int], turn: float, values: Array) -> None:
    """The golden ratio's multiples lie evenly over the rows, however many of them are taken."""
    for draw in range(len(values)):
        values[draw] = rows[0] + int((turn + draw * _GOLDEN) % 1.0 * (rows[1] - rows[0]))
        prefetch(index.rows, values[draw])
    for draw in range(len(values)):
        values[draw] = value_at(index, values[draw], atoms, atom)
        for order in (SPO, OPS):
            prefetch_offsets(index, order, values[draw])
    for value in values:
        for order in (SPO, OPS):
            prefetch_rows(index, order, max(value, 0))


@loop
def _search_values(
    index: Index,
    patterns: Array,
    steps: Array,
    stack: Stack,
    arrays: tuple[Array, Array, Array, Array],
    driver: int,
    hub_count: int,
    turn: float,
) -> Outcome:
    """With c(v) a value's count and k(v) its rows among the driver's n, each draw estimates n * c(v) / k(v)."""
    (cache, hubs, values, work_left), root, bindings = arrays, steps[0, VARIABLE], stack.bindings
    allowed, rows, certain = work_left[0], find_bound(index, patterns, driver, bindings), 0.0
    total = squares = 0.0
    draws = hits = done = 0
    while work_left[0] > allowed // 2:  # The other half is a reserve, so that a costly value is not cut off.
        if done >= hub_count and draws % _BATCH == 0:
            _draw_batch(index, patterns[driver], -1 - root, rows, turn + draws * _GOLDEN, values)
        is_drawn, done = done >= hub_count, done + 1
        value = bindings[root] = values[draws % _BATCH] if is_drawn else hubs[done - 1]
        draws, work_left[0] = draws + is_drawn, work_left[0] - 16
        if value == FREE or (is_drawn and is_hub(hubs, hub_count, value)):
            continue
        count = search(index, patterns, steps, stack, cache, 0, work_left)
        if count in (GAVE_UP, SATURATED):
            draws = 0
            break
        share = 0.0
        if is_drawn and count:
            bindings[root] = value
            first, last = find_bound(index, patterns, driver, bindings)
            share = count / (last - first)
        certain, total, squares = certain + count * (not is_drawn), total + share, squares + share * share
        hits += share > 0
    work = SEARCH_UNIT * (allowed - work_left[0])
    if draws < _FEWEST_DRAWS:
        return Outcome(np.nan, np.inf, 1, 0.0, work)
    stride = (rows[1] - rows[0]) / draws
    estimate = certain + stride * total
    variance = stride**2 * max(squares - total * total / draws, 0.0) / estimate**2 if estimate else np.inf
    variance *= max(1 - 1 / stride, _LEAST_LEFT_OUT)  # Evenly spread draws hardly repeat a row.
    return Outcome(estimate, variance + 1 / (1 + hits) ** 2, 1, math.log(max(stride, 1.0)), work)


@kernel
def search_run(index: Index, statistics: Statistics, query: SizedQuery, root: int, work: int, random: Array) -> Outcome:
    """Takes about so much work. The estimate is NaN where that was too little for enough values."""
    patterns, uses, sizes = query
    steps = plan_from(statistics, patterns, uses, sizes, root)[0]
    stack, hubs = new_stack(patterns, steps, 1), np.empty(2 * MAX_HUBS, np.int64)
    hub_count = find_hubs(statistics, patterns, steps[0], stack.bindings, work // 50_000, hubs)
    steps[0, SORTED] = 0
    cache, work_left = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.full(1, 2 * work // SEARCH_UNIT, np.int64)
    arrays, driver = (cache, hubs, np.empty(_BATCH, np.int64), work_left), smallest(sizes, steps[0, OWN])
    return _search_values(index, patterns, steps, stack, arrays, driver, hub_count, uniform(random))
