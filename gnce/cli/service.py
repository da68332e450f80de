"""The command that starts the HTTP service."""

import os
from typing import Annotated

from gnce.cli.flags import EstimationFlags, PrefixesFlag, WorkdirFlag, read_prefixes, text, whole_number
from gnce.errors import GnceError, require_extras
from gnce.storage.locations import Location

_TOKEN_VARIABLE = "GNCE_SERVE_TOKEN"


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
    prefixes: PrefixesFlag = None,
    estimation: EstimationFlags = EstimationFlags(),
) -> None:
    """Answer over HTTP, with whichever model is live."""
    require_extras("serve")
    from gnce.service.app import build_app
    from gnce.service.live_model import LiveModel
    from gnce.service.server import run_server

    if min(max_body, max_batch) < 1:
        raise GnceError(f"--max-body is {max_body} and --max-batch {max_batch}, but each must be at least 1.")
    token = _read_token(token_file)
    model = LiveModel(workdir, estimation.budgets(), read_prefixes(prefixes))
    app = build_app(model, token, max_body, max_batch, estimation.open_world)
    run_server(app, model, host, port, has_token=token is not None)


def _read_token(file: Location | None) -> str | None:
    from gnce.rdf.files import read_text

    token = read_text(file) if file else os.environ.get(_TOKEN_VARIABLE)
    if token is None:
        return None
    if not token.strip():
        raise GnceError(
            f"{file or _TOKEN_VARIABLE} is empty, and would let anyone in. Put a token in it, or leave it out."
        )
    return token.strip()
