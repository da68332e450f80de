"""Oxigraph 0.5 follows a chain of LATERAL groups. By itself, it goes by which positions of a pattern are bound."""

from contextlib import suppress
from typing import cast

from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.optimizer.hazards import NO_VARIABLES, Variables
from gnce.optimizer.ordering import Context, Strategy
from gnce.optimizer.planner import read_query
from gnce.optimizer.rewriting import LateralRewriter
from gnce.optimizer.servers import ServerAdapter, given_positions, lightest_first
from gnce.optimizer.sizes import Sizes, takes_whole_queries
from gnce.optimizer.steps import Kind, Step
from gnce.optimizer.subqueries import Estimates
from gnce.rdf.terms import RDF_TYPE
from gnce.sparql.algebra import Repetition, Triple, Values
from gnce.sparql.query import QueryLike

_WEIGHTS = {"spo": 1, "so": 2, "sp": 10, "s": 100, "po": 1e3, "o": 1e4, "p": 1e6, "": 1e9}
_OF_REPETITION = {"spo": 1, "sp": 1e4, "po": 1e6, "p": 1e9}


def _weight(step: Step, bound: Variables) -> float:
    node = step.node
    if isinstance(node, Values):
        return len(node.rows)
    if isinstance(node, Triple):
        is_search = isinstance(node.predicate, Repetition) and node.predicate.modifier != "?"
        weight = (_OF_REPETITION if is_search else _WEIGHTS)[given_positions(node, bound)]
        return weight + (node.predicate == RDF_TYPE)
    return sum(_weight_of_group(group, bound) for group in step.groups) if step.groups else _WEIGHTS["p"]


def _weight_of_group(steps: list[Step], bound: Variables) -> float:
    product = 1.0
    for step in _ordered([step for step in steps if step.kind is Kind.JOIN], NO_VARIABLES):
        product, bound = product * _weight(step, bound), bound | step.certain
    return product


def _ordered(joins: list[Step], given: Variables) -> list[Step]:
    def rank(step: Step, bound: Variables) -> tuple[bool, float]:
        return not step.certain & (bound - given), _weight(step, bound)

    return lightest_first(joins, given, rank)


def _is_one_chain(steps: list[Step], given: Variables) -> bool:
    """Patterns that meet only in a given variable are not seen to join."""
    bound = set[str]()
    for place, step in enumerate(_ordered([step for step in steps if step.kind is Kind.JOIN], given)):
        if place and not step.certain & bound:
            return False
        bound |= step.certain - given
    return True


class _OwnOptimizer(Strategy):
    def order(self, joins: list[Step], later: list[Step], context: Context, sizes: Sizes) -> list[Step]:
        return _ordered(joins, context.certain)

    def hands_values_to(self, step: Step, context: Context) -> bool:
        given = context.certain if step.kind is Kind.OPTIONAL else NO_VARIABLES
        return step.kind is Kind.FILTER or all(_is_one_chain(group, given) for group in step.groups)

    def known_within(self, step: Step, context: Context, known: Variables) -> Variables:
        return known if step.kind is Kind.JOIN else context.certain


ADAPTER = ServerAdapter(rewriter=LateralRewriter, own_optimizer=_OwnOptimizer(), row_seconds=2e-6, least_gain=2.0)


def for_oxigraph(estimator: Estimates, query: QueryLike, *, cautious: bool = False) -> str:
    """The query with gnce's order forced, or as it is unless Oxigraph's own order is likely to be much slower.

    Examples:
        >>> print(for_oxigraph(gnce.load("work"), "SELECT * { ?a ?p ?b . ?b <http://example.org/name> ?c }"))
        SELECT * { ?a ?p ?b . ?b <http://example.org/name> ?c }
    """
    try:
        source, tree = read_query(estimator, query)
    except QueryError:
        if isinstance(query, str):
            return query
        raise

    def rows() -> Estimate | None:
        with suppress(QueryError):
            return cast(Estimator, estimator).estimate(query, rows=True) if takes_whole_queries(estimator) else None
        return None

    verdict = ADAPTER.verdict(estimator, source, tree, rows, cautious)
    return verdict.sparql or (source if isinstance(source, str) else source.to_sparql())
