"""Oxigraph follows an order that is written as a chain of LATERAL groups."""

from gnce.errors import QueryError
from gnce.planning.adapter import Adapter, JoinOrder, prepare_for
from gnce.planning.planner import read_query
from gnce.planning.rewriting import rewrite
from gnce.planning.subqueries import Estimates, Subqueries
from gnce.sparql.query import Query, QueryLike

_FEW_ROWS, _FEW_PATTERNS = 100, 3


def _is_quick_unaided(query: Query, subqueries: Subqueries) -> bool:
    """Oxigraph starts from a constant subject or object. If that is selective, and it has no bad choice, it wins."""
    atoms, patterns = query.atoms, len(query.atoms) // 3
    anchors = [1 << n for n in range(patterns) if atoms[3 * n][0] != "?" or atoms[3 * n + 2][0] != "?"]
    if patterns < 2 or not anchors or (len(anchors) > 1 and patterns > _FEW_PATTERNS):
        return patterns < 2
    return max(subqueries.sizes(anchors).values()) <= _FEW_ROWS


class _Oxigraph(Adapter[str]):
    row_seconds, open_world = 1e-6, True

    def follow(self, order: JoinOrder) -> str:
        return rewrite(order.source, order.query, order.positions, is_forced=True)

    def unaided(self, source: QueryLike, query: Query, subqueries: Subqueries) -> str | None:
        if not _is_quick_unaided(query, subqueries):
            return None
        return source if isinstance(source, str) else query.to_sparql()


ADAPTER = _Oxigraph()


def for_oxigraph(estimator: Estimates, query: QueryLike, *, cautious: bool = False) -> str:
    """The query with its join order forced, or as it is if planning cannot pay or it is not one basic graph pattern.

    Examples:
        >>> print(for_oxigraph(gnce.load("work"), "SELECT * { ?a ?p ?b . ?b <http://example.org/name> ?c }"))
        SELECT * { ?b <http://example.org/name> ?c LATERAL { ?a ?p ?b } }
    """
    try:
        parsed = read_query(estimator, query)
    except QueryError:
        if isinstance(query, str):
            return query
        raise
    return prepare_for(ADAPTER, estimator, query, parsed, cautious)
