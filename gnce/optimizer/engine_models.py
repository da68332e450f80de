"""How engines order a group by themselves, as far as that can be foreseen from outside."""

from collections.abc import Callable

from gnce.optimizer.hazards import Variables
from gnce.optimizer.join_graph import JoinGraph
from gnce.optimizer.ordering import Context, Strategy
from gnce.optimizer.sizes import Sizes
from gnce.optimizer.steps import Step
from gnce.sparql.algebra import Triple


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
