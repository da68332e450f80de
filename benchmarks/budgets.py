"""Accuracy against time, from the least budget to the exact count.

python -m benchmarks.budgets NAME=WORKDIR=WORKLOAD... [--plot FILE]

A workload is a file, or a folder of them.
"""

import argparse
import random
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.figure import Figure

import gnce
from benchmarks.accuracy import describe, measure
from benchmarks.common import pin_to_one_core, print_table, workload_files
from benchmarks.timing import time_in_turns, timer
from gnce.evaluation.metrics import duration, q_errors
from gnce.workload.files import read_workload

_SECONDS = (3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2)
_MOST_QUERIES = 2000
_DEFAULT, _EXACT = "default", "exact count"
_COLUMNS = ("median", "p95", "p99", "exact", "covered")


class Point(NamedTuple):
    budget: str
    seconds: float
    geometric_mean: float
    cells: list[str]


def sweep(workdir: Path, workload: Path) -> list[Point]:
    files = workload_files(workload).values() if workload.is_dir() else [workload]
    entries = [entry for file in files for entry in read_workload(file)]
    entries = random.Random(0).sample(entries, min(len(entries), _MOST_QUERIES))
    queries, counts = [entry.query for entry in entries], [entry.count for entry in entries]
    default, limits = gnce.load(workdir), {duration(seconds): seconds for seconds in _SECONDS}
    estimators = {name: default.with_budget(time_budget=limit) for name, limit in limits.items()} | {_DEFAULT: default}
    timers = {name: timer(estimator.estimate) for name, estimator in estimators.items()}
    seconds = time_in_turns(timers | {_EXACT: timer(default.count)}, [query.to_sparql() for query in queries])
    points = []
    for name, own in seconds.items():
        times = [duration(own.mean()), duration(np.percentile(own, 95))]
        if name == _EXACT:
            points.append(Point(name, own.mean(), 1.0, [*times, "1", "1", "1", "100%", ""]))
            continue
        columns = measure(estimators[name], queries, counts)
        described, errors = describe(columns), q_errors(columns["value"], columns["count"])
        points.append(Point(name, own.mean(), np.exp(np.log(errors).mean()), times + [described[c] for c in _COLUMNS]))
    return points


def plot(sweeps: dict[str, list[Point]]) -> Figure:
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for name, (*timed, default, exact) in sweeps.items():
        times, errors = zip(*((point.seconds * 1e3, point.geometric_mean - 1) for point in timed), strict=True)
        colour = axes.plot(times, errors, marker=".", label=name)[0].get_color()
        axes.plot(default.seconds * 1e3, default.geometric_mean - 1, "*", color=colour, markersize=12)
        axes.plot(exact.seconds * 1e3, 0, "s", color=colour, clip_on=False)
    axes.plot([], [], "k*", markersize=12, label="default effort")
    axes.plot([], [], "ks", label=_EXACT)
    axes.set_xscale("log")
    axes.set_yscale("symlog", linthresh=1e-3, linscale=0.4)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.yaxis.set_major_formatter(lambda value, _: f"{1 + value:g}")
    axes.set(xlabel="mean time for a query (ms)", ylabel="geometric mean q-error", ylim=(0, None))
    axes.grid(alpha=0.3)
    axes.legend()
    return figure


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graphs", nargs="+", metavar="NAME=WORKDIR=WORKLOAD")
    parser.add_argument("--plot", type=Path)
    arguments = parser.parse_args()
    pin_to_one_core()
    sweeps = {name: sweep(*map(Path, paths)) for name, *paths in (text.split("=") for text in arguments.graphs)}
    rows = ([name, point.budget, *point.cells] for name, points in sweeps.items() for point in points)
    print_table(["graph", "budget", "mean time", "p95 time", *_COLUMNS], rows)
    if arguments.plot:
        plot(sweeps).savefig(arguments.plot, dpi=110)


if __name__ == "__main__":
    main()
