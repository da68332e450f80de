"""The route /sparql: a request is estimated, admitted or refused, perhaps rewritten, sent on, and logged."""

import asyncio
import logging
import math
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from typing import TypeVar

import aiohttp
from prometheus_client import Counter
from starlette.responses import JSONResponse
from starlette.types import Receive, Scope, Send

from gnce.estimator.estimate import Estimate
from gnce.service.gateway.decisions import Decision, Decisions
from gnce.service.gateway.protocol import Outgoing, ProtocolRequest, RefusalError, passed_headers, read_request
from gnce.service.gateway.query_log import QueryLog
from gnce.service.gateway.upstream import FAILURES, Headers, Upstream

logger = logging.getLogger(__name__)

METHODS = ["GET", "HEAD", "POST", "OPTIONS"]
_RETRIED_STATUSES = (400, 413, 414, 431, 500)
"""If a rewritten query gets one of these, it is sent again as written. So an error is about the client's own text."""
_SHORT_QUERY = 2000
"""A lone query with fewer characters is planned on the event loop.

A higher limit spares more queries the switch to a thread, and lets one hold up new requests for longer.
"""
_TURNS_TO_SEND = 2
"""The turns of the event loop that aiohttp needs to write a request to an open connection."""

Found = TypeVar("Found")


@dataclass(slots=True)
class _Exchange:
    """What is known of a request so far."""

    query: str | None = None
    decision: Decision | None = None
    rows: Estimate | None = None
    plan: str = "untouched"
    status: int | None = None
    """The reply's status, once the reply is complete."""

    def headers(self) -> Headers:
        fields = {"gnce-plan": self.plan, "gnce-estimate": _header_number(self.rows.value) if self.rows else "unknown"}
        if self.rows:
            fields["gnce-interval"] = f"{_header_number(self.rows.low)}, {_header_number(self.rows.high)}"
        return [(name.encode(), value.encode()) for name, value in fields.items()]


def _header_number(number: float) -> str:
    return f"{number:.0f}" if number < 1e15 else f"{number:.6g}"


@dataclass(frozen=True, eq=False)
class Gateway:
    """An ASGI application. The request's body must be in its scope, as the guard leaves it."""

    upstream: Upstream
    decisions: Decisions
    max_rows: float = math.inf
    log: QueryLog | None = None
    has_token: bool = False
    """Whether a client's Authorization is for the gateway, and so not for the upstream."""
    queries: Counter = field(
        default_factory=lambda: Counter("gnce_gateway_queries", "Queries at /sparql.", ["plan"], registry=None)
    )
    _answering: set[asyncio.Future[None]] = field(default_factory=set)

    @asynccontextmanager
    async def lifespan(self, _: object) -> AsyncIterator[None]:
        yield
        await self.upstream.close()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        started, exchange = time.perf_counter(), _Exchange()
        answering = asyncio.ensure_future(self._answer(scope, receive, send, exchange))
        leaving = asyncio.ensure_future(receive())  # With the body read, all that can still come is the client's end.
        self._answering.add(answering)
        try:
            await asyncio.wait((answering, leaving), return_when=asyncio.FIRST_COMPLETED)
        finally:
            self._answering.remove(answering)
            answering.cancel()
            leaving.cancel()
        self.queries.labels(exchange.plan).inc()
        if self.log and exchange.query is not None:
            self.log.write(exchange.query, exchange.rows, exchange.plan, exchange.status, time.perf_counter() - started)
        if answering.done():
            answering.result()

    def refusal(self, rows: Estimate | None) -> str | None:
        """Return why a query with this estimate is refused, or None if it is admitted."""
        if rows is None or rows.low <= self.max_rows:
            return None
        amount = (
            f"{rows.value:,.0f}" if rows.exact else f"about {rows.value:,.0f} ({rows.low:,.0f} to {rows.high:,.0f})"
        )
        return f"The query would return {amount} rows, but the limit is {self.max_rows:,}. Narrow it, or add a LIMIT."

    async def _answer(self, scope: Scope, receive: Receive, send: Send, exchange: _Exchange) -> None:
        passes_credentials = not (self.has_token or self.upstream.has_credentials)
        try:
            if scope["method"] == "OPTIONS":  # A browser's question whether it may ask.
                return await self._relay(Outgoing("OPTIONS", "", passed_headers(scope, False), None), send, exchange)
            await self._forward(read_request(scope, passes_credentials), send, exchange)
        except RefusalError as refusal:
            exchange.plan = "refused" if refusal.status < 500 else exchange.plan
            reply = JSONResponse(refusal.body, refusal.status)
            reply.raw_headers += exchange.headers()
            exchange.status = refusal.status
            await reply(scope, receive, send)

    async def _forward(self, request: ProtocolRequest, send: Send, exchange: _Exchange) -> None:
        query = exchange.query = request.query
        if request.binds_variables:
            return await self._relay(request.outgoing(query), send, exchange)
        decision = exchange.decision = self.decisions.about(query)
        if self.max_rows < math.inf:
            await self._estimate(exchange)
            if exchange.rows and (message := self.refusal(exchange.rows)):
                raise RefusalError(422, message, estimate=exchange.rows.to_json(), max_rows=self.max_rows)
        if rewritten := (await self._compute(decision.verdict, decision.has_verdict, query)).sparql:
            exchange.plan = "rewritten"
            await self._relay(request.outgoing(rewritten), send, exchange, _RETRIED_STATUSES)
            if exchange.plan == "rewritten":
                return
            decision.keep_untouched()
        await self._relay(request.outgoing(query), send, exchange)

    async def _compute(self, work: Callable[[], Found], is_known: bool, query: str) -> Found:
        """Return the result of `work`, computed in a thread unless it is cached or would hold up no other request.

        For a short query, the switch to a thread would take as long as the work.
        """
        if is_known or (len(self._answering) == 1 and len(query) < _SHORT_QUERY):
            return work()
        return await asyncio.to_thread(work)

    async def _estimate(self, exchange: _Exchange) -> None:
        if decision := exchange.decision:
            exchange.rows = await self._compute(decision.rows, decision.has_rows, exchange.query or "")

    async def _ask(self, request: Outgoing, exchange: _Exchange) -> aiohttp.ClientResponse:
        """Send a request upstream, and estimate its query while the store works on it."""
        if exchange.decision is None or exchange.decision.has_rows:
            await self._estimate(exchange)
            return await self.upstream.ask(request)
        asking = asyncio.ensure_future(self.upstream.ask(request))
        try:
            for _ in range(_TURNS_TO_SEND):
                await asyncio.sleep(0)
            await self._estimate(exchange)
            return await asking
        except asyncio.CancelledError:
            if not asking.cancel() and not asking.cancelled() and not asking.exception():
                asking.result().close()
            raise

    async def _relay(self, request: Outgoing, send: Send, exchange: _Exchange, unless: tuple[int, ...] = ()) -> None:
        """Send a request upstream, and stream the reply to the client, `unless` its status is one of those."""
        reply = await self._ask(request, exchange)
        try:
            if reply.status in unless:
                exchange.plan = "untouched"
                return
            await self.upstream.relay(reply, exchange.headers(), send)
            exchange.status = reply.status
        except FAILURES as error:  # The client's reply is left unfinished, so that it cannot pass for whole.
            logger.warning("a reply of %s broke off (%s)", self.upstream.name, type(error).__name__)
        finally:
            reply.close()  # A reply that was read to its end has given its connection back by now.
