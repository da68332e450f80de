"""Proven bounds on a plan's rows: an upper bound from its leaves' bounds, and simpler plans that give a lower one."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import Protocol

from gnce.logical_plan import nodes
from gnce.logical_plan.nodes import Evaluator, Extend, Group, LeftJoin, Node
from gnce.numeric import EXACT_BELOW

_MOST_UPDATED = 64
"""Of a group's joins, the first so many get a new bound when a variable is bound. More is tighter, and quadratic."""
_MOST_BRANCHES = 8
"""Of a UNION, for a lower bound. Each adds to the bound, and costs an estimate."""
_MOST_PASSES = 4
"""In search of OPTIONALs that nothing reads. Each further pass follows a longer chain, and walks the plan again."""


def rounded_up(bound: float) -> float:
    """A large product or sum of floats may have been rounded down. The margin is far above what any plan can lose."""
    return bound if bound < EXACT_BELOW else bound * (1 + 1e-9)


class Factor(Protocol):
    """One or more triple patterns, as an index or a summary bounds them."""

    uses: int
    certain: int

    def upper_bound(self, given: int) -> float:
        """On its solutions for one row that binds the `given` variables."""


class Leaves(Protocol):
    """What a graph knows of a plan's leaves."""

    def factors(self, node: nodes.Bgp) -> Sequence[Factor]:
        """The basic graph pattern is their join."""

    def closure_bound(self, node: nodes.Closure, given: int) -> float: ...


class UpperBound(Evaluator[int, float]):
    """Each method bounds a node's solutions for one row that binds the `given` variables. `of` is for a whole plan."""

    def __init__(self, leaves: Leaves) -> None:
        self._leaves = leaves
        self._known: dict[Node, dict[int, float]] = {}

    def of(self, node: Node) -> float:
        return rounded_up(float(self.evaluate(node, 0)))

    def bgp(self, node: nodes.Bgp, given: int) -> float:
        return self._greedy_product([node], given)

    def closure(self, node: nodes.Closure, given: int) -> float:
        return self._leaves.closure_bound(node, given)

    def group(self, node: Group, given: int) -> float:
        """Nested groups are asked over and over. So after two answers, a group gives the looser one for no binding."""
        known, given = self._known.setdefault(node, {}), given & node.uses
        given = given if given in known or len(known) < 2 else 0
        if given not in known:
            joined = self._greedy_product([step for step in node.steps if step.is_joined], given)
            others = (self.evaluate(step, given | node.certain) for step in node.steps if not step.is_joined)
            known[given] = joined and joined * math.prod(others)
        return known[given]

    def _greedy_product(self, joined: Iterable[Node], given: int) -> float:
        """The product of the joins' bounds, always taking next the least, given the variables bound so far."""
        left: list[Node | Factor] = []
        for step in joined:
            left += self._leaves.factors(step) if isinstance(step, nodes.Bgp) else [step]
        product, bounds = 1.0, [self._bound(own, given) for own in left]
        while left:
            if (least := min(bounds)) == 0:
                return 0.0
            chosen, _ = left.pop(place := bounds.index(least)), bounds.pop(place)
            product, new, given = product * least, chosen.certain & ~given, given | chosen.certain
            for place, own in enumerate(left[:_MOST_UPDATED]):  # A node is dear to ask again, so only the last one is.
                if own.uses & new and (not isinstance(own, Node) or len(left) == 1):
                    bounds[place] = self._bound(own, given)
        return product

    def _bound(self, own: Node | Factor, given: int) -> float:
        return self.evaluate(own, given) if isinstance(own, Node) else own.upper_bound(given)

    def values(self, node: nodes.Values, given: int) -> float:
        keys = [place for place, variable in enumerate(node.variables) if (given & node.certain) >> variable & 1]
        if not keys:
            return len(node.rows)
        return max(Counter(tuple([row[place] for place in keys]) for row in node.rows).values(), default=0)

    def union(self, node: nodes.Union, given: int) -> float:
        return sum(self.evaluate(branch, given) for branch in node.branches)

    def project(self, node: nodes.Project | nodes.Path | nodes.Sort, given: int) -> float:
        return self.evaluate(node.input, given)

    path = sort = project

    def grouping(self, node: nodes.Grouping, given: int) -> float:
        return self._one_for_each(nodes.variables_in(node.keys), node, given)

    def distinct(self, node: nodes.Distinct, given: int) -> float:
        return self._one_for_each(node.variables, node, given)

    def _one_for_each(self, keys: int, node: nodes.Grouping | nodes.Distinct, given: int) -> float:
        given &= node.certain
        return self.evaluate(node.input, given) if keys & node.input.binds & ~given else 1.0

    def slice(self, node: nodes.Slice, given: int) -> float:
        """The offset counts against all of the input, and not against the rows that agree with one binding."""
        given &= node.binds
        bound = self.evaluate(node.input, given)
        window = node.window if not given and bound < EXACT_BELOW else node.window._replace(offset=0)
        return window.kept_of(float(bound))

    def left_join(self, node: LeftJoin, given: int) -> float:
        return max(self.evaluate(node.input, given), 1.0)

    def filter(self, node: Node, given: int) -> float:
        return 1.0

    minus = exists = extend = equality = filter


