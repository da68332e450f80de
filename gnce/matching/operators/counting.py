"""The exact number of a whole query's rows."""

import math
import time

import numpy as np

from gnce.errors import QueryError
from gnce.matching.bounds import EXACT_BELOW
from gnce.matching.deadlines import NO_DEADLINE, OutOfTimeError
from gnce.matching.graph import Graph
from gnce.matching.operators.evaluation import BeyondFloatError, Evaluation, OutOfWorkError
from gnce.matching.operators.inequalities import count_by_exclusion, excludes_only
from gnce.matching.operators.selects import Translated, translate
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import counts_solutions

_WORK_BEFORE_EXCLUSION = 1 << 20


class CountTimeoutError(QueryError):
    """A count did not end in the time that it was given."""


def _total(graph: Graph, query: Translated, work_limit: float, deadline: float, dtype: type) -> int:
    """Up to where the query's LIMIT stops looking."""
    evaluation, total = Evaluation(graph, query.translation.terms, None, work_limit, dtype=dtype), 0
    evaluation.deadline = deadline
    with np.errstate(over="ignore", invalid="ignore"):
        for table in query.run(evaluation, 0):
            rows = table.weights.sum()
            if dtype is float and not rows < EXACT_BELOW:
                raise BeyondFloatError
            total += int(rows)
            if total >= query.offset + query.limit:
                break
    return total


def _total_within(graph: Graph, query: Translated, work_limit: float, deadline: float) -> int | None:
    try:
        try:
            return _total(graph, query, work_limit, deadline, float)
        except BeyondFloatError:
            return _total(graph, query, work_limit, deadline, object)
    except OutOfWorkError:
        return None


def count_rows(
    graph: Graph, query: WholeQuery, rows: bool, work_limit: float | None = None, deadline: float = NO_DEADLINE
) -> int | None:
    """Of the WHERE clause or, with `rows`, of the result. None where the work limit ran out."""
    translated, select = translate(graph, query, rows), query.select
    total = None
    if work_limit is None and counts_solutions(select, rows) and excludes_only(select.where):
        total = _total_within(graph, translated, _WORK_BEFORE_EXCLUSION, deadline)
        total = count_by_exclusion(graph, select.where, deadline) if total is None else total
    if total is None:
        total = _total_within(graph, translated, work_limit or math.inf, deadline)
    return None if total is None else int(min(max(total - translated.offset, 0), translated.limit))


def count_query(graph: Graph, query: Query | WholeQuery, rows: bool, timeout: float | None = None) -> int:
    """Of what `parse_any` gives. `timeout` is in seconds."""
    deadline = NO_DEADLINE if timeout is None else time.monotonic() + timeout
    try:
        if isinstance(query, Query):
            return graph.count(query, deadline)
        return count_rows(graph, query, rows, deadline=deadline) or 0
    except OutOfTimeError:
        raise CountTimeoutError(
            f"The count did not end within the timeout of {timeout:g} s. Raise --timeout, or ask for an estimate."
        ) from None
