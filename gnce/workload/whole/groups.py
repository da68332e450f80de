"""Families of queries that people write with GROUP BY and DISTINCT. Each takes an empty draft."""

from gnce.index.orders import SPO
from gnce.sparql.algebra import Aggregate, Bind, Column, Expression, Group, Optional, Ordering, Select, Triple, Union
from gnce.workload.whole.computed import coarse_key, measure, peer_texts, text_key
from gnce.workload.whole.drafts import Draft, Node, NoQueryError
from gnce.workload.whole.operators import COUNT_ALL, add_negation, start_with_range, start_with_text
from gnce.workload.whole.survey import call, integer

_MOST_PEERS = 300
"""Pairs of subjects are drawn where a triple shares its object with at most so many, in the mean. More admit queries
that no store would finish, and that would get no label."""


def _columns(*variables: str) -> tuple[Column, ...]:
    return tuple(Column(variable, variable) for variable in variables)


def _add_keyed_pattern(draft: Draft) -> tuple[Node, Node]:
    """Add a pattern, perhaps with others on one end. Return that end, and the other as a key to group by."""
    subject, target = draft.add_edge(draft.edge("any"))
    member, key = (subject, target) if draft.chance(0.75) else (target, subject)
    if draft.text(member.term)[0] != '"' and draft.chance(0.6):
        draft.add_context(member)
    return member, key


def _add_pairs(draft: Draft) -> tuple[str, str]:
    """Add two patterns that share a neighbour, as for co-authors, and return their other variables."""
    edge = draft.edge("any")
    subject, target = draft.add_edge(edge)
    is_by_object = draft.chance(0.6) and draft.survey.mean_peers(edge.predicate) <= _MOST_PEERS
    shared, own = (target, subject) if is_by_object else (subject, target)
    copies, names = draft.copy_of_patterns([shared.variable])
    draft.parts += copies
    pair = own.variable, names[own.variable]
    if draft.chance(0.8):
        draft.filters.append(call("!=", *pair) if draft.chance(0.7) else call("<", *(call("STR", v) for v in pair)))
    return pair


def _threshold(draft: Draft, count: Expression, key: Node | None = None) -> Expression:
    """Return a test of a group's size: for one row, for duplicates, or for about the size of the key's own group."""
    random = draft.random
    if draft.chance(0.35):
        return call(random.choice(("=", ">", ">")), count, integer(1))
    size = draft.survey.subjects_of(key.predicate, key.term) if key and not key.is_subject else 0
    return call(random.choice((">", ">", ">=", "<", "=")), count, integer(round(max(size, 12) ** random.random())))


def _break_ties(draft: Draft, node: Node) -> Ordering:
    """Return an ordering by the node. SPARQL orders all IRIs, but not blank nodes or all literals, so those go."""
    texts = peer_texts(draft, node)
    if texts[0][0] != "<":
        raise NoQueryError
    if any(text[0] != "<" for text in texts):
        draft.filters.append(call("ISIRI", node.variable))
    return Ordering(node.variable)


def grouping(draft: Draft) -> Select:
    """HAVING on counts or numbers, the top k of groups or values, and rows that are compared with an aggregate."""
    forms = (_having_count, _having_number, _shared_values, _top, _against_aggregate, _joined_counts)
    return draft.random.choices(forms, (6, 2, 1, 3, 4, 3))[0](draft)


def _having_count(draft: Draft) -> Select:
    member, key = _add_keyed_pattern(draft)
    keys, count = _columns(key.variable), COUNT_ALL
    [form] = draft.random.choices(("plain", "two keys", "distinct", "computed", "optional"), (4, 3, 2, 1, 1))
    if form == "two keys":
        keys += _columns(draft.add_step(member, SPO).variable)
    elif form == "distinct":
        count = Aggregate("COUNT", draft.add_step(member).variable, is_distinct=True)
    elif form == "computed":
        keys = _columns(name := draft.variable())
        draft.parts.append(Bind(coarse_key(draft, key)(key.variable), name))
    elif form == "optional":
        count = Aggregate("COUNT", draft.add_step(member._replace(term=draft.peer(member))).variable)
        draft.parts[-1] = Optional(Group((draft.parts[-1],)))
    having = (_threshold(draft, count, key if form != "distinct" else None),)
    return Select(draft.group(), (*keys, Column(count, draft.variable())), group_by=keys, having=having)


