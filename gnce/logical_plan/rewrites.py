"""Rules that make a plan cheaper to run, and keep its solutions. Any of them can be left out.

A rule is a function from one node to its replacement, or to the same node. `rewrite` offers it each node of one type,
from the leaves up, and only where the node contains what the rule looks for.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from itertools import groupby, takewhile
from operator import or_
from typing import Any

from gnce.logical_plan.nodes import (
    Bgp,
    Closure,
    Distinct,
    Equality,
    Exists,
    Extend,
    Filter,
    Group,
    LeftJoin,
    Minus,
    Node,
    Path,
    Project,
    Scalar,
    Service,
    Union,
    Values,
)
from gnce.sparql import algebra
from gnce.sparql.algebra import Call, Expression
from gnce.sparql.scopes import allowed_iris, conjuncts

_FORGIVING = frozenset(("||", "&&", "IF", "COALESCE", "BOUND", "IN", "NOT IN"))
"""The functions that may have a value though an argument has none."""


@dataclass(frozen=True, slots=True)
class Rule:
    apply: Callable[[Any], Node]
    to: type[Node]
    needs: int
    """The types of node, as bits, of which there must be one below it. -1 is any."""


def _rule(to: type[Node], *needs: type[Node]) -> Callable[[Callable[[Any], Node]], Rule]:
    return lambda apply: Rule(apply, to, sum(kind.types for kind in needs) or -1)


def _with_condition(step: Filter, condition: Expression, written: object = None) -> Filter:
    scalar = Scalar.of(condition, step.scalar.variables)
    return Filter(scalar, outer=step.outer, tested_row=step.tested_row, written=written)


@_rule(Group, Filter)
def split_conjunctions(group: Group) -> Node:
    """FILTER(a && b) becomes two filters, each of which can run as soon as its own variables are bound."""
    split = {}
    for step in group.steps:
        if isinstance(step, Filter) and isinstance(whole := step.scalar.expression, Call) and whole.name == "&&":
            parts = zip(conjuncts([whole]), conjuncts([step.written or whole]), strict=True)
            split[step] = [_with_condition(step, part, written) for part, written in parts]
    return _replacing(group, split)


@_rule(Group, Exists)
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
    return _replacing(group, replacements)


def _as_semi_join(test: Exists, is_negation: bool) -> Exists:
    is_negated = test.is_negated != is_negation
    written = algebra.Exists(test.written.group, is_negated)
    return Exists(test.input, test.visible, is_negated, None, test.outer, test.is_volatile, written=written)


def _needs_bound(condition: Expression, name: str) -> bool:
    """Whether the condition surely fails where the variable is unbound."""
    if not isinstance(condition, Call):
        return condition == name
    return condition.name not in _FORGIVING and any(_needs_bound(own, name) for own in condition.arguments)


def _is_plain_optional(step: LeftJoin, left: Group) -> bool:
    """Whether its right side means the same wherever it gets the left side's values: before, or after."""
    right = step.input
    if step.given or step.is_volatile or not isinstance(right, Group) or right.has_volatile_step:
        return False
    is_flat = all(isinstance(own, Bgp | Filter | Equality | Values | LeftJoin) for own in right.steps)
    return is_flat and not right.sensitive & left.binds and not step.uses & left.binds & ~left.certain


@_rule(Group, LeftJoin)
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
                return decide_optional.apply(
                    _replacing(group, {step: [Exists(right, step.uses, True, None)], test: ()})
                )
            if condition == is_bound or _needs_bound(condition, name):
                inner = [replace(own, outer=0) if isinstance(own, Filter) else own for own in right.children]
                return decide_optional.apply(_replacing(group, {step: inner}))
    return group


def _settled_filters(group: Group, operators: tuple[str, ...]) -> dict[Filter, int]:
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


def _replacing(group: Group, replacements: Mapping[Any, Sequence[Node]]) -> Group:
    """The group with each of some steps replaced by any number of others."""
    if not replacements:
        return group
    return group.with_children([new for step in group.steps for new in replacements.get(step, (step,))])


