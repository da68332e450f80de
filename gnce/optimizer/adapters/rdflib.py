"""rdflib follows an order through an entry in its table of custom evaluations, which is global."""

from types import TracebackType
from typing import Any, Self

from rdflib import BNode, Literal, URIRef, Variable
from rdflib.plugins.sparql import CUSTOM_EVALS
from rdflib.plugins.sparql.evaluate import evalBGP

from gnce.config.limits import MAX_PATTERNS
from gnce.errors import QueryError
from gnce.optimizer.adapter import Adapter, JoinOrder
from gnce.optimizer.planner import prefixes_of, read_query
from gnce.optimizer.subqueries import Estimates
from gnce.rdf import terms
from gnce.sparql.query import Query

_REMEMBERED = 1024
"""The orders kept for reuse, before all are forgotten. More spare planning again, and take more memory."""


class _Rdflib(Adapter[list[int]]):
    """rdflib is handed its own patterns in the order, so there is nothing to write."""

    row_seconds, open_world = 2e-5, True

    def follow(self, order: JoinOrder) -> list[int]:
        return order.positions


_ADAPTER = _Rdflib()


class RdflibPlanning:
    """While it is in force. Use it in a `with` block, or call `undo`."""

    def __init__(self, estimator: Estimates, graph: Any, cautious: bool) -> None:
        prefixes_of(estimator)
        self._estimator, self._graph, self._cautious = estimator, graph, cautious
        self._cheap_orders: dict[Any, list[int]] = {}
        self._key = f"gnce {id(self)}"
        CUSTOM_EVALS[self._key] = self._evaluate

    def undo(self) -> None:
        CUSTOM_EVALS.pop(self._key, None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type | None, error: BaseException | None, trace: TracebackType | None) -> None:
        self.undo()

    def _evaluate(self, context: Any, part: Any) -> Any:
        """NotImplementedError is how rdflib is told to go its own way."""
        if part.name != "BGP" or not 1 < len(part.triples) <= MAX_PATTERNS:
            raise NotImplementedError
        if self._graph is not None and context.graph is not self._graph:
            raise NotImplementedError
        nodes = [node for triple in part.triples for node in triple]
        if not all(isinstance(node, Variable | BNode | URIRef | Literal) for node in nodes):
            raise NotImplementedError  # A path's solutions can depend on what is bound when rdflib reaches it.
        return evalBGP(
            context, [part.triples[position] for position in self._order(nodes, [context[n] for n in nodes])]
        )

    def _order(self, nodes: list[Any], values: list[Any]) -> list[int]:
        """Within OPTIONAL, a pattern comes once for each outer solution. An order that needed no search is kept."""
        key = tuple(nodes), tuple(value is None for value in values)
        if order := self._cheap_orders.get(key):
            return order
        try:
            query = Query([_atom(node, value) for node, value in zip(nodes, values, strict=True)])
            planned = _ADAPTER.order(self._estimator, *read_query(self._estimator, query), self._cautious)
            order = _ADAPTER.follow(planned)
        except QueryError:
            raise NotImplementedError from None
        is_bound = any(isinstance(n, Variable | BNode) and v is not None for n, v in zip(nodes, values, strict=True))
        if is_bound and len(planned.sizes) <= 2 * len(order):
            if len(self._cheap_orders) >= _REMEMBERED:
                self._cheap_orders.clear()
            self._cheap_orders[key] = order
        return order


def _atom(node: Any, value: Any) -> str:
    if value is None:
        return f"?{'_:' if isinstance(node, BNode) else ''}{node.encode('unicode_escape').decode()}"
    if isinstance(value, Literal):
        return terms.literal(str(value), value.language, value.datatype and terms.iri(value.datatype))
    return terms.iri(value if isinstance(value, URIRef) else f"urn:blank:{value}")  # gnce knows it by another label.


def use_in_rdflib(estimator: Estimates, *, graph: Any = None, cautious: bool = False) -> RdflibPlanning:
    """From now on, plan each basic graph pattern that rdflib evaluates, or just those on `graph`.

    Examples:
        >>> import rdflib
        >>> graph = rdflib.Graph().parse("graph.nt")
        >>> with use_in_rdflib(gnce.load("work"), graph=graph):
        ...     len(graph.query("PREFIX : <http://example.org/> SELECT * { ?paper :year ?year ; a :Paper }"))
        32
    """
    return RdflibPlanning(estimator, graph, cautious)
