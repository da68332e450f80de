"""`gnce serve`."""

import ipaddress
import os
import signal
import socket
import sys
import threading
from argparse import Namespace
from contextlib import suppress

from gnce.cli.asking import prefixes_of
from gnce.errors import GnceError, require_extras
from gnce.rdf.files import read_text


def _token(arguments: Namespace) -> str | None:
    token = read_text(arguments.token_file) if arguments.token_file else os.environ.get("GNCE_SERVE_TOKEN")
    if token is not None and not token.strip():
        where = arguments.token_file or "GNCE_SERVE_TOKEN"
        raise GnceError(f"{where} is empty, and would let anyone in. Put a token in it, or leave it out.")
    return token and token.strip()


def _listen(host: str, port: int) -> socket.socket:
    try:
        listener = socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError) as error:
        raise GnceError(f"Cannot listen on {host}, port {port}: {error}. Give another --host or --port.") from None
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)  # Or each reply waits 40 ms for an ACK.
    return listener


def serve(arguments: Namespace) -> None:
    require_extras("serve")
    import uvicorn

    from gnce.service.app import build_app
    from gnce.service.live_model import LiveModel

    if min(arguments.max_body, arguments.max_batch) < 1:
        raise GnceError(
            f"--max-body is {arguments.max_body} and --max-batch {arguments.max_batch}, but each must be at least 1."
        )
    token, model = _token(arguments), LiveModel(arguments.workdir, arguments.probe_budget, prefixes_of(arguments))
    app = build_app(model, token, arguments.max_body, arguments.max_batch, arguments.open_world)
    with _listen(arguments.host, arguments.port) as listener:
        host, port = listener.getsockname()[:2]
        if token is None and not ipaddress.ip_address(host).is_loopback:
            print(f"warning: anyone who reaches {host} may ask. --token-file requires a token.", file=sys.stderr)
        address = f"[{host}]" if ":" in host else host
        print(f"Serving model {model.estimator.version} on http://{address}:{port}", file=sys.stderr, flush=True)
        threading.Thread(target=model.watch, daemon=True).start()
        config = uvicorn.Config(app, log_level="warning", access_log=False, timeout_graceful_shutdown=10, ws="none")
        signal.signal(signal.SIGTERM, signal.default_int_handler)
        with suppress(KeyboardInterrupt):  # uvicorn raises the signal again once its last request is answered.
            uvicorn.Server(config).run([listener])
        model.stop()
