"""The paper's study: an nLDE-style planner and executor, with nLDE's size formula and with gnce's estimates.

python -m benchmarks.nlde WORKDIR

nLDE (Acosta and Vidal) is a client of triple pattern fragments. Here the server is the index, in the same process.
"""

import argparse
import collections
import math
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import gnce
from benchmarks.common import print_table
from gnce.bgp.counting.exact import open_counter
from gnce.evaluation.metrics import duration
from gnce.execute.graph import Graph
from gnce.index.dictionary import atom_texts
from gnce.index.orders import ORDERS, Index
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir
from gnce.workload.drawing import draw_locally

PAGE, _MOST_SOLUTIONS = 100, 10_000
Pattern = tuple[int, int, int]
Solution = dict[int, int]


class Node(NamedTuple):
    """One pattern, or a join of two nodes."""

    patterns: tuple[Pattern, ...]
    size: float
    sides: tuple["Node", ...] = ()
    is_bind_join: bool = False

    def variables(self) -> set[int]:
        return {atom for pattern in self.patterns for atom in pattern if atom < 0}

    def operators(self) -> tuple:
        return self.patterns, self.is_bind_join, [side.operators() for side in self.sides]


class Server:
    def __init__(self, index: Index) -> None:
        self._index, self.requests, self.deadline = index, 0, math.inf

    def _range(self, pattern: Pattern) -> tuple[tuple[int, ...], int, int]:
        given = [atom >= 0 for atom in pattern]
        number, order = next((n, o) for n, o in enumerate(ORDERS) if all(given[p] for p in o[: sum(given)]))
        first, second, third = (pattern[position] for position in order)
        start, end = self._index.offsets[number, [first, first + 1] if first >= 0 else [0, -1]].tolist()
        if second >= 0:
            key = second << 32 | max(third, 0)
            start, end = start + self._index.rows[start:end].searchsorted([key, key + (1 if third >= 0 else 1 << 32)])
        return order, start, end

    def count(self, pattern: Pattern) -> int:
        _, start, end = self._range(pattern)
        return int(end - start)

    def solutions(self, pattern: Pattern) -> Iterator[Solution]:
        """A request for each page. The predicate is a constant."""
        order, start, end = self._range(pattern)
        for first in range(start, max(end, start + 1), PAGE):
            self.requests += 1
            self.check_time()
            for row in self._index.rows[first : min(first + PAGE, end)].tolist():
                pairs = [(pattern[order[1]], row >> 32), (pattern[order[2]], row & 0xFFFFFFFF)]
                solution = {atom: term for atom, term in pairs if atom < 0}
                if all(solution.get(atom, term) == term for atom, term in pairs):
                    yield solution

    def check_time(self) -> None:
        if time.thread_time() > self.deadline:
            raise TimeoutError


def own_formula(left: Node, right: Node) -> float:
    return math.sqrt((left.size**2 + right.size**2) / 2)


def plan(patterns: list[Pattern], server: Server, size_of: Callable[[Node, Node], float]) -> Node:
    def join(left: Node, right: Node, is_bind_join: bool) -> Node:
        return Node(left.patterns + right.patterns, size_of(left, right), (left, right), is_bind_join)

    leaves = sorted((Node((pattern,), server.count(pattern)) for pattern in patterns), key=lambda leaf: leaf.size)
    groups = []
    while leaves:
        group = seed = leaves.pop(0)
        for leaf in [leaf for leaf in leaves if leaf.variables() & seed.variables()]:
            leaves.remove(leaf)
            left, right = group.size, leaf.size
            is_later_bind = left < 0.3 * right or right < 500 or left < 100_000 < right
            group = join(group, leaf, left < right / PAGE if group is seed else is_later_bind)
        groups.append(group)
    while len(groups) > 1:
        head = groups.pop(0)
        other = groups.pop(next((n for n, group in enumerate(groups) if group.variables() & head.variables()), 0))
        groups.append(join(head, other, not other.sides and head.size < other.size / PAGE))
    return groups[0]


def execute(node: Node, server: Server) -> Iterator[Solution]:
    if not node.sides:
        yield from server.solutions(node.patterns[0])
        return
    left, right = node.sides
    if node.is_bind_join:
        for solution in execute(left, server):
            bound = tuple(solution.get(atom, atom) for atom in right.patterns[0])
            yield from (solution | more for more in server.solutions(bound))
        return
    # One thread reads both sides to their end, so building on one does the work of a symmetric hash join.
    shared, table = sorted(left.variables() & right.variables()), collections.defaultdict(list)
    for solution in execute(right, server):
        table[tuple(solution[variable] for variable in shared)].append(solution)
    for solution in execute(left, server):
        server.check_time()
        yield from (solution | more for more in table.get(tuple(solution[variable] for variable in shared), ()))


def _measure(patterns: list[Pattern], count: int, server: Server, size_of: Callable, limit: float) -> list[float]:
    """Seconds with planning, requests, and whether the time ran out."""
    server.requests, started = 0, time.thread_time()
    server.deadline = started + limit
    try:
        if (found := sum(1 for _ in execute(plan(patterns, server, size_of), server))) != count:
            raise SystemExit(f"{patterns} has {count} solutions, but the executor found {found}.")
    except TimeoutError:
        return [limit, server.requests, 1]
    return [time.thread_time() - started, server.requests, 0]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--queries", type=int, default=80, help="for each shape and each two sizes")
    parser.add_argument("--limit", type=float, default=5.0, help="seconds for a query")
    arguments = parser.parse_args()
    folder, estimator = Workdir.open(arguments.workdir).full_index(), gnce.load(arguments.workdir)
    graph, counter = Graph.open(folder), open_counter(folder)
    server = Server(graph.index)

    def with_gnce(left: Node, right: Node) -> float:
        return estimator.estimate(Query(atom_texts(graph.dictionary, np.array(left.patterns + right.patterns)))).value

    def row(shape: str, fewest: int) -> list[str]:
        drawn = (
            (q, counter.count(q)) for q in draw_locally(folder, [shape], fewest, fewest + 1, 20 * arguments.queries)
        )
        queries = [(list(map(tuple, q.tolist())), n) for q, n in drawn if n <= _MOST_SOLUTIONS and len(q) >= fewest][
            : arguments.queries
        ]
        sizings = own_formula, with_gnce
        changed = [q for q in queries if len({repr(plan(q[0], server, sizing).operators()) for sizing in sizings}) > 1]
        runs = np.array(
            [[_measure(*query, server, sizing, arguments.limit) for sizing in sizings] for query in changed]
        )
        seconds, requests, timed_out = runs.reshape(-1, 2, 3).sum(axis=0).T
        return [
            f"{shape}, {fewest} or {fewest + 1}",
            f"{len(changed)} of {len(queries)}",
            " and ".join(map(duration, seconds)),
            " and ".join(f"{number:,.0f}" for number in requests),
            " and ".join(f"{number:.0f}" for number in timed_out),
        ]

    rows = (row(shape, fewest) for shape in ("star", "path") for fewest in (3, 5, 7))
    print_table(["patterns", "plans changed", "time", "requests", "timed out"], rows)


if __name__ == "__main__":
    main()
