"""The functions on strings."""

import hashlib
import re
from urllib.parse import quote

from gnce.rdf.terms import IRI_CHARACTER
from gnce.rdf.values.value import (
    DATATYPES,
    FALSE,
    INTEGER,
    IRI,
    LANGUAGE_STRING,
    STRING,
    TRUE,
    ExpressionError,
    Value,
    spell_value,
    string,
    type_error,
    typed,
)
from gnce.sparql.expressions.context import Context, check_length
from gnce.sparql.expressions.regexes import Regex, compile_regex
from gnce.sparql.syntax.atoms import resolve_iri

_LANGUAGE = re.compile(r"(?:[A-Za-z]{2,8}|[iIxX](?=-))(?:-[A-Za-z0-9]{1,8})*")
_ABSOLUTE_IRI = re.compile(rf"[A-Za-z][A-Za-z0-9+.-]*:{IRI_CHARACTER}*")
_NO_FLAGS = string("")


def text_of(value: Value) -> str:
    """Of a string, with or without a language."""
    if value.kind != STRING and value.kind != LANGUAGE_STRING:
        raise ExpressionError
    return value.data


def simple_text_of(value: Value) -> str:
    if value.kind != STRING:
        raise ExpressionError
    return value.data


def compatible_texts(value: Value, needle: Value) -> tuple[str, str]:
    if needle.tag and needle.tag != value.tag:
        raise ExpressionError
    return text_of(value), text_of(needle)


def before(value: Value, needle: Value) -> Value:
    text, part = compatible_texts(value, needle)
    place = text.find(part)
    return string("") if place < 0 else string(text[:place], value.tag)


def after(value: Value, needle: Value) -> Value:
    text, part = compatible_texts(value, needle)
    place = text.find(part)
    return string("") if place < 0 else string(text[place + len(part) :], value.tag)


def substring(value: Value, start: Value, length: Value | None = None) -> Value:
    if start.kind != INTEGER or (length is not None and length.kind != INTEGER):
        raise type_error(start, length or start)
    end = None if length is None else max(start.data - 1 + length.data, 0)
    return string(text_of(value)[max(start.data - 1, 0) : end], value.tag)


def concatenate(*values: Value) -> Value:
    texts = [text_of(value) for value in values]
    check_length(sum(map(len, texts)), "CONCAT")
    languages = {value.tag for value in values}
    return string("".join(texts), languages.pop() if len(languages) == 1 else "")


def encode_for_uri(value: Value) -> Value:
    text = quote(text_of(value), safe="")
    check_length(len(text), "ENCODE_FOR_URI")
    return string(text)


def language_matches(language: Value, wanted: Value) -> Value:
    tag, prefix = simple_text_of(language).encode().lower(), simple_text_of(wanted).encode().lower()
    return TRUE if (tag if prefix == b"*" else (tag + b"-").startswith(prefix + b"-")) else FALSE


def with_language(value: Value, language: Value) -> Value:
    if not _LANGUAGE.fullmatch(simple_text_of(language)):
        raise ExpressionError
    return string(simple_text_of(value), language.data.lower())


def with_datatype(value: Value, datatype: Value) -> Value:
    if datatype.kind != IRI or (spelled := spell_value(datatype)) == DATATYPES[LANGUAGE_STRING]:
        raise ExpressionError
    return typed(simple_text_of(value), spelled)


def to_iri(value: Value, base: Value | None = None) -> Value:
    if value.kind == IRI:
        return value
    text = simple_text_of(value)
    if base is not None and not _ABSOLUTE_IRI.match(text):
        try:
            text = resolve_iri(base.data, text)
        except ValueError:
            raise ExpressionError from None
    if not _ABSOLUTE_IRI.fullmatch(text):
        raise ExpressionError
    return Value(IRI, text, text)


def digest(algorithm: str, value: Value) -> Value:
    return string(hashlib.new(algorithm, simple_text_of(value).encode(), usedforsecurity=False).hexdigest())


def _regex(context: Context, pattern: Value, flags: Value) -> Regex:
    if (regex := compile_regex(simple_text_of(pattern), simple_text_of(flags), context)) is None:
        raise ExpressionError
    return regex


def matches(context: Context, value: Value, pattern: Value, flags: Value = _NO_FLAGS) -> Value:
    return TRUE if _regex(context, pattern, flags).matches(text_of(value), context) else FALSE


def replace(context: Context, value: Value, pattern: Value, replacement: Value, flags: Value = _NO_FLAGS) -> Value:
    regex = _regex(context, pattern, flags)
    return string(regex.replace(text_of(value), simple_text_of(replacement), context), value.tag)
