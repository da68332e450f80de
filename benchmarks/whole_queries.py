"""Whole queries on one core, from text to answer: the estimates' accuracy, and their time beside that of exact counts.

python -m benchmarks.whole_queries WORKDIR WORKLOADS [WORKDIR WORKLOADS ...] [--graph FILE] [--patterns FOLDER]

WORKLOADS is a folder or a file of JSON lines. Files with the same name are pooled as one family. FILE#GRAPH takes the
lines of a file of cases whose `graph` is GRAPH, and whose `preset` is the model's. Other estimators' answers, in
`published`, are scored too. The exit status is 1 if gnce breaks a guarantee, refuses a query or counts wrongly.
"""

import argparse
import gzip
import json
import math
import time
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyoxigraph

import gnce
from benchmarks.common import pin_to_one_core, print_table, workload_files
from gnce.estimator.whole_model import WholeQueryModel
from gnce.evaluation.labelled import score_answers
from gnce.evaluation.metrics import duration, figure, q_errors, summarize
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.rdf.files import read_text
from gnce.sparql.algebra import Aggregate, Column, Group, Select, Service, WholeQuery
from gnce.sparql.parsing import parse_any, parse_whole
from gnce.sparql.scopes import descendants
from gnce.sparql.writer import write_query
from gnce.storage.workdir import Workdir

_WARMED_ON_EVERY = 10
"""More warms up sooner, and leaves more kernels to be loaded while they are timed."""
_TURNS = 10
"""More turns even out a drift in speed better, and disturb the caches more."""
_ERRORS = ("median", "p95", "p99", "max")
_ESTIMATE, _COUNT, _PATTERNS = "gnce's estimate", "gnce's exact count", "the estimate of a basic graph pattern"
_PYOXIGRAPH = "pyoxigraph's count"
_REFUSED = gnce.Estimate(1.0, 1.0, 1.0, math.inf, False)
"""What a refusal is scored as."""


@dataclass
class Case:
    """A labelled query, and what was measured on it."""

    source: str
    family: str
    number: int
    record: dict[str, Any]
    estimate: gnce.Estimate = _REFUSED
    seconds: dict[str, float] = field(default_factory=dict)
    faults: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        label = next((self.record[key] for key in ("idiom", "template", "kind", "name") if key in self.record), "")
        return f"{self.source} {self.family}:{self.number} {label}".rstrip()

    @property
    def error(self) -> float:
        return float(q_errors([self.estimate.value], [float(self.record["y"])])[0])

    def run(self, name: str, function: Callable[[str], Any], text: str | None = None) -> Any:
        """Time the function on the query, or on another text for it. Return None if it is refused."""
        started = time.thread_time()
        try:
            return function(text or self.record["query"])
        except gnce.QueryError as error:
            self.faults.append(f"{name} is refused: {error}")
            return None
        finally:
            self.seconds[name] = time.thread_time() - started


def read_cases(workdir: Path, workloads: str, preset: str, every: int) -> list[Case]:
    location, _, graph = workloads.partition("#")
    path, cases = Path(location), []
    for family, file in (workload_files(path) if path.is_dir() else {path.name.partition(".")[0]: path}).items():
        for number, line in list(enumerate(read_text(file).removesuffix("\n").split("\n"), 1))[::every]:
            record = json.loads(line)
            if not graph or (record["graph"], record["preset"]) == (graph, preset):
                cases.append(Case(workdir.name, family, number, record))
    return cases


def to_warm_on(cases: Sequence[Case]) -> list[Case]:
    """Return copies of some cases, so that what is measured on them is dropped."""
    return [Case(case.source, case.family, case.number, case.record) for case in cases[::_WARMED_ON_EVERY]]


def open_index(workdir: Path) -> Graph:
    return Graph.open(Workdir.open(workdir).index())


def open_estimator(workdir: Path, arguments: argparse.Namespace) -> gnce.Estimator:
    """A work directory with only an index borrows --model, and has the shipped widths for whole queries."""
    is_borrowed = arguments.model and Workdir.open(workdir).live_version() is None
    estimator = gnce.load(arguments.model if is_borrowed else workdir)
    if is_borrowed:
        estimator.model.graph = open_index(workdir)
    if is_borrowed or arguments.shipped:
        estimator.model.whole_queries = WholeQueryModel(estimator.model.preset.has_summary)
    return estimator.with_budget(time_budget=arguments.time_budget, work_budget=arguments.work_budget)