def _having_number(draft: Draft) -> Select:
    subject, value = draft.add_edge(draft.edge("values"))
    random, (number, values) = draft.random, measure(draft, value)
    keys = _columns(draft.add_step(subject).variable)
    total = Aggregate(random.choice(("AVG", "AVG", "SUM", "MIN", "MAX")), number(value.variable))
    having = (call(random.choice((">", ">", "<")), total, integer(int(random.choice(values)))),)
    return Select(draft.group(), (*keys, Column(total, draft.variable())), group_by=keys, having=having)


def _shared_values(draft: Draft) -> Select:
    keys = _columns(*_add_pairs(draft))
    having = (_threshold(draft, COUNT_ALL),)
    return Select(draft.group(), (*keys, Column(COUNT_ALL, draft.variable())), group_by=keys, having=having)


def _top(draft: Draft) -> Select:
    """The largest groups or the terms with the highest values, joined with more patterns."""
    limit, is_descending = draft.random.choice((1, 3, 5, 10, 10, 20, 50, 100, 200, 1000)), draft.chance(0.85)
    if draft.chance(0.55):
        (_, key), size = _add_keyed_pattern(draft), draft.variable()
        order, keys = (Ordering(size, is_descending), _break_ties(draft, key)), _columns(key.variable)
        inner = Select(draft.take_group(), (*keys, Column(COUNT_ALL, size)), group_by=keys, order_by=order, limit=limit)
    else:
        key, value = draft.add_edge(draft.edge("values"))
        draft.add_context(key)
        order = Ordering(measure(draft, value).of(value.variable), is_descending), _break_ties(draft, key)
        inner = Select(draft.take_group(), _columns(key.variable), order_by=order, limit=limit)
    draft.parts.append(inner)
    far = draft.add_step(key)
    if draft.chance(0.25):
        draft.add_step(key if draft.text(far.term)[0] == '"' else far)
    return Select(draft.group())


def _against_aggregate(draft: Draft) -> Select:
    """The rows at the maximum or above the average, of all rows or of their own group."""
    subject, value = draft.add_edge(draft.edge("values"))
    random, number = draft.random, measure(draft, value).of
    shared = [draft.add_step(subject, SPO).variable] if draft.chance(0.55) else []
    copies, names = draft.copy_of_patterns(shared)
    name, result, keys = random.choice(("MAX", "MAX", "MIN", "AVG", "AVG")), draft.variable(), _columns(*shared)
    draft.add_context(subject)
    total = Column(Aggregate(name, number(names[value.variable])), result)
    draft.parts.append(Select(Group(tuple(copies)), (*keys, total), group_by=keys))
    if name == "AVG":
        bar = result if draft.chance(0.6) else call("*", integer(random.randint(2, 5)), result)
        draft.filters.append(call(random.choice((">", ">", "<")), number(value.variable), bar))
    else:
        draft.filters.append(call("=", number(value.variable), result))
    return Select(draft.group())


