"""Requests of the SPARQL 1.1 Protocol: reading a client's, and encoding it again for the upstream store."""

import codecs
import re
from contextlib import suppress
from typing import Literal, NamedTuple
from urllib.parse import parse_qsl, urlencode

from starlette.types import Scope

from gnce.sparql.updates import may_be_update

_FORM, _DIRECT = "application/x-www-form-urlencoded", "application/sparql-query"
_WRITING_PARAMETERS = frozenset(
    {"update", "using-graph-uri", "using-named-graph-uri", "request", "updatepost", "uri", "action"}
)
"""The protocol's parameters for updates, and those with which Fuseki, Blazegraph and RDF4J update or load a file."""
_PASSED_HEADERS = re.compile(
    rb"accept(-\w+)?|access-control-request-\w+|cache-control|if-[\w-]+|origin|traceparent|user-agent|x-request-id"
)
_CHARSET = re.compile(r';\s*charset\s*=\s*"?([^";\s]+)', re.IGNORECASE)
_ASCII_SUPERSETS = re.compile(r"utf-8|ascii|iso8859-\d+|cp125\d|koi8-[ru]|euc_(jp|kr)|gb2312")
"""The accepted charsets, by Python's names. In others, a store that ignores the label might see a hidden update."""
_UTF_8 = "utf-8"
_NO_UPDATES = "The gateway forwards no update. Send it to the store itself."

Parameters = list[tuple[str, str]]


class RefusalError(Exception):
    """The gateway's own answer to a request that it does not forward, or that the upstream did not answer."""

    def __init__(self, status: int, message: str, **fields: object) -> None:
        self.status, self.body = status, {"error": message, **fields}


class Outgoing(NamedTuple):
    """A request to send to the upstream."""

    method: str
    query_string: str
    headers: list[tuple[str, str]]
    body: bytes | None


class ProtocolRequest(NamedTuple):
    """A client's request, decoded."""

    method: str
    query: str
    """The query's text. Bytes that do not decode are kept as surrogates."""
    carrier: Literal["url", "form", "body"]
    """The part of the request that held the query."""
    in_url: Parameters
    in_form: Parameters
    """With `in_url`, the parameters other than the query."""
    charset: str | None
    """The body's charset, as the client named it. A body with none, and every URL, is read as UTF-8."""
    headers: list[tuple[str, str]]

    @property
    def binds_variables(self) -> bool:
        """Whether a parameter gives a variable's value, as RDF4J and Blazegraph allow. A plan knows nothing of that."""
        return any(name.startswith("$") for name, _ in (*self.in_url, *self.in_form))

    def outgoing(self, query: str) -> Outgoing:
        """Return the request with this query, encoded anew so that the upstream reads only what the gateway did."""
        own = [("query", query)]
        in_url = _encoded(self.in_url + own * (self.carrier == "url"))
        if self.method != "POST":
            return Outgoing(self.method, in_url, self.headers, None)
        charset = self.charset  # It can encode a rewritten query too, since one with escapes is never rewritten.
        if self.carrier == "body":
            kind, body = _DIRECT, query
        else:
            kind, body = _FORM, _encoded(self.in_form + own * (self.carrier == "form"), charset)
        headers = [*self.headers, ("content-type", f"{kind}; charset={charset}" if charset else kind)]
        return Outgoing("POST", in_url, headers, body.encode(charset or _UTF_8, "surrogateescape"))


def _encoded(parameters: Parameters, charset: str | None = None) -> str:
    return urlencode(parameters, encoding=charset or _UTF_8, errors="surrogateescape")


def _text(data: bytes, charset: str | None) -> str:
    return data.decode(charset or _UTF_8, "surrogateescape")


def _decoded(data: bytes, charset: str | None = None) -> Parameters:
    return parse_qsl(_text(data, charset), keep_blank_values=True, encoding=charset or _UTF_8, errors="surrogateescape")


def passed_headers(scope: Scope, passes_credentials: bool) -> list[tuple[str, str]]:
    """Return those of the client's headers that go on to the upstream."""
    return [
        (name.decode(), value.decode("latin-1"))
        for name, value in scope["headers"]
        if _PASSED_HEADERS.fullmatch(name) or (passes_credentials and name == b"authorization")
    ]


def read_request(scope: Scope, passes_credentials: bool) -> ProtocolRequest:
    """Decode a request, and raise RefusalError unless it has exactly one query and cannot be an update."""
    in_url = _decoded(scope["query_string"])
    in_form, in_body, charset = _read_body(scope) if scope["method"] == "POST" else ([], [], None)
    if any(name.lower() in _WRITING_PARAMETERS for name, _ in (*in_url, *in_form)):
        raise RefusalError(403, _NO_UPDATES)
    found: list[tuple[Literal["url", "form", "body"], str]] = [("body", text) for text in in_body]
    found += [("url", value) for name, value in in_url if name.lower() == "query"]
    found += [("form", value) for name, value in in_form if name.lower() == "query"]
    if len(found) != 1:
        raise RefusalError(
            400, f"The request has {len(found)} queries, but must have one. Give it as the parameter query."
        )
    carrier, query = found[0]
    if may_be_update(query):
        raise RefusalError(403, f"The text has a keyword of an update, such as INSERT. {_NO_UPDATES}")
    in_url, in_form = ([pair for pair in pairs if pair[0].lower() != "query"] for pairs in (in_url, in_form))
    headers = passed_headers(scope, passes_credentials)
    return ProtocolRequest(scope["method"], query, carrier, in_url, in_form, charset, headers)


def _read_body(scope: Scope) -> tuple[Parameters, list[str], str | None]:
    """Return a form's parameters, the query if that is the whole body, and the charset."""
    given = dict(scope["headers"]).get(b"content-type", b"").decode("latin-1")
    kind, body = given.partition(";")[0].strip().lower(), scope["body"]
    if kind == "application/sparql-update":
        raise RefusalError(403, _NO_UPDATES)
    if not body:
        return [], [], None
    if kind not in (_FORM, _DIRECT):
        raise RefusalError(415, f"The body's type is {given[:80]!r}. Send {_FORM} or {_DIRECT}.")
    charset = _charset_of(given)
    return (_decoded(body, charset), [], charset) if kind == _FORM else ([], [_text(body, charset)], charset)


def _charset_of(content_type: str) -> str | None:
    if not (named := _CHARSET.search(content_type)):
        return None
    with suppress(LookupError):
        if _ASCII_SUPERSETS.fullmatch(codecs.lookup(named[1]).name):
            return named[1]
    raise RefusalError(415, f"The body's charset is {named[1][:80]!r}, which the gateway does not read. Send UTF-8.")