def estimate_each(
    workdir: Path, cases: Sequence[Case], patterns: Sequence[Case], arguments: argparse.Namespace
) -> None:
    """The patterns take turns with the cases, since a machine's speed drifts."""
    everything = {_ESTIMATE: cases, _PATTERNS: patterns}
    turns = [(name, case) for n in range(_TURNS) for name, own in everything.items() for case in own[n::_TURNS]]
    warming = [(name, case) for name, own in everything.items() for case in to_warm_on(own)]
    for chosen in (warming, turns):  # The first loads the kernels. The timed model builds its value indexes anew.
        estimate = partial(open_estimator(workdir, arguments).estimate, rows=True)
        for name, case in chosen:
            case.estimate = case.run(name, estimate) or _REFUSED
    for case in cases:
        answer, count = case.estimate, case.record["y"]
        is_claimed = answer.exact or not answer.value
        if not answer.lower_bound <= count <= answer.upper_bound or (is_claimed and answer.value != count):
            case.faults.append(f"a guarantee is broken: {answer}, for {count:,} rows")


def count_each(
    cases: Sequence[Case], name: str, count: Callable[[str], int], rewrite: Callable[[str], str] = str
) -> None:
    for case in cases:
        if (found := case.run(name, count, rewrite(case.record["query"]))) not in (None, case.record["y"]):
            case.faults.append(f"{name} is {found:,}, and not {case.record['y']:,}")


def exact_counter(workdir: Path, timeout: float) -> Callable[[str], int]:
    graph = open_index(workdir)
    return lambda text: count_query(graph, parse_any(text, rows=True), True, timeout)


def counting_query(text: str) -> str:
    """So that pyoxigraph hands Python one row. It has no FROM, and a SERVICE is never run."""
    select = parse_whole(text).select
    if any(isinstance(part, Service) for part in descendants(select)):
        raise SystemExit(f"This query has a SERVICE clause: {text}")
    return write_query(WholeQuery(Select(Group((select,)), (Column(Aggregate("COUNT", None), "?rows"),))))


def store_counter(graph: Path) -> Callable[[str], int]:
    store = pyoxigraph.Store()
    with gzip.open(graph) as file:
        store.load(file, pyoxigraph.RdfFormat.N_TRIPLES, lenient=True)
    return lambda text: int(next(store.query(text))[0].value)


def print_accuracy(cases: Sequence[Case]) -> None:
    def row(name: str, own: Sequence[Case]) -> list[str]:
        scores = score_answers(np.array([case.record["y"] for case in own], float), [case.estimate for case in own])
        inexact = sum(not case.estimate.exact for case in own)
        coverage = f"{scores['coverage']:.1%} of {inexact:,}" if inexact else ""
        return [name, f"{len(own):,}", *(figure(scores[key]) for key in _ERRORS), f"{scores['exact']:.0%}", coverage]

    families, sources = defaultdict[str, list[Case]](list), defaultdict[str, list[Case]](list)
    for case in cases:
        families[case.family].append(case)
        sources[f"all of {case.source}"].append(case)
    groups = families | (sources if len(sources) > 1 else {}) | {"all": list(cases)}
    print_table(["workload", "queries", *_ERRORS, "exact", "coverage"], (row(*group) for group in groups.items()))


def print_published(cases: Sequence[Case]) -> None:
    """Each estimator is scored on the queries that it answered."""
    answers = defaultdict[str, list[tuple[float, float]]](list)
    for case in cases:
        if "published" in case.record:
            for name, value in ({"gnce": case.estimate.value} | case.record["published"]).items():
                answers[name] += [] if value is None else [(value, case.record["y"])]
    if answers:
        scores = {name: summarize(q_errors(*np.array(own, float).T)) for name, own in answers.items() if own}
        rows = ([name, own["n"], *(figure(own[key]) for key in _ERRORS)] for name, own in scores.items())
        print_table(["estimator", "queries", *_ERRORS], rows)


