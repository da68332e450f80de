"""Families of queries that people write: hierarchies, joins by value, needles, and tests for what is absent.

Each takes an empty draft. Unlike `operators`, they seek out the large classes and the hubs that make such queries hard.
"""

from gnce.index.orders import OPS, SPO
from gnce.rdf.terms import literal
from gnce.sparql.algebra import (
    Alternatives,
    Bind,
    Column,
    Exists,
    Expression,
    Group,
    Inverse,
    Minus,
    Optional,
    Part,
    Repetition,
    Select,
    Triple,
    Values,
)
from gnce.workload.whole.computed import coarse_key, measure, text_key
from gnce.workload.whole.drafts import Draft, Node, NoQueryError
from gnce.workload.whole.operators import (
    LONGEST_NEEDLE,
    WORD,
    add_negation,
    add_optional,
    escaped,
    side_group,
    start_with_range,
)
from gnce.workload.whole.survey import Edge, call, integer, text_of

_DEEPEST = 30
"""The most steps up a hierarchy. More reach the roots of deeper ones, and walk longer around a cycle."""
_MOST_COMPARED = 2000
"""The most values from which a needle's range is picked. More give narrower ranges, but slower draws."""


def _select(draft: Draft, distinct: Node, chance: float) -> Select:
    """Return the draft's SELECT *, or with this chance its SELECT DISTINCT of one node."""
    if draft.chance(chance):
        return Select(draft.group(), (Column(distinct.variable, distinct.variable),), "DISTINCT")
    return Select(draft.group())


def _exclude(draft: Draft, group: Group, own_variable: str | None = None) -> None:
    """Keep the rows that the group does not match. With a variable that only it binds, that may be by !BOUND."""
    form = draft.random.choice(("not exists", "minus", *(["unbound"] if own_variable else [])))
    if form == "not exists":
        draft.filters.append(Exists(group, is_negated=True))
    elif form == "minus" or own_variable is None:
        draft.parts.append(Minus(group))
    else:
        draft.parts.append(Optional(group))
        draft.filters.append(call("!", call("BOUND", own_variable)))


def _ancestor(draft: Draft, term: int, predicate: int) -> str:
    """Return a constant that the term reaches by the predicate: often a root, or else some steps up."""
    for _ in range(_DEEPEST if draft.chance(0.3) else round(_DEEPEST ** draft.random.random())):
        if (step := draft.survey.edge_at(draft.random, term, SPO, predicate)) is None:
            break
        term = step.object
    if (text := draft.text(term))[0] == "_":
        raise NoQueryError
    return text


def _membership(draft: Draft, parent: int) -> Edge:
    """Return a triple that points into the hierarchy of the predicate `parent`, as a type does. Large classes win."""
    survey, random = draft.survey, draft.random
    edges = [draft.edge("any") for _ in range(8)]
    edges += filter(None, (survey.edge_at(random, survey.edge_with(random, parent).subject, OPS) for _ in range(4)))
    edges = [edge for edge in edges if survey.edge_at(random, edge.object, SPO, parent)]
    if not edges:
        raise NoQueryError
    return next((edge for edge in edges if edge.predicate != parent), edges[0])


def hierarchy(draft: Draft) -> Select:
    """The members or the descendants of a class, a term's ancestors, or a whole closure, alone or joined."""
    random, parent = draft.random, draft.predicate("chains")
    [form] = random.choices(("members", "descendants", "ancestors", "closure"), (6, 2, 1, 2))
    step, link = draft.text(parent), draft.survey.edge_with(random, parent)
    if form == "members":
        return _members(draft, parent)
    either = Alternatives((step, draft.text(draft.edge_at(link.subject).predicate)))
    path = Repetition(either if draft.chance(0.1) else step, "+" if draft.chance(0.6) else "*")
    if form == "ancestors":
        node = draft.node(link.object, parent, False)
        draft.parts.append(Triple(draft.atom(link.subject, 1), path, node.variable))
    elif form == "descendants":
        node, top = draft.node(link.subject, parent, True), _ancestor(draft, link.object, parent)
        downward = Triple(top, Repetition(Inverse(step), path.modifier), node.variable)
        draft.parts.append(downward if draft.chance(0.15) else Triple(node.variable, path, top))
    else:
        ends = draft.node(link.subject, parent, True), draft.node(link.object, parent, False)
        draft.parts.append(Triple(ends[0].variable, path, ends[1].variable))
        node = random.choice(ends)
    draft.add_context(node)
    return _select(draft, random.choice(draft.nodes), 0.2)


