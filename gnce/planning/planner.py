"""A query's join order, with each step's estimate and the query rewritten."""

from collections.abc import Mapping
from dataclasses import dataclass

from gnce.errors import GnceError
from gnce.estimator.estimate import Estimate
from gnce.planning.adapter import Adapter, JoinOrder
from gnce.planning.join_graph import prefixes
from gnce.planning.rewriting import rewrite
from gnce.planning.search import Search
from gnce.planning.subqueries import Estimates, Subqueries
from gnce.sparql.parsing import parse_query
from gnce.sparql.query import NO_PREFIXES, Query, QueryLike


@dataclass(frozen=True, slots=True)
class Plan:
    order: tuple[int, ...]
    """The patterns' positions in the query, from 0, in the order in which to join them."""
    steps: tuple[Estimate, ...]
    """For each step, the solutions of the patterns joined so far."""
    cost: float
    """The sum of the steps' values."""
    sparql: str
    """The same query, with its patterns in that order."""


def read_query(estimator: Estimates, query: QueryLike) -> Query:
    if not hasattr(estimator, "estimate_many"):
        raise GnceError(
            f"{estimator!r:.80} is not an estimator: it has no estimate_many. Give the result of gnce.load."
        )
    prefixes = getattr(estimator, "prefixes", None)
    return parse_query(query, prefixes if isinstance(prefixes, Mapping) else NO_PREFIXES)


def plan(
    estimator: Estimates,
    query: QueryLike,
    cautious: bool = False,
    open_world: bool = False,
    adapter: Adapter[str] | None = None,
) -> Plan:
    """With an adapter, the plan's text is one in which that engine keeps the order."""
    parsed = read_query(estimator, query)
    subqueries = Subqueries(estimator, parsed, cautious, open_world)
    order = Search(subqueries).order()
    steps = tuple(subqueries.estimates(prefixes(order)))
    text = adapter.follow(JoinOrder(query, parsed, order, subqueries)) if adapter else rewrite(query, parsed, order)
    return Plan(tuple(order), steps, sum(step.value for step in steps), text)
