"""SELECT queries over HTTP, with timeouts and retries."""

import json
import logging
import os
import time
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime
from typing import TYPE_CHECKING, Any

import httpx

from gnce.config.version import VERSION
from gnce.errors import GnceError, StageError
from gnce.rdf import terms

_log = logging.getLogger(__name__)

if TYPE_CHECKING:
    from gnce.config.settings import EndpointSettings

Row = dict[str, str]
_PASSING = {408, 425, 429, 500, 502, 503, 504}
_LONGEST_WAIT = 900
_MOST_BYTES = 1 << 30
_CREDENTIALS = "Set GNCE_ENDPOINT_TOKEN, or GNCE_ENDPOINT_USER and GNCE_ENDPOINT_PASSWORD."


class _PassingError(Exception):
    def __init__(self, cause: str, wait: float | None = None) -> None:
        super().__init__(cause)
        self.wait = wait


def check_url(url: str) -> None:
    try:
        parsed = httpx.URL(url)
    except httpx.InvalidURL as error:
        raise GnceError(f"The endpoint's address is not a URL: {error}. Check it.") from None
    if parsed.userinfo:
        raise GnceError(f"The address of {parsed.host} holds credentials, which logs would keep. {_CREDENTIALS}")


def retry_after(header: str | None) -> float | None:
    """In seconds, from a number of them or a date.

    >>> retry_after("7"), retry_after("Thu, 01 Jan 1970 00:00:00 GMT"), retry_after("soon")
    (7.0, 0.0, None)
    """
    try:
        if header is None or header.strip().isdecimal():
            return header if header is None else float(header)
        return max((parsedate_to_datetime(header) - datetime.now(UTC)).total_seconds(), 0.0)
    except (TypeError, ValueError):
        return None


def _spell(term: dict[str, Any]) -> str:
    if term["type"] == "uri":
        return terms.iri(term["value"])
    if term["type"] == "bnode":
        return f"_:{term['value']}"
    if term["type"] not in ("literal", "typed-literal"):
        raise GnceError(f"The endpoint has terms of the type {term['type']!r}, which RDF 1.1 lacks. Remove them.")
    return terms.literal(term["value"], term.get("xml:lang"), term.get("datatype") and terms.iri(term["datatype"]))


class Endpoint:
    def __init__(self, url: str, settings: "EndpointSettings") -> None:
        self.url, self._settings = url, settings
        headers = {"Accept": "application/sparql-results+json", "User-Agent": f"gnce/{VERSION}"}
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
        """Each solution, as spelled terms by variable."""
        attempt = 0
        while True:
            try:
                return self._select_once(query)
            except _PassingError as error:
                wait = min(2.0**attempt / 2, 60) if error.wait is None else error.wait
                if attempt == self._settings.retries or wait > _LONGEST_WAIT:
                    asked = f", and asks for a wait of {wait:,.0f} s" if wait > _LONGEST_WAIT else ""
                    raise StageError(
                        f"{self.url} failed {attempt + 1} times in a row: {error}{asked}. Run again to go on from "
                        "the last page, perhaps with a lower endpoint.page_size or a higher endpoint.timeout."
                    ) from None
                _log.warning(f"{self.url}: {error}. Trying again in {wait:.1f} s.")
                time.sleep(wait)
                attempt += 1

    def _select_once(self, query: str) -> list[Row]:
        deadline, body = time.monotonic() + self._settings.timeout, bytearray()
        try:
            with self._client.stream("GET", httpx.URL(self.url).copy_set_param("query", query)) as reply:
                self._check_status(reply)
                for part in reply.iter_bytes():
                    body += part
                    if time.monotonic() > deadline:  # httpx times each read, and not the whole.
                        raise httpx.ReadTimeout("timed out")
                    if len(body) > _MOST_BYTES:
                        raise GnceError(f"{self.url} sent over {_MOST_BYTES:,} bytes at once. Use a dump of it.")
        except httpx.RequestError as error:
            raise _PassingError(f"{type(error).__name__} ({error})") from None
        if body.lstrip(b"\xef\xbb\xbf \t\r\n")[:1] not in (b"{", b""):
            raise GnceError(
                f"{self.url} is no SPARQL endpoint: it answers {bytes(body[:80])!r}, and not results in JSON. "
                "Check the address. If it is that of a file, download it first."
            )
        try:
            solutions = json.loads(body)["results"]["bindings"]
            return [{name: _spell(term) for name, term in solution.items()} for solution in solutions]
        except (ValueError, KeyError, TypeError, AttributeError, RecursionError):
            raise _PassingError("the reply is cut off or malformed") from None

    def _check_status(self, reply: httpx.Response) -> None:
        status = f"HTTP {reply.status_code} {reply.reason_phrase}"
        if reply.status_code in _PASSING:
            raise _PassingError(status, retry_after(reply.headers.get("Retry-After")))
        if reply.headers.get("X-SQL-State") == "S1TAT":  # Virtuoso's sign that it ran out of time, counts included.
            raise _PassingError("the reply is marked as incomplete")
        if reply.status_code in (401, 403):
            raise GnceError(f"{self.url} refuses access ({status}). {_CREDENTIALS}")
        if not reply.is_success:
            said = " ".join(next(reply.iter_bytes(), b"")[:200].decode(errors="replace").split())
            raise GnceError(f"{self.url} answers {status}: {said!r}. It must be a SPARQL 1.1 query endpoint.")
