"""What `gnce count` answers."""

from gnce.cli.answers import Answer
from gnce.errors import QueryError
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.outlines import left_out
from gnce.sparql.query import Query


def count_or_refusal(
    graph: Graph, query: Query | WholeQuery | QueryError, rows: bool, timeout: float | None
) -> Answer | QueryError:
    if isinstance(query, QueryError):
        return query
    try:
        count = count_query(graph, query, rows, timeout)
    except QueryError as error:
        return error
    return {"count": count, "left_out": query.left_out if isinstance(query, Query) else left_out(query, rows)}
