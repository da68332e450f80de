"""Queries sent to a real server, directly and through the gateway. The gateway's time counts, and so does a time limit.

python -m benchmarks.gateway ENGINE WORKDIR GRAPH STORE WORKLOADS... [--seed N]

STORE is a folder for the server's files, which a later run uses again.
"""

import argparse
import http.client
import json
import random
import time
from contextlib import suppress
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple
from urllib.parse import urlencode, urlparse

import numpy as np

from benchmarks.common import print_table, workload_files
from gnce.evaluation.metrics import duration
from gnce.workload.files import read_records
from tests.servers import SERVERS, Server, rows_of
from tests.serving import serving

MOST_ROWS = 10_000
"""All that Virtuoso returns, as Debian sets it up. Past it, the time goes into writing the rows in any order."""
_REPEATED_BELOW, _MOST_TURNS, _WARM_UP_SECONDS = 0.3, 3, 12
_HEADERS = {"Accept": "application/sparql-results+json", "Content-Type": "application/x-www-form-urlencoded"}


class Timed(NamedTuple):
    seconds: float
    body: bytes | None
    """None after an error, or once the time has run out."""
    plan: str | None = None


def sample(folders: list[Path], size: int, seed: int) -> list[str]:
    """Equally many from each workload."""
    draw, texts = random.Random(seed), []
    for file in (file for folder in folders for file in workload_files(folder).values()):
        small = [record.source for record in read_records(file) if record.solutions <= MOST_ROWS]
        texts += draw.sample(small, min(size, len(small)))
    return draw.sample(texts, len(texts))


class Client:
    """On one connection. Each request gets a comment of its own, so that no cache has seen its text."""

    def __init__(self, url: str, server: Server) -> None:
        self._address, self._server, self._asked = urlparse(url), server, 0
        self._connection = http.client.HTTPConnection(self._address.netloc, timeout=server.limit)

    def ask(self, text: str, is_new: bool = True) -> Timed:
        self._asked += is_new
        body = urlencode(self._server.parameters | {"query": f"{text}\n# {self._address.port} {self._asked}"}).encode()
        for _ in range(2):  # The server may have closed an idle connection.
            started = time.perf_counter()
            with suppress(OSError, http.client.HTTPException):
                self._connection.request("POST", self._address.path, body, _HEADERS)
                reply = self._connection.getresponse()
                rows, seconds = reply.read(), time.perf_counter() - started
                if seconds < self._server.limit:
                    return Timed(seconds, rows if reply.status == 200 else None, reply.getheader("Gnce-Plan"))
            self._connection.close()
            if time.perf_counter() - started >= self._server.limit:
                break
        self._let_the_server_rest()
        return Timed(self._server.limit, None)

    def _let_the_server_rest(self) -> None:
        """One that goes on past its own time limit would slow the next queries. It may also have run out of memory."""
        process = self._server.process
        if process.poll() is not None or all(process.cpu_percent(0.15) > 30 for _ in range(4)):
            self._server.stop(is_gentle=False)
            self._server.start()


def time_in_turns(clients: list[Client], text: str, first: int) -> list[Timed]:
    """Each one's best time, and the gateway's with its plan cached. They take turns to find the store's pages cold."""
    times: list[list[Timed]] = [[] for _ in clients]
    for turn in range(_MOST_TURNS):
        for place in sorted(range(len(clients)), key=lambda place: (place + first + turn) % len(clients)):
            if sum(timed.seconds for timed in times[place]) < _REPEATED_BELOW:
                times[place].append(clients[place].ask(text))
    is_quick = len(times[-1]) == _MOST_TURNS
    times.append([clients[-1].ask(text, is_new=False) for _ in range(_MOST_TURNS)] if is_quick else times[-1])
    return [min(own, key=lambda timed: timed.seconds) for own in times]


def warm_up(clients: list[Client], texts: list[str]) -> None:
    """For the just-in-time compilers. A query that the gateway rewrites is not sent directly."""
    ends, (direct, through) = time.monotonic() + _WARM_UP_SECONDS, clients
    for text in takewhile(lambda _: time.monotonic() < ends, texts):
        if through.ask(text).plan == "untouched":
            direct.ask(text)


def summary(texts: list[str], pairs: list[list[Timed]], limit: float) -> dict[str, object]:
    """An error counts with the time that it took."""
    before, after, cached = np.array([[timed.seconds for timed in pair] for pair in pairs]).T
    differing = 0
    for text, (direct, through, _) in zip(texts, pairs, strict=True):
        if direct.body and through.body and rows_of(json.loads(direct.body)) != rows_of(json.loads(through.body)):
            print(f"Other rows, though {through.plan}: {text}")
            differing += 1
    worst = (after / before).argmax()
    return {
        "queries": len(texts),
        "rewritten": sum(through.plan == "rewritten" for _, through, _ in pairs),
        "directly": duration(before.sum()),
        "through gnce": duration(after.sum()),
        "ratio": f"{before.sum() / after.sum():.2f}",
        "timed out": f"{sum(before >= limit)} and {sum(after >= limit)}",
        "errors": " and ".join(
            str(sum(not t.body and t.seconds < limit for t in own)) for own in list(zip(*pairs, strict=True))[:2]
        ),
        "other rows": differing,
        "slower": f"{np.mean(after > np.maximum(1.2 * before, before + 2e-3)):.1%}",
        "slower, cached": f"{np.mean(cached > np.maximum(1.2 * before, before + 2e-3)):.1%}",
        "median loss": duration(max(np.median(after - before), 0)),
        "worst slowdown": f"{after[worst] / before[worst]:.1f}, to {duration(after[worst])}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engine", choices=SERVERS)
    for name in ("workdir", "graph", "store"):
        parser.add_argument(name, type=Path)
    parser.add_argument("workloads", type=Path, nargs="+")
    parser.add_argument("--queries", type=int, default=15, help="from each workload")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--limit", type=int, default=5, help="seconds for a query")
    parser.add_argument("--times", type=Path, help="a file for each query's times")
    arguments = parser.parse_args()
    texts = sample(arguments.workloads, arguments.queries, arguments.seed)
    with (
        SERVERS[arguments.engine](arguments.graph, arguments.store, arguments.limit) as server,
        serving(arguments.workdir, "--upstream", server.url, "--engine", arguments.engine) as port,
    ):
        clients = [Client(url, server) for url in (server.url, f"http://127.0.0.1:{port}/sparql")]
        warm_up(clients, [text for text in sample(arguments.workloads, 50, -1) if text not in texts])
        pairs = [time_in_turns(clients, text, number) for number, text in enumerate(texts)]
    if arguments.times:
        times = [
            [text, *((t.seconds, bool(t.body), t.plan) for t in pair)] for text, pair in zip(texts, pairs, strict=True)
        ]
        arguments.times.write_text(json.dumps(times))
    row = {"server": arguments.engine} | summary(texts, pairs, arguments.limit)
    print_table(list(row), [row.values()])


if __name__ == "__main__":
    main()
