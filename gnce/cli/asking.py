"""The commands that answer queries. None starts a JVM."""

import json
import math
import os
import re
import signal
import sys
import threading
from argparse import Namespace
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np

import gnce
from gnce.errors import GnceError, QueryError
from gnce.estimator.estimator import Estimate, Estimator
from gnce.evaluation.metrics import figure, score
from gnce.graph.arrays import map_arrays
from gnce.graph.counting.exact import open_counter
from gnce.graph.dictionary import Dictionary, encode_atoms, pack_atoms
from gnce.rdf.files import read_text
from gnce.rdf.parsing import checked_prefixes, parse_prefixes
from gnce.rdf.query import Query
from gnce.rdf.workloads import Entry, Record, parse_record, read_records, single_source
from gnce.workdir import Workdir


def prefixes_of(arguments: Namespace) -> dict[str, str]:
    return parse_prefixes(read_text(arguments.prefixes), arguments.prefixes) if arguments.prefixes else {}


def load_estimator(arguments: Namespace) -> Estimator:
    return gnce.load(arguments.workdir, probe_budget=arguments.probe_budget, prefixes=prefixes_of(arguments))


def records_of(arguments: Namespace) -> list[Record]:
    if arguments.queries is not None:
        return read_records(arguments.queries)
    is_file = os.path.exists(arguments.query) or re.fullmatch(r"[^{}\s./]*[./][^{}\s]*", arguments.query)  # noqa: PTH110
    return [Record(1, single_source(read_text(arguments.query)) if is_file else arguments.query)]


def _entries(arguments: Namespace, prefixes: dict[str, str]) -> list[Entry]:
    entries = [parse_record(record, prefixes) for record in records_of(arguments)]
    if arguments.queries is None and isinstance(entries[0].query, QueryError):
        raise entries[0].query
    return entries


def _valid(entries: list[Entry]) -> list[Query]:
    return [entry.query for entry in entries if isinstance(entry.query, Query)]


def _print_answers(
    arguments: Namespace,
    entries: list[Entry],
    answers: Iterable[dict[str, Any]],
    describe: Callable[..., str],
) -> None:
    """A line for each entry. `answers` has one for each valid query."""
    answers = iter(answers)
    for entry in entries:
        if isinstance(entry.query, QueryError):
            print(json.dumps({"error": str(entry.query)}) if arguments.json else f"error: {entry.query}")
        else:
            answer = next(answers)
            note = f"  (leaves out {', '.join(entry.query.left_out)})" if entry.query.left_out else ""
            print(json.dumps(answer) if arguments.json else describe(**answer) + note)
    if failed := len(entries) - len(_valid(entries)):
        print(f"gnce: {failed} of {len(entries)} queries could not be read", file=sys.stderr)


def count(arguments: Namespace) -> None:
    workdir = Workdir.open(arguments.workdir)
    prefixes = checked_prefixes(workdir.state["settings"].get("query.prefixes", {})) | prefixes_of(arguments)
    index, entries = workdir.full_index(), _entries(arguments, prefixes)
    counter, dictionary = open_counter(index), map_arrays(Dictionary, index)
    counts = (
        {
            "count": counter.count(encode_atoms(dictionary, pack_atoms(query.atoms))),
            "left_out": query.left_out,
        }
        for query in _valid(entries)
    )
    # Python would see Ctrl-C only once the kernel returns, which for a hard query may be hours away.
    is_main = threading.current_thread() is threading.main_thread()
    previous = signal.signal(signal.SIGINT, signal.SIG_DFL) if is_main else None
    try:
        _print_answers(arguments, entries, counts, lambda count, left_out: str(count))
    finally:
        if previous is not None:
            signal.signal(signal.SIGINT, previous)


def estimate_as_json(answer: Estimate) -> dict[str, Any]:
    values = ((name, getattr(answer, name)) for name in Estimate.__slots__)
    return {name: None if value == math.inf else value for name, value in values}  # JSON has no infinity.


def rounded(value: float) -> str:
    return f"{value:,.0f}" if value < 1e15 else f"{value:.2e}"


def describe_estimate(
    value: float,
    low: float,
    high: float | None,
    upper_bound: float | None,
    exact: bool,
    unknown_terms: list[str],
    **_: Any,
) -> str:
    high, upper_bound = (math.inf if limit is None else limit for limit in (high, upper_bound))
    spread = "exact" if exact else f"90% within {rounded(low)} to {rounded(high)}; at most {rounded(upper_bound)}"
    unknown = f"; not in the graph: {' '.join(unknown_terms)}" if unknown_terms else ""
    return f"{rounded(value)}  ({spread}{unknown})"


def estimate(arguments: Namespace) -> None:
    estimator = load_estimator(arguments)
    entries = _entries(arguments, estimator._prefixes)
    answers = estimator.estimate_many(_valid(entries), open_world=arguments.open_world)
    _print_answers(arguments, entries, map(estimate_as_json, answers), describe_estimate)


def evaluate(arguments: Namespace) -> None:
    estimator = load_estimator(arguments)
    entries = _entries(arguments, estimator._prefixes)
    uncounted = [entry for entry in entries if isinstance(entry.query, Query) and entry.count is None]
    if uncounted and len(uncounted) == len(_valid(entries)):
        raise GnceError(
            f'{arguments.queries}, line {uncounted[0].line}, has no "y". To be scored, each query needs its true '
            "count, which `gnce count` gives."
        )
    unlabelled = QueryError('There is no true count, "y".')
    entries = [replace(e, query=unlabelled) if isinstance(e.query, Query) and e.count is None else e for e in entries]
    for entry in entries:
        if not isinstance(entry.query, Query):
            print(f"gnce: {arguments.queries}, line {entry.line}: {entry.query}", file=sys.stderr)
    counts = np.array(
        [min(entry.count or 0, 10**300) for entry in entries if isinstance(entry.query, Query)], np.float64
    )
    if not len(counts):
        raise GnceError(f"No query in {arguments.queries} could be read. Mend the lines above.")
    answers = estimator.estimate_many(_valid(entries), open_world=arguments.open_world)
    columns = (np.array([getattr(answer, name) for answer in answers]) for name in ("value", "low", "high", "exact"))
    scores = score(counts, *columns) | {"failed": len(entries) - len(counts)}
    if arguments.json:
        print(json.dumps(scores))
        return
    print(
        f"{scores['n']:,} queries"
        + (f", and {scores['failed']:,} that could not be scored" if scores["failed"] else "")
    )
    print("q-error: " + ", ".join(f"{key} {figure(scores[key])}" for key in ("mean", "median", "p95", "p99", "max")))
    coverage = (
        "" if scores["coverage"] is None else f"; the interval holds the count for {scores['coverage']:.1%} of the rest"
    )
    print(f"{scores['exact']:.1%} are exact{coverage}")
