"""Adding filters, operators and property paths to a draft.

Constants come from the data. They are often taken from a peer, another term in the same role, so that a test holds for
some rows and fails for others.
"""

import re

from gnce.index.orders import OPS, SPO
from gnce.rdf.terms import literal
from gnce.sparql.algebra import (
    Aggregate,
    Alternatives,
    Bind,
    Chain,
    Column,
    Exists,
    Expression,
    Group,
    Inverse,
    Minus,
    NegatedSet,
    Optional,
    Ordering,
    PropertyPath,
    Repetition,
    Select,
    Triple,
    Union,
    Values,
)
from gnce.workload.whole.drafts import Draft, Node, NoQueryError
from gnce.workload.whole.survey import TEXT_KEYS, VALUE_KEYS, call, integer, text_of

_MOST_COMPARED = 200
"""The most values from which a range's ends are picked. More give more selective ranges, but slower draws."""
LONGEST_NEEDLE = 40
"""The longest word or suffix that a filter searches for. Longer ones are more selective, but less realistic."""
WORD = re.compile(r"\w+")
_SPECIAL = re.compile(r"[\\.?*+{}()\[\]^$|]")
COUNT_ALL = Aggregate("COUNT", None)


def start_with_range(draft: Draft, most_compared: int = _MOST_COMPARED) -> Node:
    """Add a pattern and a filter on a range of its object, and return its subject.

    The range holds one or two of n random values, where log n is uniform. So it passes about one triple in n.
    """
    random, survey = draft.random, draft.survey
    predicate = draft.predicate("values")
    edges = [survey.edge_with(random, predicate) for _ in range(round(most_compared ** random.random()) + 1)]
    first = draft.text(edges[0].object)
    sort_keys = [m for m in VALUE_KEYS if m.fits.fullmatch(first)] or [m for m in TEXT_KEYS if m.fits.fullmatch(first)]
    if not sort_keys:
        raise NoQueryError
    sort_key = sort_keys[0] if draft.chance(0.5) else random.choice(sort_keys)
    values = [(text, edge) for edge in edges if sort_key.fits.fullmatch(text := draft.text(edge.object))]
    values.sort(key=lambda value: sort_key.key(value[0]))
    form = random.choice(("above", "above", "below", "below", "between", "between", "equal", "outside"))
    place = {"above": len(values) - 1, "below": 0, "outside": 0}.get(form, random.randrange(len(values)))
    subject, target = draft.add_edge(values[place][1])
    near = (max(place - 1, 0), place, min(place + 1, len(values) - 1), -1)
    before, own, after, last = (sort_key.constant(values[other][0]) for other in near)
    value = sort_key.expression(target.variable)
    above = call(">", value, before) if before != own and draft.chance(0.5) else call(">=", value, own)
    below = call("<", value, after) if after != own and draft.chance(0.5) else call("<=", value, own)
    conditions = {
        "above": above,
        "below": below,
        "between": call("&&", above, call("<=", value, after)),
        "equal": call("=", value, own) if draft.chance(0.6) else call("IN", value, *dict.fromkeys([before, own, last])),
        "outside": call("||", below, call(">=", value, last)),
    }
    draft.filters.append(conditions[form])
    return subject


def start_with_text(draft: Draft) -> Node:
    """Add a pattern and a filter on its object's text, or sometimes its subject's, and return its subject."""
    subject, target = draft.add_edge(draft.edge("strings" if draft.chance(0.85) else "any"))
    node = target if draft.chance(0.9) else subject
    condition = text_condition(draft, node.variable, node.term)
    if draft.chance(0.25):  # Also admit, or rule out, what a peer passes.
        other = text_condition(draft, node.variable, draft.peer(node))
        condition = call("||", condition, other) if draft.chance(0.5) else call("&&", condition, call("!", other))
    draft.filters.append(condition)
    return subject


