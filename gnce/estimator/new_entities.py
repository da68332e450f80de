"""A query's unknown terms, and the guess at what a whole query counts if they are new entities."""

from dataclasses import replace
from typing import Any

import numpy as np

from gnce.config.limits import MAX_PATTERNS
from gnce.estimator.model import Model
from gnce.execute.graph import Graph
from gnce.execute.operators.patterns import Pattern
from gnce.index.dictionary import UNKNOWN
from gnce.numeric import Array
from gnce.sparql.algebra import Alternatives, Chain, Inverse, PropertyPath, Repetition, Select, Triple, WholeQuery
from gnce.sparql.constants import atoms_of, sought_terms, substituted
from gnce.sparql.outlines import outline_of
from gnce.sparql.query import Query

_MOST_PATTERNS_ASKED = 8


def number_new_entities(graph: Graph, query: Query, patterns: Array) -> tuple[str, ...]:
    """Give each unknown term of the encoded patterns an id past the graph's, in place. Returns those terms."""
    places = np.flatnonzero(patterns == UNKNOWN).tolist()
    unknown = tuple(sorted({query.atoms[place] for place in places}))
    patterns.flat[places] = [graph.term_count + unknown.index(query.atoms[place]) for place in places]
    return unknown


def unknown_terms(graph: Graph, select: Select) -> dict[str, list[str]]:
    """Each, with a triple pattern that shows its role."""
    places = sought_terms(select)
    terms = list(places)
    ids = graph.encode(Query(terms + ["?"] * (-len(terms) % 3))).ravel().tolist()
    return {term: _role(term, places[term]) for term, own in zip(terms, ids, strict=False) if own == UNKNOWN}


def _role(term: str, place: tuple[Triple, str] | None) -> list[str]:
    if place is None:
        return [term, "?p", "?o"]
    triple, holder = place
    if isinstance(triple.predicate, str):
        return [term if atom == holder else atom for atom in atoms_of(triple)]
    if holder not in (triple.subject, triple.object):
        return ["?s", term, "?o"]
    predicate, is_backward = _first_step(triple.predicate, holder != triple.subject)
    return ["?s", predicate, term] if is_backward else [term, predicate, "?o"]


def _first_step(path: PropertyPath, is_reversed: bool) -> tuple[str, bool]:
    """A predicate with which the path can begin, and whether it is followed backwards."""
    match path:
        case str():
            return path, is_reversed
        case Inverse():
            return _first_step(path.path, not is_reversed)
        case Repetition():
            return _first_step(path.path, is_reversed)
        case Alternatives():
            return _first_step(path.paths[0], is_reversed)
        case Chain():
            return _first_step(path.steps[-1 if is_reversed else 0], is_reversed)
    return "?p", is_reversed


def _peer(graph: Graph, term: str, role: list[str]) -> str:
    """The term in its place, in the middle one of the triples that match the rest of the pattern."""
    ids = graph.encode(Query(role))[0]
    pattern = Pattern(graph, tuple(np.where((ids < 0) | (ids == UNKNOWN), (-1, -2, -3), ids).tolist()))
    return graph.term_text(pattern.middle_match()[role.index(term)]) if pattern.size else term


def with_peers(graph: Graph, query: WholeQuery, roles: dict[str, list[str]]) -> WholeQuery:
    """With a term of the graph for each unknown one. Each pattern gets its own, since no one term may fit them all."""

    def replacement(node: Any) -> Any:
        if isinstance(node, Triple):
            peers = {term: _peer(graph, term, _role(term, (node, term))) for term in roles.keys() & atoms_of(node)}
            return substituted(node, peers.get) if peers else node
        return _peer(graph, node, roles[node]) if isinstance(node, str) and node in roles else None

    return replace(query, select=substituted(query.select, replacement))


def margins(model: Model, query: WholeQuery, roles: dict[str, list[str]]) -> tuple[float, float]:
    """The factors by which the interval reaches below and above a guess.

    They are the widest that the model has for the basic graph patterns with an unknown term, on which it is calibrated.
    """
    blocks = [block.atoms[: 3 * MAX_PATTERNS] for block in outline_of(query).blocks]
    below = above = 1.0
    for atoms in [*(own for own in blocks if roles.keys() & own), *roles.values()][:_MOST_PATTERNS_ASKED]:
        pattern = Query(atoms)
        number_new_entities(model.graph, pattern, ids := model.graph.encode(pattern))
        value, low, high, *_ = model.answer(ids)
        if value:
            below, above = max(below, value / low if low else np.inf), max(above, high / value)
    return below, above