def _joined_counts(draft: Draft) -> Select:
    """A subquery of counts, joined with a pattern. The counts are tested, or compared with their maximum or mean."""
    _, key = _add_keyed_pattern(draft)
    (copies, names), size, keys = draft.copy_of_patterns(), draft.variable(), _columns(key.variable)
    [form] = draft.random.choices(("filter", "having", "aggregate"), (2, 1, 2))
    having = (_threshold(draft, COUNT_ALL, key),) if form == "having" else ()
    counts = Select(draft.take_group(), (*keys, Column(COUNT_ALL, size)), group_by=keys, having=having)
    draft.parts.append(counts)
    if form == "filter":
        draft.filters.append(_threshold(draft, size, key))
    elif form == "aggregate":
        name, each, result = draft.random.choice(("MAX", "MAX", "AVG")), draft.variable(), draft.variable()
        sizes = Select(Group(tuple(copies)), (Column(COUNT_ALL, each),), group_by=_columns(names[key.variable]))
        draft.parts.append(Select(Group((sizes,)), (Column(Aggregate(name, each), result),)))
        draft.filters.append(call("=" if name == "MAX" else ">", size, result))
    if draft.chance(0.85):
        draft.add_step(key)
    return Select(draft.group())


def distinct(draft: Draft) -> Select:
    """DISTINCT of computed values, of optional ones, of pairs, over a UNION, or after a filter."""
    forms = (_computed_values, _optional_values, _pairs, _values_of_union, _filtered_values)
    columns = draft.random.choices(forms, (4, 2, 4, 1, 2))[0](draft)
    return Select(draft.group(), columns, "DISTINCT")


def _computed_values(draft: Draft) -> tuple[Column, ...]:
    subject, value = draft.add_edge(draft.edge(draft.random.choice(("strings", "strings", "values", "any"))))
    draft.add_context(subject)
    key, name = draft.random.choice((text_key, coarse_key))(draft, value)(value.variable), draft.variable()
    beside = _columns(draft.add_step(subject).variable) if draft.chance(0.15) else ()
    if draft.chance(0.4):
        return *beside, Column(key, name)
    draft.parts.append(Bind(key, name))
    return *beside, *_columns(name)


def _optional_values(draft: Draft) -> tuple[Column, ...]:
    subject, target = draft.add_edge(draft.edge("any"))
    draft.add_context(subject)
    found = draft.add_step(subject._replace(term=draft.peer(subject)))
    draft.parts[-1] = Optional(Group((draft.parts[-1],)))
    if draft.chance(0.15):
        return (Column(call("COALESCE", found.variable, target.variable), draft.variable()),)
    return _columns(found.variable) if draft.chance(0.5) else _columns(target.variable, found.variable)


def _pairs(draft: Draft) -> tuple[Column, ...]:
    """The two ends of a chain or a star, whose middle is left out."""
    if draft.chance(0.3):
        return _columns(*_add_pairs(draft))
    subject, target = draft.add_edge(draft.edge("any"))
    is_chain = draft.chance(0.5) and draft.survey.edge_at(draft.random, target.term) is not None
    first, middle = (subject, target) if is_chain else (target, subject)
    last = draft.add_step(middle, SPO)
    if draft.chance(0.2) and draft.survey.edge_at(draft.random, last.term):
        last = draft.add_step(last, SPO)
    if draft.chance(0.3):
        draft.add_class(middle)
    return _columns(first.variable, last.variable)


def _values_of_union(draft: Draft) -> tuple[Column, ...]:
    edge, name = draft.edge("any"), draft.variable()
    branches = [Triple(draft.variable(), draft.text(edge.predicate), name)]
    for _ in range(draft.random.choice((1, 1, 2))):
        other = draft.survey.edge_at(draft.random, edge.object) or draft.edge("any")
        ends = (name, draft.variable()) if other.subject == edge.object else (draft.variable(), name)
        branches.append(Triple(ends[0], draft.text(other.predicate), ends[1]))
    draft.parts.append(Union(tuple(Group((branch,)) for branch in branches)))
    return _columns(name)


def _filtered_values(draft: Draft) -> tuple[Column, ...]:
    subject = (start_with_text if draft.chance(0.5) else start_with_range)(draft)
    found = draft.add_step(subject)
    if draft.chance(0.2):
        add_negation(draft)
    return _columns(found.variable)
