"""A term with its parsed value, from the term's N-Triples text and back."""

import math
import re
import struct
from collections.abc import Callable
from decimal import Decimal
from functools import partial
from typing import Any

import numpy as np

from gnce.errors import QueryError
from gnce.rdf.terms import RDF, XSD, iri, literal, unescape
from gnce.rdf.values.times import parse_duration, parse_moment

# The kinds of value. Numbers are in the order of their promotion. OTHER is of an unknown datatype, or ill-formed.
BLANK, IRI, STRING, LANGUAGE_STRING, BOOLEAN, INTEGER, DECIMAL, FLOAT, DOUBLE = range(9)
DATE_TIME, DATE, TIME, YEAR_MONTH, YEAR, MONTH_DAY, MONTH, MONTHLY_DAY, DURATION, OTHER = range(9, 19)
NUMBERS = frozenset((INTEGER, DECIMAL, FLOAT, DOUBLE))
MOMENTS = {DATE_TIME: "dateTime", DATE: "date", TIME: "time", YEAR_MONTH: "gYearMonth", YEAR: "gYear"}
"""The kinds of dates and times, with the names of their XSD types."""
MOMENTS |= {MONTH_DAY: "gMonthDay", MONTH: "gMonth", MONTHLY_DAY: "gDay"}

MAX_DIGITS = 1_000
"""The longest integer, decimal, date or duration that is parsed. A query that needs a longer one is refused.

A higher limit admits larger values, but exact arithmetic on them takes more than linear time.
"""
TOO_LARGE = 10**MAX_DIGITS
QUOTIENT_PLACES = 18
"""The decimal places of a quotient of integers or decimals. More are closer, and make longer numbers to work on."""


def xsd(name: str) -> str:
    return f"<{XSD}{name}>"


ANY_DURATION, DAY_TIME_DURATION, YEAR_MONTH_DURATION = map(xsd, ("duration", "dayTimeDuration", "yearMonthDuration"))
DATATYPES = {
    STRING: xsd("string"),
    LANGUAGE_STRING: f"<{RDF}langString>",
    BOOLEAN: xsd("boolean"),
    INTEGER: xsd("integer"),
    DECIMAL: xsd("decimal"),
    FLOAT: xsd("float"),
    DOUBLE: xsd("double"),
    DURATION: DAY_TIME_DURATION,
    **{kind: xsd(name) for kind, name in MOMENTS.items()},
}
"""The datatype of a literal of each kind, where its `tag` names no other."""
INTEGER_RANGES: dict[str, tuple[float, float]] = {
    "integer": (-math.inf, math.inf),
    "nonNegativeInteger": (0, math.inf),
    "positiveInteger": (1, math.inf),
    "nonPositiveInteger": (-math.inf, 0),
    "negativeInteger": (-math.inf, -1),
}
for _name, _bits in ("long", 64), ("int", 32), ("short", 16), ("byte", 8):
    INTEGER_RANGES[_name] = -(1 << _bits - 1), (1 << _bits - 1) - 1
    INTEGER_RANGES[f"unsigned{_name.title()}"] = 0, (1 << _bits) - 1

_INTEGER = re.compile(r"[+-]?[0-9]+")
_DECIMAL = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)")
_DOUBLE = re.compile(rf"{_DECIMAL.pattern}(?:[eE][+-]?[0-9]+)?|[+-]?INF|NaN")
_MOSTLY_DIGITS = re.compile(r"[0-9+.:PYMDTHSZ-]+")
_SINGLE = struct.Struct("<f")


class ExpressionError(Exception):
    """SPARQL's type error. It fails a filter and leaves a variable unbound, and never reaches the user."""


class Value:
    """A term with its parsed value.

    - `kind` is one of the kinds at the top of this module.
    - `data` is a bool, an int, a Decimal, a float, a Moment or a Duration. For any other kind it is the text.
    - `written` is the lexical form, or None for a computed number.
    - `tag` is a language, or a datatype's IRI in angle brackets. It may be empty where the kind implies the datatype.
    """

    __slots__ = ("data", "kind", "tag", "written")

    def __init__(self, kind: int, data: Any, written: str | None = None, tag: str = "") -> None:
        self.kind = kind
        self.data = data
        self.written = written
        self.tag = tag

    def __repr__(self) -> str:
        return f"Value({term_of(self)})"

    @property
    def lexical(self) -> str:
        return write_number(self.kind, self.data) if self.written is None else self.written

    @property
    def datatype(self) -> str:
        """A literal's datatype, as an IRI in angle brackets."""
        return self.tag if self.tag and self.kind != LANGUAGE_STRING else DATATYPES[self.kind]


TRUE, FALSE = Value(BOOLEAN, True, "true"), Value(BOOLEAN, False, "false")


def too_many_digits() -> QueryError:
    return QueryError(f"The query computes a number of over {MAX_DIGITS:,} digits. Cast its operands to xsd:double.")


