"""How a query engine is made to follow a join order."""

from typing import NamedTuple, Protocol, TypeVar

from gnce.planning.search import Search
from gnce.planning.subqueries import Estimates, Subqueries
from gnce.sparql.query import Query, QueryLike

Runnable_co = TypeVar("Runnable_co", covariant=True)
Runnable = TypeVar("Runnable")


class JoinOrder(NamedTuple):
    source: QueryLike
    """The query as the caller gave it."""
    query: Query
    positions: list[int]
    """Of the query's patterns, in the order in which to join them."""
    subqueries: Subqueries
    """The estimates that led to it."""


class Adapter(Protocol[Runnable_co]):
    row_seconds: float
    """About the engine's time for one intermediate row. The search ends once it costs more than it can save."""
    open_world: bool
    """Whether the engine's graph may have terms that the model's lacks."""

    def follow(self, order: JoinOrder) -> Runnable_co:
        """What the engine runs in that order, such as a query's text."""

    def unaided(self, source: QueryLike, query: Query, subqueries: Subqueries) -> Runnable_co | None:
        """What to run where the engine does as well with no plan. By default, that is nowhere."""
        return None


def prepare_for(
    adapter: Adapter[Runnable], estimator: Estimates, source: QueryLike, query: Query, cautious: bool
) -> Runnable:
    subqueries = Subqueries(estimator, query, cautious, adapter.open_world)
    if (runnable := adapter.unaided(source, query, subqueries)) is not None:
        return runnable
    return adapter.follow(JoinOrder(source, query, Search(subqueries, adapter.row_seconds).order(), subqueries))
