"""What may give other rows when an engine joins in another order, by the standard or in real engines.

An engine reads a query's text, so these go by the syntax tree, and by the variables' names.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from enum import Enum
from itertools import pairwise, takewhile

from gnce.rdf.terms import XSD
from gnce.sparql.algebra import (
    FIRST_COME_AGGREGATES,
    HIDDEN,
    Aggregate,
    Alternatives,
    Bind,
    Call,
    Chain,
    Exists,
    Expression,
    Group,
    Inverse,
    Minus,
    NamedGraph,
    Optional,
    Part,
    PropertyPath,
    Repetition,
    Select,
    Triple,
    Union,
    Values,
)
from gnce.sparql.expressions.functions import VOLATILE
from gnce.sparql.scopes import (
    allowed_iris,
    conjuncts,
    descendants,
    expressions_after_grouping,
    in_scope,
    mentioned,
    nodes_of,
    subexpressions,
)

Variables = frozenset[str]
NO_VARIABLES: Variables = frozenset()


def takes_what_comes_first(select: Select) -> bool:
    aggregates = (node for node in subexpressions(expressions_after_grouping(select)) if isinstance(node, Aggregate))
    return select.duplicates == "REDUCED" or any(aggregate.name in FIRST_COME_AGGREGATES for aggregate in aggregates)


def depends_on_order(select: Select) -> bool:
    """Whether the standard lets another order of the WHERE clause's solutions give other rows."""
    return select.limit is not None or bool(select.offset) or takes_what_comes_first(select)


def unsafe_to_push_down(parts: Iterable[Part]) -> Variables:
    """The variables that an engine treats in one way if they are bound before a pattern, and in another if after.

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


def has_unsafe_join(select: Select) -> bool:
    parts = list(descendants(select))
    unsafe_variables = unsafe_to_push_down(parts)
    return bool(unsafe_variables) and any(
        isinstance(part, Triple) and mentioned(part) & unsafe_variables for part in parts
    )


def with_anchored_path(select: Select) -> Select | None:
    """For a clause that is one path from a variable to an IRI, several of whose steps may be empty.

    From the variable, it has no solution unless the IRI is a node of the graph. With a filter that says so, it has the
    same solutions in any order.
    """
    steps = [part for part in select.where.parts if isinstance(part, Triple) and str(part.predicate)[0] != "?"]
    if select.where.filters or select.values or len(steps) != len(select.where.parts) or not has_unsafe_join(select):
        return None
    is_one_path = all(a.object == b.subject and a.object.startswith(HIDDEN) for a, b in pairwise(steps))
    start, end, taken = steps[0].subject, steps[-1].object, steps[0].subject[1:]
    if not (is_one_path and start[0] == "?" and end[0] == "<" and not start.startswith(HIDDEN)):
        return None
    link, other = f"?{taken}_link", f"?{taken}_other"
    is_node = Union((Group((Triple(other, link, end),)), Group((Triple(end, link, other),))))
    return replace(select, where=replace(select.where, filters=(Exists(Group((is_node,)), False),)))


def may_be_volatile(tree: Part | Expression) -> bool:
    """Whether it may give another value each time. An engine's own function may, and a cast does not."""
    names = (node.name for node in nodes_of(tree) if isinstance(node, Call))
    return any(name in VOLATILE or (name[0] + name[-1] == "<>" and not name.startswith(f"<{XSD}")) for name in names)


def may_be_empty(path: PropertyPath) -> bool:
    """Whether the path joins each node to itself.

    >>> may_be_empty(Chain((Repetition("<urn:p>", "*"), "<urn:q>")))
    False
    """
    match path:
        case Repetition():
            return path.modifier != "+" or may_be_empty(path.path)
        case Inverse():
            return may_be_empty(path.path)
        case Chain():
            return all(map(may_be_empty, path.steps))
        case Alternatives():
            return any(map(may_be_empty, path.paths))
    return False


class Construct(Enum):
    """With each of these, some engine gives other rows in another order. An adapter names those of its engine."""

    REPEATED_VARIABLE = "a variable twice in one pattern"
    PATH = "a property path"
    EMPTY_PATH = "a path with * or ?"
    OVERLAPPING_CHOICE = "a filter with || or IN that a row may pass twice"
    FOREIGN_VARIABLE = "a filter on a variable that its group does not bind"
    INNER_OPTIONAL = "an OPTIONAL that does not end the query's pattern"
    UNION = "UNION"
    MINUS = "MINUS"
    EXISTS = "EXISTS"
    BIND = "BIND"
    VALUES = "VALUES"
    UNDEF = "UNDEF"
    SUBQUERY = "a subquery"


_OF_NODE = {
    Union: Construct.UNION,
    Minus: Construct.MINUS,
    Exists: Construct.EXISTS,
    Bind: Construct.BIND,
    Values: Construct.VALUES,
    Select: Construct.SUBQUERY,
}


def constructs_of(where: Group) -> Iterator[Construct]:
    last = takewhile(lambda part: isinstance(part, Optional), where.parts[:0:-1])
    trailing = set(map(id, last))
    for node in nodes_of(where):
        if isinstance(node, Optional) and id(node) not in trailing:
            yield Construct.INNER_OPTIONAL
        if isinstance(node, Values) and not all(map(all, node.rows)):
            yield Construct.UNDEF
        if isinstance(node, Triple):
            yield from _of_triple(node)
        elif isinstance(node, Group):
            yield from _of_group(node)
        elif type(node) in _OF_NODE:
            yield _OF_NODE[type(node)]


def _of_triple(triple: Triple) -> Iterator[Construct]:
    atoms = triple.subject, triple.predicate, triple.object
    if sum(isinstance(atom, str) and atom[0] == "?" for atom in atoms) > len(mentioned(triple)):
        yield Construct.REPEATED_VARIABLE
    if not isinstance(triple.predicate, str):
        yield Construct.PATH
    if may_be_empty(triple.predicate):
        yield Construct.EMPTY_PATH


def _of_group(group: Group) -> Iterator[Construct]:
    scopes = [scope for part in group.parts if (scope := in_scope(part))]
    for condition in conjuncts(group.filters):
        if _may_pass_twice(condition):
            yield Construct.OVERLAPPING_CHOICE
        if any(isinstance(n, str) and mentioned(n).difference(*scopes) for n in subexpressions([condition])):
            yield Construct.FOREIGN_VARIABLE


def _has_equality(condition: Expression) -> bool:
    return any(isinstance(node, Call) and node.name in ("=", "SAMETERM", "IN") for node in subexpressions([condition]))


def _may_pass_twice(condition: Expression) -> bool:
    """Jena makes a union of `?x = <a> || ...`, in some places and not in others."""
    if not isinstance(condition, Call) or condition.name not in ("||", "IN"):
        return False
    variables = mentioned(condition)
    if len(variables) == 1 and (iris := allowed_iris(condition, *variables)):
        return len(set(iris)) < len(iris)
    return _has_equality(condition)
