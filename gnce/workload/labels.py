"""A training query's label, for work that does not grow with the graph: its count or, past a limit, a long probe."""

from collections.abc import Iterator
from typing import NamedTuple

import numba
import numpy as np

from gnce.bgp.candidates.workspace import new_workspace
from gnce.bgp.counting.arithmetic import GAVE_UP
from gnce.bgp.counting.exact import Counter
from gnce.bgp.probe.effort import Budget
from gnce.bgp.probe.rounds import probe
from gnce.execute.counting import count_rows
from gnce.execute.graph import Graph
from gnce.execute.sampling import sample_rows
from gnce.index.orders import Index
from gnce.index.statistics import Statistics, term_id_count
from gnce.jit.compiling import bind
from gnce.logical_plan.lowering import lower
from gnce.numeric import EXACT_BELOW, Array
from gnce.sparql.algebra import WholeQuery

WORK_LIMIT, WHOLE_WORK_LIMIT = 1_000_000, 6_000_000
"""Counting for longer would take more time than the long probe does."""
LONG_PROBE = Budget(512)
"""Eight times an estimate's usual budget, and so about a third of its error."""


class Label(NamedTuple):
    """A count, or else an estimate with its relative standard error, or neither."""

    exact: int | None = None
    estimate: float | None = None
    standard_error: float | None = None


def _from_probe(estimate: float, is_exact: bool, standard_error: float, max_error: float) -> Label:
    if is_exact and estimate < EXACT_BELOW:
        return Label(int(estimate))
    return Label(None, estimate, standard_error) if estimate > 0 and standard_error <= max_error else Label()


class Labeller:
    """Each thread needs its own. With a `max_error` of 0 it only counts."""

    def __init__(self, index: Index, statistics: Statistics, work_limit: int, max_error: float) -> None:
        # A shared neighbour list costs a pass over all terms, which no count that keeps the limit could win back.
        self._counter = Counter(index, statistics, work_limit, shares_work=term_id_count(statistics) <= work_limit)
        self._graph, self._max_error = (index, statistics, new_workspace(index)), max_error

    def label_each(self, patterns: Array, offsets: Array) -> Iterator[Label]:
        """Query i is patterns[offsets[i]:offsets[i + 1]]: connected, and in canonical form."""
        counts, beyond_int64 = self._counter.count_each(patterns, offsets)
        probing = None
        for query, count in enumerate(counts.tolist()):
            if count != GAVE_UP or not self._max_error:
                yield Label(None if count == GAVE_UP else beyond_int64.get(query, count))
                continue
            probing = probing or bind(probe, *self._graph, then=(numba.int32[:, ::1], numba.typeof(LONG_PROBE)))
            found = probing(np.ascontiguousarray(patterns[offsets[query] : offsets[query + 1]]), LONG_PROBE)
            yield _from_probe(found.estimate, found.is_settled, found.standard_error, self._max_error)


def label_whole(graph: Graph, query: WholeQuery, rows: bool, work_limit: int, max_error: float) -> Label:
    plan = lower(query, rows)
    count = count_rows(graph, plan, work_limit)
    if count is not None or not max_error:
        return Label(count)
    found = sample_rows(graph, plan, LONG_PROBE)
    if not found.is_exact and (found.is_cut_short or not found.hits):
        return Label()
    returned = found.window.kept_of(found.estimate)
    is_exact = found.is_exact or found.lower_bound >= found.window.end
    return _from_probe(
        returned, is_exact, found.standard_error * found.estimate / max(found.estimate - found.offset, 1.0), max_error
    )
