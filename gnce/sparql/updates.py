"""Recognizing a text that might be a SPARQL update. Virtuoso runs an update even if it is sent as a query."""

import re

from gnce.sparql import tokens

_WORDS = "INSERT|DELETE|LOAD|CLEAR|CREATE|DROP|COPY|MOVE|ADD|MODIFY"
_ANYWHERE = re.compile(_WORDS, re.IGNORECASE)
_ESCAPE = re.compile(r"\\u([0-9A-Fa-f]{4})|\\U0000([0-9A-Fa-f]{4})")
_GAP = rf"(?:\s++|{tokens.COMMENT}+)*+"
_NAME = r"[\w.-]*+:[\w-]*+"
_VALUE = rf"{_GAP}(?:{tokens.IRI}|{tokens.STRING}|{_NAME}|\d++)"
_DECLARATION = rf"(?:PREFIX{_GAP}[\w.-]*+:|BASE){_GAP}{tokens.IRI}|DEFINE{_GAP}{_NAME}{_VALUE}(?:{_GAP},{_VALUE})*+"
_QUERY_START = re.compile(rf"(?i)\ufeff?(?:{_GAP}(?:{_DECLARATION}))*+{_GAP}(?:SELECT|ASK|CONSTRUCT|DESCRIBE)\b")
_TOKEN = re.compile(
    rf"{tokens.COMMENT}|{tokens.IRI}|{tokens.STRING}|[?$@]\w++|[\w-]*+:(?:[\w:%-]|\\.|\.(?=\w))*+|(?P<word>[A-Za-z_]++)"
    r"|\w++|(?P<quote>[\"'])"
)


def may_be_update(text: str) -> bool:
    """Whether some engine might run the text as an update.

    A text with a keyword such as INSERT is safe only if it starts as a query, and every such keyword is within a name,
    a string or a comment.

    >>> may_be_update("PREFIX : <urn:> ASK { ?add :load 'DROP ALL' }"), may_be_update("ASK {} ; DROP ALL")
    (False, True)
    """
    unescaped = _ESCAPE.sub(lambda match: chr(int(match[1] or match[2], 16)), text)  # Some parsers do this first.
    return any(_ANYWHERE.search(reading) and not _is_plainly_a_query(reading) for reading in {text, unescaped})


def _is_plainly_a_query(text: str) -> bool:
    if not _QUERY_START.match(text):
        return False
    return not any(token["quote"] or _ANYWHERE.fullmatch(token["word"] or "") for token in _TOKEN.finditer(text))
