"""A rule is a function from one node to its replacement, or to the same node.

`rewrite` offers it each node of one type, from the leaves up, and only where the node contains what the rule looks for.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

from gnce.logical_plan.nodes import (
    Bgp,
    Filter,
    Group,
    Node,
    Slice,
)
from gnce.sparql.algebra import Call

_MOST_COPIED = 200
"""The nodes in all copies of a group. More lets rules split larger groups, and plans grow further."""


@dataclass(frozen=True, slots=True)
class Rule:
    apply: Callable[[Any], Node]
    to: type[Node]
    needs: int
    """The types of node, as bits, of which there must be one below it. -1 is any."""


def rule_for(to: type[Node], *needs: type[Node]) -> Callable[[Callable[[Any], Node]], Rule]:
    return lambda apply: Rule(apply, to, sum(kind.types for kind in needs) or -1)


def settled_filters(group: Group, operators: tuple[str, ...]) -> dict[Filter, int]:
    """The filters with one of the operators at their top that read a certainly bound variable, and none that the group
    binds only at times. Each comes with the certainly bound variables that it reads."""
    settled, binds, certain = {}, 0, 0
    for step in group.steps:
        if type(step) is not Filter:
            binds, certain = binds | step.binds, certain | step.certain
        elif type(test := step.scalar.expression) is Call and test.name in operators:
            known = step.reads & certain
            if known and not step.reads & binds & ~certain:
                settled[step] = known
    return settled


def bound_twice(group: Group) -> int:
    """The variables that more than one of its steps may bind."""
    once = again = 0
    for step in group.steps:
        once, again = once | step.binds, again | once & step.binds
    return again


def replacing(group: Group, replacements: Mapping[Any, Sequence[Node]]) -> Group:
    """The group with each of some steps replaced by any number of others."""
    if not replacements:
        return group
    return group.with_children([new for step in group.steps for new in replacements.get(step, (step,))])


def may_be_copied(group: Group, copies: int) -> bool:
    """Each copy must have the same solutions, and an OPTIONAL's filter must still see its left side."""
    within = list(islice(group.walk(), _MOST_COPIED))
    if len(within) * copies > _MOST_COPIED or any(own.is_volatile or isinstance(own, Slice) for own in within):
        return False
    return not any(step.outer & group.sensitive for step in group.steps)


def rewrite(root: Node, rules: Sequence[Rule]) -> Node:
    """Apply the rules once each, in their order, to every node."""
    children, below, is_changed = [], 0, False
    for child in root.children:
        new = child if type(child) is Bgp or type(child) is Filter else rewrite(child, rules)
        children.append(new)
        below |= new.types
        is_changed |= new is not child
    node, kind = root.with_children(children) if is_changed else root, type(root)
    if kind is not Group or below != Bgp.types:
        for rule in rules:
            if rule.to is kind and below & rule.needs and type(node := rule.apply(node)) is not kind:
                break
    return node
