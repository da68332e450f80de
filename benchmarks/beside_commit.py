"""Answers and their times, beside those of another checkout, in turns.

python -m benchmarks.beside_commit CHECKOUT WORKDIR FOLDER... [--count]

Each side runs in a process of its own, through the public interface. A query's time is its least over the turns.
`--count` times exact counts too, of the queries that are counted within 20 ms.
"""

import argparse
import math
import os
import pickle
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

import gnce
from benchmarks.common import print_table, workload_files
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.sparql.parsing import parse_any
from gnce.workload.files import read_records

_TURNS, _CHUNK, _MOST_COUNT_SECONDS = 5, 50, 0.02
_WORKER = """
import pickle, sys, time, gnce
estimator = gnce.load(sys.argv[1])

def answer(method, query):
    started = time.thread_time()
    try:
        found = getattr(estimator, method)(query, rows=True)
    except gnce.QueryError as error:
        found = str(error)
    return found if isinstance(found, int | str) else tuple(found.to_json().values()), time.thread_time() - started

while request := pickle.load(sys.stdin.buffer):
    pickle.dump([answer(request[0], query) for query in request[1]], sys.stdout.buffer)
    sys.stdout.flush()
"""


class Side:
    def __init__(self, checkout: Path, workdir: str) -> None:
        command, variables = [sys.executable, "-P", "-c", _WORKER, workdir], os.environ | {"PYTHONPATH": str(checkout)}
        self._process: Any = subprocess.Popen(command, env=variables, stdin=subprocess.PIPE, stdout=subprocess.PIPE)

    def _send(self, request: object) -> None:
        pickle.dump(request, self._process.stdin)
        self._process.stdin.flush()

    def ask(self, method: str, queries: list[Any]) -> list[tuple[Any, float]]:
        self._send((method, queries))
        return pickle.load(self._process.stdout)

    def close(self) -> None:
        self._send(None)
        self._process.wait()


def is_close(first: Any, second: Any) -> bool:
    if isinstance(first, tuple) and isinstance(second, tuple):
        return all(map(is_close, first, second))
    return first == second or (isinstance(first, float) and math.isclose(first, second or 0.0, rel_tol=1e-6))


def is_quick_to_count(graph: Graph, query: Any) -> bool:
    try:
        return count_query(graph, parse_any(query, rows=True), True, _MOST_COUNT_SECONDS) >= 0
    except gnce.QueryError:
        return False


def compared(sides: tuple[Side, Side], method: str, queries: list[Any]) -> list[str]:
    seconds, answers = np.full((2, len(queries)), math.inf), [[None] * len(queries) for _ in sides]
    for turn in range(_TURNS):
        for start in range(0, len(queries), _CHUNK):
            chunk = slice(start, start + _CHUNK)
            for side in (turn % 2, 1 - turn % 2):
                answers[side][chunk], times = zip(*sides[side].ask(method, queries[chunk]), strict=True)
                seconds[side, chunk] = np.minimum(seconds[side, chunk], times)
    pairs, (own, other) = list(zip(*answers, strict=True)), np.median(seconds, axis=1)
    differing = sum(first != second for first, second in pairs), sum(not is_close(*pair) for pair in pairs)
    ratios = f"{own / other:.3f}", f"{seconds[0].sum() / seconds[1].sum():.3f}"
    return [method, *(f"{number:,}" for number in (len(queries), *differing)), f"{own * 1e6:.0f}", *ratios]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path)
    parser.add_argument("workdir")
    parser.add_argument("folders", nargs="+", type=Path, help="of workload files")
    parser.add_argument("--count", action="store_true")
    arguments, rows = parser.parse_args(), []
    sides = Side(Path(__file__).parents[1], arguments.workdir), Side(arguments.checkout.resolve(), arguments.workdir)
    for workload in arguments.folders:
        queries = [record.source for path in workload_files(workload).values() for record in read_records(path)]
        rows.append([workload, *compared(sides, "estimate", queries)])
        if arguments.count:
            graph = gnce.load(arguments.workdir).model.graph
            quick = [query for query in queries if is_quick_to_count(graph, query)]
            rows.append([workload, *compared(sides, "count", quick)])
    for side in sides:
        side.close()
    print_table(["workload", "method", "queries", "differ", "by over 1e-6", "median µs", "ratio", "of the mean"], rows)


if __name__ == "__main__":
    main()