# Lower bounds. An OPTIONAL drops no row, and nor does a UNION.

Droppable = list[tuple[Node, int]]
"""OPTIONALs and BINDs, each with the variables that it may be the first to bind."""


def without_last_extends(node: Node) -> Node:
    """A plan with as many solutions: without the braces, projections and BINDs that it ends with."""
    while isinstance(node, nodes.Project | Group):
        if isinstance(node, nodes.Project):
            node = node.input
            continue
        steps = list(node.steps)
        while steps and isinstance(steps[-1], Extend):
            steps.pop()
        if len(steps) != 1 or not isinstance(steps[0], nodes.Project | Group | nodes.Grouping):
            return node if len(steps) == len(node.steps) else node.with_children(steps)
        node = steps[0]
    return node


def _droppable(node: Node) -> Iterator[tuple[Node, int]]:
    """Those whose rows reach the top of the node."""
    if isinstance(node, Group):
        certain = earlier = 0
        for step in node.steps:
            if isinstance(step, LeftJoin | Extend):
                yield step, step.binds & ~certain
            else:  # Its join with an earlier OPTIONAL drops the rows on which the two disagree.
                yield from ((inner, new) for inner, new in _droppable(step) if not earlier & new)
            certain, earlier = certain | step.certain, earlier | step.binds
    elif isinstance(node, nodes.Union | nodes.Project):
        for child in node.children:
            yield from _droppable(child)


def _without(node: Node, dropped: set[Node]) -> Node:
    if not isinstance(node, Group | nodes.Union | nodes.Project):
        return node
    return node.with_children([_without(child, dropped) for child in node.children if child not in dropped])


def without_optionals(root: Node, only_last: bool = False) -> Node | None:
    """A plan with no more solutions: without each OPTIONAL and BIND that nothing tests or joins.

    None where no OPTIONAL can go. With `only_last`, all that is before the last OPTIONAL stays.
    """
    if not root.contains(LeftJoin):
        return None
    root = without_last_extends(root)
    if isinstance(root, nodes.Grouping | nodes.Distinct):  # With fewer keys bound, there are no more groups.
        simpler = _without_unread(root.input, only_last, are_rows_merged=True)
        return simpler and root.with_children([simpler])
    return _without_unread(root, only_last, are_rows_merged=False)


def _without_unread(node: Node, only_last: bool, are_rows_merged: bool) -> Node | None:
    candidates = list(_droppable(node))
    if only_last:
        del candidates[: max((at for at, (step, _) in enumerate(candidates) if isinstance(step, LeftJoin)), default=0)]
    # What the steps before the last OPTIONAL use matters only where rows may turn out equal.
    is_suffix = only_last and not are_rows_merged and candidates and candidates[0][0] in node.children
    unaffected = node.children.index(candidates[0][0]) if is_suffix else 0
    for _ in range(_MOST_PASSES):  # An OPTIONAL that must stay may read the variables of another.
        if not any(isinstance(step, LeftJoin) for step, _ in candidates):
            break
        simpler = _without(node, {step for step, _ in candidates})
        read = Group(simpler.children[unaffected:]).uses
        unread = [(step, new) for step, new in candidates if not read & new]
        if len(unread) == len(candidates):
            return simpler
        candidates = unread
    return None


def union_branches(root: Node) -> list[Node]:
    """The plan with its first UNION replaced by each of a few branches. Their solutions add up to at most its own."""
    root = without_last_extends(root) if root.contains(nodes.Union) else root
    steps = root.steps if isinstance(root, Group) else ()
    for place, step in enumerate(steps):
        if isinstance(step, nodes.Union):
            return [Group([*steps[:place], branch, *steps[place + 1 :]]) for branch in step.branches[:_MOST_BRANCHES]]
    return []


def has_one_row(root: Node) -> bool:
    """Whether it is aggregates with no GROUP BY, which give one row whatever the graph."""
    root = without_last_extends(root.input if isinstance(root, nodes.Distinct) else root)
    return isinstance(root, nodes.Grouping) and not root.keys
