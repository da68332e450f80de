"""The HTTP server: its socket, and the middleware that checks each request's token and size and keeps the metrics."""

import gc
import hmac
import ipaddress
import logging
import signal
import socket
import threading
import time
from contextlib import suppress

import uvicorn
from fastapi import FastAPI
from prometheus_client import CollectorRegistry, Counter, Histogram
from starlette.datastructures import Headers
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gnce.errors import GnceError
from gnce.service.live_model import LiveModel

logger = logging.getLogger(__name__)

_OPEN_PATHS = ("/", "/health", "/openapi.json")
_CLIENT_LEFT = 499  # As nginx counts a request whose client did not wait.
_BUCKETS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.1, 0.5, 2.5)
"""The bounds of the histogram of latencies, in seconds. More give finer percentiles, and more series to store."""


class Guard:
    """ASGI middleware that refuses a wrong token or too large a body. It leaves the body in the scope, as "body"."""

    def __init__(self, app: ASGIApp, token: str | None, max_body: int, registry: CollectorRegistry) -> None:
        self._app, self._token, self._max_body = app, token, max_body
        self._requests = Counter("gnce_requests", "Requests answered.", ["path", "status"], registry=registry)
        self._seconds = Histogram(
            "gnce_request_seconds", "Time to answer.", ["path"], buckets=_BUCKETS, registry=registry
        )

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        started, status = time.perf_counter(), _CLIENT_LEFT

        async def watched(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await send(message)

        try:
            await self._admit(scope, receive, watched)
        except Exception:
            status = 500
            raise
        finally:
            path = getattr(scope.get("route"), "path", "other")  # A client must not be able to make up labels.
            self._requests.labels(path, status).inc()
            self._seconds.labels(path).observe(time.perf_counter() - started)

    def _is_allowed(self, scope: Scope, headers: Headers) -> bool:
        # A browser asks with OPTIONS, and no token, whether another site's page may send one.
        if self._token is None or scope["path"] in _OPEN_PATHS or scope["method"] == "OPTIONS":
            return True
        scheme, _, given = headers.get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and hmac.compare_digest(given.strip().encode("latin-1"), self._token.encode())

    async def _admit(self, scope: Scope, receive: Receive, send: Send) -> None:
        headers = Headers(scope=scope)
        if not self._is_allowed(scope, headers):
            error = {"error": "The token is missing or wrong. Send the header: Authorization: Bearer TOKEN"}
            return await JSONResponse(error, 401, {"WWW-Authenticate": "Bearer"})(scope, receive, send)
        body, has_more, size = bytearray(), True, int(headers.get("content-length", 0))
        while has_more and size <= self._max_body:
            message = await receive()
            if message["type"] == "http.disconnect":
                return
            body += message.get("body", b"")
            has_more, size = message.get("more_body", False), max(size, len(body))
        if size > self._max_body:
            error = {"error": f"The body is larger than the limit of {self._max_body:,} bytes. Send less at a time."}
            return await JSONResponse(error, 413)(scope, receive, send)
        scope["body"] = bytes(body)
        await self._app(scope, receive, send)


def run_server(app: FastAPI, model: LiveModel, host: str, port: int, *, has_token: bool) -> None:
    """Serve, and follow the work directory's live model, until Ctrl-C or SIGTERM. Call it on the main thread."""
    with _listen(host, port) as listener:
        host, port = listener.getsockname()[:2]
        if not has_token and not ipaddress.ip_address(host).is_loopback:
            logger.warning("anyone who reaches %s may ask. --token-file requires a token.", host)
        address = f"[{host}]" if ":" in host else host
        logger.info("Serving model %s on http://%s:%d", model.estimator.version, address, port)
        threading.Thread(target=model.watch, daemon=True).start()
        config = uvicorn.Config(app, log_level="warning", access_log=False, timeout_graceful_shutdown=10, ws="none")
        # The gateway cuts a reply off on purpose when the upstream's breaks off, and says so itself.
        logging.getLogger("uvicorn.error").addFilter(lambda record: "without completing" not in record.getMessage())
        gc.freeze()  # numba keeps so many objects that a full collection would hold up a request for 0.1 s.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again once its last request is answered.
            uvicorn.Server(config).run([listener])
        model.stop()


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise GnceError(f"Cannot listen on {host}, port {port}: {error}. Give another --host or --port.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or each reply waits 40 ms for an ACK.
    return listener
