"""A run that draws only the root's values, and counts each one's solutions exactly, depth first.

Where degrees are low, that takes a fraction of a breadth-first run's time for a row, and loses no match on the way. So
it finds rare cycles far sooner. It gives up where one value takes too long.
"""

import math

import numpy as np

from gnce.bgp.binding_order import (
    NONE,
    OWN,
    SORTED,
    VARIABLE,
    SizedQuery,
    order_from_root,
    rows_per_root_value,
    smallest,
)
from gnce.bgp.counting.arithmetic import GAVE_UP, SATURATED
from gnce.bgp.counting.search import Stack, new_stack, search
from gnce.bgp.outcomes import Outcome
from gnce.bgp.probe.draws import find_hubs, is_hub
from gnce.bgp.probe.frontiers import MAX_HUBS
from gnce.bgp.work import ORDERED_SEARCH_ROW, SEARCH_DRAW, SEARCH_ROW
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
    prefetch_row,
    prefetch_rows,
    value_at,
)
from gnce.index.statistics import Statistics, hub_degree, predicate_row
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array

_LOW_DEGREE = 64
"""A search is tried only if no join has a higher degree. More tries it on more queries, and abandons more."""
_MIN_DRAWS = 64
"""A search with fewer draws is discarded. More makes its variance more reliable, and puts off the first search."""
_WORK_PER_EXPECTED_ROW = 40
"""The work assumed for each row of `rows_per_root_value`; it is below SEARCH_ROW since most partial matches end sooner.
More starts searches later, and fewer of them run out of work."""
_WORK_PER_HUB = 50_000
"""For each so much work, a search counts one more of each pattern's hubs for certain. Less leaves less for draws."""
_MIN_LEFT_OUT = 0.1
"""The least finite population correction of the variance. More trusts a search that drew most rows less."""
_BATCH = 16
"""The draws whose rows are prefetched together. More overlaps more waits for memory, and wastes more at the end."""
_CACHE_ENTRIES = 1 << 10
"""The size of a search's cache. More recounts less, and takes longer to clear."""
_GOLDEN = (math.sqrt(5) - 1) / 2


@inline
def _largest_degree(statistics: Statistics, query: SizedQuery) -> int:
    """Return the highest degree that any pattern between two variables has at one of its join variables."""
    largest = 0
    for atoms in query.patterns:
        for side in range(2):
            if max(atoms[SUBJECT], atoms[OBJECT]) < 0 and query.uses[-1 - atoms[2 * side]]:
                row = predicate_row(statistics, atoms[PREDICATE])
                largest = max(largest, hub_degree(statistics, row, side, 0))
    return largest


@kernel
def choose_search_root(statistics: Statistics, query: SizedQuery) -> tuple[int, float]:
    """Return the root for a search, and the work that it needs for _MIN_DRAWS values.

    The root is a variable of the smallest pattern, so that few of its values lead nowhere, and of those the one with
    the least `rows_per_root_value`. Returns NONE and infinity if some join has a degree above _LOW_DEGREE.
    """
    (patterns, uses, sizes), root, least = query, NONE, np.inf
    for variable in range(len(uses) if _largest_degree(statistics, query) <= _LOW_DEGREE else 0):
        if uses[variable] and sizes[smallest(sizes, uses[variable])] == sizes.min():
            steps = order_from_root(statistics, patterns, uses, sizes, variable)[0]
            rows = rows_per_root_value(statistics, patterns, uses, sizes, steps)
            if rows < least or root == NONE:
                root, least = variable, rows
    return root, least * _WORK_PER_EXPECTED_ROW * _MIN_DRAWS


@kernel
def search_exhaustively(
    index: Index, statistics: Statistics, query: SizedQuery, root: int, work: float
) -> tuple[int, int]:
    """Count a query by a search over all the root's values, within `work`. Returns the count and the work taken.

    The count is -1 if the work ran out, or if the count is too large for an int64.
    """
    patterns, steps = query.patterns, order_from_root(statistics, query.patterns, query.uses, query.sizes, root)[0]
    allowed = int(work)
    cache, work_left = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.full(1, allowed, np.int64)
    count = search(index, patterns, steps, new_stack(patterns, steps, 1), cache, 0, work_left, ORDERED_SEARCH_ROW)
    return -1 if count in (GAVE_UP, SATURATED) else count, allowed - work_left[0]