def print_times(source: str, cases: Sequence[Case], patterns: Sequence[Case]) -> None:
    times = {name: [case.seconds[name] for case in cases] for name in cases[0].seconds}
    times |= {_PATTERNS: [case.seconds[_PATTERNS] for case in patterns]} if patterns else {}
    summaries = {name: (np.median(own), np.mean(own), np.percentile(own, 99), max(own)) for name, own in times.items()}
    rows = ([name, *map(duration, own), f"{own[1] / summaries[_ESTIMATE][1]:.1f}"] for name, own in summaries.items())
    print_table([source, "median", "mean", "p99", "max", "mean / the estimate's"], rows)
    if patterns:
        ratio = summaries[_ESTIMATE][0] / summaries[_PATTERNS][0]
        print(f"The median whole query takes {ratio:.1f} times the median basic graph pattern.\n")


def print_worst(cases: Sequence[Case], shown: int) -> None:
    def row(case: Case) -> list[str]:
        answer = case.estimate
        figures = (f"{number:.4g}" for number in (case.record["y"], answer.value, answer.low, answer.high))
        return [case.name, figure(case.error), *figures]

    worst = sorted(cases, key=lambda case: -case.error)[:shown]
    print_table(["the worst estimates", "q-error", "count", "value", "low", "high"], map(row, worst))
    for name in (_ESTIMATE, _COUNT):
        if timed := sorted(((case.seconds[name], case.name) for case in cases if name in case.seconds), reverse=True):
            print_table([f"the slowest for {name}", "time"], ([own, duration(taken)] for taken, own in timed[:shown]))


def parse_arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("pairs", nargs="+", metavar="WORKDIR WORKLOADS")
    parser.add_argument("--graph", type=Path, help="the first pair's, in gzipped N-Triples, for pyoxigraph")
    parser.add_argument("--patterns", help="a folder of basic graph patterns, to time beside the first pair")
    parser.add_argument("--model", type=Path, help="a probe model for the work directories that have none")
    parser.add_argument("--shipped", action="store_true", help="ignore what the models learned of whole queries")
    parser.add_argument("--time-budget", type=float)
    parser.add_argument("--work-budget", type=int)
    parser.add_argument("--no-count", action="store_true", help="leave out gnce's exact counts")
    parser.add_argument("--timeout", type=float, default=10, help="for each of those")
    parser.add_argument("--every", type=int, default=1, help="take only one query in so many")
    parser.add_argument("--worst", type=int, default=5, help="list so many of the worst and the slowest")
    arguments = parser.parse_args()
    if len(arguments.pairs) % 2:
        parser.error("each work directory needs its workloads")
    return arguments


def main() -> None:
    arguments, everything = parse_arguments(), list[Case]()
    pin_to_one_core()
    for workdir, workloads in zip(map(Path, arguments.pairs[::2]), arguments.pairs[1::2], strict=True):
        preset, is_first = open_estimator(workdir, arguments).preset, not everything
        if not (cases := read_cases(workdir, workloads, preset, arguments.every)):
            raise SystemExit(f"{workloads} has no query for the preset {preset}.")
        patterns = (
            read_cases(workdir, arguments.patterns, preset, arguments.every) if is_first and arguments.patterns else []
        )
        estimate_each(workdir, cases, patterns, arguments)
        if not arguments.no_count:
            count_each(to_warm_on(cases), _COUNT, exact_counter(workdir, min(arguments.timeout, 1)))
            count_each(cases, _COUNT, exact_counter(workdir, arguments.timeout))
        if is_first and arguments.graph:
            count_each(cases, _PYOXIGRAPH, store_counter(arguments.graph), counting_query)
        print_times(f"{workdir.name}, {Path(workloads).name}", cases, patterns)
        everything += cases
    print_accuracy(everything)
    print_published(everything)
    if arguments.worst:
        print_worst(everything, arguments.worst)
    faults = [f"{case.name}: {fault}" for case in everything for fault in case.faults]
    print("\n".join(faults) or "No guarantee is broken, no query is refused, and no count is wrong.")
    raise SystemExit(any(_PYOXIGRAPH not in fault for fault in faults))


if __name__ == "__main__":
    main()
