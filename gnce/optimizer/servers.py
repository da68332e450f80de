"""Engines that take SPARQL text: models of their own optimizers, and when a query is better left to those."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.optimizer.adapter import Adapter, JoinOrder
from gnce.optimizer.hazards import (
    NO_VARIABLES,
    Construct,
    Variables,
    constructs_of,
    has_unsafe_join,
    takes_what_comes_first,
    with_anchored_path,
)
from gnce.optimizer.join_graph import JoinGraph
from gnce.optimizer.ordering import Context, Strategy
from gnce.optimizer.rewriting import Rewriter
from gnce.optimizer.sizes import Sizes, takes_whole_queries
from gnce.optimizer.steps import Kind, Step
from gnce.optimizer.subqueries import Estimates
from gnce.sparql.algebra import Select, Triple, WholeQuery
from gnce.sparql.query import Query
from gnce.sparql.scopes import descendants, is_grouped

_ROWS_A_RESULT = 2
"""Writing a result takes about as long as finding so many intermediate rows."""
_DEPENDS_ON_ORDER = "Which rows it returns depends on the order."
Rows = Callable[[], Estimate | None]
"""Gives those that a query returns. Most verdicts do without."""


class BySize(Strategy):
    """An optimizer that knows each pattern's size, but not how they join: the smallest first, among those that join."""

    def order(self, joins: list[Step], later: list[Step], context: Context, sizes: Sizes) -> list[Step]:
        own = [sizes.rows(step.bit | (context.steps if step.binds & context.certain else 0)) for step in joins]
        parts = JoinGraph((step.binds for step in joins), context.certain).parts(own)
        return [joins[position] for part in parts for position in part]


def given_positions(triple: Triple, bound: Variables) -> str:
    """Those of subject, predicate and object that are constant or bound.

    >>> given_positions(Triple("?s", "<urn:p>", "?o"), frozenset({"?o"}))
    'po'
    """
    atoms = zip("spo", (triple.subject, triple.predicate, triple.object), strict=True)
    return "".join([name for name, atom in atoms if not isinstance(atom, str) or atom[0] != "?" or atom in bound])


def lightest_first(steps: list[Step], bound: Variables, weight: Callable[[Step, Variables], object]) -> list[Step]:
    """As an optimizer with fixed weights orders them. Of equal ones it takes the first."""
    order, pending = list[Step](), list(steps)
    while pending:
        order.append(min(pending, key=lambda step: weight(step, bound)))  # type: ignore[arg-type, return-value]
        pending.remove(order[-1])
        bound |= order[-1].certain
    return order


class Verdict(NamedTuple):
    sparql: str | None
    """None where the query is to run as it was written."""
    reason: str


@dataclass(frozen=True, kw_only=True)
class ServerAdapter(Adapter[str]):
    rewriter: type[Rewriter] = Rewriter
    own_optimizer: Strategy = BySize()  # noqa: RUF009
    """How its own optimizer orders a group, as far as that can be foreseen."""
    row_seconds: float = 1e-6
    least_gain: float = 3.0
    """The factor by which its own order must seem dearer. It is larger the less `own_optimizer` can be trusted."""
    least_seconds: float = 0.015
    """A query that seems to take less than this in its own order is left alone."""
    unsafe: tuple[Construct, ...] = ()
    """With these, the engine has been seen to give other rows in another order."""
    open_world: bool = True

    def follow(self, order: JoinOrder) -> str:
        """Whatever that gains. Where the order cannot be written or is unsafe, the query as it is."""
        text = None if self._unsafe_construct(order) else self.rewriter(order).text()
        return text or order.text

    def verdict(
        self, estimator: Estimates, source: str | Query, tree: WholeQuery, rows: Rows, cautious: bool = False
    ) -> Verdict:
        """The query in gnce's order, if that is sure to give the same rows and likely to be much quicker."""
        try:
            order = self.order(estimator, source, tree, cautious)
        except QueryError as error:
            return Verdict(None, str(error))
        if sum(step.kind is Kind.JOIN for step in order.steps.all) < 2:
            return Verdict(None, "It has no join to order.")
        if reason := self._obstacle(estimator, order):
            return Verdict(None, reason)
        own = order.cost(order.moves_by(self.own_optimizer))
        cheap = Verdict(None, f"The engine's own order is cheap enough, at about {own:,.0f} intermediate rows.")
        if own * self.row_seconds < self.least_seconds:
            return cheap
        if anchored := with_anchored_path(tree.select):
            order = self.order(estimator, source, replace(tree, select=anchored), cautious)
            order.unsafe_variables = NO_VARIABLES
        if reason := self._hazard(order):
            return Verdict(None, reason)
        returned, limit = rows(), tree.select.limit
        if limit is not None and (returned is None or returned.high >= limit):
            return Verdict(None, _DEPENDS_ON_ORDER)
        common = _ROWS_A_RESULT * returned.value if returned else 0.0
        if own + common < self.least_gain * common:
            return cheap
        best = order.cost(order.moves)
        if tree.form == "ASK" and returned and returned.value:  # Either order ends at its first solution.
            solutions = max(order.sizes.rows(order.moves[-1].steps_after), 1.0)
            own, best = own / solutions, best / solutions
        compared = f"The engine's own order has about {own:,.0f} intermediate rows, and gnce's {best:,.0f}."
        if own + common < self.least_gain * (best + common) or own * self.row_seconds < self.least_seconds:
            return Verdict(None, compared)
        text = self.rewriter(order).text()
        return Verdict(text, compared if text else "Its order cannot be written for this engine.")

    def _unsafe_construct(self, order: JoinOrder) -> Construct | None:
        found = constructs_of(order.tree.select.where) if self.unsafe else ()
        return next((construct for construct in found if construct in self.unsafe), None)

    def _obstacle(self, estimator: Estimates, order: JoinOrder) -> str | None:
        """One that is quick to see."""
        tree = order.tree
        if isinstance(order.source, str) and (tree.dropped or (tree.notes and not tree.notes.is_standard)):
            return "It has an engine's own syntax, an undeclared prefix, or a literal that engines spell differently."
        if tree.select.offset:
            return _DEPENDS_ON_ORDER
        if not (takes_whole_queries(estimator) or _is_plain(order)):
            return "This estimator takes only basic graph patterns."
        return None

    def _hazard(self, order: JoinOrder) -> str | None:
        select = order.tree.select
        if takes_what_comes_first(select):
            return _DEPENDS_ON_ORDER
        if construct := self._unsafe_construct(order):
            return f"With {construct.value}, the engine might give other rows in another order."
        if _is_plain(order):
            return None
        if any(isinstance(part, Select) and part.values and not is_grouped(part) for part in descendants(select)):
            return "It has VALUES after a WHERE clause, which engines apply in their own ways."
        return (
            "In another order, the engine might give other rows."
            if order.unsafe_variables and has_unsafe_join(select)
            else None
        )


def _is_plain(order: JoinOrder) -> bool:
    return order.tree.select.values is None and all(step.is_plain_triple for step in order.steps.all)
