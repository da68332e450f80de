"""A real SPARQL server on loopback, and a proxy that mistreats its replies."""

import json
import socket
import subprocess
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlparse

import httpx

from tests.helpers import GNCE
from tests.runs import wait_until


def _answers(url):
    with suppress(httpx.TransportError):
        return httpx.get(url, params={"query": "ASK {}"}).is_success


@contextmanager
def sparql_server(graph, folder):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    oxigraph = GNCE.with_name("oxigraph")
    subprocess.run([oxigraph, "load", "--lenient", "-l", folder, "-f", graph], check=True, capture_output=True)
    with subprocess.Popen(
        [oxigraph, "serve-read-only", "-l", folder, "-b", address], stderr=subprocess.DEVNULL
    ) as server:
        try:
            wait_until(lambda: _answers(f"http://{address}/query"), 30)
            yield f"http://{address}/query"
        finally:
            server.kill()


def server_count(url, where):
    query, accept = f"SELECT (COUNT(*) AS ?n) {{ {where} }}", {"Accept": "application/sparql-results+json"}
    return int(
        httpx.get(url, params={"query": query}, headers=accept, timeout=60).json()["results"]["bindings"][0]["n"][
            "value"
        ]
    )


@contextmanager
def proxy(upstream, cap=None, fault=lambda number, query: None, rewrite=lambda query: query, stall=1.0):
    """Yields its URL and the requests so far, as (time, query, headers). Blank nodes are numbered within each reply."""
    requests, client = [], httpx.Client(timeout=120)

    class Handler(BaseHTTPRequestHandler):
        def log_message(self, *_):
            pass

        def do_GET(self):
            query = parse_qs(urlparse(self.path).query)["query"][0]
            requests.append((time.monotonic(), query, self.headers))
            kind = fault(len(requests), query)
            if isinstance(kind, int):
                return self.reply(kind, b"no", {"Retry-After": "1" if kind == 429 else "0"})
            reply = client.get(upstream, params={"query": rewrite(query)}, headers={"Accept": self.headers["Accept"]})
            results, labels = reply.json(), {}
            rows = results["results"]["bindings"] = results["results"]["bindings"][:cap]
            for term in (term for row in rows for term in row.values() if term["type"] == "bnode"):
                term["value"] = labels.setdefault(term["value"], f"b{len(labels)}")
            body = json.dumps(results).encode()
            time.sleep(stall if kind == "stall" else 0)
            self.reply(200, {"cut": body[: len(body) // 2], "html": b"<html>Log in"}.get(kind, body))

        def reply(self, status, body, headers=None):
            with suppress(ConnectionError):
                self.send_response(status)
                for header in (headers or {}).items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(body)

    with client, ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/sparql", requests
        finally:
            server.shutdown()
