"""Many queries' answers, where a query that is refused does not spoil the rest."""

from collections.abc import Sequence
from typing import Any

from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.query import Query


def estimate_each(
    estimator: Estimator, queries: Sequence[Query | WholeQuery | QueryError], open_world: bool, rows: bool
) -> list[Estimate | QueryError]:
    """Return each query's estimate or the error that refuses it, so that one refusal does not spoil the rest.

    The queries were parsed with the same `rows`. Basic graph patterns are never refused, and are spread over all cores.
    """
    basic = [query for query in queries if isinstance(query, Query)]
    of_basic = iter(estimator.estimate_many(basic, open_world=open_world))
    return [
        next(of_basic) if isinstance(query, Query) else estimate_or_refusal(estimator, query, open_world, rows)
        for query in queries
    ]


def estimate_or_refusal(estimator: Estimator, query: Any, open_world: bool, rows: bool) -> Estimate | QueryError:
    """Return a query's estimate, or the error that refuses it. The query may be an error from parsing."""
    if isinstance(query, QueryError):
        return query
    try:
        return estimator.estimate(query, open_world=open_world, rows=rows)
    except QueryError as error:
        return error
