"""Requests over HTTP: which failures are retried, SELECT queries, and whether a URL is an endpoint or a dump."""

import json
import logging
import os
import re
import time
from collections.abc import Callable, Sequence
from contextlib import closing, suppress
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from functools import partial
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any, TypeVar
from urllib.parse import unquote, urlsplit

import httpx

from gnce.config.version import VERSION
from gnce.errors import GnceError, StageError
from gnce.rdf import terms

if TYPE_CHECKING:
    from gnce.config.settings import EndpointSettings

_log = logging.getLogger(__name__)

Result = TypeVar("Result")
Row = dict[str, str]

ANY_SUBJECT = "SELECT ?s { ?s ?p ?o } LIMIT 1"
_TRANSIENT_STATUSES = {408, 425, 429, 502, 503, 504}
_TRANSIENT_CAUSE = re.compile(r"(?i)time[d ]*-?out|deadlock|overload|temporar|try again|too many|out of memory|^$|^<")
"""Matches the body of an HTTP 500 that is worth retrying. That includes an empty one, and a page of HTML."""
_MAX_WAIT_SECONDS = 900
"""The longest Retry-After that is obeyed. A longer one outlasts more outages, and leaves a run idle for longer."""
_MAX_REPLY_BYTES = 1 << 30
"""A higher limit admits larger pages, which are held in memory."""
_START_BYTES = 256
"""After so many bytes, a reply that is not results in JSON is given up."""
_RESULTS = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*(?:"(?:head|results|meta)"|"?\w*$)')
_CREDENTIALS = "Set GNCE_ENDPOINT_TOKEN, or GNCE_ENDPOINT_USER and GNCE_ENDPOINT_PASSWORD."
_FILE_NAME = re.compile(
    r".*\.(nt|ntx|nq|ttl|n3|trig|rdf|owl|xml|jsonld|json|rj|csv|tsv|txt|graph|parquet|hdt|gz|bz2|xz|zst|zip|tar|tgz)",
    re.I,
)


class TransientError(Exception):
    """A failure that a retry may mend.

    `wait` is the seconds that the server asked for. `has_advanced` says that the attempt made progress, which resets
    the count of failures.
    """

    def __init__(self, cause: str, wait: float | None = None, has_advanced: bool = False) -> None:
        super().__init__(cause)
        self.wait, self.has_advanced = wait, has_advanced


class NoEndpointError(GnceError):
    """The URL answers a query with something other than its results."""


def check_url(url: str) -> None:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise GnceError(f"The address is not a URL: {error}. Check it.") from None
    if parsed.userinfo:
        raise GnceError(f"The address of {parsed.host} holds credentials, which logs would keep. {_CREDENTIALS}")


def file_name(url: str) -> str:
    """Return a safe local name for the file at a URL."""
    name = PurePosixPath(unquote(urlsplit(url).path)).name
    return re.sub(r"[^\w.-]", "_", name).lstrip(".")[-100:] or "download"


def user_agent(settings: "EndpointSettings") -> str:
    return f"gnce/{VERSION} {settings.user_agent}".strip()


def _retry_after(header: str | None) -> float | None:
    """Parse a Retry-After header, which is a number of seconds or a date, into seconds.

    >>> _retry_after("7"), _retry_after("Thu, 01 Jan 1970 00:00:00 GMT"), _retry_after("soon")
    (7.0, 0.0, None)
    """
    try:
        if header is None or header.strip().isdecimal():
            return header if header is None else float(header)
        return max((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds(), 0.0)
    except (TypeError, ValueError):
        return None


def failure_of(reply: httpx.Response) -> str:
    """Describe a failed reply by its status and the server's message. Raises TransientError if a retry may help."""
    message = " ".join(next(reply.iter_bytes(1 << 12), b"").decode(errors="replace").split())
    message = message.partition(" SPARQL query:")[0][:300]  # Virtuoso goes on to quote the query.
    failure = f"HTTP {reply.status_code} {reply.reason_phrase}" + (f": {message!r}" if message else "")
    if reply.status_code in _TRANSIENT_STATUSES or (reply.status_code == 500 and _TRANSIENT_CAUSE.search(message)):
        raise TransientError(failure, _retry_after(reply.headers.get("Retry-After")))
    return failure


def with_retries(attempt: Callable[[], Result], url: str, retries: int, advice: str) -> Result:
    """Call `attempt` until it succeeds, with exponential backoff. After `retries` retries, raise with `advice`."""
    failures = 0
    while True:
        try:
            try:
                return attempt()
            except httpx.RequestError as error:
                raise TransientError(f"{type(error).__name__} ({error})") from None
        except TransientError as error:
            failures *= not error.has_advanced
            wait = min(2.0**failures / 2, 60) if error.wait is None else error.wait
            if failures == retries or wait > _MAX_WAIT_SECONDS:
                asked = f", and asks for a wait of {wait:,.0f} s" if wait > _MAX_WAIT_SECONDS else ""
                raise StageError(f"{url} failed {failures + 1} times in a row: {error}{asked}. {advice}") from None
            _log.warning(f"{url}: {error}. Trying again in {wait:.1f} s.")
            time.sleep(wait)
            failures += 1


def _canonical_term(term: dict[str, Any]) -> str:
    if term["type"] == "uri":
        return terms.iri(term["value"])
    if term["type"] == "bnode":
        return f"_:{term['value']}"
    if term["type"] not in ("literal", "typed-literal"):
        raise GnceError(f"The endpoint has terms of the type {term['type']!r}, which RDF 1.1 lacks. Remove them.")
    return terms.literal(term["value"], term.get("xml:lang"), term.get("datatype") and terms.iri(term["datatype"]))


class Endpoint:
    def __init__(self, url: str, settings: "EndpointSettings", graphs: Sequence[str] = ()) -> None:
        """If `graphs` are given, their union is the default graph of every query."""
        self.url, self._settings, self.graphs, self.is_virtuoso = url, settings, graphs, False
        headers = {"Accept": "application/sparql-results+json", "User-Agent": user_agent(settings)}
        if token := os.environ.get("GNCE_ENDPOINT_TOKEN", "").strip():
            if not (token.isascii() and token.isprintable()):
                raise GnceError("GNCE_ENDPOINT_TOKEN holds a character that no token has. Set it again.")
            headers["Authorization"] = f"Bearer {token}"
        user = os.environ.get("GNCE_ENDPOINT_USER")
        auth = (user, os.environ.get("GNCE_ENDPOINT_PASSWORD", "")) if user else None
        # httpx drops the credentials on a redirect to another origin.
        self._client = httpx.Client(headers=headers, auth=auth, timeout=settings.timeout, follow_redirects=True)

    def close(self) -> None:
        self._client.close()

    def select(self, query: str) -> list[Row]:
        """Return each solution as a dictionary from variables to terms in canonical form."""
        advice = "Run again to go on from the last page. Perhaps lower endpoint.page_size, or raise its timeout."
        return with_retries(partial(self._select_once, query), self.url, self._settings.retries, advice)

    def check_graphs(self) -> None:
        """Raise if the server ignores the choice of graphs, since it would then give its whole default graph."""
        if self.graphs:
            chosen, self.graphs = self.graphs, ["urn:gnce:no-such-graph"]
            is_ignored = bool(self.select(ANY_SUBJECT))
            self.graphs = chosen
            if is_ignored:
                raise GnceError(f"{self.url} does not let a request choose its graphs. Leave ingest.graphs out.")

    def _select_once(self, query: str) -> list[Row]:
        deadline, body, url = time.monotonic() + self._settings.timeout, bytearray(), httpx.URL(self.url)
        url = url.copy_merge_params(
            {"query": query} | ({"default-graph-uri": list(self.graphs)} if self.graphs else {})
        )
        with self._client.stream("GET", url) as reply:
            self._check_status(reply)
            for part in reply.iter_bytes():
                body += part
                if len(body) - len(part) < _START_BYTES <= len(body):
                    self._check_start(body)
                if time.monotonic() > deadline:  # httpx times each read, and not the whole.
                    raise httpx.ReadTimeout("timed out")
                if len(body) > _MAX_REPLY_BYTES:
                    raise GnceError(f"{self.url} sent over {_MAX_REPLY_BYTES:,} bytes at once. Use a dump of it.")
        self._check_start(body)
        self.is_virtuoso = self.is_virtuoso or b'"bnode", "value": "nodeID://' in body  # A proxy may hide its name.
        try:
            solutions = json.loads(body)["results"]["bindings"]
            return [{name: _canonical_term(term) for name, term in solution.items()} for solution in solutions]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise TransientError("the reply is cut off or malformed") from None

    def _check_start(self, body: bytearray) -> None:
        if body.strip() and not _RESULTS.match(body):
            raise NoEndpointError(
                f"{self.url} is no SPARQL endpoint: it answers {bytes(body[:80])!r}, and not results in JSON. "
                "Check the address."
            )

    def _check_status(self, reply: httpx.Response) -> None:
        self.is_virtuoso = self.is_virtuoso or reply.headers.get("Server", "").startswith("Virtuoso")
        if reply.is_success:
            if reply.headers.get("X-SQL-State") == "S1TAT":  # Virtuoso's sign that it ran out of time, counts included.
                raise TransientError("the reply is marked as incomplete")
            return
        failure = failure_of(reply)
        if reply.status_code in (401, 403):
            raise GnceError(
                f"{self.url} refuses access ({failure}). {_CREDENTIALS} Some endpoints want a way to contact you, in "
                "endpoint.user_agent."
            )
        advice = "Give gnce a dump of it." if reply.status_code >= 500 else "It must be a SPARQL 1.1 query endpoint."
        raise GnceError(f"{self.url} answers {failure}. {advice}")


def probe_endpoint(url: str, settings: "EndpointSettings", query: str, graphs: Sequence[str] = ()) -> list[Row] | None:
    """Return the query's solutions if the URL is a SPARQL endpoint, and None if it is a dump.

    A URL that ends like a file's name is taken for a dump without a request.
    """
    if not _FILE_NAME.fullmatch(file_name(url)):
        with suppress(NoEndpointError), closing(Endpoint(url, settings, graphs)) as endpoint:
            return endpoint.select(query)
    return None
