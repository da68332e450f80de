"""Rules that make a plan cheaper to run, and keep its solutions. Any of them can be left out."""

from collections.abc import Sequence
from itertools import groupby

from gnce.logical_plan.nodes import (
    Bgp,
    Closure,
    Exists,
    Filter,
    Group,
    Hint,
    Minus,
    Node,
    Path,
    Project,
    Scalar,
    Service,
    Values,
)
from gnce.logical_plan.rules.base import replacing, rule_for, settled_filters
from gnce.logical_plan.rules.binds import inline_binds, inline_values
from gnce.logical_plan.rules.by_value import bind_to_lookup, equality_to_lookup, order_to_lookup, split_alternatives
from gnce.logical_plan.rules.distinct import (
    distinct_before_computing,
    distinct_in_each_branch,
    drop_redundant_distinct,
    drop_redundant_distinct_in_aggregates,
    group_each_branch,
    split_distinct_by_optional,
)
from gnce.logical_plan.rules.optionals import decide_optional
from gnce.sparql import algebra
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.scopes import allowed_iris, conjuncts


def _with_condition(step: Filter, condition: Expression, written: object = None) -> Filter:
    scalar = Scalar.of(condition, step.scalar.variables)
    return Filter(scalar, outer=step.outer, tested_row=step.tested_row, written=written)


@rule_for(Group, Filter)
def split_conjunctions(group: Group) -> Node:
    """FILTER(a && b) becomes two filters, each of which can run as soon as its own variables are bound."""
    split = {}
    for step in group.steps:
        if isinstance(step, Filter) and isinstance(whole := step.scalar.expression, Call) and whole.name == "&&":
            parts = zip(conjuncts([whole]), conjuncts([step.written or whole]), strict=True)
            split[step] = [_with_condition(step, part, written) for part, written in parts]
    return replacing(group, split)


@rule_for(Group, Exists)
def exists_to_semi_join(group: Group) -> Node:
    """A filter that is only EXISTS, or only its negation, becomes a semi-join, which needs no variable."""
    tests = {step.variable: step for step in group.steps if isinstance(step, Exists)}
    replacements: dict[Node, list[Node]] = {}
    for step in group.steps:
        if isinstance(step, Filter):
            condition = step.scalar.expression
            is_negation = isinstance(condition, Call) and condition.name == "!"
            name = condition.arguments[0] if isinstance(condition, Call) and is_negation else condition
            if isinstance(name, str) and (test := tests.get(step.scalar.variables.get(name, 0))):
                replacements |= {test: [_as_semi_join(test, is_negation)], step: []}
    return replacing(group, replacements)


def _as_semi_join(test: Exists, is_negation: bool) -> Exists:
    is_negated = test.is_negated != is_negation
    written = algebra.Exists(test.written.group, is_negated)
    return Exists(test.input, test.visible, is_negated, None, test.outer, test.is_volatile, written=written)


def implied_values(step: Filter) -> Values | None:
    """Where a filter says only that a variable is one of some IRIs: those, as VALUES."""
    if len(step.scalar.variables) == 1:
        [(name, variable)] = step.scalar.variables.items()
        if (iris := allowed_iris(step.scalar.expression, name)) is not None:
            rows = tuple((iri,) for iri in dict.fromkeys(iris))
            return Values([variable], rows, is_implied=True, written=algebra.Values((name,), rows))
    return None


@rule_for(Group, Filter)
def iri_filter_to_values(group: Group) -> Node:
    """FILTER(?x IN (<a>, <b>)) on a certainly bound variable becomes VALUES, from which a join can start."""
    if not (filters := settled_filters(group, ("=", "SAMETERM", "IN", "||"))):
        return group
    return replacing(group, {step: [values] for step in filters if (values := implied_values(step))})


def is_condition(step: Node) -> bool:
    """Whether the step comes from a FILTER. Such steps may run in any order among themselves."""
    return isinstance(step, (Filter, Exists, Hint)) or (isinstance(step, Values) and step.is_implied)


@rule_for(Group, Filter)
def merge_filters(group: Group) -> Node:
    """Neighbouring filters on the same variables become one, which reads each term once for all of them."""
    if [*map(type, group.steps)].count(Filter) < 2:
        return group
    steps: list[Node] = []
    for _, neighbours in groupby(group.steps, is_condition):
        together: dict[int, list[Filter]] = {}
        for step in neighbours:
            if isinstance(step, Filter):
                together.setdefault(step.reads, []).append(step)
            else:
                steps.append(step)
        steps += map(_merged, together.values())
    return group if steps == group.steps else group.with_children(steps)


def _merged(filters: list[Filter]) -> Filter:
    if len(filters) == 1:
        return filters[0]
    whole = Call("&&", tuple(step.scalar.expression for step in filters))
    return _with_condition(max(filters, key=lambda step: step.tested_row), whole)


@rule_for(Group, Minus)
def drop_unrelated_minus(group: Group) -> Node:
    """A MINUS that shares no variable with the steps before it removes nothing. SERVICE stays, to be refused."""
    unrelated = (step for step in group.steps if isinstance(step, Minus) and not step.pairs)
    return replacing(group, {step: () for step in unrelated if not step.contains(Service)})


@rule_for(Project)
def inline_subquery(subquery: Project) -> Node:
    """What a subquery does not select has numbers of its own, so its input can stand in its place."""
    return subquery.input


@rule_for(Path)
def inline_path(path: Path) -> Node:
    """The same holds for the nodes that a path passes through."""
    return path.input


@rule_for(Group, Group)
def inline_groups(group: Group) -> Node:
    """An inner group's steps join those around it, so that all can be ordered together.

    That is safe unless one of them is volatile, or would see a value that was out of its scope. Nothing comes before
    a WHERE clause, so it always joins the HAVING, VALUES and AS that follow it.
    """
    inlined: dict[Node, Sequence[Node]] = {}
    for inner in group.steps:
        if isinstance(inner, Group) and not inner.has_volatile_step:
            is_where_clause = group.is_select and inner is group.steps[0]
            inlined |= {inner: inner.steps} if is_where_clause or not inner.sensitive else {}
    return replacing(group, inlined)


@rule_for(Group, Group)
def inline_plain_groups(group: Group) -> Node:
    """As `inline_groups`, but only for braces around triple patterns and paths, which every engine ignores."""
    braces = (inner for inner in group.steps if not group.is_select and isinstance(inner.written, algebra.Group))
    plain = (inner for inner in braces if all(isinstance(step, Bgp | Closure | Path) for step in inner.children))
    return replacing(group, {inner: inner.children for inner in plain})


SEPARATE_CONDITIONS = (split_conjunctions, exists_to_semi_join)
"""For an evaluator that takes a group's conditions one at a time."""
FOR_EXECUTION = (
    *SEPARATE_CONDITIONS,
    inline_binds,
    decide_optional,
    iri_filter_to_values,
    equality_to_lookup,
    order_to_lookup,
    merge_filters,
    drop_unrelated_minus,
    distinct_in_each_branch,
    drop_redundant_distinct,
    group_each_branch,
    drop_redundant_distinct_in_aggregates,
    distinct_before_computing,
    split_distinct_by_optional,
    inline_subquery,
    inline_path,
    inline_groups,
    bind_to_lookup,
    split_alternatives,
    inline_values,
)
