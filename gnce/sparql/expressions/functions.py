"""The functions and operators that evaluate all their arguments. `closures` has the others, such as IF and ||."""

import hashlib
import re
import uuid
from collections.abc import Callable
from functools import partial
from urllib.parse import quote

from gnce.rdf.terms import IRI_CHARACTER
from gnce.rdf.values import arithmetic
from gnce.rdf.values.comparing import OUTCOMES, compare, is_equal, is_same_term, truth
from gnce.rdf.values.times import FIELDS, Duration, write_zone
from gnce.rdf.values.value import (
    BLANK,
    DATATYPES,
    DAY_TIME_DURATION,
    DOUBLE,
    FALSE,
    INTEGER,
    IRI,
    LANGUAGE_STRING,
    MOMENTS,
    NUMBERS,
    STRING,
    TRUE,
    ExpressionError,
    Value,
    refuse_oversized,
    string,
    term_of,
    type_error,
    typed,
    value_of,
)
from gnce.sparql.expressions.context import Context, check_length
from gnce.sparql.expressions.regexes import Regex, compile_regex
from gnce.sparql.syntax.atoms import resolve_iri

Function = Callable[..., Value]

VOLATILE = frozenset(("RAND", "UUID", "STRUUID", "BNODE"))
"""The functions that may return another value each time that they are called with the same arguments."""

_LANGUAGE = re.compile(r"(?:[A-Za-z]{2,8}|[iIxX](?=-))(?:-[A-Za-z0-9]{1,8})*")
_ABSOLUTE_IRI = re.compile(rf"[A-Za-z][A-Za-z0-9+.-]*:{IRI_CHARACTER}*")
_NO_FLAGS = string("")


# Functions on strings


def _text_of(value: Value) -> str:
    """Return the text of a string, with or without a language."""
    if value.kind != STRING and value.kind != LANGUAGE_STRING:
        raise ExpressionError
    return value.data


def _simple_text_of(value: Value) -> str:
    """Return the text of a string that has no language."""
    if value.kind != STRING:
        raise ExpressionError
    return value.data


def _compatible_texts(value: Value, needle: Value) -> tuple[str, str]:
    """Return the texts of two strings, of which the second has no language or that of the first."""
    if needle.tag and needle.tag != value.tag:
        raise ExpressionError
    return _text_of(value), _text_of(needle)


def _before(value: Value, needle: Value) -> Value:
    text, part = _compatible_texts(value, needle)
    place = text.find(part)
    return string("") if place < 0 else string(text[:place], value.tag)


def _after(value: Value, needle: Value) -> Value:
    text, part = _compatible_texts(value, needle)
    place = text.find(part)
    return string("") if place < 0 else string(text[place + len(part) :], value.tag)


def _substring(value: Value, start: Value, length: Value | None = None) -> Value:
    if start.kind != INTEGER or (length is not None and length.kind != INTEGER):
        raise type_error(start, length or start)
    end = None if length is None else max(start.data - 1 + length.data, 0)
    return string(_text_of(value)[max(start.data - 1, 0) : end], value.tag)


def concatenate(*values: Value) -> Value:
    texts = [_text_of(value) for value in values]
    check_length(sum(map(len, texts)), "CONCAT")
    languages = {value.tag for value in values}
    return string("".join(texts), languages.pop() if len(languages) == 1 else "")


def _encode_for_uri(value: Value) -> Value:
    text = quote(_text_of(value), safe="")
    check_length(len(text), "ENCODE_FOR_URI")
    return string(text)


def _language_matches(language: Value, wanted: Value) -> Value:
    tag, prefix = _simple_text_of(language).encode().lower(), _simple_text_of(wanted).encode().lower()
    return TRUE if (tag if prefix == b"*" else (tag + b"-").startswith(prefix + b"-")) else FALSE


def _with_language(value: Value, language: Value) -> Value:
    if not _LANGUAGE.fullmatch(_simple_text_of(language)):
        raise ExpressionError
    return string(_simple_text_of(value), language.data.lower())


def _with_datatype(value: Value, datatype: Value) -> Value:
    if datatype.kind != IRI or (iri := term_of(datatype)) == DATATYPES[LANGUAGE_STRING]:
        raise ExpressionError
    return typed(_simple_text_of(value), iri)


def _to_iri(value: Value, base: Value | None = None) -> Value:
    if value.kind == IRI:
        return value
    text = _simple_text_of(value)
    if base is not None and not _ABSOLUTE_IRI.match(text):
        try:
            text = resolve_iri(base.data, text)
        except ValueError:
            raise ExpressionError from None
    if not _ABSOLUTE_IRI.fullmatch(text):
        raise ExpressionError
    return Value(IRI, text, text)


def _digest(algorithm: str, value: Value) -> Value:
    return string(hashlib.new(algorithm, _simple_text_of(value).encode(), usedforsecurity=False).hexdigest())


def _regex(context: Context, pattern: Value, flags: Value) -> Regex:
    if (regex := compile_regex(_simple_text_of(pattern), _simple_text_of(flags), context)) is None:
        raise ExpressionError
    return regex


