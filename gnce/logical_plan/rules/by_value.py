"""The rules that let a join by value, or on a computed term, be a lookup."""

from collections.abc import Sequence

from gnce.logical_plan.nodes import (
    Equality,
    Extend,
    Filter,
    Group,
    Node,
    Scalar,
    Values,
)
from gnce.logical_plan.rules.base import replacing, rule_for, settled_filters
from gnce.sparql.algebra import Call


@rule_for(Group, Filter)
def equality_to_lookup(group: Group) -> Node:
    """FILTER(f(?a) = g(?b)) gains an `Equality` before it, so that one side is looked up from the other."""
    hinted = {}
    for step, certain in settled_filters(group, ("=", "SAMETERM")).items():
        test, variables, is_volatile = step.scalar
        if len(variables) > 1 and isinstance(test, Call) and not is_volatile:
            first, second = (Scalar.of(side, variables) for side in test.arguments)
            targets = sum(side.reads & certain for side in (first, second) if len(side.variables) == 1)
            if targets and first.reads and second.reads and not first.reads & second.reads:
                hinted[step] = Equality((first, second), targets, test.name == "SAMETERM"), step
    return replacing(group, hinted)


@rule_for(Group, Extend)
def bind_to_lookup(group: Group) -> Node:
    """Where another step joins on a BIND's variable, either can come first. So BIND(<a> AS ?b) becomes VALUES, and
    BIND(f(?a) AS ?b) gains an `Equality`.
    """
    once = again = certain = 0
    for step in group.steps:
        once, again = once | step.binds, again | once & step.binds
    replacements: dict[Node, Sequence[Node]] = {}
    for step in group.steps if again and not group.has_volatile_step else ():
        if isinstance(step, Extend) and step.binds & again:
            if isinstance(term := step.scalar.expression, str) and term[0] != "?":
                replacements[step] = [Values([step.variable], [[term]])]
            elif step.reads.bit_count() == 1 and step.reads & certain & ~step.binds:
                sides = step.scalar, Scalar.of_variable(step.variable)
                replacements[step] = Equality(sides, step.reads, compares_terms=True, is_bind=True), step
        certain |= step.certain
    return replacing(group, replacements)
