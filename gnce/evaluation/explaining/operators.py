"""A query's operators, each with the smaller query whose rows are that operator's output.

A group's children are its steps in order, and each step's output is that of the group so far. What a step takes in
besides, such as the right side of an OPTIONAL, is the step's child, and stands by itself.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import groupby
from typing import NamedTuple

from gnce.evaluation.explaining.labels import columns_label, expression_label, triple_label, values_label
from gnce.sparql.algebra import (
    HIDDEN,
    Aggregate,
    Bind,
    Column,
    Exists,
    Expression,
    Group,
    Minus,
    NamedGraph,
    Optional,
    Part,
    Select,
    Service,
    Triple,
    Union,
    Values,
    WholeQuery,
)
from gnce.sparql.bindings import NO_VARIABLES, Variables, certain, mentioned
from gnce.sparql.scopes import in_scope, is_grouped, subexpressions

Scopes = tuple[set[str], ...]
"""The variables of the enclosing groups that an expression can read."""
_ROW_COUNT = Column(Aggregate("COUNT", None), f"{HIDDEN}rows")


class Operator(NamedTuple):
    name: str
    details: list[str]
    output: Callable[[], Select]
    """Built on demand, since all the beginnings of a long group would take quadratic room."""
    children: Sequence["Operator"] = ()
    needs: frozenset[str] = frozenset()
    """Variables that it reads from an enclosing group. With any, it has no output by itself."""


class _Step(NamedTuple):
    name: str
    details: list[str]
    children: Sequence[Operator] = ()
    reads: Variables = NO_VARIABLES
    """Those whose values decide what it does to a row. A join's do not: without them, it only gives more rows."""


def operators_of(query: WholeQuery, rows: bool) -> Operator:
    """The top operator. Without `rows`, the query's own modifiers are not among them."""
    select = query.select
    if not rows:
        return _select(Select(select.where, values=None if is_grouped(select) else select.values))
    top = _select(select)
    return Operator("ASK", [], lambda: replace(select, limit=1), [top]) if query.form == "ASK" else top


def _select(select: Select, outer: Scopes = ()) -> Operator:
    """Within EXISTS, a subquery's modifiers apply apart to each of the outer row's values of its variables."""
    given = {name for name in in_scope(select) if any(name in scope for scope in outer)}
    top = _group(select.where, (given,), (given,))
    computed = [column.expression for column in select.columns or () if column.expression != column.variable]
    read = NO_VARIABLES.union(
        *map(mentioned, (*computed, *select.having, *(key.expression for key in select.group_by)))
    )
    top = top._replace(name="WHERE", needs=top.needs | (read & given) - certain(select.where))
    seen_by_having = {*given, *in_scope(select.where), *(key.variable for key in select.group_by if key.variable)}
    for name, details, output in _modifiers(select):
        tests = _tests(select.having, (seen_by_having,)) if name == "HAVING" else []
        needs = top.needs | given if name in ("OFFSET", "LIMIT") else top.needs
        top = Operator(name, details, partial(replace, output), [top, *tests], needs)
    return top


def _modifiers(select: Select) -> Iterator[tuple[str, list[str], Select]]:
    """In the order in which they apply, each with the query that ends there."""
    unsliced = replace(select, limit=None, offset=None)
    if is_grouped(select):
        groups = Select(select.where, (_ROW_COUNT,), group_by=select.group_by)
        name, columns = ("GROUP BY", select.group_by) if select.group_by else ("AGGREGATE", select.columns)
        yield name, [columns_label(columns)], groups
    if select.having:
        yield "HAVING", list(map(expression_label, select.having)), replace(unsliced, duplicates="", values=None)
    if select.values:
        yield "VALUES", [values_label(select.values)], replace(unsliced, duplicates="")
    if select.duplicates:
        yield select.duplicates, [columns_label(select.columns)], unsliced
    if select.offset is not None:
        yield "OFFSET", [str(select.offset)], replace(select, limit=None)
    if select.limit is not None:
        yield "LIMIT", [str(select.limit)], select


def _beginning(group: Group, parts: int, filters: int) -> Select:
    return Select(Group(group.parts[:parts], group.filters[:filters]))


def _group(group: Group, outer: Scopes, for_filters: Scopes) -> Operator:
    """All within an EXISTS sees `outer`. The filters of an OPTIONAL see `for_filters`, which adds its left side."""
    steps, bound, sure, needs, taken = list[Operator](), set[str](), set[str](), NO_VARIABLES, 0
    for run in _runs(group.parts):
        step, taken = _step(run, outer, bound), taken + len(run)
        needs |= _needs(step, outer, sure)
        steps.append(Operator(step.name, step.details, partial(_beginning, group, taken, 0), step.children, needs))
        bound.update(variable for part in run for variable in in_scope(part))
        sure.update(*map(certain, run))
    for number, condition in enumerate(group.filters, 1):
        tests = _tests([condition], (*for_filters, bound))
        step = _Step("FILTER", [expression_label(condition)], tests, mentioned(condition))
        needs |= _needs(step, for_filters, sure)
        steps.append(Operator(step.name, step.details, partial(_beginning, group, taken, number), step.children, needs))
    return Operator("GROUP", [], partial(Select, group), steps, needs)


def _runs(parts: Iterable[Part]) -> Iterator[list[Part]]:
    """Consecutive triple patterns together, and a path or any other part alone."""
    for is_plain, run in groupby(parts, lambda part: isinstance(part, Triple) and isinstance(part.predicate, str)):
        if is_plain:
            yield list(run)
        else:
            yield from ([part] for part in run)


def _needs(step: _Step, outer: Scopes, bound: set[str]) -> frozenset[str]:
    read = step.reads.union(*(child.needs for child in step.children))
    return frozenset(atom for atom in read if atom not in bound and any(atom in scope for scope in outer))


def _step(run: list[Part], outer: Scopes, bound: set[str]) -> _Step:
    match part := run[0]:
        case Triple():
            labels = [triple_label(triple) for triple in run if isinstance(triple, Triple)]
            return _Step("BGP" if isinstance(part.predicate, str) else "PATH", labels)
        case Optional():
            return _Step("OPTIONAL", [], [_operand(part.group, outer, (*outer, bound))], mentioned(part))
        case Minus():
            return _Step("MINUS", [], [_operand(part.group, outer, outer)], mentioned(part))
        case Union():
            return _Step("UNION", [], [_operand(branch, outer, outer) for branch in part.branches])
        case Group():
            return _Step("JOIN", [], [_operand(part, outer, outer)])
        case NamedGraph() | Service():
            name = "SERVICE" if isinstance(part, Service) else "GRAPH"
            return _Step(name, [part.name], [_operand(part.group, outer, outer)])
        case Bind():
            label = f"{expression_label(part.expression)} AS {part.variable}"
            return _Step("BIND", [label], _tests([part.expression], (*outer, bound)), mentioned(part.expression))
        case Values():
            return _Step("VALUES", [values_label(part)])
        case Select():
            return _Step("SUBQUERY", [columns_label(part.columns)], [_select(part, outer)])
    raise AssertionError(f"Only a plan has {part}.")


def _operand(group: Group, outer: Scopes, for_filters: Scopes) -> Operator:
    """A group of one step is shown as that step."""
    whole = _group(group, outer, for_filters)
    return whole.children[0] if len(whole.children) == 1 else whole


def _tests(expressions: Iterable[Expression], outer: Scopes) -> list[Operator]:
    return [_operand(test.group, outer, outer) for test in subexpressions(expressions) if isinstance(test, Exists)]
