"""A query's join order, with each step's estimate and the query rewritten."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import cast

from gnce.errors import GnceError
from gnce.estimator.estimate import Estimate
from gnce.optimizer.adapter import Adapter, JoinOrder
from gnce.optimizer.ordering import Move, all_moves
from gnce.optimizer.rewriting import Rewriter
from gnce.optimizer.subqueries import Estimates
from gnce.sparql.algebra import Triple, WholeQuery
from gnce.sparql.query import NO_PREFIXES, Query, QueryLike, from_patterns
from gnce.sparql.scopes import descendants
from gnce.sparql.syntax.queries import tree_of
from gnce.sparql.writer import write_path


@dataclass(frozen=True, slots=True)
class Plan:
    order: tuple[int, ...]
    """The positions in the query of its triple patterns and paths, from 0, in the order in which to join them."""
    steps: tuple[Estimate, ...]
    """For each step, the solutions of what is joined so far."""
    cost: float
    """The sum of the steps' values."""
    sparql: str
    """The same query, with its patterns in that order."""


def prefixes_of(estimator: Estimates) -> Mapping[str, str]:
    if not hasattr(estimator, "estimate_many"):
        raise GnceError(
            f"{estimator!r:.80} is not an estimator: it has no estimate_many. Give the result of gnce.load."
        )
    prefixes = getattr(estimator, "prefixes", None)
    return prefixes if isinstance(prefixes, Mapping) else NO_PREFIXES


def read_query(estimator: Estimates, query: QueryLike | Query) -> tuple[str | Query, WholeQuery]:
    """Its text or its patterns, and its tree."""
    prefixes = prefixes_of(estimator)
    source = query if isinstance(query, str | Query) else from_patterns(query)
    return source, tree_of(source, prefixes)


def order_of(estimator: Estimates, query: QueryLike | Query, cautious: bool, open_world: bool) -> JoinOrder:
    return JoinOrder(estimator, *read_query(estimator, query), cautious, open_world, None)


def pattern_moves(order: JoinOrder) -> list[Move]:
    return [move for move in all_moves(order.moves) if isinstance(move.step.node, Triple)]


def atoms_of(move: Move) -> tuple[str, str, str]:
    """Of a triple pattern or a path, as text."""
    triple = cast(Triple, move.step.node)
    return triple.subject, write_path(triple.predicate), triple.object


def plan_of(order: JoinOrder, adapter: Adapter[str] | None = None) -> Plan:
    """With an adapter, the plan's text is one in which that engine keeps the order."""
    written = (part for part in descendants(order.tree.select.where) if isinstance(part, Triple))
    positions, moves = {id(triple): place for place, triple in enumerate(written)}, pattern_moves(order)
    steps = order.sizes.estimates([move.steps_after for move in moves])
    text = adapter.follow(order) if adapter else Rewriter(order).text() or order.text
    chosen = tuple(positions[id(move.step.node)] for move in moves)
    return Plan(chosen, tuple(steps), sum(step.value for step in steps), text)
