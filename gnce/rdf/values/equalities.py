"""Literals that a store takes for the same term, although their lexical forms or datatypes differ.

A graph from such a store has a list of rules. Its literals, and those of each query, are rewritten to one canonical
form under these rules. The rules' names and the canonical forms are stored, and so cannot change.
"""

import re
from collections.abc import Collection
from datetime import UTC, datetime
from decimal import Decimal

from gnce.rdf.terms import XSD, literal
from gnce.rdf.values.value import BOOLEAN, DECIMAL, DOUBLE, FLOAT, INTEGER, Value, value_of, write_number, xsd

INTEGER_TYPES, NUMBERS, BITS = "integer types", "numbers", "booleans as numbers"
TIME_ZONES, ZERO_OFFSET = "time zones", "zero offset"
"""These rules equate literals of different datatypes or time zones.

Every other rule is a datatype's name, from NAMES or DATE_TIME, and equates the lexical forms of one value.
"""
NAMES = {BOOLEAN: "boolean", INTEGER: "integer", DECIMAL: "decimal", FLOAT: "float", DOUBLE: "double"}
DATE_TIME = "dateTime"
MOMENT = re.compile(r"(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(\.\d+)?(Z|[+-]\d\d:\d\d)?")
_TYPED = f'"^^<{XSD}'


def canonical_literal(term: str, rules: Collection[str]) -> str:
    """Return the canonical form of a term under the rules. Both terms are N-Triples text.

    >>> canonical_literal(f'"1"^^{xsd("boolean")}', ["boolean"])[:7]
    '"true"^'
    >>> canonical_literal(f'"05.0"^^{xsd("decimal")}', [NUMBERS])[:4]
    '"5"^'
    """
    if not rules or _TYPED not in term or term[-1] != ">":
        return term
    value = value_of(term)
    if value.kind == BOOLEAN and BITS in rules:
        return literal(str(int(value.data)), datatype=xsd("integer"))
    if value.kind == BOOLEAN:
        return literal(str(value.data).lower(), datatype=value.datatype) if NAMES[BOOLEAN] in rules else term
    if value.kind in NAMES:
        return _number(value, rules) or term
    if value.datatype == xsd(DATE_TIME) and (moment := MOMENT.fullmatch(value.lexical)):
        return literal(_moment(moment, rules), datatype=value.datatype)
    return term


def _number(value: Value, rules: Collection[str]) -> str | None:
    if NUMBERS in rules and (number := Decimal(str(value.data))).is_finite() and abs(number.adjusted()) < 400:
        name = "integer" if number == number.to_integral_value() else "decimal"
        return literal(write_number(DECIMAL, number), datatype=xsd(name))
    datatype = xsd("integer") if value.kind == INTEGER and INTEGER_TYPES in rules else value.datatype
    text = write_number(value.kind, value.data) if NAMES[value.kind] in rules else value.lexical
    return literal(text, datatype=datatype)


def _moment(moment: re.Match[str], rules: Collection[str]) -> str:
    seconds, fraction, zone = moment.groups("")
    if zone and TIME_ZONES in rules:
        try:
            seconds, zone = datetime.fromisoformat(seconds + zone).astimezone(UTC).isoformat()[:19], "Z"
        except (ValueError, OverflowError):  # Such as the year 0.
            return seconds + fraction + zone
    fraction = fraction.rstrip("0").rstrip(".") if DATE_TIME in rules else fraction
    return seconds + fraction + (re.sub("[+-]00:00", "Z", zone) if ZERO_OFFSET in rules else zone)
