"""The rule that lets a filter see through a BIND."""

from collections.abc import Mapping

from gnce.logical_plan.nodes import Exists, Extend, Filter, Group, Node, Scalar
from gnce.logical_plan.rules.base import replacing, rule_for
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline

_LARGEST = 48
"""The nodes of an expression, before and after. More sees through more BINDs, and computes more of them twice."""


def _substituted(expression: Expression, replacements: Mapping[str, Expression]) -> Expression:
    if isinstance(expression, str):
        return replacements.get(expression, expression)
    if not isinstance(expression, Call) or expression.name == "BOUND":
        return expression
    return Call(expression.name, tuple(_substituted(own, replacements) for own in expression.arguments))


def _expanded(scalar: Scalar, definitions: Mapping[int, Scalar], barred: int = 0) -> Scalar:
    """With its definition in the place of each variable that has one, unless a name would then mean two things."""
    used = {
        name: definitions[number]
        for name, number in scalar.variables.items()
        if number in definitions and not barred >> number & 1
    }
    if not used or (before := outline(scalar.expression)).size > _LARGEST:
        return scalar
    numbers = dict(scalar.variables)
    for definition in used.values():
        for name, number in definition.variables.items():
            if (name in before.variables and name not in scalar.variables) or numbers.setdefault(
                name, number
            ) != number:
                return scalar
    expression = _substituted(scalar.expression, {name: own.expression for name, own in used.items()})
    is_useful = expression != scalar.expression and outline(expression).size <= _LARGEST
    return Scalar.of(expression, numbers) if is_useful else scalar


@rule_for(Group, Extend)
def inline_binds(group: Group) -> Node:
    """BIND(f(?a) AS ?b) FILTER(g(?b)) gets FILTER(g(f(?a))), which can list the terms of ?a that pass.

    An unbound variable is an error as a failed expression is, to all but BOUND. Nothing else may give ?b a value.
    """
    once = again = certain = 0
    for step in group.steps:
        once, again = once | step.binds, again | once & step.binds
    definitions: dict[int, Scalar] = {}
    replacements = {}
    for step in () if group.has_volatile_step else group.steps:
        if isinstance(step, Extend) and not step.binds & (again | step.given):
            scalar = _expanded(step.scalar, definitions)
            names, size, _ = outline(scalar.expression)
            if not scalar.reads & ~certain and len(names) == len(scalar.variables) and size <= _LARGEST:
                definitions[step.variable] = scalar
        elif (
            isinstance(step, Filter) and (scalar := _expanded(step.scalar, definitions, step.outer)) is not step.scalar
        ):
            replacements[step] = [Filter(scalar, outer=step.outer)]
        if not isinstance(step, Exists):  # Its variable must keep a single reader, for `exists_to_semi_join`.
            certain |= step.certain
    return replacing(group, replacements)
