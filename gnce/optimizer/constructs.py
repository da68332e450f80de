"""Constructs for which some engine gives other rows in another order. An adapter names those of its engine."""

from collections.abc import Iterator
from enum import Enum
from itertools import takewhile

from gnce.sparql.algebra import (
    Bind,
    Call,
    Exists,
    Expression,
    Group,
    Minus,
    Optional,
    Select,
    Triple,
    Union,
    Values,
)
from gnce.sparql.bindings import allowed_iris, may_be_empty, mentioned, nodes_of
from gnce.sparql.scopes import conjuncts, in_scope, subexpressions


class Construct(Enum):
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
