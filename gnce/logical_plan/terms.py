"""The terms that a plan looks for in the graph."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

from gnce.logical_plan.nodes import Atom, Bgp, Closure, Extend, Filter, Minus, Node, Path, Scalar, Values
from gnce.rdf.terms import XSD
from gnce.rdf.values.value import value_of
from gnce.sparql.algebra import Call, PropertyPath
from gnce.sparql.scopes import nodes_of, subexpressions, substituted

_EQUALITIES = ("=", "!=", "SAMETERM", "IN", "NOT IN")
_TEXT_TESTS = ("CONTAINS", "STRSTARTS", "STRENDS", "REGEX")
_WITH_TERMS = Bgp.types | Path.types | Closure.types | Values.types | Filter.types | Extend.types | Minus.types

Link = tuple[Atom, Atom | PropertyPath, Atom]
"""A triple pattern, or a path with its ends."""


class Place(NamedTuple):
    """Where a term stands in a pattern: either itself, or a variable that is given the term."""

    link: Link
    holder: Atom


def _link_of(path: Path | Closure) -> Link:
    return path.subject, path.path, path.object


def _compared(scalar: Scalar) -> Iterator[tuple[int, Atom]]:
    """(variable, atom) of each equality. A number or a date is compared by value, and so is left out."""
    for test in subexpressions([scalar.expression]):
        if isinstance(test, Call) and test.name in _EQUALITIES and isinstance(first := test.arguments[0], str):
            for other in test.arguments[1:]:
                if isinstance(other, str):
                    name, term = (first, other) if first[0] == "?" else (other, first)
                    is_value = test.name != "SAMETERM" and f'"^^<{XSD}' in term
                    if name in scalar.variables and not is_value:
                        yield from _equated(scalar.variables[name], term, scalar)


def _equated(variable: int, atom: str, scalar: Scalar) -> list[tuple[int, Atom]]:
    if atom[0] != "?":
        return [(variable, atom)]
    return [(variable, scalar.variables[atom])] if atom in scalar.variables else []


def sought_terms(root: Node) -> dict[str, Place | None]:
    """Each term, with the first pattern in which it stands.

    They are the terms of patterns and paths, and what VALUES, AS or an equality gives to a pattern's variable. An IRI
    is one also where it goes through another variable, and in VALUES even with no such pattern.
    """
    links, listed, equated = dict[Atom, Link](), list[tuple[int, Atom]](), list[tuple[int, Atom]]()
    for node in root.walk(_WITH_TERMS):
        if isinstance(node, Bgp):
            for pattern in node.patterns:
                for atom in pattern:
                    links.setdefault(atom, pattern)
        elif isinstance(node, Path | Closure):
            predicates = (own for own in nodes_of(node.path) if isinstance(own, str) and own[0] == "<")
            for atom in node.subject, *predicates, node.object:
                links.setdefault(atom, _link_of(node))
        elif isinstance(node, Values):
            listed += (pair for row in node.rows for pair in zip(node.variables, row, strict=True) if pair[1])  # type: ignore[misc]
        elif isinstance(node, Minus):
            equated += node.pairs
        elif isinstance(node, Extend) and isinstance(node.scalar.expression, str):
            equated += _equated(node.variable, node.scalar.expression, node.scalar)
        elif isinstance(node, Filter | Extend):
            equated += _compared(node.scalar)
    found: dict[str, Place | None] = {}
    if listed or equated:
        given = [(variable, term) for variable, term in (*listed, *equated) if isinstance(term, str)]
        pairs = (pair for one, other in equated if isinstance(other, int) for pair in ((one, other), (other, one)))
        aliases = {alias: Place(links[variable], variable) for alias, variable in pairs if variable in links}
        found |= {term: None for _, term in given[: len(listed)] if term[0] == "<"}
        found |= {term: aliases[variable] for variable, term in given if variable in aliases and term[0] == "<"}
        found |= {term: Place(links[variable], variable) for variable, term in given if variable in links}
    return found | {atom: Place(link, atom) for atom, link in links.items() if isinstance(atom, str)}


def with_terms_replaced(node: Node, new_term: Callable[[str, Link | None], str]) -> Node:
    """`new_term` is given each term and, if it stands in a pattern or a path, that."""

    def within(link: Link | None) -> Callable[[object], str | None]:
        return lambda own: new_term(own, link) if isinstance(own, str) and own[:1] in ("<", '"', "_") else None

    match node:
        case Bgp():
            return replace(node, patterns=[substituted(pattern, within(pattern)) for pattern in node.patterns])
        case Closure():
            return Closure(*substituted(_link_of(node), within(_link_of(node))))
        case Path():
            inner = with_terms_replaced(node.input, lambda term, _: new_term(term, _link_of(node)))
            return Path(inner, *substituted(_link_of(node), within(_link_of(node))))
        case Values():
            return replace(node, rows=substituted(tuple(node.rows), within(None)))
        case Filter() | Extend():
            expression = substituted(node.scalar.expression, within(None))
            return replace(node, scalar=node.scalar._replace(expression=expression))
    return node.with_children([with_terms_replaced(child, new_term) for child in node.children])


def longest_needle(root: Node) -> int:
    """The length of the longest text that a filter searches for."""
    filters = [node.scalar.expression for node in root.walk(Filter.types) if isinstance(node, Filter)]
    needles = (own.arguments[1] for own in subexpressions(filters) if isinstance(own, Call) and own.name in _TEXT_TESTS)
    return max((len(value_of(own).lexical) for own in needles if isinstance(own, str) and own[0] == '"'), default=0)
