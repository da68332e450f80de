"""Sampling a graph's triples, and finding which predicates suit a range, a search for text or a property path."""

import re
from collections.abc import Callable
from random import Random
from typing import NamedTuple

import numpy as np

from gnce.execute.graph import Graph
from gnce.index.orders import POS, SPO, prefix_range, second_at, term_range, third_at
from gnce.index.statistics import degree_squares, predicate_ids, row_of_term
from gnce.rdf import terms
from gnce.rdf.values.value import value_of
from gnce.sparql.algebra import Call, Expression

_NUMBER = r'"[+-]?[0-9]{1,18}(\.[0-9]{1,18})?'
_DATE = r'"[0-9]{4}-[0-9]{2}-[0-9]{2}'
_XSD = re.escape(f"^^<{terms.XSD}")
_NUMERIC_TYPES = "integer|decimal|double|float|int|long|short|nonNegativeInteger|positiveInteger"
_DATE_TIME = rf'{_DATE}T[^"]*"{_XSD}dateTime>'
_SAMPLED_OBJECTS = 6
"""The objects by which a predicate is classified. More classify it better, but make the survey slower."""
_MOST_PREDICATES = 20_000
"""A graph with more predicates is surveyed at a stride. A higher limit covers more, but takes longer."""


def call(name: str, *arguments: Expression) -> Call:
    return Call(name, arguments)


def text_of(term: str) -> str:
    """Return what STR gives for a term's N-Triples text.

    >>> text_of('"chat"@fr'), text_of("<urn:a>")
    ('chat', 'urn:a')
    """
    return value_of(term).lexical


def integer(value: int) -> str:
    return terms.number(str(value))


class SortKey(NamedTuple):
    """A way in which a query can order some terms, such as by their years."""

    fits: re.Pattern[str]
    """The terms that it can order."""
    key: Callable[[str], float] | Callable[[str], str]
    """Takes a term, and returns what Python sorts it by."""
    expression: Callable[[str], Expression]
    """Takes a variable, and returns the SPARQL expression to compare."""
    constant: Callable[[str], str]
    """Takes a term, and returns the expression's value for it."""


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


NUMBER_KEY = SortKey(re.compile(rf'{_NUMBER}"{_XSD}({_NUMERIC_TYPES})>'), _as_float, _as_is, _as_number)
YEAR_KEY = SortKey(re.compile(_DATE_TIME), text_of, lambda variable: call("YEAR", variable), _year)
_DIGITS_KEY = SortKey(re.compile(r'"[0-9]{1,18}".*'), _as_float, lambda v: _cast("integer", call("STR", v)), _as_number)
_LENGTH_KEY = SortKey(
    re.compile(r'["<].*'),
    lambda term: len(text_of(term)),
    lambda variable: call("STRLEN", call("STR", variable)),
    lambda term: integer(len(text_of(term))),
)
VALUE_KEYS = (
    NUMBER_KEY,
    SortKey(re.compile(rf'{_DATE}[^"]*"{_XSD}date(Time)?>'), text_of, _as_is, _as_is),
    YEAR_KEY,
    _DIGITS_KEY,
    SortKey(re.compile(rf'{_NUMBER}".*'), _as_float, lambda v: _cast("decimal", call("STR", v)), _as_number),
    SortKey(re.compile(rf"{_DATE}.*"), text_of, lambda variable: call("STR", variable), _as_string),
)
"""The sort keys of numbers and dates, simplest first."""
TEXT_KEYS = (SortKey(re.compile(r'["<].*'), text_of, lambda variable: call("STR", variable), _as_string), _LENGTH_KEY)
"""The sort keys for predicates whose objects are neither numbers nor dates."""
NUMERIC_KEYS = (NUMBER_KEY, YEAR_KEY, _DIGITS_KEY, _LENGTH_KEY)
"""The sort keys whose expressions give numbers, simplest first."""


class Edge(NamedTuple):
    subject: int
    predicate: int
    object: int


class Survey:
    """A graph's predicates, classified by what their objects suit. It depends on the graph alone, and on no seed."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.predicates = predicate_ids(graph.statistics)
        self._all: list[int] = self.predicates[:: 1 + len(self.predicates) // _MOST_PREDICATES].tolist()
        self._suited: dict[str, list[int]] = {"any": self._all, "values": [], "strings": [], "chains": []}
        for predicate in self._all:
            for use in self._uses_of(predicate):
                self._suited[use].append(predicate)
        self._weights = {
            (use, power): np.cumsum([len(self._rows(POS, predicate)) ** power for predicate in suited]).tolist()
            for use, suited in self._suited.items()
            for power in (0.5, 1.0)
        }

    def predicate(self, random: Random, use: str, favours_large: bool = False) -> int:
        """Draw a predicate whose objects are "values" or "strings", or whose triples form "chains", or "any" one.

        If none suits the use, any predicate is drawn. Its chance follows its size with `favours_large`, and otherwise
        the square root of that, so that small ones still occur.
        """
        use = use if self._suited[use] else "any"
        return random.choices(self._suited[use], cum_weights=self._weights[use, 1.0 if favours_large else 0.5])[0]

    def subjects_of(self, predicate: int, target: int) -> int:
        """Return how many subjects have this object under the predicate."""
        return len(self._rows(POS, predicate, target))

    def mean_peers(self, predicate: int) -> float:
        """Return the mean number of a predicate's triples that have the same object as one of them."""
        statistics = self.graph.statistics
        return float(degree_squares(statistics, row_of_term(statistics, predicate), 1)) / len(
            self._rows(POS, predicate)
        )

    def edge_with(self, random: Random, predicate: int) -> Edge:
        """Draw a triple that has the predicate."""
        target, subject = self._pick(random, self._rows(POS, predicate))
        return Edge(subject, predicate, target)

    def edge_at(self, random: Random, term: int, order: int = SPO, predicate: int | None = None) -> Edge | None:
        """Draw a triple out of a term (SPO) or into it (OPS), perhaps with a given predicate. None if there is none."""
        rows = self._rows(order, term, predicate)
        if not rows:
            return None
        found, far = self._pick(random, rows)
        return Edge(term, found, far) if order == SPO else Edge(far, found, term)

    def _rows(self, order: int, first: int, second: int | None = None) -> range:
        """Return the rows of an order that have these terms in their first column, and perhaps their second."""
        index = self.graph.index
        return range(
            *(term_range(index, order, first) if second is None else prefix_range(index, order, first, second))
        )

    def _pick(self, random: Random, rows: range) -> tuple[int, int]:
        """Return the terms in the second and third columns of a random one of the rows."""
        row = rows[random.randrange(len(rows))]
        return int(second_at(self.graph.index, row)), int(third_at(self.graph.index, row))

    def _uses_of(self, predicate: int) -> list[str]:
        rows = self._rows(POS, predicate)
        objects = [
            int(second_at(self.graph.index, rows[len(rows) * number // _SAMPLED_OBJECTS]))
            for number in range(_SAMPLED_OBJECTS)
        ]
        literals = [text for text in map(self.graph.term_text, objects) if text[0] == '"']
        values = [text for text in literals if any(sort_key.fits.fullmatch(text) for sort_key in VALUE_KEYS)]
        uses = {
            "values": len(values) > _SAMPLED_OBJECTS // 2,
            "strings": len(literals) - len(values) > 1,
            "chains": any(self._rows(SPO, term, predicate) for term in objects),
        }
        return [use for use, is_suited in uses.items() if is_suited]