def text_condition(draft: Draft, variable: str, term: int) -> Expression:
    """Return a random condition on the variable that the term passes."""
    term_text, random = draft.text(term), draft.random
    if term_text[0] == "_":
        return call("ISBLANK", variable)
    text, suffix = text_of(term_text), term_text.rpartition('"')[2] if term_text[0] == '"' else None
    if suffix is not None and draft.chance(0.4 if suffix.startswith("@") else 0.05):
        return _language_condition(draft, variable, suffix)
    if not text or draft.chance(0.08):
        kind = call("ISIRI" if suffix is None else "ISLITERAL", variable)
        return kind if draft.chance(0.7) else call("!", call("ISLITERAL" if suffix is None else "ISIRI", variable))
    is_string = suffix is not None and not suffix.startswith("^")
    string = variable if is_string and draft.chance(0.5) else call("STR", variable)
    word, size = _word(draft, text), round(min(len(text), LONGEST_NEEDLE) ** random.random())
    start = text[: size if suffix is not None else random.randint(min(12, len(text)), len(text))]
    conditions = (
        call("CONTAINS", string, literal(word)),
        call("CONTAINS", call("LCASE", string), literal(word.lower())),
        call("STRSTARTS", string, literal(start)),
        call("STRENDS", string, literal(text[-size:])),
        call("REGEX", string, literal(escaped(word)), literal("i")),
        call("REGEX", string, literal("^" + escaped(start))),
        call("REGEX", string, literal(re.sub("[0-9]+", "[0-9]+", escaped(start[:3]) + ".*" + escaped(text[3:][-3:])))),
        call(random.choice(("<=", ">=", "=")), call("STRLEN", string), integer(len(text))),
        call("=", call("STR", variable), literal(text)) if len(text) < 200 else call("ISLITERAL", variable),
    )
    return random.choices(conditions, (4, 3, 3, 1, 4, 2, 1, 2, 1))[0]


def _language_condition(draft: Draft, variable: str, suffix: str) -> Expression:
    if suffix.startswith("^"):
        return call("=", call("DATATYPE", variable), suffix[2:])
    if suffix and draft.chance(0.4):
        return call("LANGMATCHES", call("LANG", variable), literal(suffix[1:].partition("-")[0]))
    return call("=", call("LANG", variable), literal(suffix[1:]))


def _word(draft: Draft, text: str) -> str:
    """Return a random word of the text, or the start of one."""
    word: str = draft.random.choice(WORD.findall(text[:1000]) or [text])[:LONGEST_NEEDLE]
    return word if draft.chance(0.7) else word[: draft.random.randint(2, 5)]


def escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)


def side_group(draft: Draft, node: Node, term: int, constant_chance: float) -> tuple[Group, str]:
    """Return a group on the node's variable that the term matches, sometimes with a filter, and its last atom."""
    triples, far, far_term = draft.branch(node.variable, term, constant_chance)
    is_filtered = far[0] == "?" and draft.chance(0.2)
    return Group(tuple(triples), (text_condition(draft, far, far_term),) if is_filtered else ()), far


def add_optional(draft: Draft) -> None:
    """Add one to three OPTIONALs, each sometimes with another within it."""
    for _ in range(draft.random.choice((1, 1, 1, 2, 2, 3))):
        node = draft.entity()
        term = node.term if draft.chance(0.5) else draft.peer(node)
        group, _ = side_group(draft, node, term, 0.1)
        if draft.chance(0.12):
            group = Group((*group.parts, Optional(side_group(draft, node, term, 0.0)[0])), group.filters)
        draft.parts.append(Optional(group))


def add_negation(draft: Draft) -> None:
    """Add NOT EXISTS, EXISTS, MINUS, or an OPTIONAL with !BOUND."""
    node, form = draft.entity(), draft.random.choice(("not exists", "not exists", "minus", "exists", "unbound"))
    term = node.term if form == "exists" else draft.peer(node)
    group, far = side_group(draft, node, term, 0.0 if form == "unbound" else 0.6)
    if form == "minus":
        draft.parts.append(Minus(group))
    elif form == "unbound":
        draft.parts.append(Optional(group))
        draft.filters.append(call("!", call("BOUND", far)))
    else:
        draft.filters.append(Exists(group, is_negated=form == "not exists"))


def add_union(draft: Draft) -> None:
    """Add a UNION, or VALUES, which is a union of constants. Either may come with a BIND."""
    node, random = draft.entity(), draft.random
    if draft.chance(0.3):
        listed = [node.term, *(draft.peer(node) for _ in range(round(30 ** random.random())))]
        named = [text for text in map(draft.text, dict.fromkeys(listed)) if text[0] != "_"]
        if not named:
            raise NoQueryError
        draft.parts.insert(0, Values((node.variable,), tuple((text,) for text in named)))
    else:
        terms = [node.term, *(draft.peer(node) for _ in range(random.choice((1, 1, 1, 2, 3))))]
        branches, tag = [side_group(draft, node, term, 0.5)[0] for term in terms], draft.variable()
        if draft.chance(0.2):
            branches = [Group((*b.parts, Bind(integer(n), tag)), b.filters) for n, b in enumerate(branches)]
        draft.parts.append(Union(tuple(branches)))
    if draft.chance(0.2):
        source, bound = random.choice(draft.nodes), draft.variable()
        draft.parts.append(Bind(call("STR", source.variable), bound))
        if draft.chance(0.5) and draft.text(source.term)[0] != "_":
            draft.filters.append(call(">", call("STRLEN", bound), integer(random.randrange(50))))


