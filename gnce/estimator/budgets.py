"""A caller's budget: checked, and turned from time into work."""

import math
import statistics
import time
from numbers import Integral, Real

import numba
import numpy as np

from gnce.bgp.probe.effort import Budget
from gnce.bgp.probe.rounds import probe
from gnce.config.limits import MAX_PROBE_BUDGET, MAX_WORK_BUDGET
from gnce.errors import GnceError
from gnce.execute.graph import Graph
from gnce.index.statistics import PREDICATE_ROW, TRIPLES
from gnce.jit.compiling import bind
from gnce.numeric import Array

_TRIAL = Budget(64, 150_000)
_TRIAL_PREDICATES = 6
_MARGIN = 1.25  # Queries differ in their time for a unit of work, and most should keep to the budget.


def check_budgets(probe_budget: object, time_budget: object, work_budget: object) -> None:
    for name, value, most in (("probe", probe_budget, MAX_PROBE_BUDGET), ("work", work_budget, MAX_WORK_BUDGET)):
        if value is not None and not (isinstance(value, Integral) and 1 <= int(value) <= most):
            raise GnceError(f"{name}_budget is {value!r}, but it must be a whole number from 1 to {most}.")
    is_number = isinstance(time_budget, Real) and not isinstance(time_budget, bool)
    if time_budget is not None and not (is_number and 0 < time_budget < math.inf):  # type: ignore[operator]
        raise GnceError(f"time_budget is {time_budget!r}, but it must be a number of seconds above 0, such as 0.001.")
    if [probe_budget, time_budget, work_budget].count(None) < 2:
        raise GnceError("More than one of probe_budget, time_budget and work_budget is given. Give only one of them.")


def _trial_queries(graph: Graph) -> list[Array]:
    """Paths and stars on the largest predicates, which are seldom counted within the trial's work."""
    ids = np.flatnonzero(graph.statistics.terms[:, PREDICATE_ROW])
    sizes = graph.statistics.predicates[graph.statistics.terms[ids, PREDICATE_ROW], TRIPLES]
    largest = np.resize(ids[np.argsort(-sizes)], _TRIAL_PREDICATES).tolist()
    paths = [[[-1, predicate, -2], [-3, predicate, -2], [-3, -4, -5]] for predicate in largest]
    stars = [[[-1, predicate, -2], [-1, -3, -4], [-5, -6, -2]] for predicate in largest]
    return [np.array(patterns, np.int32) for patterns in paths + stars]


def measure_pace(graph: Graph) -> float:
    """The seconds that a unit of work takes on this machine and this graph. Measuring takes a few milliseconds."""
    workspace, paces = graph.borrow_space(), []
    trial = bind(probe, graph.index, graph.statistics, workspace, then=(numba.int32[:, ::1], numba.typeof(_TRIAL)))
    for patterns in _trial_queries(graph):
        trial(patterns, _TRIAL._replace(work=_TRIAL.work // 2))  # The first use of a page of the index is slow.
        started = time.perf_counter()
        work = trial(patterns, _TRIAL).work
        paces.append((time.perf_counter() - started) / max(work, _TRIAL.work // 10))
    graph.spare_spaces.append(workspace)
    return _MARGIN * statistics.median(paces)


def work_for(seconds: float, pace: float) -> int:
    """To two digits, so that it is easy to note down.

    >>> work_for(0.001, 1.7e-9)
    590000
    """
    return max(int(float(f"{min(seconds / pace, MAX_WORK_BUDGET):.2g}")), 1)