def _members(draft: Draft, parent: int) -> Select:
    """As in `?x a/subClassOf* :Class`, at times with a second class that is required or excluded."""
    edge = _membership(draft, parent)
    member = draft.node(edge.subject, edge.predicate, True)

    def in_class(own: int) -> tuple[Triple, Triple]:
        variable, path = draft.variable(), Repetition(draft.text(parent), "*" if draft.chance(0.85) else "+")
        first = Triple(member.variable, draft.text(edge.predicate), variable)
        return first, Triple(variable, path, _ancestor(draft, own, parent))

    draft.parts += in_class(edge.object)
    [more] = draft.random.choices(("nothing", "and", "but not", "optional", "negation"), (8, 2, 2, 2, 1))
    if more == "and":
        draft.parts += in_class(draft.edge_at(edge.subject, SPO, edge.predicate).object)
    draft.add_context(member)
    if more == "but not":
        _exclude(draft, Group(in_class(draft.survey.edge_with(draft.random, edge.predicate).object)))
    elif more in ("optional", "negation"):
        (add_optional if more == "optional" else add_negation)(draft)
    return _select(draft, member, 0.3)


def value_join(draft: Draft) -> Select:
    """Two groups of patterns that a filter or a BIND joins: on equal terms, on computed keys, or on near numbers."""
    random = draft.random
    [form] = random.choices(("equal", "bound", "keys", "compared"), (5, 1, 1, 3))
    edge = draft.edge("values" if form == "compared" else random.choice(("strings", "strings", "values", "any")))
    subject, value = draft.add_edge(edge)
    shared = [draft.add_step(subject, SPO).variable] if draft.chance(0.85 if form == "compared" else 0.15) else []
    others, names = draft.copy_of_patterns(shared)
    other, other_value = names[subject.variable], names[value.variable]
    twin = draft.edge_at(value.term, OPS)
    if draft.chance(0.3):  # Often another predicate with the same values. At times one with none in common.
        predicate = twin.predicate if draft.chance(0.85) else draft.predicate("any")
        others[0] = Triple(other, draft.text(predicate), other_value)
    if draft.chance(0.5):
        draft.add_context(subject)
    if form == "bound":
        draft.parts += [Bind(text_key(draft, value)(value.variable), other_value), *others]
    elif form == "keys":
        key, name = random.choice((text_key, coarse_key))(draft, value), draft.variable()
        first = Group((*draft.parts, Bind(key(value.variable), name)))
        draft.parts = [first, Group((*others, Bind(key(other_value), name)))]
    else:
        draft.parts += others
        draft.filters.append((_equality if form == "equal" else _comparison)(draft, value, other_value))
    if draft.chance(0.5):
        ordered = call("<", call("STR", subject.variable), call("STR", other))
        draft.filters.append(ordered if draft.chance(0.25) else call("!=", subject.variable, other))
    return _select(draft, subject, 0.12)


def _equality(draft: Draft, node: Node, other: str) -> Expression:
    if draft.chance(0.45):
        return call("=" if draft.chance(0.8) else "SAMETERM", node.variable, other)
    key = (text_key if draft.chance(0.75) else coarse_key)(draft, node)
    return call("=", key(node.variable), key(other))


def _comparison(draft: Draft, node: Node, other: str) -> Expression:
    """Return a test that two numbers are near each other, in order, or far apart."""
    random, (number, values) = draft.random, measure(draft, node)
    first, second = number(node.variable), number(other)
    gap = integer(max(int((values[-2] - values[1]) / 1000 ** random.random()), 1))
    return random.choice(
        (
            call("<", call("ABS", call("-", first, second)), gap),
            call("&&", call("<=", first, second), call("<", second, call("+", first, gap))),
            call(random.choice(("<", ">", ">=")), first, second),
            call(">", first, call("*", integer(round(100 ** random.random()) + 1), second)),
            call("=", first, call("+", second, integer(1))),
        )
    )


def needle(draft: Draft) -> Select:
    """A chain whose far end is a rare word, a narrow range, or a list of terms among which is a hub."""
    random = draft.random
    start = random.choices((_start_with_word, _start_with_list, _start_with_narrow_range), (6, 2, 2))[0]
    node = start(draft)
    for _ in range(random.choice((0, 1, 1, 2, 2, 3))):
        far = draft.add_step(node)
        node = node if draft.text(far.term)[0] == '"' else far  # People rarely join on a literal.
    if draft.chance(0.2) and draft.survey.edge_at(random, node.term):
        draft.add_class(node)
    if not isinstance(draft.parts[0], Values):
        draft.parts.reverse()
    return _select(draft, node, 0.12)


def _start_with_narrow_range(draft: Draft) -> Node:
    return start_with_range(draft, _MOST_COMPARED)


