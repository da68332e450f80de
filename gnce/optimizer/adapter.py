"""How a query engine is made to follow an order."""

from functools import cached_property
from typing import Protocol, TypeVar

from gnce.optimizer.hazards import NO_VARIABLES, Variables, unsafe_to_push_down
from gnce.optimizer.ordering import Context, LeastRows, Move, Ordering, Strategy, cost_of
from gnce.optimizer.sizes import Sizes
from gnce.optimizer.steps import Steps
from gnce.optimizer.subqueries import Estimates
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import descendants

Runnable_co = TypeVar("Runnable_co", covariant=True)
_FILTER_SECONDS = 1e-3  # A filter on rows that take the engine less than this is not worth an estimate.


class JoinOrder:
    """One query, and its order. That is searched for when it is first asked for."""

    def __init__(
        self,
        estimator: Estimates,
        source: str | Query,
        tree: WholeQuery,
        cautious: bool,
        open_world: bool,
        row_seconds: float | None,
    ) -> None:
        """With an engine's `row_seconds`, the search ends once it costs more than it can save."""
        self.source, self.tree, self._row_seconds = source, tree, row_seconds
        self.steps = Steps(tree.select.where)
        few_rows = _FILTER_SECONDS / row_seconds if row_seconds else 0.0
        self.sizes = Sizes(estimator, self.steps, cautious, open_world, few_rows)

    @cached_property
    def unsafe_variables(self) -> Variables:
        if all(step.is_plain_triple for step in self.steps.all):
            return NO_VARIABLES
        return unsafe_to_push_down(descendants(self.tree.select))

    def moves_by(self, strategy: Strategy) -> list[Move]:
        return Ordering(strategy, self.sizes, self.unsafe_variables).moves(
            self.steps.top, Context(), NO_VARIABLES, NO_VARIABLES
        )

    def cost(self, moves: list[Move]) -> float:
        return cost_of(moves, self.sizes)

    @cached_property
    def moves(self) -> list[Move]:
        return self.moves_by(LeastRows(self._row_seconds))

    @property
    def query(self) -> Query:
        """Its plain triple patterns."""
        return Query(self.steps.atoms)

    @property
    def text(self) -> str:
        """In the written order."""
        return self.source if isinstance(self.source, str) else self.source.to_sparql()

    @property
    def positions(self) -> list[int]:
        """Of one basic graph pattern's triple patterns, in the order in which to join them."""
        return [move.step.bit.bit_length() - 1 for move in self.moves]


class Adapter(Protocol[Runnable_co]):
    row_seconds: float
    """About the engine's time for one intermediate row."""
    open_world: bool
    """Whether the engine's graph may have terms that the model's lacks."""

    def follow(self, order: JoinOrder) -> Runnable_co:
        """What the engine runs in that order, such as a query's text."""

    def order(self, estimator: Estimates, source: str | Query, tree: WholeQuery, cautious: bool) -> JoinOrder:
        return JoinOrder(estimator, source, tree, cautious, self.open_world, self.row_seconds)
