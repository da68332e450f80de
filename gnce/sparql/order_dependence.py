"""Queries whose results depend on the order in which an engine joins, by the standard or in real engines."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import pairwise

from gnce.rdf.terms import XSD
from gnce.sparql.algebra import HIDDEN, Aggregate, Bind, Exists, Group, NamedGraph, Part, Select, Triple, Union, Values
from gnce.sparql.bindings import NO_VARIABLES, Variables, may_be_empty, mentioned
from gnce.sparql.scopes import descendants, expressions_after_grouping, subexpressions

FIRST_COME_AGGREGATES = ("SAMPLE", "GROUP_CONCAT")


def takes_what_comes_first(select: Select) -> bool:
    aggregates = (node for node in subexpressions(expressions_after_grouping(select)) if isinstance(node, Aggregate))
    return select.duplicates == "REDUCED" or any(aggregate.name in FIRST_COME_AGGREGATES for aggregate in aggregates)


def depends_on_order(select: Select) -> bool:
    """Whether the standard lets another order of the WHERE clause's solutions give other rows."""
    return select.limit is not None or bool(select.offset) or takes_what_comes_first(select)


def delicate_variables(parts: Iterable[Part]) -> Variables:
    """Those whose values an engine treats in one way if they are bound before a pattern, and in another if after.

    A path that may be empty joins a given term to itself, but by itself finds only the graph's nodes. And a store that
    keeps numbers and dates by value finds "01" under "1", but does not join the two.
    """
    ends, loose, by_value = list[str](), set[str](), set[str]()
    for part in parts:
        match part:
            case Triple() if may_be_empty(part.predicate):
                variables = mentioned(part)
                loose.update(variables & set(ends))
                ends += variables
            case Triple(predicate=str(name)) | NamedGraph(name=name) | Bind(variable=name):
                loose.add(name)
            case Values():
                loose.update(part.variables)
                for row in part.rows:
                    by_value.update(
                        n for n, term in zip(part.variables, row, strict=True) if f"^^<{XSD}" in (term or "")
                    )
            case Select():
                loose.update(
                    column.variable or "" for column in part.columns or () if column.expression != column.variable
                )
    return NO_VARIABLES.union(loose.intersection(ends), by_value)


def has_delicate_join(select: Select) -> bool:
    parts = list(descendants(select))
    delicate = delicate_variables(parts)
    return bool(delicate) and any(isinstance(part, Triple) and mentioned(part) & delicate for part in parts)


def with_anchored_path(select: Select) -> Select | None:
    """For a clause that is one path from a variable to an IRI, several of whose steps may be empty.

    From the variable, it has no solution unless the IRI is a node of the graph. With a filter that says so, it has the
    same solutions in any order.
    """
    steps = [part for part in select.where.parts if isinstance(part, Triple) and str(part.predicate)[0] != "?"]
    if select.where.filters or select.values or len(steps) != len(select.where.parts) or not has_delicate_join(select):
        return None
    is_one_path = all(a.object == b.subject and a.object.startswith(HIDDEN) for a, b in pairwise(steps))
    start, end, taken = steps[0].subject, steps[-1].object, steps[0].subject[1:]
    if not (is_one_path and start[0] == "?" and end[0] == "<" and not start.startswith(HIDDEN)):
        return None
    link, other = f"?{taken}_link", f"?{taken}_other"
    is_node = Union((Group((Triple(other, link, end),)), Group((Triple(end, link, other),))))
    return replace(select, where=replace(select.where, filters=(Exists(Group((is_node,)), False),)))
