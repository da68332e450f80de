"""XSD's constructor functions, such as xsd:integer(?x)."""

import math
from decimal import Decimal

from gnce.rdf.values.arithmetic import duration_value
from gnce.rdf.values.comparing import truth
from gnce.rdf.values.times import FIELDS, Duration, write_moment
from gnce.rdf.values.value import (
    BLANK,
    BOOLEAN,
    DATATYPES,
    DATE,
    DATE_TIME,
    DAY_TIME_DURATION,
    DECIMAL,
    DOUBLE,
    DURATION,
    FALSE,
    FLOAT,
    INTEGER,
    MOMENTS,
    NUMBERS,
    OTHER,
    STRING,
    TRUE,
    YEAR_MONTH_DURATION,
    ExpressionError,
    Value,
    kind_of_datatype,
    string,
    to_double,
    to_single,
    type_error,
    typed,
    write_number,
    xsd,
)


def can_cast_to(datatype: str) -> bool:
    return datatype == DATATYPES[STRING] or kind_of_datatype(datatype) != OTHER


def cast(datatype: str, value: Value) -> Value:
    """Convert a value to a datatype, given as an IRI in angle brackets. Raise ExpressionError if it cannot be."""
    if datatype == DATATYPES[STRING]:
        return _to_string(value)
    if value.kind == STRING:
        value = _parse(value.data, datatype)
    kind = kind_of_datatype(datatype)
    if value.kind == BOOLEAN or value.kind in NUMBERS:
        if kind == BOOLEAN:
            return TRUE if truth(value) else FALSE
        if kind in NUMBERS:
            number = _to_number(kind, value)
            return number if datatype == DATATYPES[kind] else _parse(number.lexical, datatype)
    elif kind in MOMENTS and value.kind in MOMENTS:
        has_fields = FIELDS[MOMENTS[kind]] <= FIELDS[MOMENTS[value.kind]] or (value.kind, kind) == (DATE, DATE_TIME)
        if has_fields and not (datatype == xsd("dateTimeStamp") and value.data.zone is None):
            return _parse(write_moment(value.data, MOMENTS[kind]), datatype)
    elif kind == value.kind == DURATION:
        months = 0 if datatype == DAY_TIME_DURATION else value.data.months
        return duration_value(Duration(months, 0 if datatype == YEAR_MONTH_DURATION else value.data.seconds), datatype)
    raise type_error(value)


def _parse(text: str, datatype: str) -> Value:
    if (value := typed(text, datatype)).kind == OTHER:
        raise type_error(value)
    return value


def _to_string(value: Value) -> Value:
    if value.kind == BLANK:
        raise ExpressionError
    if value.kind == BOOLEAN:
        return string("true" if value.data else "false")
    if value.kind in MOMENTS:
        return string(write_moment(value.data, MOMENTS[value.kind]))
    if value.kind == DURATION:
        return string(duration_value(value.data, value.datatype).lexical)
    return string(write_number(value.kind, value.data) if value.kind in NUMBERS else value.lexical)


def _to_number(kind: int, value: Value) -> Value:
    if kind in (FLOAT, DOUBLE):
        return Value(kind, to_single(value.data) if kind == FLOAT else to_double(value.data))
    if value.kind >= FLOAT and not math.isfinite(value.data):
        raise ExpressionError
    if kind == INTEGER:
        return Value(INTEGER, int(value.data))
    return Value(DECIMAL, Decimal(write_number(DOUBLE, value.data) if value.kind >= FLOAT else value.data))
