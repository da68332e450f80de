"""Walking a query's syntax tree, and the variables that are written in it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

from gnce.sparql.algebra import (
    Aggregate,
    Bind,
    Call,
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
)


def nodes_of(tree: object) -> Iterator[object]:
    """Every node and string of a part or an expression, whatever its scope."""
    pending = [tree]
    while pending:
        yield (node := pending.pop())
        if isinstance(node, tuple):
            pending += node
        elif not isinstance(node, str) and is_dataclass(node):
            pending += (getattr(node, field.name) for field in fields(node))


def substituted(tree: Any, replacement: Callable[[Any], Any]) -> Any:
    """A copy of a part or an expression. Where `replacement` gives something for a node or an atom, that is put in."""
    if (new := replacement(tree)) is not None:
        return new
    if isinstance(tree, tuple):
        return tuple([substituted(item, replacement) for item in tree])
    if is_dataclass(tree) and not isinstance(tree, type):
        return replace(tree, **{own.name: substituted(getattr(tree, own.name), replacement) for own in fields(tree)})
    return tree


def subexpressions(expressions: Iterable[Expression]) -> Iterator[Expression]:
    """Each expression and all within it, in order, but not the group of an EXISTS."""
    pending = list(expressions)[::-1]
    while pending:
        yield (expression := pending.pop())
        if isinstance(expression, Call):
            pending += expression.arguments[::-1]
        elif isinstance(expression, Aggregate) and expression.argument is not None:
            pending.append(expression.argument)


def conjuncts(expressions: Iterable[Expression]) -> Iterator[Expression]:
    """The filters, with each `a && b` taken apart."""
    for expression in expressions:
        if isinstance(expression, Call) and expression.name == "&&":
            yield from conjuncts(expression.arguments)
        else:
            yield expression


def allowed_iris(expression: Expression, variable: str) -> list[str] | None:
    """Where the expression says only that the variable is one of some IRIs: those.

    >>> allowed_iris(Call("=", ("<urn:a>", "?x")), "?x")
    ['<urn:a>']
    """
    if not isinstance(expression, Call):
        return None
    if expression.name == "||":
        lists = [allowed_iris(inner, variable) for inner in expression.arguments]
        return None if None in lists else [iri for iris in lists for iri in iris or ()]
    arguments = expression.arguments
    if expression.name in ("=", "SAMETERM") and arguments[1] == variable:
        arguments = arguments[::-1]
    iris = [iri for iri in arguments[1:] if isinstance(iri, str) and iri[0] == "<"]
    is_list = expression.name in ("=", "SAMETERM", "IN") and arguments[0] == variable
    return iris if is_list and len(iris) == len(arguments) - 1 else None


def expressions_after_grouping(select: Select) -> list[Expression]:
    """Those in which an aggregate may stand."""
    return [*(item.expression for item in (*(select.columns or ()), *select.order_by)), *select.having]  # type: ignore[attr-defined]


def has_aggregate(select: Select) -> bool:
    return any(isinstance(inner, Aggregate) for inner in subexpressions(expressions_after_grouping(select)))


def is_grouped(select: Select) -> bool:
    return bool(select.group_by) or has_aggregate(select)


def _tested_groups(expressions: Iterable[Expression]) -> list[Part]:
    return [inner.group for inner in subexpressions(expressions) if isinstance(inner, Exists)]


def children(part: Part) -> list[Part]:
    """The parts directly within one, the groups of EXISTS included."""
    match part:
        case Group():
            return [*part.parts, *_tested_groups(part.filters)]
        case Optional() | Minus() | NamedGraph() | Service():
            return [part.group]
        case Union():
            return list(part.branches)
        case Bind():
            return _tested_groups([part.expression])
        case Select():
            expressions = [*(key.expression for key in part.group_by), *expressions_after_grouping(part)]
            return [part.where, *([part.values] if part.values else []), *_tested_groups(expressions)]
    return []


def descendants(part: Part) -> Iterator[Part]:
    """A part and all within it, in order."""
    pending = [part]
    while pending:
        yield (part := pending.pop())
        if not isinstance(part, Triple):
            pending += children(part)[::-1]


def in_scope(part: Part) -> list[str]:
    """The variables that a part's solutions may bind, in order of appearance. Hidden ones are among them."""
    atoms: list[object] = []
    _add_atoms(part, atoms)
    return [atom for atom in dict.fromkeys(atoms) if type(atom) is str and atom[0] == "?"]


def _add_atoms(part: Part, atoms: list[object]) -> None:
    match part:
        case Group():
            for inner in part.parts:
                if type(inner) is not Triple:
                    _add_atoms(inner, atoms)
                else:  # As below, but without a call for each.
                    atoms += inner.subject, inner.predicate, inner.object
        case Select() if part.columns is not None:
            atoms += [column.variable for column in part.columns]
        case Select():
            _add_atoms(part.where, atoms)
            atoms += part.values.variables if part.values else ()
        case Triple():
            atoms += part.subject, part.predicate, part.object
        case Union():
            for branch in part.branches:
                _add_atoms(branch, atoms)
        case Optional():
            _add_atoms(part.group, atoms)
        case NamedGraph() | Service():
            atoms.append(part.name)
            _add_atoms(part.group, atoms)
        case Bind():
            atoms.append(part.variable)
        case Values():
            atoms += part.variables


def mentioned(tree: Part | Expression) -> frozenset[str]:
    """Every variable that is written in it, whatever its scope."""
    if isinstance(tree, Triple):
        return frozenset(in_scope(tree))
    return frozenset(node for node in nodes_of(tree) if isinstance(node, str) and node[:1] == "?" and len(node) > 1)
