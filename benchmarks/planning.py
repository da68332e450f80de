"""The true cost of the orders that each estimator leads to, over that of the best order, and the time to plan.

python -m benchmarks.planning WORKDIR WORKLOADS [--also NAME=MODEL]... [--release CHECKOUT MODEL]
"""

import argparse
import functools
import heapq
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import gnce
from benchmarks.common import pin_to_one_core, print_table, read_workloads
from benchmarks.timing import Timer, release_timer, time_in_turns, timer
from gnce.evaluation.metrics import duration, figure
from gnce.execute.graph import Graph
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


def planning_time(timers: dict[str, Timer], name: str, queries: list[Query]) -> list[str]:
    """From SPARQL text."""
    seconds = time_in_turns(timers, [query.to_sparql() for query in queries])
    medians, planning = [np.median(own) for own in seconds.values()], seconds["planning"]
    row = [name, str(len(queries[0].patterns)), f"{len(queries):,}", *map(duration, medians)]
    return [*row, duration(np.percentile(planning, 90)), *(f"{peer / medians[2]:.1f}" for peer in medians[3:])]


def print_times(arguments: argparse.Namespace, estimator: gnce.Estimator, workloads: dict[str, list[Query]]) -> None:
    """Of each workload's largest queries, or else of those with so many patterns."""
    calls = {"one estimate": estimator.estimate, "exact count": estimator.count}
    calls["planning"] = functools.partial(gnce.plan, estimator)
    timers, rows = {name: timer(call) for name, call in calls.items()}, []
    with ExitStack() as stack:
        if arguments.release:
            timers["the release"] = stack.enter_context(release_timer(*arguments.release, "plan"))
        for name, queries in workloads.items():
            for size in arguments.patterns or [max(len(query.patterns) for query in queries)]:
                chosen = [query for query in queries if len(query.patterns) == size][: arguments.most]
                rows += [planning_time(timers, name, chosen)] if chosen else []
    ratio = ["the release / planning"] * bool(arguments.release)
    print_table(["workload", "patterns", "queries", *timers, "planning: p90", *ratio], rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--also", action="append", default=[], metavar="NAME=MODEL")
    parser.add_argument("--every", type=int, default=1, help="take only every so many queries")
    parser.add_argument("--patterns", type=int, action="append", help="time the queries of this size")
    parser.add_argument("--most", type=int, help="time at most so many queries of a size")
    parser.add_argument("--release", type=Path, nargs=2, help="a checkout to time, and a model that it can open")
    arguments = parser.parse_args()
    pin_to_one_core()
    estimator, count = gnce.load(arguments.workdir), Graph.open(Workdir.open(arguments.workdir).full_index()).count
    others = {name: gnce.load(model) for name, model in (text.split("=", 1) for text in arguments.also)}
    others["independence"] = gnce.load_baseline(arguments.workdir, "independence")
    planners = {"gnce": functools.partial(gnce.plan, estimator)}
    planners["gnce, cautious"] = functools.partial(gnce.plan, estimator, cautious=True)
    planners |= {name: functools.partial(gnce.plan, other) for name, other in others.items()}
    workloads = {
        name: [entry.query for entry in entries[:: arguments.every] if isinstance(entry.query, Query)]
        for name, entries in read_workloads(arguments.workloads).items()
    }
    print_times(
        arguments, estimator, {name: workloads[name] for name in ("star", *SHAPES, "queries") if name in workloads}
    )

    def row(name: str) -> list[str]:
        ratios = np.array([cost_ratios(query, planners, count) for query in workloads[name]])
        means, tails = np.exp(np.log(ratios).mean(axis=0)), np.percentile(ratios, 99, axis=0)
        return [name, *(f"{figure(mean)} ({figure(tail)})" for mean, tail in zip(means, tails, strict=True))]

    print_table(["workload", *planners], (row(name) for name in SHAPES if name in workloads))


if __name__ == "__main__":
    main()
