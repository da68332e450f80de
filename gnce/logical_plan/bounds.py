"""Proven bounds on a plan's rows: an upper bound from its leaves' bounds, and simpler plans that give a lower one."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from itertools import dropwhile, takewhile
from operator import or_
from typing import Protocol

from gnce.logical_plan import nodes
from gnce.logical_plan.evaluator import Evaluator
from gnce.logical_plan.nodes import Extend, Group, LeftJoin, Node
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

    def upper_bound(self, fixed: int) -> float:
        """On its solutions for one row that binds the `fixed` variables."""


class Leaves(Protocol):
    """What a graph knows of a plan's leaves."""

    def factors(self, node: nodes.Bgp) -> Sequence[Factor]:
        """The basic graph pattern is their join."""

    def closure_bound(self, node: nodes.Closure, fixed: int) -> float: ...


class UpperBound(Evaluator[int, float]):
    """Each method bounds a node's solutions for one row that binds the `fixed` variables. `of` is for a whole plan."""

    def __init__(self, leaves: Leaves) -> None:
        self._leaves = leaves
        self._known: dict[Node, dict[int, float]] = {}

    def of(self, node: Node) -> float:
        return rounded_up(float(self.evaluate(node, 0)))

    def bgp(self, node: nodes.Bgp, fixed: int) -> float:
        return self._greedy_product([node], fixed)

    def closure(self, node: nodes.Closure, fixed: int) -> float:
        return self._leaves.closure_bound(node, fixed)

    def group(self, node: Group, fixed: int) -> float:
        """Nested groups are asked over and over. So after two answers, a group gives the looser one for no binding."""
        known, fixed = self._known.setdefault(node, {}), fixed & node.uses
        fixed = fixed if fixed in known or len(known) < 2 else 0
        if fixed not in known:
            joined = self._greedy_product([step for step in node.steps if step.is_joined], fixed)
            others = (self.evaluate(step, fixed | node.certain) for step in node.steps if not step.is_joined)
            known[fixed] = joined and joined * math.prod(others)
        return known[fixed]

    def _greedy_product(self, joined: Iterable[Node], fixed: int) -> float:
        """The product of the joins' bounds, always taking next the least, given the variables bound so far."""
        left: list[Node | Factor] = []
        for step in joined:
            left += self._leaves.factors(step) if isinstance(step, nodes.Bgp) else [step]
        product, bounds = 1.0, [self._bound(own, fixed) for own in left]
        while left:
            if (least := min(bounds)) == 0:
                return 0.0
            chosen, _ = left.pop(place := bounds.index(least)), bounds.pop(place)
            product, new, fixed = product * least, chosen.certain & ~fixed, fixed | chosen.certain
            for place, own in enumerate(left[:_MOST_UPDATED]):  # A node is dear to ask again, so only the last one is.
                if own.uses & new and (not isinstance(own, Node) or len(left) == 1):
                    bounds[place] = self._bound(own, fixed)
        return product

    def _bound(self, own: Node | Factor, fixed: int) -> float:
        return self.evaluate(own, fixed) if isinstance(own, Node) else own.upper_bound(fixed)

    def values(self, node: nodes.Values, fixed: int) -> float:
        keys = [place for place, variable in enumerate(node.variables) if (fixed & node.certain) >> variable & 1]
        if not keys:
            return len(node.rows)
        return max(Counter(tuple([row[place] for place in keys]) for row in node.rows).values(), default=0)

    def union(self, node: nodes.Union, fixed: int) -> float:
        return sum(self.evaluate(branch, fixed) for branch in node.branches)

    def project(self, node: nodes.Project | nodes.Path | nodes.Sort, fixed: int) -> float:
        return self.evaluate(node.input, fixed)

    path = sort = project

    def grouping(self, node: nodes.Grouping, fixed: int) -> float:
        return self._one_for_each(nodes.variables_in(node.keys), node, fixed) if node.keys else 1.0

    def distinct(self, node: nodes.Distinct, fixed: int) -> float:
        return self._one_for_each(node.variables, node, fixed)

    def _one_for_each(self, keys: int, node: nodes.Grouping | nodes.Distinct, fixed: int) -> float:
        fixed &= node.certain
        bound = self.evaluate(node.input, fixed)
        return bound if keys & node.input.binds & ~fixed else min(bound, 1.0)

    def slice(self, node: nodes.Slice, fixed: int) -> float:
        """The offset counts against all of the input, and not against the rows that agree with one binding."""
        fixed &= node.binds
        bound = self.evaluate(node.input, fixed)
        window = node.window if not fixed and bound < EXACT_BELOW else node.window._replace(offset=0)
        return window.kept_of(float(bound))

    def left_join(self, node: LeftJoin, fixed: int) -> float:
        return max(self.evaluate(node.input, fixed), 1.0)

    def filter(self, node: Node, fixed: int) -> float:
        return 1.0

    minus = exists = extend = hint = filter


# Lower bounds. An OPTIONAL drops no row, and nor does a UNION.


def _may_drop_rows(extends: Sequence[Node], earlier: int) -> bool:
    """AS can name a variable that is bound already, such as by a trailing VALUES. It then acts as a filter."""
    return any(step.binds & earlier for step in extends) or len({step.binds for step in extends}) < len(extends)


def without_last_extends(node: Node) -> Node:
    """A plan with as many solutions: without the braces, projections and BINDs that it ends with."""
    while isinstance(node, nodes.Project | Group):
        if isinstance(node, nodes.Project):
            node = node.input
            continue
        steps = list(node.steps)
        last = list(takewhile(lambda step: isinstance(step, Extend), reversed(steps)))
        if last and not _may_drop_rows(last, Group(steps[: -len(last)]).binds):
            del steps[-len(last) :]
        if len(steps) != 1 or not isinstance(steps[0], nodes.Project | Group | nodes.Grouping):
            return node if len(steps) == len(node.steps) else node.with_children(steps)
        node = steps[0]
    return node


def _droppable(node: Node) -> Iterator[tuple[Node, int]]:
    """Each OPTIONAL and BIND whose rows reach the top, with the variables that it may be the first to bind."""
    if isinstance(node, Group):
        certain = earlier = 0
        for step in node.steps:
            if isinstance(step, LeftJoin) or (isinstance(step, Extend) and not _may_drop_rows([step], earlier)):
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
    candidates, first_reader = list(_droppable(node)), 0
    if only_last and (optionals := [step for step, _ in candidates if isinstance(step, LeftJoin)]):
        candidates = list(dropwhile(lambda candidate: candidate[0] is not optionals[-1], candidates))
        if not are_rows_merged and optionals[-1] in node.children:
            # The steps before it cannot read what it binds. That they bind the same matters only to DISTINCT or a key.
            first_reader = node.children.index(optionals[-1])
    for _ in range(_MOST_PASSES):  # An OPTIONAL that must stay may read the variables of another.
        if not any(isinstance(step, LeftJoin) for step, _ in candidates):
            break
        simpler = _without(node, {step for step, _ in candidates})
        read = reduce(or_, (step.uses for step in simpler.children[first_reader:]), 0)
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