def refuse_oversized(value: Value) -> None:
    """Refuse the query if the literal lacks a value only because it is longer than MAX_DIGITS."""
    is_long = value.kind == OTHER and len(value.data) > MAX_DIGITS
    if is_long and kind_of_datatype(value.tag) in _LIMITED_KINDS and _MOSTLY_DIGITS.fullmatch(value.data):
        raise QueryError(
            f'The query needs the value of "{value.data[:20]}..."^^{value.tag}, which has {len(value.data):,} '
            f"characters. gnce reads at most {MAX_DIGITS:,}. Use xsd:double(STR(...)) for such a number."
        )


def type_error(*operands: Value) -> ExpressionError:
    """Return the error for operands of the wrong kinds, but refuse the query if one is merely oversized."""
    for operand in operands:
        if operand.kind == OTHER:
            refuse_oversized(operand)
    return ExpressionError()


def string(text: str, language: str = "") -> Value:
    return Value(LANGUAGE_STRING if language else STRING, text, text, language)


def to_double(number: int | Decimal | float) -> float:
    try:
        return float(number) if number or isinstance(number, float) else 0.0  # A decimal has no negative zero.
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def to_single(number: int | Decimal | float) -> float:
    """Round a number to the precision of an xsd:float."""
    try:
        return float(_SINGLE.unpack(_SINGLE.pack(to_double(number)))[0])
    except OverflowError:
        return math.inf if number > 0 else -math.inf


def write_number(kind: int, number: Any) -> str:
    """Write a number in the fewest digits that identify it, with no exponent."""
    if kind == INTEGER:
        return str(number)
    if kind == DECIMAL:
        text = format(number, "f") if number else "0"
        return text.rstrip("0").rstrip(".") if "." in text else text
    if not math.isfinite(number):
        return "NaN" if math.isnan(number) else "INF" if number > 0 else "-INF"
    return np.format_float_positional(np.float32(number) if kind == FLOAT else number, trim="-")


def _parse_integer(least: float, greatest: float, text: str) -> int | None:
    if _INTEGER.fullmatch(text) and least <= (number := int(text)) <= greatest:
        return number
    return None


_PARSERS: dict[str, tuple[int, Callable[[str], Any]]] = {
    xsd("boolean"): (BOOLEAN, {"true": True, "1": True, "false": False, "0": False}.get),
    xsd("decimal"): (DECIMAL, lambda text: Decimal(text) if _DECIMAL.fullmatch(text) else None),
    xsd("float"): (FLOAT, lambda text: to_single(float(text)) if _DOUBLE.fullmatch(text) else None),
    xsd("double"): (DOUBLE, lambda text: float(text) if _DOUBLE.fullmatch(text) else None),
    xsd("dateTimeStamp"): (DATE_TIME, partial(parse_moment, type_name="dateTime")),
    **{xsd(name): (INTEGER, partial(_parse_integer, *limits)) for name, limits in INTEGER_RANGES.items()},
    **{xsd(name): (kind, partial(parse_moment, type_name=name)) for kind, name in MOMENTS.items()},
    ANY_DURATION: (DURATION, parse_duration),
    DAY_TIME_DURATION: (DURATION, partial(parse_duration, has_months=False)),
    YEAR_MONTH_DURATION: (DURATION, partial(parse_duration, has_seconds=False)),
}
_LIMITED_KINDS = frozenset((INTEGER, DECIMAL, DURATION, *MOMENTS))

KNOWN_DATATYPES = sorted(_PARSERS, key=lambda datatype: datatype not in DATATYPES.values())
"""The datatypes whose literals have values. Those in DATATYPES come first."""


def kind_of_datatype(datatype: str) -> int:
    return _PARSERS[datatype][0] if datatype in _PARSERS else OTHER


def typed(text: str, datatype: str) -> Value:
    """Return the literal with this lexical form and datatype. It is of the kind OTHER if it cannot be parsed."""
    is_too_long = len(text) > MAX_DIGITS and kind_of_datatype(datatype) in _LIMITED_KINDS
    if not is_too_long and (parser := _PARSERS.get(datatype)) and (data := parser[1](text)) is not None:
        return Value(parser[0], data, text, datatype)
    return string(text) if datatype == DATATYPES[STRING] else Value(OTHER, text, text, datatype)


def value_of(term: str) -> Value:
    """Parse a term's N-Triples text.

    >>> value_of('"+05"^^<http://www.w3.org/2001/XMLSchema#byte>').data
    5
    """
    if term[0] == '"':
        end = term.rindex('"')
        text = unescape(term[1:end])
        return typed(text, term[end + 3 :]) if term[-1] == ">" else string(text, term[end + 2 :])
    if term[0] == "<":
        text = unescape(term[1:-1])
        return Value(IRI, text, text)
    return Value(BLANK, term, term)


def term_of(value: Value) -> str:
    """Return a value's term as N-Triples text. This is the inverse of `value_of`."""
    if value.kind == LANGUAGE_STRING:
        return literal(value.data, language=value.tag)
    if value.kind > IRI:
        return literal(value.lexical, datatype=value.datatype)
    return iri(value.data) if value.kind == IRI else value.lexical