def add_comparison(draft: Draft) -> None:
    """Pair a variable with the other terms that share a neighbour with it, as in a query for co-authors."""
    node = draft.entity()
    edge = draft.edge_at(node.term)
    shared, other, predicate = draft.variable(), draft.variable(), draft.text(edge.predicate)
    draft.parts += [Triple(node.variable, predicate, shared), Triple(other, predicate, shared)]
    is_ordered = draft.chance(0.3)
    ordered = call("<", call("STR", node.variable), call("STR", other))
    draft.filters.append(ordered if is_ordered else call("!=", node.variable, other))


def add_near_miss(draft: Draft) -> None:
    """Add a pattern that asks of a variable what is true of some other term. That usually leaves no row."""
    edge = draft.edge("any")
    draft.parts.insert(0, Triple(draft.entity().variable, draft.text(edge.predicate), draft.atom(edge.object, 0.8)))


def start_with_path(draft: Draft) -> Node:
    """Add a property path that follows a random walk, and return a node at one of its ends."""
    random, survey = draft.random, draft.survey
    repeats = draft.chance(0.7)
    edge = draft.edge("chains" if repeats else "any")
    end = edge.object
    for _ in range(random.randrange(6) if repeats else 0):
        end = step.object if (step := survey.edge_at(random, end, SPO, edge.predicate)) else end
    sibling = survey.edge_at(random, edge.subject) or edge
    own, other = draft.text(edge.predicate), draft.text(sibling.predicate)
    either = Alternatives((own, other) if other != own else (own, Inverse(own)))
    path: PropertyPath
    if repeats:
        path = Repetition(own if draft.chance(0.85) else either, "*" if draft.chance(0.5) else "+")
    elif draft.chance(0.2) and (onward := survey.edge_at(random, end)):
        path = Alternatives((own, Chain((own, draft.text(onward.predicate)))))
    else:
        path = random.choice((either, either, Repetition(own, "?"), NegatedSet((other,))))

    bound_end = random.choice(("subject", "object", "object", "neither"))
    first, last = draft.atom(edge.subject, bound_end == "subject"), draft.atom(end, bound_end == "object")
    ends = (Node(first, edge.subject, edge.predicate, True), Node(last, end, edge.predicate, False))
    draft.nodes += [node for node in ends if node.variable[0] == "?"]
    draft.parts.append(Triple(first, path, last))
    if first[0] == "?" and draft.chance(0.35) and (into := survey.edge_at(random, edge.subject, OPS)):
        member = draft.node(into.subject, into.predicate, True)  # As in `?x a/subClassOf* :Class`.
        draft.parts.insert(0, Triple(member.variable, draft.text(into.predicate), first))
        return member
    return draft.nodes[0]


def _some_columns(draft: Draft) -> tuple[Column, ...]:
    chosen = draft.random.sample(draft.nodes, min(draft.random.choice((1, 1, 1, 2, 2, 3)), len(draft.nodes)))
    return tuple(Column(node.variable, node.variable) for node in chosen)


def grouped(draft: Draft) -> Select:
    """Return the draft as a SELECT with DISTINCT or GROUP BY."""
    keys = _some_columns(draft)
    if draft.chance(0.5):
        return Select(draft.group(), keys, "DISTINCT")
    counted = draft.random.choice(draft.nodes).variable
    count = COUNT_ALL if draft.chance(0.6) else Aggregate("COUNT", counted, is_distinct=draft.chance(0.5))
    comparison, threshold = draft.random.choice((">", ">", ">=", "=", "<=")), int(12 ** draft.random.random() ** 2)
    having = (call(comparison, count, integer(threshold)),) if count == COUNT_ALL and draft.chance(0.6) else ()
    return Select(draft.group(), (*keys, Column(count, draft.variable())), group_by=keys, having=having)


def nest(draft: Draft) -> None:
    """Turn the draft into a subquery that selects one variable, and add patterns on that variable around it."""
    node, form = draft.entity(), draft.random.choice(("distinct", "counted", "first"))
    key = (Column(node.variable, node.variable),)
    if form == "distinct":
        inner = Select(draft.group(), key, "DISTINCT")
    elif form == "counted":
        inner = Select(draft.group(), (*key, Column(COUNT_ALL, draft.variable())), group_by=key)
    else:  # Without an order, the rows that a LIMIT keeps would not be defined, and nor would the count.
        limit = draft.random.choice((10, 100, 1000))
        inner = Select(draft.group(), key, order_by=(Ordering(node.variable),), limit=limit)
    draft.parts, draft.filters, draft.nodes = [inner], [], [node]
    draft.add_subgraph(draft.random.randint(1, 2), node)
