"""The terms that a plan looks for in the graph."""

from collections.abc import Callable
from dataclasses import replace

from gnce.logical_plan.nodes import Atom, Bgp, Closure, Extend, Filter, Minus, Node, Path, Scalar, Values
from gnce.rdf.terms import XSD
from gnce.rdf.values.value import value_of
from gnce.sparql.algebra import Call, Chain, Expression, Inverse, NegatedSet, PropertyPath, Repetition
from gnce.sparql.scopes import substituted

_EQUALITIES = ("=", "!=", "SAMETERM", "IN", "NOT IN")
_TEXT_TESTS = ("CONTAINS", "STRSTARTS", "STRENDS", "REGEX")
_WITH_TERMS = Bgp.types | Path.types | Closure.types | Values.types | Minus.types | Filter.types | Extend.types

Link = tuple[Atom, Atom | PropertyPath, Atom]
"""A triple pattern, or a path with its ends."""


Place = tuple[Link, Atom]
"""A pattern in which a term stands, and its atom there: the term itself, or a variable that is given the term."""


def _link_of(path: Path | Closure) -> Link:
    return path.subject, path.path, path.object


def _calls(expression: Expression, names: tuple[str, ...]) -> list[Call]:
    """The calls of these functions or operators within an expression, in order."""
    if type(expression) is not Call:
        return []
    found = [expression] if expression.name in names else []
    for argument in expression.arguments:
        if type(argument) is Call:
            found += _calls(argument, names)
    return found


def _compared(step: Filter | Extend) -> list[tuple[int, Atom]]:
    """(variable, atom) of an AS, or of each equality. A number or a date is compared by value, and so is left out."""
    scalar, found = step.scalar, []
    if isinstance(step, Extend) and isinstance(scalar.expression, str):
        return _equated(step.variable, scalar.expression, scalar)
    for test in _calls(scalar.expression, _EQUALITIES):
        if isinstance(first := test.arguments[0], str):
            for other in test.arguments[1:]:
                if isinstance(other, str):
                    name, term = (first, other) if first[0] == "?" else (other, first)
                    is_value = test.name != "SAMETERM" and f'"^^<{XSD}' in term
                    if name in scalar.variables and not is_value:
                        found += _equated(scalar.variables[name], term, scalar)
    return found


def _equated(variable: int, atom: str, scalar: Scalar) -> list[tuple[int, Atom]]:
    if atom[0] != "?":
        return [(variable, atom)]
    return [(variable, scalar.variables[atom])] if atom in scalar.variables else []


def sought_terms(root: Node) -> dict[str, Place | None]:
    """Each term, with the first pattern in which it stands.

    They are the terms of patterns and paths, and what VALUES, AS or an equality gives to a pattern's variable. An IRI
    is one also where it goes through another variable, and in VALUES even with no such pattern.
    """
    links: dict[Atom, Link] = {}
    listed: list[tuple[int, Atom]] = []
    equated: list[tuple[int, Atom]] = []
    for node in root.walk(_WITH_TERMS):
        if type(node) is Bgp:
            for pattern in node.patterns:
                for atom in pattern:
                    if atom not in links:
                        links[atom] = pattern
        elif isinstance(node, (Filter, Extend)):
            equated += _compared(node)
        elif isinstance(node, (Path, Closure)):
            link = _link_of(node)
            for atom in node.subject, *_predicates(node.path), node.object:
                links.setdefault(atom, link)
        elif isinstance(node, Values):
            listed += (pair for row in node.rows for pair in zip(node.variables, row, strict=True) if pair[1])  # type: ignore[misc]
        elif isinstance(node, Minus):
            equated += node.pairs
    found = _given_terms(links, listed, equated) if listed or equated else {}
    for atom, link in links.items():
        if type(atom) is str:
            found[atom] = link, atom
    return found


def _predicates(path: PropertyPath) -> list[str]:
    match path:
        case str():
            return [path]
        case Repetition() | Inverse():
            return _predicates(path.path)
        case NegatedSet():
            return [*path.forward, *path.backward]
    return [iri for inner in (path.steps if isinstance(path, Chain) else path.paths) for iri in _predicates(inner)]


def _given_terms(
    links: dict[Atom, Link], listed: list[tuple[int, Atom]], equated: list[tuple[int, Atom]]
) -> dict[str, Place | None]:
    """The terms that VALUES lists for a variable, or that one is equated with. `links` has each variable's pattern."""
    given = [(variable, term) for variable, term in (*listed, *equated) if isinstance(term, str)]
    if not given:
        return {}
    pairs = (pair for one, other in equated if isinstance(other, int) for pair in ((one, other), (other, one)))
    aliases = {alias: (links[variable], variable) for alias, variable in pairs if variable in links}
    found: dict[str, Place | None] = {term: None for _, term in given[: len(listed)] if term[0] == "<"}
    found |= {term: aliases[variable] for variable, term in given if variable in aliases and term[0] == "<"}
    return found | {term: (links[variable], variable) for variable, term in given if variable in links}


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
    longest = 0
    for node in root.walk(Filter.types) if root.types & Filter.types else ():
        assert isinstance(node, Filter)
        for test in _calls(node.scalar.expression, _TEXT_TESTS):
            if isinstance(needle := test.arguments[1], str) and needle[0] == '"':
                longest = max(longest, len(value_of(needle).lexical))
    return longest
