"""Conditions on values and on text. Their constants come from the data, so that they pass from all rows to a few."""

import re

from gnce.matching.sampling.whole.drafts import Draft, Node, NoQueryError
from gnce.matching.sampling.whole.literals import OF_TEXT, OF_VALUES, call, integer, text_of
from gnce.rdf.terms import literal
from gnce.sparql.algebra import Expression

_MOST_COMPARED = 200
_LONGEST_NEEDLE = 40
_WORD = re.compile(r"\w+")
_SPECIAL = re.compile(r"[\\.?*+{}()\[\]^$|]")


def start_with_range(draft: Draft) -> Node:
    """Add a pattern and a range for its object. Returns its subject.

    The range holds one or two of n random values, with log n uniform. So it passes about one triple in n.
    """
    random, survey = draft.random, draft.survey
    predicate = survey.predicate(random, "values")
    edges = [survey.edge_with(random, predicate) for _ in range(round(_MOST_COMPARED ** random.random()) + 1)]
    first = draft.text(edges[0].object)
    measures = [m for m in OF_VALUES if m.fits.fullmatch(first)] or [m for m in OF_TEXT if m.fits.fullmatch(first)]
    if not measures:
        raise NoQueryError
    measure = measures[0] if draft.chance(0.5) else random.choice(measures)
    values = [(text, edge) for edge in edges if measure.fits.fullmatch(text := draft.text(edge.object))]
    values.sort(key=lambda value: measure.key(value[0]))
    form = random.choice(("above", "above", "below", "below", "between", "between", "equal", "outside"))
    place = {"above": len(values) - 1, "below": 0, "outside": 0}.get(form, random.randrange(len(values)))
    subject, target = draft.add_edge(values[place][1])
    near = (max(place - 1, 0), place, min(place + 1, len(values) - 1), -1)
    before, own, after, last = (measure.constant(values[other][0]) for other in near)
    value = measure.expression(target.variable)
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
    """Add a pattern and a condition on its object's text, or at times its subject's. Returns its subject."""
    predicate = draft.survey.predicate(draft.random, "strings" if draft.chance(0.85) else "any")
    subject, target = draft.add_edge(draft.survey.edge_with(draft.random, predicate))
    node = target if draft.chance(0.9) else subject
    condition = text_condition(draft, node.variable, node.term)
    if draft.chance(0.25):  # What another value passes is the natural thing to add, or to rule out.
        other = text_condition(draft, node.variable, draft.peer(node))
        condition = call("||", condition, other) if draft.chance(0.5) else call("&&", condition, call("!", other))
    draft.filters.append(condition)
    return subject


def text_condition(draft: Draft, variable: str, term: int) -> Expression:
    """One that the term passes."""
    spelled, random = draft.text(term), draft.random
    if spelled[0] == "_":
        return call("ISBLANK", variable)
    text, suffix = text_of(spelled), spelled.rpartition('"')[2] if spelled[0] == '"' else None
    if suffix is not None and draft.chance(0.4 if suffix.startswith("@") else 0.05):
        return _language_condition(draft, variable, suffix)
    if not text or draft.chance(0.08):
        kind = call("ISIRI" if suffix is None else "ISLITERAL", variable)
        return kind if draft.chance(0.7) else call("!", call("ISLITERAL" if suffix is None else "ISIRI", variable))
    is_string = suffix is not None and not suffix.startswith("^")
    string = variable if is_string and draft.chance(0.5) else call("STR", variable)
    word, size = _word(draft, text), round(min(len(text), _LONGEST_NEEDLE) ** random.random())
    start = text[: size if suffix is not None else random.randint(min(12, len(text)), len(text))]
    conditions = (
        call("CONTAINS", string, literal(word)),
        call("CONTAINS", call("LCASE", string), literal(word.lower())),
        call("STRSTARTS", string, literal(start)),
        call("STRENDS", string, literal(text[-size:])),
        call("REGEX", string, literal(_escaped(word)), literal("i")),
        call("REGEX", string, literal("^" + _escaped(start))),
        call(
            "REGEX", string, literal(re.sub("[0-9]+", "[0-9]+", _escaped(start[:3]) + ".*" + _escaped(text[3:][-3:])))
        ),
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
    """A word of the text, which is as common as words are, or the start of one."""
    word: str = draft.random.choice(_WORD.findall(text[:1000]) or [text])[:_LONGEST_NEEDLE]
    return word if draft.chance(0.7) else word[: draft.random.randint(2, 5)]


def _escaped(text: str) -> str:
    return _SPECIAL.sub(r"\\\g<0>", text)
