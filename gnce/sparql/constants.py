"""The terms that a query looks for in the graph."""

from collections.abc import Callable, Iterator
from dataclasses import fields, is_dataclass, replace
from typing import Any

from gnce.rdf.terms import XSD
from gnce.sparql.algebra import Bind, Call, Group, Select, Triple, Values
from gnce.sparql.bindings import nodes_of
from gnce.sparql.scopes import descendants, subexpressions

_EQUALITIES = ("=", "!=", "SAMETERM", "IN", "NOT IN")


def atoms_of(triple: Triple) -> list[str]:
    """With each predicate of a path."""
    if isinstance(triple.predicate, str):
        return [triple.subject, triple.predicate, triple.object]
    predicates = (node for node in nodes_of(triple.predicate) if isinstance(node, str) and node[0] == "<")
    return [triple.subject, *predicates, triple.object]


def _compared(group: Group) -> Iterator[tuple[str, str]]:
    """(variable, term) of each equality in its filters. A number or a date is compared by value, and so is left out."""
    for test in subexpressions(group.filters):
        if isinstance(test, Call) and test.name in _EQUALITIES:
            for other in test.arguments[1:]:
                if isinstance(first := test.arguments[0], str) and isinstance(other, str):
                    variable, term = (first, other) if first[0] == "?" else (other, first)
                    is_value = test.name != "SAMETERM" and f'"^^<{XSD}' in term
                    if variable[0] == "?" != term[0] and not is_value:
                        yield variable, term


def sought_terms(select: Select) -> dict[str, tuple[Triple, str] | None]:
    """Each term, with a pattern in which it stands and the atom that holds its place there.

    They are the terms of patterns and paths, and what VALUES, BIND or an equality gives to a pattern's variable. An IRI
    in VALUES is one even with no such pattern.

    >>> from gnce.sparql.parsing import parse_whole
    >>> sought_terms(parse_whole("ASK { ?s ?p ?o FILTER(?s = <urn:a> && ?o = 5) }").select)
    {'<urn:a>': (Triple(subject='?s', predicate='?p', object='?o'), '?s')}
    """
    places, given, listed = dict[str, tuple[Triple, str]](), list[tuple[str, str]](), list[tuple[str, str]]()
    for part in descendants(select):
        if isinstance(part, Triple):
            for atom in atoms_of(part):
                places.setdefault(atom, (part, atom))
        elif isinstance(part, Group) and part.filters:
            given += _compared(part)
        elif isinstance(part, Values):
            listed += (
                (name, term) for row in part.rows for name, term in zip(part.variables, row, strict=True) if term
            )
        elif isinstance(part, Bind) and isinstance(part.expression, str) and part.expression[0] != "?":
            given.append((part.variable, part.expression))
    return {
        **{term: None for _, term in listed if term[0] == "<"},
        **{term: places[variable] for variable, term in (*listed, *given) if variable in places},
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
