"""The rules that let a filter see through a BIND, or through a short VALUES."""

from collections.abc import Mapping, Sequence

from gnce.logical_plan.nodes import Exists, Extend, Filter, Group, Node, Scalar, Union, Values
from gnce.logical_plan.rules.base import bound_twice, may_be_copied, replacing, rule_for
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.expressions.closures import outline
from gnce.sparql.scopes import substituted

_LARGEST = 48
"""The nodes of an expression, before and after. More sees through more BINDs, and computes more of them twice."""
_MOST_VALUES = 12
"""More serves longer lists of keywords, each of which repeats the group."""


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
            is_out_of_scope = name in before.variables and name not in scalar.variables
            if is_out_of_scope or numbers.setdefault(name, number) != number:
                return scalar

    def replacement(part: object) -> Expression | None:
        if isinstance(part, str):
            return used[part].expression if part in used else None
        return part if isinstance(part, Call) and part.name == "BOUND" else None

    expression = substituted(scalar.expression, replacement)
    is_useful = expression != scalar.expression and outline(expression).size <= _LARGEST
    return Scalar.of(expression, numbers) if is_useful else scalar


@rule_for(Group, Extend)
def inline_binds(group: Group) -> Node:
    """BIND(f(?a) AS ?b) FILTER(g(?b)) gets FILTER(g(f(?a))), which can list the terms of ?a that pass.

    An unbound variable is an error as a failed expression is, to all but BOUND. Nothing else may give ?b a value.
    """
    again, certain = bound_twice(group), 0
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


@rule_for(Group, Values)
def inline_values(group: Group) -> Node:
    """VALUES ?k { "a" "b" } FILTER(f(?v, ?k)) becomes a UNION of filters with a constant, which can be listed."""
    again = bound_twice(group)
    for place, values in enumerate(group.steps):
        if not isinstance(values, Values) or values.binds & (again | ~values.certain) or not values.rows:
            continue
        filters = [step for step in group.steps[place:] if isinstance(step, Filter) and step.reads & values.binds]
        filters = [step for step in filters if (step.reads & ~values.binds).bit_count() == 1]
        if filters and len(values.rows) <= _MOST_VALUES and may_be_copied(group, len(values.rows)):
            branches = [_with_row(group, values, row, filters) for row in values.rows]
            return Group([Union(branches)]) if len(branches) > 1 else branches[0]
    return group


def _with_row(group: Group, values: Values, row: Sequence[str | None], filters: Sequence[Filter]) -> Group:
    constants = {number: Scalar(term, {}, False) for number, term in zip(values.variables, row, strict=True) if term}
    inlined = {step: [Filter(_expanded(step.scalar, constants, step.outer), outer=step.outer)] for step in filters}
    return replacing(group, {**inlined, values: [Values(values.variables, [row])]})
