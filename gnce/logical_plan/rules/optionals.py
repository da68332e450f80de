"""The rule for an OPTIONAL whose variable a filter tests."""

from dataclasses import replace

from gnce.logical_plan.nodes import (
    Bgp,
    Exists,
    Filter,
    Group,
    Hint,
    LeftJoin,
    Node,
    Values,
)
from gnce.logical_plan.rules.base import replacing, rule_for
from gnce.sparql.algebra import Call, Expression

_FORGIVING = frozenset(("||", "&&", "IF", "COALESCE", "BOUND", "IN", "NOT IN"))
"""The functions that may have a value though an argument has none."""


def _needs_bound(condition: Expression, name: str) -> bool:
    """Whether the condition surely fails where the variable is unbound."""
    if not isinstance(condition, Call):
        return condition == name
    return condition.name not in _FORGIVING and any(_needs_bound(own, name) for own in condition.arguments)


def _is_flat(right: Node, left: int) -> bool:
    """Whether an OPTIONAL's right side means the same if it gets the values of the `left` variables before it runs."""
    if not isinstance(right, Group) or right.has_volatile_step or right.sensitive & left:
        return False
    return all(
        _is_flat(own.input, left) if isinstance(own, LeftJoin) else isinstance(own, Bgp | Filter | Hint | Values)
        for own in right.steps
    )


def _is_plain_optional(step: LeftJoin, left: Group) -> bool:
    return not (step.given or step.uses & left.binds & ~left.certain) and _is_flat(step.input, left.binds)


@rule_for(Group, LeftJoin)
def decide_optional(group: Group) -> Node:
    """A filter on a variable of one OPTIONAL may keep only the rows with no match, as !BOUND does, or only those with
    one. The OPTIONAL then becomes an anti-join, or a plain join.
    """
    for test in [step for step in group.steps if isinstance(step, Filter) and not group.has_volatile_step]:
        for name, variable in test.scalar.variables.items():
            binders = [step for step in group.steps if step.binds >> variable & 1]
            if (
                len(binders) != 1
                or not isinstance(step := binders[0], LeftJoin)
                or test.outer & step.binds & ~group.certain
            ):
                continue
            condition, is_bound = test.scalar.expression, Call("BOUND", (name,))
            right, left = step.input, Group(group.steps[: group.steps.index(step)])
            if not right.certain >> variable & 1 or not _is_plain_optional(step, left):
                continue
            if condition == Call("!", (is_bound,)):
                return decide_optional.apply(replacing(group, {step: [Exists(right, step.uses, True, None)], test: ()}))
            if condition == is_bound or _needs_bound(condition, name):
                inner = [replace(own, outer=0) if isinstance(own, Filter) else own for own in right.children]
                return decide_optional.apply(replacing(group, {step: inner}))
    return group
