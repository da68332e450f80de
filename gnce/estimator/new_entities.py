"""A query's unknown terms, and the guess at what a whole query counts if they are new entities."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from gnce.config.limits import MAX_PATTERNS
from gnce.estimator.model import Model
from gnce.execute.graph import Graph
from gnce.execute.operators.patterns import Pattern
from gnce.index.dictionary import UNKNOWN
from gnce.logical_plan.nodes import Bgp, Closure, Group, Node, Path, Plan, atom_text
from gnce.logical_plan.terms import Link, Place, sought_terms, with_terms_replaced
from gnce.numeric import Array
from gnce.sparql.algebra import Alternatives, Chain, Inverse, PropertyPath, Repetition
from gnce.sparql.query import Query

_MOST_PATTERNS_ASKED = 8
"""For the width of a guess's interval. More may find a wider one, and each costs an estimate."""


def number_new_entities(graph: Graph, query: Query, patterns: Array) -> tuple[str, ...]:
    """Give each unknown term of the encoded patterns an id past the graph's, in place. Returns those terms."""
    places = np.flatnonzero(patterns == UNKNOWN).tolist()
    unknown = tuple(sorted({query.atoms[place] for place in places}))
    patterns.flat[places] = [graph.term_count + unknown.index(query.atoms[place]) for place in places]
    return unknown


def unknown_terms(graph: Graph, root: Node) -> dict[str, list[str]]:
    """Each, with a triple pattern that shows its role."""
    places = sought_terms(root)
    terms = list(places)
    ids = graph.encode(Query(terms + ["?"] * (-len(terms) % 3))).ravel().tolist()
    if UNKNOWN not in ids:
        return {}
    return {term: _role(term, places[term]) for term, own in zip(terms, ids, strict=False) if own == UNKNOWN}


def _role(term: str, place: Place | None) -> list[str]:
    if place is None:
        return [term, "?p", "?o"]
    (subject, predicate, target), holder = place
    if isinstance(predicate, int | str):
        return [term if atom == holder else atom_text(atom) for atom in (subject, predicate, target)]
    if holder not in (subject, target):
        return ["?s", term, "?o"]
    first, is_backward = _first_step(predicate, holder != subject)
    return ["?s", first, term] if is_backward else [term, first, "?o"]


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


def with_peers(graph: Graph, plan: Plan, roles: dict[str, list[str]]) -> Plan:
    """With a term of the graph for each unknown one. Each pattern gets its own, since no one term may fit them all."""

    def peer(term: str, link: Link | None) -> str:
        if term not in roles:
            return term
        return _peer(graph, term, _role(term, (link, term)) if link else roles[term])

    return plan._replace(root=with_terms_replaced(plan.root, peer))


def _basic_patterns(root: Node) -> Iterator[list[str]]:
    """The atoms of each run of triple patterns in the query. A path does not end a run, and is no part of it."""
    for group in root.walk(Group.types):
        for _, run in groupby(
            group.children if group.written else (), lambda own: isinstance(own, Bgp | Closure | Path)
        ):
            yield [atom for step in run if isinstance(step, Bgp) for atom in step.query.atoms]


def margins(model: Model, root: Node, roles: dict[str, list[str]]) -> tuple[float, float]:
    """The factors by which the interval reaches below and above a guess.

    They are the widest that the model has for the basic graph patterns with an unknown term, on which it is calibrated.
    """
    blocks = [atoms[: 3 * MAX_PATTERNS] for atoms in _basic_patterns(root)]
    below = above = 1.0
    for atoms in [*(own for own in blocks if roles.keys() & own), *roles.values()][:_MOST_PATTERNS_ASKED]:
        pattern = Query(atoms)
        number_new_entities(model.graph, pattern, ids := model.graph.encode(pattern))
        value, low, high, *_ = model.answer(ids)
        if value:
            below, above = max(below, value / low if low else np.inf), max(above, high / value)
    return below, above
