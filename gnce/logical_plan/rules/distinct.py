"""The rules that make DISTINCT and groups cheaper to count, and easier to sample."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from itertools import takewhile
from operator import or_

from gnce.logical_plan.nodes import (
    Bgp,
    Closure,
    Distinct,
    Exists,
    Extend,
    Filter,
    Group,
    Grouping,
    LeftJoin,
    Node,
    Slice,
    Union,
    members,
    variables_in,
)
from gnce.logical_plan.rules.base import replacing, rule_for
from gnce.sparql.algebra import FIRST_COME_AGGREGATES, Aggregate

_PLAIN = Group.types | Bgp.types | Closure.types | Filter.types
_MOST_STEPS = 64
"""Finding the branches takes a time that grows with the square of the steps."""


@rule_for(Distinct)
def drop_redundant_distinct(distinct: Distinct) -> Node:
    """DISTINCT removes nothing where its variables include a key of its input."""
    key = distinct.input.key
    return distinct if key is None or key & ~distinct.variables else distinct.input


@rule_for(Grouping)
def drop_redundant_distinct_in_aggregates(grouping: Grouping) -> Node:
    """COUNT(DISTINCT ?x) is COUNT(?x) where no two rows of a group have the same ?x. A sample can scale that up."""
    key, keys = grouping.input.key, variables_in(grouping.keys)
    aggregations = [
        own._replace(function=replace(own.function, is_distinct=False))
        if own.function.is_distinct and own.function.argument and key is not None and not key & ~(keys | own.reads)
        else own
        for own in grouping.aggregations
    ]
    return grouping if aggregations == list(grouping.aggregations) else replace(grouping, aggregations=aggregations)


def _branches(group: Node, keys: int) -> list[Group]:
    """The sets of its steps that variables other than the keys connect. Empty unless all are patterns or filters."""
    if not isinstance(group, Group) or group.types & ~_PLAIN or group.has_volatile_step or group.sensitive:
        return []
    steps: list[Node] = [Bgp([own]) for step in group.steps if isinstance(step, Bgp) for own in step.patterns]
    steps += sorted((step for step in group.steps if not isinstance(step, Bgp)), key=lambda step: not step.is_joined)
    if len(steps) > _MOST_STEPS or any(isinstance(step, Group) for step in steps):
        return []
    branches: list[Group] = []
    for step in steps:
        linked = [branch for branch in branches if branch.uses & step.uses & ~keys]
        branches = [branch for branch in branches if branch not in linked]
        branches.append(Group([*(own for branch in linked for own in branch.steps), step]))
    return branches


def _joined(parts: Sequence[Node], others: Sequence[Group]) -> Group:
    rest = sorted((step for branch in others for step in branch.steps), key=lambda step: not step.is_joined)
    return Group([*parts, *rest])


@rule_for(Distinct)
def distinct_in_each_branch(distinct: Distinct) -> Node:
    """Branches that meet only at the keys each lose their duplicates before they are joined, which would multiply them.

    Triple patterns around one key are left alone: they are a weight on it, and give no duplicates.
    """
    keys = distinct.variables
    if distinct.given or (distinct.binds.bit_count() < 2 and not distinct.contains(Closure)):
        return distinct
    branches = _branches(distinct.input, keys)
    whole = [branch for branch in branches if branch.binds & ~keys and not branch.sensitive]
    repeating = [branch for branch in whole if branch.contains(Closure) or (branch.binds & keys).bit_count() > 1]
    if len(repeating) < 2:
        return distinct
    parts = [Distinct(branch, branch.binds & keys) for branch in repeating]
    return distinct.with_children([_joined(parts, [branch for branch in branches if branch not in repeating])])


@rule_for(Grouping)
def group_each_branch(grouping: Grouping) -> Node:
    """Aggregates that ignore duplicates, on branches that meet only at the keys, need not see the branches' product."""
    keys, aggregations = variables_in(grouping.keys), grouping.aggregations
    if len(aggregations) < 2 or not keys or keys & ~grouping.certain or grouping.given:
        return grouping
    if not all(own.argument and _ignores_duplicates(own) for own, _, _ in aggregations):
        return grouping
    branches = _branches(grouping.input, keys)
    repeating = [branch for branch in branches if branch.binds & ~keys]
    shares = [[own for own in aggregations if own.reads & branch.binds & ~keys] for branch in repeating]
    is_shared_out = sum(map(len, shares)) == len(aggregations) and sum(map(bool, shares)) > 1
    if not is_shared_out or any(branch.sensitive or not branch.binds & keys for branch in repeating):
        return grouping
    parts = [
        drop_redundant_distinct_in_aggregates.apply(Grouping(branch, members(branch.binds & keys), own))
        for branch, own in zip(repeating, shares, strict=True)
    ]
    return _joined(parts, [branch for branch in branches if branch not in repeating])


def _ignores_duplicates(function: Aggregate) -> bool:
    return function.name in ("MIN", "MAX") or (function.is_distinct and function.name not in FIRST_COME_AGGREGATES)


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
    has_plain_key = before.binds & distinct.variables  # That can be looked up, which tells more.
    if is_redundant or has_plain_key or kept & ~before.certain or not last:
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