def implied_values(step: Filter) -> Values | None:
    """Where a filter says only that a variable is one of some IRIs: those, as VALUES."""
    if len(step.scalar.variables) == 1:
        [(name, variable)] = step.scalar.variables.items()
        if (iris := allowed_iris(step.scalar.expression, name)) is not None:
            rows = tuple((iri,) for iri in dict.fromkeys(iris))
            return Values([variable], rows, is_implied=True, written=algebra.Values((name,), rows))
    return None


@_rule(Group, Filter)
def iri_filter_to_values(group: Group) -> Node:
    """FILTER(?x IN (<a>, <b>)) on a certainly bound variable becomes VALUES, from which a join can start."""
    if not (filters := _settled_filters(group, ("=", "SAMETERM", "IN", "||"))):
        return group
    return _replacing(group, {step: [values] for step in filters if (values := implied_values(step))})


@_rule(Group, Filter)
def equality_to_lookup(group: Group) -> Node:
    """FILTER(f(?a) = g(?b)) gains an `Equality` before it, so that one side is looked up from the other."""
    hinted = {}
    for step, certain in _settled_filters(group, ("=", "SAMETERM")).items():
        test, variables, is_volatile = step.scalar
        if len(variables) > 1 and isinstance(test, Call) and not is_volatile:
            first, second = (Scalar.of(side, variables) for side in test.arguments)
            targets = sum(side.reads & certain for side in (first, second) if len(side.variables) == 1)
            if targets and first.reads and second.reads and not first.reads & second.reads:
                hinted[step] = Equality((first, second), targets, test.name == "SAMETERM"), step
    return _replacing(group, hinted)


@_rule(Group, Extend)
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
    return _replacing(group, replacements)


def is_condition(step: Node) -> bool:
    """Whether the step comes from a FILTER. Such steps may run in any order among themselves."""
    return isinstance(step, (Filter, Exists, Equality)) or (isinstance(step, Values) and step.is_implied)


@_rule(Group, Filter)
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


@_rule(Group, Minus)
def drop_unrelated_minus(group: Group) -> Node:
    """A MINUS that shares no variable with the steps before it removes nothing. SERVICE stays, to be refused."""
    unrelated = (step for step in group.steps if isinstance(step, Minus) and not step.pairs)
    return _replacing(group, {step: () for step in unrelated if not step.contains(Service)})


@_rule(Distinct)
def drop_redundant_distinct(distinct: Distinct) -> Node:
    """DISTINCT removes nothing where its variables include a key of its input."""
    key = distinct.input.key
    return distinct if key is None or key & ~distinct.variables else distinct.input


@_rule(Distinct, Extend)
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


@_rule(Distinct, LeftJoin)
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
    is_plain = all(isinstance(own, Bgp) for own in right.children) and not group.has_volatile_step
    if not is_plain or step.binds & ~left.certain & (left.binds | later.binds):
        return distinct
    unmatched = _replacing(group, {step: [Exists(right, step.uses, True, None)]})
    matched = Distinct(_replacing(group, {step: right.children}), distinct.variables)
    return Union([matched, Distinct(unmatched, distinct.variables & ~optional)])


@_rule(Project)
def inline_subquery(subquery: Project) -> Node:
    """What a subquery does not select has numbers of its own, so its input can stand in its place."""
    return subquery.input


@_rule(Path)
def inline_path(path: Path) -> Node:
    """The same holds for the nodes that a path passes through."""
    return path.input


@_rule(Group, Group)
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
    return _replacing(group, inlined)


@_rule(Group, Group)
def inline_plain_groups(group: Group) -> Node:
    """As `inline_groups`, but only for braces around triple patterns and paths, which every engine ignores."""
    braces = (inner for inner in group.steps if not group.is_select and isinstance(inner.written, algebra.Group))
    plain = (inner for inner in braces if all(isinstance(step, Bgp | Closure | Path) for step in inner.children))
    return _replacing(group, {inner: inner.children for inner in plain})


SEPARATE_CONDITIONS = (split_conjunctions, exists_to_semi_join)
"""For an evaluator that takes a group's conditions one at a time."""
FOR_EXECUTION = (
    *SEPARATE_CONDITIONS,
    decide_optional,
    iri_filter_to_values,
    equality_to_lookup,
    merge_filters,
    drop_unrelated_minus,
    drop_redundant_distinct,
    distinct_before_computing,
    split_distinct_by_optional,
    inline_subquery,
    inline_path,
    inline_groups,
    bind_to_lookup,
)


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
