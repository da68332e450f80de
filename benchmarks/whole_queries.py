"""Whole queries on one core, from text to answer: gnce's estimate, its exact count, and pyoxigraph's count.

python -m benchmarks.whole_queries WORKDIR WORKLOADS [--graph FILE]
"""

import argparse
import gzip
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyoxigraph

import gnce
from benchmarks.common import pin_to_one_core, print_table, workload_files
from gnce.evaluation.metrics import duration, figure, score
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.sparql.algebra import Aggregate, Column, Group, Select, Service, WholeQuery
from gnce.sparql.parsing import parse_any, parse_whole
from gnce.sparql.scopes import descendants
from gnce.sparql.writer import write_query
from gnce.storage.workdir import Workdir
from gnce.workload.files import read_records

_WARMED_ON_EVERY = 10


def counting_query(text: str) -> str:
    """So that pyoxigraph hands Python one row. It has no FROM, and a SERVICE is never run."""
    select = parse_whole(text).select
    if any(isinstance(part, Service) for part in descendants(select)):
        raise SystemExit(f"This query has a SERVICE clause: {text}")
    return write_query(WholeQuery(Select(Group((select,)), (Column(Aggregate("COUNT", None), "?rows"),))))


def open_store(graph: Path) -> pyoxigraph.Store:
    store = pyoxigraph.Store()
    with gzip.open(graph) as file:
        store.load(file, pyoxigraph.RdfFormat.N_TRIPLES, lenient=True)
    return store


def exact_rows(graph: Graph, text: str) -> int:
    return count_query(graph, parse_any(text, rows=True), True)


def timed(function: Callable[[str], Any], text: str) -> tuple[Any, float]:
    started = time.thread_time()
    return function(text), time.thread_time() - started


def accuracy(estimates: list[gnce.Estimate], counts: np.ndarray) -> list[str]:
    for estimate, count in zip(estimates, counts, strict=True):
        if estimate.upper_bound < count or ((estimate.exact or not estimate.value) and estimate.value != count):
            raise SystemExit(f"A guarantee is broken: {estimate}, for {count} rows")
    scores = score(
        counts, *(np.array([getattr(e, key) for e in estimates]) for key in ("value", "low", "high", "exact"))
    )
    coverage = "" if scores["coverage"] is None else f"{scores['coverage']:.1%}"
    errors = (figure(scores[key]) for key in ("median", "p95", "p99", "max"))
    return [f"{scores['n']:,}", *errors, f"{scores['exact']:.0%}", coverage]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--graph", type=Path, help="in gzipped N-Triples, for pyoxigraph")
    parser.add_argument("--every", type=int, default=1, help="take only one query in so many")
    arguments = parser.parse_args()
    pin_to_one_core()
    workloads = {
        name: read_records(path)[:: arguments.every] for name, path in workload_files(arguments.workloads).items()
    }
    records = [record for workload in workloads.values() for record in workload]
    warm, graph = gnce.load(arguments.workdir), Graph.open(Workdir.open(arguments.workdir).index())
    for record in records[::_WARMED_ON_EVERY]:  # It loads the kernels. The timed models build their value indexes anew.
        warm.estimate(record.source, rows=True), exact_rows(graph, record.source)

    estimator, graph = gnce.load(arguments.workdir), Graph.open(Workdir.open(arguments.workdir).index())
    estimates, seconds = zip(
        *(timed(lambda text: estimator.estimate(text, rows=True), r.source) for r in records), strict=True
    )
    counts, owners = (
        np.array([r.solutions for r in records], float),
        np.repeat(list(workloads), list(map(len, workloads.values()))),
    )
    groups = {name: owners == name for name in workloads} | {"all": owners == owners}
    rows = ([name, *accuracy([estimates[n] for n in own.nonzero()[0]], counts[own])] for name, own in groups.items())
    print_table(["workload", "queries", "median", "p95", "p99", "max", "exact", "coverage"], rows)

    times = {"gnce's estimate": seconds}
    rivals = {"gnce's exact count": (lambda text: exact_rows(graph, text), [record.source for record in records])}
    if arguments.graph:
        store = open_store(arguments.graph)
        rivals["pyoxigraph's count"] = (
            lambda text: int(next(store.query(text))[0].value),
            [counting_query(record.source) for record in records],
        )
    for name, (count, texts) in rivals.items():
        found, times[name] = zip(*(timed(count, text) for text in texts), strict=True)
        print(f"{name} differs from the label on {np.count_nonzero(np.array(found, float) != counts)} queries\n")
    summaries = {name: (np.median(own), np.mean(own), np.percentile(own, 99)) for name, own in times.items()}
    rows = ([name, *map(duration, own), f"{own[1] / np.mean(seconds):.1f}"] for name, own in summaries.items())
    print_table(["", "median", "mean", "p99", "mean / the estimate's"], rows)


if __name__ == "__main__":
    main()
