"""Check a caller's budget, and turn a budget of time into one of work."""

import statistics
import sys
import time
from numbers import Integral, Real

import numba
import numpy as np

from gnce.bgp.probe.effort import Budget
from gnce.bgp.probe.rounds import probe
from gnce.config.limits import MAX_PROBE_BUDGET, MAX_WORK_BUDGET
from gnce.errors import GnceError
from gnce.execute.graph import Graph
from gnce.index.statistics import predicate_ids, predicate_triples, row_of_term
from gnce.jit.compiling import bind, types_of
from gnce.numeric import Array

_TRIAL = Budget(64, 150_000)
"""The budget of each query that is timed. More work measures the pace more steadily, and delays the first estimate."""
_TRIAL_PREDICATES = 6
"""Each gives two such queries, with the same trade."""
_MARGIN = 1.25
"""Multiplies the measured pace, since queries differ in their time for a unit of work. More keeps more of them within a
time budget, and leaves more of it unused."""


def check_seconds(name: str, value: object, example: float) -> None:
    """Raise GnceError unless the value is None, or a finite time above 0."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    if value is not None and not (is_number and 0 < value <= sys.float_info.max):  # type: ignore[operator]
        raise GnceError(f"{name} is {value!r}, but it must be a number of seconds above 0, such as {example}.")


def check_budgets(probe_budget: object, time_budget: object, work_budget: object) -> None:
    """Raise GnceError if a budget is out of range, or if more than one is given."""
    for name, value, limit in (("probe", probe_budget, MAX_PROBE_BUDGET), ("work", work_budget, MAX_WORK_BUDGET)):
        if value is not None and not (isinstance(value, Integral) and 1 <= int(value) <= limit):
            raise GnceError(f"{name}_budget is {value!r}, but it must be a whole number from 1 to {limit}.")
    check_seconds("time_budget", time_budget, 0.001)
    if [probe_budget, time_budget, work_budget].count(None) < 2:
        raise GnceError("More than one of probe_budget, time_budget and work_budget is given. Give only one of them.")


def _trial_queries(graph: Graph) -> list[Array]:
    """Return paths and stars on the largest predicates, which are seldom counted within the trial's work."""
    ids = predicate_ids(graph.statistics)
    sizes = predicate_triples(graph.statistics, row_of_term(graph.statistics, ids))
    largest = np.resize(ids[np.argsort(-sizes)], _TRIAL_PREDICATES).tolist()
    paths = [[[-1, predicate, -2], [-3, predicate, -2], [-3, -4, -5]] for predicate in largest]
    stars = [[[-1, predicate, -2], [-1, -3, -4], [-5, -6, -2]] for predicate in largest]
    return [np.array(patterns, np.int32) for patterns in paths + stars]


def measure_pace(graph: Graph) -> float:
    """Return the seconds that a unit of work takes on this machine and this graph. It takes a few milliseconds."""
    workspace, paces = graph.borrow_workspace(), []
    trial = bind(probe, graph.index, graph.statistics, workspace, then=(numba.int32[:, ::1], *types_of(_TRIAL)))
    for patterns in _trial_queries(graph):
        trial(patterns, _TRIAL._replace(work=_TRIAL.work // 2))  # The first use of a page of the index is slow.
        started = time.perf_counter()
        work = trial(patterns, _TRIAL).work
        paces.append((time.perf_counter() - started) / max(work, _TRIAL.work // 10))
    graph.spare_workspaces.append(workspace)
    return _MARGIN * statistics.median(paces)


def work_for(seconds: float, pace: float) -> int:
    """Return the work that fits into the time, rounded to two digits so that it is easy to note down.

    >>> work_for(0.001, 1.7e-9)
    590000
    """
    return max(int(float(f"{min(seconds / pace, MAX_WORK_BUDGET):.2g}")), 1)
