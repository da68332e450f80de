"""Random triples of a graph, and which predicates suit which operators."""

import math
import re
from collections.abc import Callable
from random import Random
from typing import NamedTuple

import numpy as np

from gnce.execute.graph import Graph
from gnce.index.orders import LOW_BITS, POS, SPO
from gnce.index.statistics import PREDICATE_ROW
from gnce.numeric import Array
from gnce.rdf import terms
from gnce.rdf.values.value import value_of
from gnce.sparql.algebra import Call, Expression

# MERGED: The ways in which a query can put terms in order: as numbers, dates, years or text.

_NUMBER = r'"[+-]?[0-9]{1,18}(\.[0-9]{1,18})?'
_DATE = r'"[0-9]{4}-[0-9]{2}-[0-9]{2}'
_XSD = re.escape(f"^^<{terms.XSD}")
_NUMERIC_TYPES = "integer|decimal|double|float|int|long|short|nonNegativeInteger|positiveInteger"
_DATE_TIME = rf'{_DATE}T[^"]*"{_XSD}dateTime>'


def call(name: str, *arguments: Expression) -> Call:
    return Call(name, arguments)


def text_of(term: str) -> str:
    """What STR gives.

    >>> text_of('"chat"@fr'), text_of("<urn:a>")
    ('chat', 'urn:a')
    """
    return value_of(term).lexical


def integer(value: int) -> str:
    return terms.number(str(value))


class Measure(NamedTuple):
    """An order on some terms, such as that of their years."""

    fits: re.Pattern[str]
    """The terms that it can order."""
    key: Callable[[str], float] | Callable[[str], str]
    expression: Callable[[str], Expression]
    """Of a variable."""
    constant: Callable[[str], str]
    """What the expression gives for a term."""


def _as_is(atom: str) -> str:
    return atom


def _as_float(term: str) -> float:
    return float(text_of(term))


def _as_number(term: str) -> str:
    return terms.number(text_of(term).removeprefix("+"))


def _as_string(term: str) -> str:
    return terms.literal(text_of(term))


def _year(term: str) -> str:
    return integer(int(term[1:5]))


def _cast(datatype: str, expression: Expression) -> Call:
    return call(f"<{terms.XSD}{datatype}>", expression)


OF_VALUES = (
    Measure(re.compile(rf'{_NUMBER}"{_XSD}({_NUMERIC_TYPES})>'), _as_float, _as_is, _as_number),
    Measure(re.compile(rf'{_DATE}[^"]*"{_XSD}date(Time)?>'), text_of, _as_is, _as_is),
    Measure(re.compile(_DATE_TIME), text_of, lambda variable: call("YEAR", variable), _year),
    Measure(re.compile(r'"[0-9]{1,18}".*'), _as_float, lambda v: _cast("integer", call("STR", v)), _as_number),
    Measure(re.compile(rf'{_NUMBER}".*'), _as_float, lambda v: _cast("decimal", call("STR", v)), _as_number),
    Measure(re.compile(rf"{_DATE}.*"), text_of, lambda variable: call("STR", variable), _as_string),
)
"""The plainer a way is, the earlier it stands."""
OF_TEXT = (
    Measure(re.compile(r'["<].*'), text_of, lambda variable: call("STR", variable), _as_string),
    Measure(
        re.compile(r'["<].*'),
        lambda term: len(text_of(term)),
        lambda variable: call("STRLEN", call("STR", variable)),
        lambda term: integer(len(text_of(term))),
    ),
)
"""For graphs with no numbers or dates."""


_LOOKS = 6  # At so many of a predicate's triples.
_MOST_PREDICATES = 20_000


class Edge(NamedTuple):
    subject: int
    predicate: int
    object: int


class Survey:
    """It depends on the graph alone."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.predicates = np.flatnonzero(graph.statistics.terms[:, PREDICATE_ROW])
        self._all: list[int] = self.predicates[:: 1 + len(self.predicates) // _MOST_PREDICATES].tolist()
        self._suited: dict[str, list[int]] = {"any": self._all, "values": [], "strings": [], "chains": []}
        for predicate in self._all:
            for use in self._uses_of(predicate):
                self._suited[use].append(predicate)
        # By the square root, large predicates are the usual ones and small ones still occur.
        self._weights = {
            use: np.cumsum([math.sqrt(len(self._rows(POS, predicate))) for predicate in suited]).tolist()
            for use, suited in self._suited.items()
        }

    def predicate(self, random: Random, use: str) -> int:
        """One whose objects are `values` or `strings`, or whose triples form `chains`. Any, if there is none."""
        use = use if self._suited[use] else "any"
        return random.choices(self._suited[use], cum_weights=self._weights[use])[0]

    def edge_with(self, random: Random, predicate: int) -> Edge:
        row = _pick(random, self._rows(POS, predicate))
        return Edge(row & LOW_BITS, predicate, row >> 32)

    def edge_at(self, random: Random, term: int, order: int = SPO, predicate: int | None = None) -> Edge | None:
        """A triple out of a term (SPO) or into it (OPS)."""
        rows = self._rows(order, term, predicate)
        if not len(rows):
            return None
        row = _pick(random, rows)
        return Edge(term, row >> 32, row & LOW_BITS) if order == SPO else Edge(row & LOW_BITS, row >> 32, term)

    def _rows(self, order: int, first: int, second: int | None = None) -> Array:
        index = self.graph.index
        rows = index.rows[index.offsets[order, first] : index.offsets[order, first + 1]]
        return rows if second is None else rows[slice(*rows.searchsorted([second << 32, second + 1 << 32]))]

    def _uses_of(self, predicate: int) -> list[str]:
        rows = self._rows(POS, predicate)
        objects = [int(rows[len(rows) * look // _LOOKS]) >> 32 for look in range(_LOOKS)]
        literals = [text for text in map(self.graph.term_text, objects) if text[0] == '"']
        values = [text for text in literals if any(measure.fits.fullmatch(text) for measure in OF_VALUES)]
        uses = {
            "values": len(values) > _LOOKS // 2,
            "strings": len(literals) - len(values) > 1,
            "chains": any(len(self._rows(SPO, term, predicate)) for term in objects),
        }
        return [use for use, is_suited in uses.items() if is_suited]


def _pick(random: Random, rows: Array) -> int:
    return int(rows[random.randrange(len(rows))])
