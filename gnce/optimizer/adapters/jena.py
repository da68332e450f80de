"""Jena 5 follows a chain of LATERAL groups. By itself, it goes by which positions of a pattern are bound."""

from itertools import groupby
from typing import cast

from gnce.optimizer.hazards import NO_VARIABLES, Construct, Variables
from gnce.optimizer.ordering import Context, Strategy
from gnce.optimizer.rewriting import LateralRewriter
from gnce.optimizer.servers import ServerAdapter, given_positions, lightest_first
from gnce.optimizer.sizes import Sizes
from gnce.optimizer.steps import Step
from gnce.rdf.terms import RDF_TYPE
from gnce.sparql.algebra import Triple, Values

_WEIGHTS = {"spo": 1, "sp": 2, "so": 2, "po": 3, "s": 10, "o": 20, "p": 30, "": 100}
_OF_TYPE = _WEIGHTS | {"po": 5, "p": 50}


def _weight(step: Step, bound: Variables) -> int:
    triple = cast(Triple, step.node)
    return (_OF_TYPE if triple.predicate == RDF_TYPE else _WEIGHTS)[given_positions(triple, bound)]


def _ordered(triples: list[Step], bound: Variables) -> list[Step]:
    """Once when it compiles the query, and again when it knows what is bound."""
    return lightest_first(lightest_first(triples, NO_VARIABLES, _weight), bound, _weight)


class _OwnOptimizer(Strategy):
    def order(self, joins: list[Step], later: list[Step], context: Context, sizes: Sizes) -> list[Step]:
        """VALUES first. Triple patterns move only within a run of them."""
        order = [step for step in joins if isinstance(step.node, Values)]
        for is_plain, run in groupby([step for step in joins if step not in order], lambda step: step.is_plain_triple):
            steps = list(run)
            order += _ordered(steps, context.after(*order).certain) if is_plain else steps
        return order


class _Rewriter(LateralRewriter):
    keeps_columns = True


ADAPTER = ServerAdapter(
    rewriter=_Rewriter,
    own_optimizer=_OwnOptimizer(),
    row_seconds=2e-6,
    least_gain=2.0,
    unsafe=(Construct.OVERLAPPING_CHOICE, Construct.UNDEF),
)
