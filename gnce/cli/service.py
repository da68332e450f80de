"""The command that starts the HTTP service."""

import math
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from cyclopts import Parameter

from gnce.cli.flags import (
    ENGINES,
    EstimationFlags,
    PrefixesFlag,
    WorkdirFlag,
    read_prefixes,
    seconds,
    text,
    whole_number,
)
from gnce.errors import GnceError, require_extras
from gnce.storage.locations import Location

if TYPE_CHECKING:
    from gnce.service.gateway.route import Gateway
    from gnce.service.live_model import LiveModel

_TOKEN_VARIABLE = "GNCE_SERVE_TOKEN"


@Parameter(name="*", group="The gateway")
@dataclass(frozen=True, kw_only=True)
class GatewayFlags:
    upstream: Annotated[str | None, text("URL", "A store's SPARQL endpoint. /sparql then forwards queries to it.")] = (
        None
    )
    engine: Annotated[str | None, text("NAME", f"What that store is: {ENGINES}.")] = None
    max_rows: Annotated[int | None, whole_number("N", "Refuse a query whose interval of rows lies above this.")] = None
    upstream_timeout: Annotated[float, seconds("For how long the store may be silent.")] = 60.0
    query_log: Annotated[Location | None, text("FILE", "Append each query, its estimate and its time.")] = None

    def checked(self) -> Callable[["LiveModel", str | None, bool], "Gateway | None"]:
        """Check the flags now, and return a function that makes the gateway once the model has loaded."""
        from gnce.optimizer.adapters import adapter_named
        from gnce.service.gateway.decisions import Decisions
        from gnce.service.gateway.query_log import QueryLog
        from gnce.service.gateway.route import Gateway
        from gnce.service.gateway.upstream import Upstream

        if self == GatewayFlags():
            return lambda *_: None
        if self.upstream is None or self.engine is None:
            raise GnceError(f"The gateway needs both --upstream URL and --engine NAME, where NAME is {ENGINES}.")
        if self.max_rows is not None and self.max_rows < 0:
            raise GnceError(f"--max-rows is {self.max_rows}, but it must be 0 or more.")
        adapter, upstream = adapter_named(self.engine), Upstream(self.upstream, self.upstream_timeout)
        log = QueryLog(Path(self.query_log)) if self.query_log else None
        most = math.inf if self.max_rows is None else self.max_rows
        return lambda model, token, is_open: Gateway(
            upstream, Decisions(model, adapter, is_open), most, log, bool(token)
        )


def serve(
    *,
    workdir: WorkdirFlag,
    host: Annotated[str, text("ADDRESS", "The address to bind to.")] = "127.0.0.1",
    port: Annotated[int, whole_number("N", "0 takes a free one.")] = 8000,
    token_file: Annotated[
        Location | None, text("FILE", f"Require this bearer token, or else that in {_TOKEN_VARIABLE}.")
    ] = None,
    max_body: Annotated[int, whole_number("BYTES", "The largest request.")] = 4 << 20,
    max_batch: Annotated[int, whole_number("N", "The most queries in a request.")] = 1000,
    gateway: GatewayFlags = GatewayFlags(),
    prefixes: PrefixesFlag = None,
    estimation: EstimationFlags = EstimationFlags(),
) -> None:
    """Answer over HTTP with whichever model is live, and perhaps stand in front of a SPARQL store."""
    require_extras("serve")
    from gnce.service.app import build_app
    from gnce.service.live_model import LiveModel
    from gnce.service.server import run_server

    if min(max_body, max_batch) < 1:
        raise GnceError(f"--max-body is {max_body} and --max-batch {max_batch}, but each must be at least 1.")
    token, make_gateway = _read_token(token_file), gateway.checked()
    model = LiveModel(workdir, estimation.budgets(), read_prefixes(prefixes))
    app = build_app(
        model, token, max_body, max_batch, estimation.open_world, make_gateway(model, token, estimation.open_world)
    )
    run_server(app, model, host, port, has_token=token is not None)


def _read_token(file: Location | None) -> str | None:
    """Return the token in the file or else in the environment, or None if there is neither."""
    from gnce.rdf.files import read_text

    token = read_text(file) if file else os.environ.get(_TOKEN_VARIABLE)
    if token is None:
        return None
    if not token.strip():
        raise GnceError(
            f"{file or _TOKEN_VARIABLE} is empty, and would let anyone in. Put a token in it, or leave it out."
        )
    return token.strip()
