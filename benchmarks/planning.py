"""The true cost of the orders that each estimator leads to, over that of the best order, and the time to plan.

python -m benchmarks.planning WORKDIR WORKLOADS [--also NAME=MODEL]...
"""

import argparse
import functools
import heapq
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np

import gnce
from benchmarks.common import print_table, read_workloads
from gnce.evaluation.metrics import duration, figure
from gnce.matching.graph import Graph
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir

SHAPES = ("path", "complex", "tree", "cyclic")
Size = Callable[[frozenset[int]], int]


def true_cost(order: tuple[int, ...], size: Size) -> int:
    return sum(size(frozenset(order[:step])) for step in range(1, len(order) + 1))


def least_cost(query: Query, size: Size) -> int:
    """By Dijkstra's search over exact counts. A cross product is allowed only where nothing else is left."""
    variables = [{atom for atom in pattern if atom[0] == "?"} for pattern in query.patterns]
    queue, seen = [(0, ())], set()
    while True:
        cost, joined = heapq.heappop(queue)
        rest = [position for position in range(len(variables)) if position not in joined]
        if not rest:
            return cost
        bound = set().union(*(variables[position] for position in joined))
        for position in [position for position in rest if variables[position] & bound] or rest:
            if (larger := frozenset((*joined, position))) not in seen:
                seen.add(larger)
                heapq.heappush(queue, (cost + size(larger), (*joined, position)))


def cost_ratios(query: Query, planners: dict[str, Callable], count: Callable[[Query], int]) -> list[float]:
    size = functools.cache(lambda subset: count(Query([atom for place in subset for atom in query.patterns[place]])))
    best = max(least_cost(query, size), 1)
    return [max(true_cost(planner(query).order, size), 1) / best for planner in planners.values()]


def planning_time(estimator: gnce.Estimator, name: str, queries: list[Query]) -> list[str]:
    """For the workload's largest queries, from SPARQL text."""
    most = max(len(query.patterns) for query in queries)
    texts, seconds = [query.to_sparql() for query in queries if len(query.patterns) == most], []
    for call in (estimator.estimate, functools.partial(gnce.plan, estimator)):
        call(texts[0])
        ends = [time.thread_time(), *((call(text), time.thread_time())[1] for text in texts)]
        seconds.append(np.diff(ends))
    estimating, planning = seconds
    times = map(duration, (np.median(estimating), np.median(planning), np.percentile(planning, 90)))
    return [name, str(most), f"{len(texts):,}", *times, f"{np.median(planning / estimating):.0f}"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--also", action="append", default=[], metavar="NAME=MODEL")
    parser.add_argument("--every", type=int, default=1, help="take only every so many queries")
    arguments = parser.parse_args()
    estimator, count = gnce.load(arguments.workdir), Graph.open(Workdir.open(arguments.workdir).full_index()).count
    others = {name: gnce.load(model) for name, model in (text.split("=", 1) for text in arguments.also)}
    others["independence"] = gnce.load_baseline(arguments.workdir, "independence")
    planners = {"gnce": functools.partial(gnce.plan, estimator)}
    planners["gnce, cautious"] = functools.partial(gnce.plan, estimator, cautious=True)
    planners |= {name: functools.partial(gnce.plan, other) for name, other in others.items()}
    workloads = {
        name: [e.query for e in entries[:: arguments.every]]
        for name, entries in read_workloads(arguments.workloads).items()
    }
    header = ["workload", "patterns", "queries", "one estimate", "planning", "planning: p90", "planning / estimate"]
    print_table(header, (planning_time(estimator, name, workloads[name]) for name in ("star", *SHAPES)))

    def row(name: str) -> list[str]:
        ratios = np.array([cost_ratios(query, planners, count) for query in workloads[name]])
        means, tails = np.exp(np.log(ratios).mean(axis=0)), np.percentile(ratios, 99, axis=0)
        return [name, *(f"{figure(mean)} ({figure(tail)})" for mean, tail in zip(means, tails, strict=True))]

    print_table(["workload", *planners], map(row, SHAPES))


if __name__ == "__main__":
    main()
