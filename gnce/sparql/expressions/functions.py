"""The functions that evaluate all their arguments, by name."""

import uuid
from collections.abc import Callable
from functools import partial

from gnce.rdf.values import numbers
from gnce.rdf.values.comparing import OUTCOMES, compare, is_equal, is_same_term, truth
from gnce.rdf.values.time_arithmetic import duration_value, part_of
from gnce.rdf.values.times import FIELDS, Duration, write_zone
from gnce.rdf.values.value import (
    BLANK,
    DAY_TIME_DURATION,
    DOUBLE,
    FALSE,
    INTEGER,
    IRI,
    LANGUAGE_STRING,
    MOMENTS,
    NUMBERS,
    TRUE,
    ExpressionError,
    Value,
    refuse_oversized,
    string,
    type_error,
    value_of,
)
from gnce.sparql.expressions import strings
from gnce.sparql.expressions.context import Context
from gnce.sparql.expressions.strings import compatible_texts, text_of

Function = Callable[..., Value]


def _zone(value: Value) -> int | None:
    if value.kind not in MOMENTS:
        raise type_error(value)
    return value.data.zone


def _accessor(field: str) -> Function:
    return partial(part_of, field, frozenset(kind for kind, name in MOMENTS.items() if field in FIELDS[name]))


def _is_numeric(value: Value) -> Value:
    refuse_oversized(value)
    return TRUE if value.kind in NUMBERS else FALSE


def _literal(value: Value) -> Value:
    if value.kind <= IRI:
        raise ExpressionError
    return value


def _str(value: Value) -> Value:
    if value.kind == BLANK:
        raise ExpressionError
    return string(value.lexical)


def _timezone(value: Value) -> Value:
    if (zone := _zone(value)) is None:
        raise ExpressionError
    return duration_value(Duration(0, zone * 60), DAY_TIME_DURATION)


def _comparison(outcomes: int, left: Value, right: Value) -> Value:
    return TRUE if compare(left, right) & outcomes else FALSE


def _text_test(test: Callable[[str, str], bool], value: Value, needle: Value) -> Value:
    return TRUE if test(*compatible_texts(value, needle)) else FALSE


def _uuid(context: Context) -> str:
    return str(uuid.UUID(int=context.random.getrandbits(128), version=4))


def _blank_node(context: Context, name: Value | None = None) -> Value:
    """No label in a graph has a space."""
    if name is None:
        context.blank_nodes += 1
        return value_of(f"_: {context.blank_nodes}")
    return value_of(f"_: {context.solution} {strings.digest('sha256', name).data}")


UNARY: dict[str, Function] = {
    "!": lambda value: FALSE if truth(value) else TRUE,
    "+": numbers.positive,
    "-": numbers.negative,
    "ABS": numbers.absolute,
    **{name: partial(numbers.rounded, name) for name in ("CEIL", "FLOOR", "ROUND")},
    "ISIRI": lambda value: TRUE if value.kind == IRI else FALSE,
    "ISBLANK": lambda value: TRUE if value.kind == BLANK else FALSE,
    "ISLITERAL": lambda value: TRUE if value.kind > IRI else FALSE,
    "ISNUMERIC": _is_numeric,
    "STR": _str,
    "LANG": lambda value: string(value.tag if _literal(value).kind == LANGUAGE_STRING else ""),
    "DATATYPE": lambda value: value_of(_literal(value).datatype),
    "IRI": strings.to_iri,
    "STRLEN": lambda value: Value(INTEGER, len(text_of(value))),
    "UCASE": lambda value: string(text_of(value).upper(), value.tag),
    "LCASE": lambda value: string(text_of(value).lower(), value.tag),
    "ENCODE_FOR_URI": strings.encode_for_uri,
    **{name: partial(strings.digest, name.lower()) for name in ("MD5", "SHA1", "SHA256", "SHA384", "SHA512")},
    **{field.upper(): _accessor(field) for field in ("year", "month", "day")},
    **{f"{field.upper()}S": _accessor(field) for field in ("hour", "minute", "second")},
    "TIMEZONE": _timezone,
    "TZ": lambda value: string(write_zone(_zone(value))),
}
BINARY: dict[str, Function] = {
    **{symbol: partial(numbers.calculate, symbol) for symbol in "+-*/"},
    **{symbol: partial(_comparison, OUTCOMES[symbol]) for symbol in ("<", "<=", ">=", ">")},
    "=": lambda left, right: TRUE if is_equal(left, right) else FALSE,
    "!=": lambda left, right: FALSE if is_equal(left, right) else TRUE,
    "SAMETERM": lambda left, right: TRUE if is_same_term(left, right) else FALSE,
    "CONTAINS": partial(_text_test, str.__contains__),
    "STRSTARTS": partial(_text_test, str.startswith),
    "STRENDS": partial(_text_test, str.endswith),
    "STRBEFORE": strings.before,
    "STRAFTER": strings.after,
    "SUBSTR": strings.substring,
    "LANGMATCHES": strings.language_matches,
    "STRLANG": strings.with_language,
    "STRDT": strings.with_datatype,
    "IRI": strings.to_iri,
}
BY_ARITY: dict[int, dict[str, Function]] = {1: UNARY, 2: BINARY, 3: {"SUBSTR": strings.substring}}

WITH_CONTEXT: dict[str, tuple[Function, tuple[int, ...]]] = {
    "REGEX": (strings.matches, (2, 3)),
    "REPLACE": (strings.replace, (3, 4)),
    "NOW": (lambda context: context.now, (0,)),
    "RAND": (lambda context: Value(DOUBLE, context.random.random()), (0,)),
    "UUID": (lambda context: value_of(f"<urn:uuid:{_uuid(context)}>"), (0,)),
    "STRUUID": (lambda context: string(_uuid(context)), (0,)),
    "BNODE": (_blank_node, (0, 1)),
}
"""Those that take a Context first, with the numbers of arguments that may follow it."""
VOLATILE = frozenset(("RAND", "UUID", "STRUUID", "BNODE"))