@inline
def exhaustive_work(outcome: Outcome) -> float:
    """Return the work to expect of `search_exhaustively`, from the outcome of a search that drew values.

    It is half of that search's work, scaled up to all the root's rows and charged at ORDERED_SEARCH_ROW.
    """
    return outcome.work * math.exp(outcome.log_subsampling) / (2 * SEARCH_ROW / ORDERED_SEARCH_ROW)


@loop
def _draw_batch(index: Index, atoms: Array, atom: int, rows: tuple[int, int], turn: float, values: Array) -> None:
    """Fill `values` with the variable `atom`'s terms in rows drawn from the range `rows`, and prefetch their own rows.

    Draw i lies at the fraction (turn + i * golden ratio) mod 1 of the range. Those fractions are spread evenly, however
    many of them are taken.
    """
    for draw in range(len(values)):
        values[draw] = rows[0] + int((turn + draw * _GOLDEN) % 1.0 * (rows[1] - rows[0]))
        prefetch_row(index, values[draw])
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
    """Count the root's first `hub_count` hubs and then drawn values, each by a search, until half the work is used.

    With c(v) a value's count, and k(v) its rows among the n of the pattern `driver`:

        estimate = sum of c(hub) + n * the mean over the draws of c(v) / k(v), where a drawn hub counts as 0

    `arrays` are the search's cache, the hubs, room for a batch of values, and the work left. `turn` is a uniform draw.
    The estimate is NaN if one value used up all the work or had a SATURATED count, or if there were fewer than
    _MIN_DRAWS draws. Its relative variance is the draws' own, plus 1 / (1 + hits)^2 for what few hits may have missed.
    """
    (cache, hubs, values, work_left), root, bindings = arrays, steps[0, VARIABLE], stack.bindings
    allowed, rows, certain = work_left[0], find_bound(index, patterns, driver, bindings), 0.0
    total = squares = 0.0
    draws = hits = done = 0
    while work_left[0] > allowed // 2:  # The other half is a reserve, so that a costly value is not cut off.
        if done >= hub_count and draws % _BATCH == 0:
            _draw_batch(index, patterns[driver], -1 - root, rows, turn + draws * _GOLDEN, values)
        is_drawn, done = done >= hub_count, done + 1
        value = bindings[root] = values[draws % _BATCH] if is_drawn else hubs[done - 1]
        draws, work_left[0] = draws + is_drawn, work_left[0] - SEARCH_DRAW
        if value == FREE or (is_drawn and is_hub(hubs, hub_count, value)):
            continue
        count = search(index, patterns, steps, stack, cache, 0, work_left, SEARCH_ROW)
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
    work = allowed - work_left[0]
    if draws < _MIN_DRAWS:
        return Outcome(np.nan, np.inf, 1, 0.0, work)
    stride = (rows[1] - rows[0]) / draws
    estimate = certain + stride * total
    variance = stride**2 * max(squares - total * total / draws, 0.0) / estimate**2 if estimate else np.inf
    variance *= max(1 - 1 / stride, _MIN_LEFT_OUT)  # Evenly spread draws hardly repeat a row.
    return Outcome(estimate, variance + 1 / (1 + hits) ** 2, 1, math.log(max(stride, 1.0)), work)


@kernel
def search_run(index: Index, statistics: Statistics, query: SizedQuery, root: int, work: int, random: Array) -> Outcome:
    """Estimate a query's count from drawn values of `root`, each counted exactly, in about so much `work`.

    `_search_values` has the formula. The estimate is NaN if the work was too little for enough values.
    """
    patterns, uses, sizes = query
    steps = order_from_root(statistics, patterns, uses, sizes, root)[0]
    stack, hubs = new_stack(patterns, steps, 1), np.empty(2 * MAX_HUBS, np.int64)
    hub_count = find_hubs(statistics, patterns, steps[0], stack.bindings, work // _WORK_PER_HUB, hubs)
    steps[0, SORTED] = 0
    allowed = 2 * (work - work % 4)  # The rounding decides the last draw, so changing it would change estimates.
    cache, work_left = np.zeros((_CACHE_ENTRIES, 3), np.int64), np.full(1, allowed, np.int64)
    arrays, driver = (cache, hubs, np.empty(_BATCH, np.int64), work_left), smallest(sizes, steps[0, OWN])
    return _search_values(index, patterns, steps, stack, arrays, driver, hub_count, uniform(random))
