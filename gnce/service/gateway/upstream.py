"""The HTTP client for the one SPARQL endpoint behind the gateway."""

import asyncio
from functools import cached_property
from urllib.parse import urljoin

import aiohttp
from starlette.types import Send
from yarl import URL

from gnce.errors import GnceError
from gnce.service.gateway.protocol import Outgoing, RefusalError

_MAX_CONNECT_SECONDS = 10
"""More waits out a slow network, and keeps a client waiting longer for a store that is down."""
_BUFFER_BYTES = 1 << 18
"""The buffer for each reply. A larger one relays large results in fewer pieces, and takes more memory."""
_OWN_HEADERS = frozenset(b"connection keep-alive transfer-encoding te trailer upgrade date server set-cookie".split())
"""The headers of a reply that concern only the connection to the upstream, and are not passed to the client."""
FAILURES = (aiohttp.ClientError, TimeoutError)

Headers = list[tuple[bytes, bytes]]


class Upstream:
    def __init__(self, address: str, timeout: float) -> None:
        """`timeout` is the seconds for which the store may be silent."""
        try:
            url = URL(address)
            is_valid = url.scheme in ("http", "https") and bool(url.host) and bool(url.port)
        except ValueError:
            is_valid = False
        if not is_valid:
            raise GnceError(
                f"--upstream is {address.rpartition('@')[2]!r}, but it must be the URL that takes the store's queries, "
                "such as http://127.0.0.1:3030/dataset/sparql."
            )
        self._url, self._timeout = url.with_fragment(None), timeout
        self.has_credentials = url.user is not None
        self.name = str(url.with_user(None).with_query(None).with_fragment(None))
        """With no password or key, for messages."""

    @cached_property
    def _session(self) -> aiohttp.ClientSession:
        """The connection pool. It takes no proxy from the environment, keeps no cookie, and decompresses nothing."""
        connect = min(self._timeout, _MAX_CONNECT_SECONDS)
        return aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(limit=0),
            timeout=aiohttp.ClientTimeout(total=None, connect=connect, sock_read=self._timeout),
            cookie_jar=aiohttp.DummyCookieJar(),
            skip_auto_headers=("Accept", "Accept-Encoding", "Content-Type"),
            auto_decompress=False,
            read_bufsize=_BUFFER_BYTES,
        )

    async def close(self) -> None:
        await self._session.close()

    async def ask(self, request: Outgoing) -> aiohttp.ClientResponse:
        """Send a request, and return the reply once its headers have arrived. The caller must close it."""
        try:
            async with asyncio.timeout(self._timeout):
                try:
                    return await self._send(request)
                except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
                    if request.method != "POST" or isinstance(error, aiohttp.ClientConnectorError):
                        raise
                    return await self._send(request)  # An idle connection was closed. aiohttp repeats only a GET.
        except TimeoutError:
            raise RefusalError(504, f"The store gave no answer in {self._timeout:g} s (--upstream-timeout).") from None
        except aiohttp.ClientConnectorError as error:
            reason = error.os_error.strerror or type(error.os_error).__name__
            raise RefusalError(502, f"The store cannot be reached: {reason}.") from None
        except aiohttp.ClientError as error:
            raise RefusalError(502, f"The store's reply broke off, or is not HTTP ({type(error).__name__}).") from None

    async def _send(self, request: Outgoing) -> aiohttp.ClientResponse:
        query_string = "&".join(filter(None, (self._url.raw_query_string, request.query_string)))
        url = URL(f"{self._url.with_query(None)}{'?' * bool(query_string)}{query_string}", encoded=True)
        return await self._session.request(
            request.method, url, headers=request.headers, data=request.body, allow_redirects=False
        )

    async def relay(self, reply: aiohttp.ClientResponse, added: Headers, send: Send) -> None:
        """Stream a reply to the client. To bound memory, a piece is read only once the client has taken the last."""
        headers = [(name.lower(), value) for name, value in reply.raw_headers if name.lower() not in _OWN_HEADERS]
        for place, (name, value) in enumerate(headers):
            if name == b"location":  # A relative one would lead the client back to the gateway.
                headers[place] = name, urljoin(self.name.encode(), value) if value.isascii() else value
        await send({"type": "http.response.start", "status": reply.status, "headers": headers + added})
        has_more = True
        while has_more:
            piece = await reply.content.readany()
            has_more = not reply.content.at_eof()
            await send({"type": "http.response.body", "body": piece, "more_body": has_more})
