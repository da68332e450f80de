"""Oxigraph follows an order that is written as a chain of LATERAL groups."""

from gnce.errors import QueryError
from gnce.planning.planner import order_for_engine, read_query
from gnce.planning.rewriting import rewrite
from gnce.planning.subqueries import Estimates
from gnce.rdf.query import QueryLike

_ROW_SECONDS = 1e-6


def for_oxigraph(estimator: Estimates, query: QueryLike, *, cautious: bool = False) -> str:
    """The query with its join order forced. Text that is not one basic graph pattern comes back as it is."""
    try:
        parsed = read_query(estimator, query)
    except QueryError:
        if isinstance(query, str):
            return query
        raise
    if len(parsed.atoms) <= 3:
        return query if isinstance(query, str) else parsed.to_sparql()
    return rewrite(query, parsed, order_for_engine(estimator, parsed, cautious, _ROW_SECONDS)[0], is_forced=True)
