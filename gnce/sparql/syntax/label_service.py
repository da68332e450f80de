"""Rewriting Wikidata's SERVICE wikibase:label, which neither adds nor removes a row.

Each label variable that the query uses is bound to its entity instead. DISTINCT and GROUP BY then see one label for
each entity.
"""

from typing import NamedTuple

from gnce.errors import QueryError
from gnce.sparql.algebra import HIDDEN, Bind, Group, Select, Triple
from gnce.sparql.dialects import WELL_KNOWN_PREFIXES
from gnce.sparql.scopes import expressions_after_grouping, in_scope, subexpressions

LABEL_SERVICE_IRI = f"<{WELL_KNOWN_PREFIXES['wikibase']}label>"
_SUFFIXES = ("AltLabel", "Label", "Description")
_PREDICATES = {
    f"<{WELL_KNOWN_PREFIXES[prefix]}{local}>"
    for prefix, local in (("rdfs", "label"), ("skos", "altLabel"), ("schema", "description"))
}


class LabelRequest(NamedTuple):
    group: Group
    """The group in which the service stood."""
    scope: frozenset[str]
    """That group's variables."""
    services: list[Group]
    """The body of each SERVICE clause."""


def bind_labels(select: Select, requests: list[LabelRequest], scope: set[str]) -> list[str]:
    """Add a BIND for each label to a tree that is still being built, and return the labels' variables.

    `scope` holds the variables of the WHERE clause.
    """
    items = (*(select.columns or ()), *select.group_by)
    taken = scope | {item.variable for item in items if item.variable != item.expression}
    expressions = [*expressions_after_grouping(select), *(key.expression for key in select.group_by)]
    implied: dict[str, dict[str, None]] = {}  # The labels of each entity.
    for atom in subexpressions(expressions):
        if isinstance(atom, str) and atom not in taken:
            entities = [atom.removesuffix(end) for end in _SUFFIXES if atom.endswith(end)]
            if entity := next((entity for entity in entities if entity in scope), None):
                implied.setdefault(entity, {})[atom] = None

    bound: dict[str, None] = {}
    elsewhere: dict[str, str] = {}  # Labels whose entity is bound only outside the service's group.
    for group, variables, services in requests:
        own = {label: entity for entity in sorted(variables) for label in implied.get(entity, ())}
        for part in (part for service in services for part in service.parts):
            if isinstance(part, Triple) and _asks_for_label(part) and part.object not in taken:
                is_own = part.subject in variables or part.subject not in scope
                (own if is_own else elsewhere)[part.object] = part.subject
        # Of groups within each other, the innermost binds a label. The branches of a UNION each do.
        within = set(in_scope(group)) if bound and own else ()
        _append(group, {label: entity for label, entity in own.items() if label not in within})
        bound |= dict.fromkeys(own)
    elsewhere |= {label: entity for entity, labels in implied.items() for label in labels}
    _append(select.where, {label: entity for label, entity in elsewhere.items() if label not in bound})
    labels = list(bound | elsewhere)
    filters = [test for group in (select.where, *(request.group for request in requests)) for test in group.filters]
    if read := next((atom for atom in subexpressions(filters) if isinstance(atom, str) and atom in labels), None):
        raise QueryError(
            f"The query filters on {read}, which SERVICE wikibase:label binds, and gnce does not run that service. "
            "Match the label with a triple pattern, such as ?item rdfs:label ?label."
        )
    return labels


def _asks_for_label(triple: Triple) -> bool:
    has_blank_node = triple.subject.startswith(HIDDEN) or triple.object.startswith(HIDDEN)
    return (
        isinstance(triple.predicate, str)
        and triple.predicate in _PREDICATES
        and triple.object[0] == "?"
        and not has_blank_node
    )


def _append(group: Group, entities: dict[str, str]) -> None:
    # The labels are known only after the modifiers are read. Nothing outside the parser has seen the group yet.
    binds = tuple(Bind(entity, label) for label, entity in entities.items())
    object.__setattr__(group, "parts", group.parts + binds)
