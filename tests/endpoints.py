"""Stand-ins for an endpoint on loopback: one that replies as it is told, and a proxy that mistreats a real one."""

import copy
import json
import threading
import time
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlparse

import httpx


class Request(BaseHTTPRequestHandler):
    protocol_version, disable_nagle_algorithm = "HTTP/1.1", True

    def log_message(self, *_):
        pass

    def do_GET(self):
        self.time, self.body = time.monotonic(), self.rfile.read(int(self.headers.get("Content-Length", 0)))
        is_form = "form" in self.headers.get("Content-Type", "")
        text = self.body.decode(charset := self.headers.get_content_charset("utf-8"))
        self.parameters = parse_qs(urlparse(self.path).query) | parse_qs(text * is_form, encoding=charset)
        self.query = self.parameters.get("query", [text])[0]
        self.server.requests.append(copy.copy(self))  # One object serves a whole connection.
        with suppress(ConnectionError):
            self.server.answer(self)

    do_POST = do_HEAD = do_OPTIONS = do_GET

    def begin(self, status, headers):
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()

    def reply(self, status, body=b"", headers=None):
        self.begin(status, {"Content-Length": len(body)} | (headers or {}))
        self.wfile.write(body * (self.command != "HEAD"))


@contextmanager
def stand_in(answer):
    """Yields a server with `url` and `requests`. Its `answer` is called with each request, and may be replaced."""
    with ThreadingHTTPServer(("127.0.0.1", 0), Request) as server:
        server.answer, server.requests, server.block_on_close = answer, [], False
        server.url = f"http://127.0.0.1:{server.server_port}/sparql"
        threading.Thread(target=server.serve_forever, args=[0.02]).start()
        try:
            yield server
        finally:
            server.shutdown()


@contextmanager
def proxy(upstream, cap=None, fault=lambda number, query: None, rewrite=lambda query: query, stall=1.0):
    """Yields its URL and the requests so far. Blank nodes are numbered within each reply."""

    def answer(request):
        kind = fault(len(server.requests), request.query)
        if isinstance(kind, int):
            return request.reply(kind, b"no", {"Retry-After": "1" if kind == 429 else "0"})
        asked = request.parameters | {"query": rewrite(request.query)}
        results, labels = client.post(upstream, data=asked, headers={"Accept": request.headers["Accept"]}).json(), {}
        rows = results["results"]["bindings"] = results["results"]["bindings"][:cap]
        for term in (term for row in rows for term in row.values() if term["type"] == "bnode"):
            term["value"] = labels.setdefault(term["value"], f"b{len(labels)}")
        body = json.dumps(results).encode()
        time.sleep(stall if kind == "stall" else 0)
        request.reply(200, {"cut": body[: len(body) // 2], "html": b"<html>Log in"}.get(kind, body))

    with httpx.Client(timeout=120) as client, stand_in(answer) as server:
        yield server.url, server.requests
