"""The query in one line of a log."""

import re
from urllib.parse import unquote, unquote_plus

from gnce.errors import QueryError

_QUERY_START = re.compile(r"(?i)\s*+(?:PREFIX|BASE|DEFINE|SELECT|ASK|CONSTRUCT|DESCRIBE)[\s<{*?$(]")
_REQUEST = re.compile(r"\b(?:GET|HEAD|POST|PUT|DELETE|OPTIONS|PATCH|CONNECT|PROPFIND|TRACE)[ \t]++(?=\S)")
_PROTOCOL = re.compile(r" HTTP/[0-9]")
# An address alone, or the line of a request that the server could not read.
_OTHER_REQUEST = re.compile(r'(?:/|https?://)\S*+$|\S++ \S++ \S++ \[[^\]]*+\] "')
_PARAMETER = re.compile(r"(?:^|[?&\s])query=")
_VALUE = re.compile(r"(?:[^&]++|&&(?![\w-]++=|$))*+")
_WORD = re.compile(r'(?:[^\s"\\]++|\\.?)*+')
_SERVER_ESCAPE = re.compile(r'\\x([0-9A-Fa-f]{2})|\\(["\\])')
_NUMBERED = re.compile(r"\s*+[0-9]++ *+[,\t]\s*+(.++)")
_PATTERN_START = re.compile(r"[?$<{\[(]|[\w-]*+:\S*+ ++\S|(?i:OPTIONAL)\b")


def logged_query(line: str) -> str | QueryError | None:
    """The line itself, or the query that is encoded in it. None for a request that has no query.

    >>> logged_query('::1 - - [1/May/2024] "GET /sparql?query=ASK+{}&format=json HTTP/1.1" 200')
    'ASK {}'
    """
    if _QUERY_START.match(line):
        return line
    request = _REQUEST.search(line.partition("{")[0])
    target = line[request.end() :] if request else line
    if protocol := request and _PROTOCOL.search(target):
        target = target[: protocol.start()]  # The referrer that follows may have a query too.
    if parameter := _PARAMETER.search(target.partition("{")[0]):
        encoded = _matched(_VALUE, target[parameter.end() :])
        if protocol:  # Apache and nginx escape what a client left raw.
            encoded = _SERVER_ESCAPE.sub(lambda match: match[2] or f"%{match[1]}", encoded)
        else:
            encoded = _matched(_WORD, encoded)
        return _decoded(encoded)
    if protocol or (request and target.startswith(("/", "http"))) or _OTHER_REQUEST.match(line.strip()):
        return None
    first_column = line.strip().partition("\t")[0]  # Logs put the time and the client in the others.
    is_encoded = "%" in first_column and " " not in first_column
    return _decoded(first_column) if is_encoded and ("{" not in first_column or "+" in first_column) else line


def _matched(pattern: re.Pattern[str], text: str) -> str:
    match = pattern.match(text)
    return match[0] if match else ""


def _decoded(encoded: str) -> str | QueryError:
    try:
        return (unquote if "%20" in encoded or " " in encoded else unquote_plus)(encoded, errors="strict")
    except UnicodeDecodeError:
        return QueryError("The line's percent escapes are not UTF-8. Encode it again.")


def numbered_query(line: str) -> str | None:
    """WDBench's lines have a number, and what would stand in a WHERE clause.

    >>> numbered_query("7,?x <urn:p>+ ?y .").split()
    ['SELECT', '*', '{', '?x', '<urn:p>+', '?y', '.', '}']
    """
    numbered = _NUMBERED.match(line)
    if numbered is None:
        return None
    if _QUERY_START.match(numbered[1]):
        return numbered[1]
    return f"SELECT * {{ {numbered[1]}\n}}" if _PATTERN_START.match(numbered[1]) else None
