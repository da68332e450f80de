"""The exact number of a whole query's rows."""

import math

import numpy as np

from gnce.matching.bounds import EXACT_BELOW
from gnce.matching.graph import Graph
from gnce.matching.operators.evaluation import Evaluation, OutOfWorkError
from gnce.matching.operators.grouping import BeyondFloatError
from gnce.matching.operators.selects import Translated, translate
from gnce.sparql.algebra import WholeQuery


def _total(graph: Graph, query: Translated, work_limit: float, dtype: type) -> int:
    """Up to where the query's LIMIT stops looking."""
    evaluation, total = Evaluation(graph, query.translation.terms, None, work_limit, dtype=dtype), 0
    with np.errstate(over="ignore", invalid="ignore"):
        for table in query.root.run(evaluation, evaluation.start(query.translation.width), 0):
            rows = table.weights.sum()
            if dtype is float and not rows < EXACT_BELOW:
                raise BeyondFloatError
            total += int(rows)
            if total >= query.offset + query.limit:
                break
    return total


def count_rows(graph: Graph, query: WholeQuery, rows: bool, work_limit: float | None = None) -> int | None:
    """Of the WHERE clause or, with `rows`, of the result. None where the work limit ran out."""
    translated = translate(graph, query, rows)
    try:
        try:
            total = _total(graph, translated, work_limit or math.inf, float)
        except BeyondFloatError:
            total = _total(graph, translated, work_limit or math.inf, object)
    except OutOfWorkError:
        return None
    return int(min(max(total - translated.offset, 0), translated.limit))