def _matches(context: Context, value: Value, pattern: Value, flags: Value = _NO_FLAGS) -> Value:
    return TRUE if _regex(context, pattern, flags).matches(_text_of(value), context) else FALSE


def _replace(context: Context, value: Value, pattern: Value, replacement: Value, flags: Value = _NO_FLAGS) -> Value:
    regex = _regex(context, pattern, flags)
    return string(regex.replace(_text_of(value), _simple_text_of(replacement), context), value.tag)


# Functions on other terms


def _zone(value: Value) -> int | None:
    if value.kind not in MOMENTS:
        raise type_error(value)
    return value.data.zone


def _accessor(field: str) -> Function:
    """Return the function, such as YEAR, that takes a field from a date, a time or a duration."""
    return partial(
        arithmetic.part_of, field, frozenset(kind for kind, name in MOMENTS.items() if field in FIELDS[name])
    )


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
    return arithmetic.duration_value(Duration(0, zone * 60), DAY_TIME_DURATION)


def _comparison(outcomes: int, left: Value, right: Value) -> Value:
    return TRUE if compare(left, right) & outcomes else FALSE


def _text_test(test: Callable[[str, str], bool], value: Value, needle: Value) -> Value:
    return TRUE if test(*_compatible_texts(value, needle)) else FALSE


def _uuid(context: Context) -> str:
    return str(uuid.UUID(int=context.random.getrandbits(128), version=4))


def _blank_node(context: Context, name: Value | None = None) -> Value:
    """Evaluate BNODE. The new label has a space, and so differs from every label in a graph."""
    if name is None:
        context.blank_nodes += 1
        return value_of(f"_: {context.blank_nodes}")
    return value_of(f"_: {context.solution} {_digest('sha256', name).data}")


# The functions by name

UNARY: dict[str, Function] = {
    "!": lambda value: FALSE if truth(value) else TRUE,
    "+": arithmetic.positive,
    "-": arithmetic.negative,
    "ABS": arithmetic.absolute,
    **{name: partial(arithmetic.rounded, name) for name in ("CEIL", "FLOOR", "ROUND")},
    "ISIRI": lambda value: TRUE if value.kind == IRI else FALSE,
    "ISBLANK": lambda value: TRUE if value.kind == BLANK else FALSE,
    "ISLITERAL": lambda value: TRUE if value.kind > IRI else FALSE,
    "ISNUMERIC": _is_numeric,
    "STR": _str,
    "LANG": lambda value: string(value.tag if _literal(value).kind == LANGUAGE_STRING else ""),
    "DATATYPE": lambda value: value_of(_literal(value).datatype),
    "IRI": _to_iri,
    "STRLEN": lambda value: Value(INTEGER, len(_text_of(value))),
    "UCASE": lambda value: string(_text_of(value).upper(), value.tag),
    "LCASE": lambda value: string(_text_of(value).lower(), value.tag),
    "ENCODE_FOR_URI": _encode_for_uri,
    **{name: partial(_digest, name.lower()) for name in ("MD5", "SHA1", "SHA256", "SHA384", "SHA512")},
    **{field.upper(): _accessor(field) for field in ("year", "month", "day")},
    **{f"{field.upper()}S": _accessor(field) for field in ("hour", "minute", "second")},
    "TIMEZONE": _timezone,
    "TZ": lambda value: string(write_zone(_zone(value))),
}
BINARY: dict[str, Function] = {
    **{symbol: partial(arithmetic.calculate, symbol) for symbol in "+-*/"},
    **{symbol: partial(_comparison, OUTCOMES[symbol]) for symbol in ("<", "<=", ">=", ">")},
    "=": lambda left, right: TRUE if is_equal(left, right) else FALSE,
    "!=": lambda left, right: FALSE if is_equal(left, right) else TRUE,
    "SAMETERM": lambda left, right: TRUE if is_same_term(left, right) else FALSE,
    "CONTAINS": partial(_text_test, str.__contains__),
    "STRSTARTS": partial(_text_test, str.startswith),
    "STRENDS": partial(_text_test, str.endswith),
    "STRBEFORE": _before,
    "STRAFTER": _after,
    "SUBSTR": _substring,
    "LANGMATCHES": _language_matches,
    "STRLANG": _with_language,
    "STRDT": _with_datatype,
    "IRI": _to_iri,
}
BY_ARITY: dict[int, dict[str, Function]] = {1: UNARY, 2: BINARY, 3: {"SUBSTR": _substring}}
"""The functions by their number of arguments and their name. CONCAT, which takes any number, is `concatenate`."""

WITH_CONTEXT: dict[str, tuple[Function, tuple[int, ...]]] = {
    "REGEX": (_matches, (2, 3)),
    "REPLACE": (_replace, (3, 4)),
    "NOW": (lambda context: context.now, (0,)),
    "RAND": (lambda context: Value(DOUBLE, context.random.random()), (0,)),
    "UUID": (lambda context: value_of(f"<urn:uuid:{_uuid(context)}>"), (0,)),
    "STRUUID": (lambda context: string(_uuid(context)), (0,)),
    "BNODE": (_blank_node, (0, 1)),
}
"""The functions that take a Context first, each with the numbers of arguments that may follow it."""
