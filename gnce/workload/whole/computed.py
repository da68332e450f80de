"""Expressions that compute a key or a number from a variable, chosen to suit the terms that it takes."""

from collections.abc import Callable
from typing import NamedTuple

from gnce.rdf.terms import literal
from gnce.sparql.algebra import Expression
from gnce.workload.whole.drafts import Draft, Node, NoQueryError
from gnce.workload.whole.survey import NUMBER_KEY, NUMERIC_KEYS, YEAR_KEY, call, integer, text_of

Computed = Callable[[str], Expression]
"""Takes a variable, and returns the expression on it."""

_PEERS = 16
"""The terms by which a variable's values are judged. More judge them better, and slow each draw."""


class Measure(NamedTuple):
    """A number that is computed from a variable."""

    of: Computed
    values: list[float]
    """Its values for some random terms, in ascending order."""


def peer_texts(draft: Draft, node: Node) -> list[str]:
    """Return the node's term and some random ones in the same role."""
    return [draft.text(term) for term in (node.term, *(draft.peer(node) for _ in range(_PEERS)))]


def measure(draft: Draft, node: Node) -> Measure:
    """Return the node's own number, or else its year, its digits as a number, or the length of its text."""
    texts = peer_texts(draft, node)
    for key in NUMERIC_KEYS:
        if all(map(key.fits.fullmatch, texts)):
            return Measure(key.expression, sorted(float(text_of(key.constant(text))) for text in texts))
    raise NoQueryError


def text_key(draft: Draft, node: Node) -> Computed:
    """Return a function of the node's text under which few terms become equal, such as LCASE."""
    if draft.text(node.term)[0] == "_":
        raise NoQueryError
    [name] = draft.random.choices(("STR", "LCASE", "UCASE", "REPLACE"), (4, 4, 1, 1))
    if name == "STR":
        return lambda variable: call("STR", variable)
    more = (literal("[ ._-]"), literal("")) if name == "REPLACE" else ()
    return lambda variable: call(name, call("STR", variable), *more)


def coarse_key(draft: Draft, node: Node) -> Computed:
    """Return a function of the node under which many terms may become equal, such as a year or a prefix."""
    random, term = draft.random, draft.text(node.term)
    if term[0] == "_":
        raise NoQueryError
    text = text_of(term)
    if YEAR_KEY.fits.fullmatch(term) and draft.chance(0.7):
        part = random.choice(("YEAR", "YEAR", "MONTH", "DAY"))
        return lambda variable: call(part, variable)
    if NUMBER_KEY.fits.fullmatch(term) and draft.chance(0.7):
        rounding, step = random.choice(("FLOOR", "ROUND", "CEIL")), integer(10 ** random.randrange(len(text)))
        return lambda variable: call(rounding, call("/", variable, step))
    if term[0] == '"' and draft.chance(0.4 if term.rpartition('"')[2].startswith("@") else 0.1):
        name = random.choice(("LANG", "LANG", "DATATYPE"))
        return lambda variable: call(name, variable)
    length = random.randint(1, 8) if term[0] == '"' else max(len(text) - random.randint(1, 4), 1)
    separator = literal(random.choice([sign for sign in " ,-_:/#." if sign in text] or [" "]))
    [(function, *more)] = random.choices(
        (("SUBSTR", integer(1), integer(length)), ("STRLEN",), ("STRBEFORE", separator), ("STRAFTER", separator)),
        (4, 1, 2, 1),
    )
    return lambda variable: call(function, call("STR", variable), *more)
