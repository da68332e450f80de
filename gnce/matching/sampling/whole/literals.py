"""The ways in which a query can put terms in order: as numbers, dates, years or text."""

import re
from collections.abc import Callable
from typing import NamedTuple

from gnce.rdf import terms
from gnce.rdf.values.value import value_of
from gnce.sparql.algebra import Call, Expression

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
