"""The rules that make DISTINCT cheaper to count, and easier to sample."""

from functools import reduce
from itertools import takewhile
from operator import or_

from gnce.logical_plan.nodes import (
    Bgp,
    Distinct,
    Exists,
    Extend,
    Group,
    Grouping,
    LeftJoin,
    Node,
    Slice,
    Union,
)
from gnce.logical_plan.rules.base import replacing, rule_for


@rule_for(Distinct)
def drop_redundant_distinct(distinct: Distinct) -> Node:
    """DISTINCT removes nothing where its variables include a key of its input."""
    key = distinct.input.key
    return distinct if key is None or key & ~distinct.variables else distinct.input


@rule_for(Distinct, Extend)
def distinct_before_computing(distinct: Distinct) -> Node:
    """DISTINCT f(?a) computes f on the distinct terms of ?a, which can be sampled evenly, as f's values cannot."""
    group = distinct.input
    if not isinstance(group, Group) or group.has_volatile_step or distinct.given:
        return distinct
    last = list(takewhile(lambda step: isinstance(step, Extend), reversed(group.steps)))[::-1]
    before = Group(group.steps[: len(group.steps) - len(last)])
    kept = before.binds & reduce(or_, (step.uses for step in last), distinct.variables)
    is_redundant = before.key is not None and not before.key & ~kept
    if is_redundant or kept & ~before.certain or not any(step.binds & distinct.variables for step in last):
        return distinct
    return distinct.with_children([Group([Distinct(before, kept), *last])])


def _can_run_twice(group: Group) -> bool:
    """With the same solutions, and without doubling the plan at each level of subqueries."""
    is_volatile = any(own.is_volatile for own in group.walk())
    return not (is_volatile or group.types & (Distinct.types | Grouping.types | Slice.types))


@rule_for(Distinct, LeftJoin)
def split_distinct_by_optional(distinct: Distinct) -> Node:
    """DISTINCT on the variables of one OPTIONAL is that of the rows with a match, and that of the rows with none.

    In each of the two, every key is certainly bound, and so can be looked up.
    """
    group, optional = distinct.input, distinct.binds & ~distinct.certain
    binders = [step for step in group.children if step.binds & optional] if isinstance(group, Group) else []
    if len(binders) != 1 or not isinstance(step := binders[0], LeftJoin) or distinct.given:
        return distinct
    assert isinstance(group, Group)
    place, right = group.steps.index(step), step.input
    left, later = Group(group.steps[:place]), Group(group.steps[place + 1 :])
    is_plain = all(isinstance(own, Bgp) for own in right.children) and _can_run_twice(group)
    if not is_plain or step.binds & ~left.certain & (left.binds | later.binds):
        return distinct
    unmatched = replacing(group, {step: [Exists(right, step.uses, True, None)]})
    matched = Distinct(replacing(group, {step: right.children}), distinct.variables)
    return Union([matched, Distinct(unmatched, distinct.variables & ~optional)])
