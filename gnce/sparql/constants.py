"""The terms that a query looks for in the graph."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

from gnce.rdf.terms import XSD
from gnce.sparql.algebra import Bind, Call, Expression, Group, Part, Select, Triple, Values
from gnce.sparql.bindings import nodes_of
from gnce.sparql.scopes import descendants, subexpressions

_EQUALITIES = ("=", "!=", "SAMETERM", "IN", "NOT IN")


def atoms_of(triple: Triple) -> list[str]:
    """With each predicate of a path."""
    if isinstance(triple.predicate, str):
        return [triple.subject, triple.predicate, triple.object]
    predicates = (node for node in nodes_of(triple.predicate) if isinstance(node, str) and node[0] == "<")
    return [triple.subject, *predicates, triple.object]


def _compared(expressions: Iterable[Expression]) -> Iterator[tuple[str, str]]:
    """(variable, atom) of each equality. A number or a date is compared by value, and so is left out."""
    for test in subexpressions(expressions):
        if isinstance(test, Call) and test.name in _EQUALITIES:
            for other in test.arguments[1:]:
                if isinstance(first := test.arguments[0], str) and isinstance(other, str):
                    variable, term = (first, other) if first[0] == "?" else (other, first)
                    is_value = test.name != "SAMETERM" and f'"^^<{XSD}' in term
                    if variable[0] == "?" and not is_value:
                        yield variable, term


def _equated(part: Part) -> Iterator[tuple[str, str]]:
    """(variable, atom) of what the part itself compares or assigns."""
    match part:
        case Group():
            yield from _compared(part.filters)
        case Bind(expression=str(atom)):
            yield part.variable, atom
        case Bind():
            yield from _compared([part.expression])
        case Select():
            yield from _compared(part.having)
            for column in (*(part.columns or ()), *part.group_by):
                if column.variable and isinstance(column.expression, str):
                    yield column.variable, column.expression


def sought_terms(select: Select) -> dict[str, tuple[Triple, str] | None]:
    """Each term, with a pattern in which it stands and the atom that holds its place there.

    They are the terms of patterns and paths, and what VALUES, AS or an equality gives to a pattern's variable. An IRI
    is one also where it goes through another variable, and in VALUES even with no such pattern.

    >>> from gnce.sparql.parsing import parse_whole
    >>> sought_terms(parse_whole("ASK { ?s ?p ?o FILTER(?s = <urn:a> && ?o = 5) }").select)
    {'<urn:a>': (Triple(subject='?s', predicate='?p', object='?o'), '?s')}
    """
    places, given, listed = dict[str, tuple[Triple, str]](), list[tuple[str, str]](), list[tuple[str, str]]()
    for part in descendants(select):
        if isinstance(part, Triple):
            for atom in atoms_of(part):
                places.setdefault(atom, (part, atom))
        elif isinstance(part, Values):
            listed += (
                (name, term) for row in part.rows for name, term in zip(part.variables, row, strict=True) if term
            )
        else:
            given += _equated(part)
    pairs = (pair for variable, atom in given if atom[0] == "?" for pair in ((variable, atom), (atom, variable)))
    aliases = {alias: places[variable] for alias, variable in pairs if variable in places}
    return {
        **{term: None for _, term in listed if term[0] == "<"},
        **{term: aliases[variable] for variable, term in (*listed, *given) if variable in aliases and term[0] == "<"},
        **{term: places[variable] for variable, term in (*listed, *given) if variable in places and term[0] != "?"},
        **{atom: place for atom, place in places.items() if atom[0] != "?"},
    }


def substituted(tree: Any, replacement: Callable[[Any], Any]) -> Any:
    """A copy of a part or an expression. Where `replacement` gives something for a node or an atom, that is put in."""
    if (new := replacement(tree)) is not None:
        return new
    if isinstance(tree, tuple):
        return tuple([substituted(item, replacement) for item in tree])
    if is_dataclass(tree) and not isinstance(tree, type):
        return replace(tree, **{own.name: substituted(getattr(tree, own.name), replacement) for own in fields(tree)})
    return tree