def _start_with_word(draft: Draft) -> Node:
    """Add a search for a long word of one value, for its start or for all of it, and return its subject."""
    subject, value = draft.add_edge(draft.edge("strings"))
    term, random = draft.text(value.term), draft.random
    if term[0] == "_" or not (text := text_of(term)):
        raise NoQueryError
    words = WORD.findall(text[:1000]) or [text]
    word = max(random.choices(words, k=3), key=len)[:LONGEST_NEEDLE]
    is_string = term[0] == '"' and term[-1] != ">"
    string = value.variable if is_string and draft.chance(0.6) else call("STR", value.variable)
    size = random.randint(4, 12) if term[0] == '"' else max(len(text) - 2, 1)
    conditions = (
        call("CONTAINS", string, literal(word)),
        call("CONTAINS", call("LCASE", string), literal(word.lower())),
        call("REGEX", string, literal(escaped(word)), literal("i")),
        call("REGEX", string, literal(f"{escaped(word)}|^{escaped(text[:size])}")),
        call("STRSTARTS", string, literal(text[:size])),
        call("STRENDS", string, literal(text[-size:])),
        call("=", call("STR", value.variable), literal(text[:1000])),
        call("=", call("LCASE", string), literal(text[:1000].lower())),
    )
    draft.filters.append(random.choices(conditions, (3, 3, 3, 1, 2, 1, 2, 1))[0])
    return subject


def _start_with_list(draft: Draft) -> Node:
    """Add a pattern whose object is one of a list, and return its subject. The list has a hub and many small terms."""
    survey, random, predicate = draft.survey, draft.random, draft.predicate("any")
    edges = [survey.edge_with(random, predicate) for _ in range(2 * round(60 ** random.random()) + 2)]
    edges.sort(key=lambda edge: survey.subjects_of(predicate, edge.object))
    subject, target = draft.add_edge(edges[-1])
    listed = {draft.text(edge.object) for edge in (*edges[: len(edges) // 2], edges[-1])}
    if not (named := sorted(text for text in listed if text[0] != "_")):
        raise NoQueryError
    if draft.chance(0.25):
        draft.filters.append(call("IN", target.variable, *named))
    else:
        draft.parts.insert(0, Values((target.variable,), tuple((text,) for text in named)))
    return subject


def absence(draft: Draft) -> Select:
    """The terms of a large class or predicate that lack something, or with many or nested OPTIONALs."""
    random, edge = draft.random, draft.edge("any")
    if draft.chance(0.4):
        node = draft.node(edge.subject, edge.predicate, True)
        draft.add_class(node)
    else:
        subject, target = draft.add_edge(edge)
        node = target if draft.chance(0.25) and draft.text(target.term)[0] != '"' else subject
    if draft.chance(0.3):
        draft.add_context(node)
    random.choices((_add_lack, _add_open_cycle, _add_flat_optionals, _add_nested_optionals), (6, 1, 2, 2))[0](
        draft, node
    )
    return _select(draft, node, 0.1)


def _add_lack(draft: Draft, node: Node) -> None:
    """Exclude what most of the node's peers have, or what is true of other terms and so of few of them."""
    for _ in range(draft.random.choice((1, 1, 1, 2, 3))):
        term = draft.peer(node) if draft.chance(0.65) else draft.edge("any").subject
        group, far = side_group(draft, node, term, 0.15)
        _exclude(draft, group, far if far[0] == "?" else None)


def _add_open_cycle(draft: Draft, node: Node) -> None:
    """Add one or two steps, and exclude the rows in which a pattern leads straight from end to end."""
    far = draft.add_step(node, SPO)
    if draft.chance(0.25):  # A link that is not returned.
        closing = Triple(far.variable, draft.text(far.predicate), node.variable)
    else:
        closing = Triple(node.variable, draft.text(far.predicate), draft.add_step(far, SPO).variable)
    _exclude(draft, Group((closing,)))


def _add_flat_optionals(draft: Draft, node: Node) -> None:
    """Add an OPTIONAL for each of up to 20 predicates, as a query does that fills a table's columns."""
    peers = (draft.peer(node) for _ in range(draft.random.randint(3, 20)))
    edges = [draft.survey.edge_at(draft.random, peer) or draft.edge("any") for peer in peers]
    edges += [draft.edge("any") for _ in range(len(edges) // 3)]
    for predicate in dict.fromkeys(edge.predicate for edge in edges):
        draft.parts.append(Optional(Group((Triple(node.variable, draft.text(predicate), draft.variable()),))))


def _add_nested_optionals(draft: Draft, node: Node) -> None:
    """Add a chain of two to four patterns, each in an OPTIONAL within the one before."""
    outer, nodes = len(draft.parts), len(draft.nodes)
    far = node
    for _ in range(draft.random.randint(2, 4)):
        onward = draft.add_step(far)
        far = far if draft.text(onward.term)[0] == '"' else onward
    nested: tuple[Part, ...] = ()
    for triple in reversed(draft.parts[outer:]):
        nested = (Optional(Group((triple, *nested))),)
    draft.parts[outer:] = nested
    if draft.chance(0.2):
        draft.filters.append(call("!", call("BOUND", draft.nodes[-1].variable)))
    del draft.nodes[nodes:]
