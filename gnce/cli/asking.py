"""The commands that answer queries. None starts a JVM."""

import json
import math
import os
import re
import sys
from argparse import Namespace
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

import gnce
from gnce.cli.counting import interruptible, open_exact_counts
from gnce.config.prefixes import checked_prefixes
from gnce.errors import QueryError
from gnce.estimator.estimator import Estimate, Estimator
from gnce.evaluation.labelled import labelled
from gnce.evaluation.metrics import SHOWN, figure, score
from gnce.rdf.files import read_text
from gnce.sparql.parsing import parse_prefixes
from gnce.sparql.query import Query
from gnce.sparql.workloads import Entry, Record, parse_record, read_records, single_source
from gnce.storage.workdir import Workdir


def prefixes_of(arguments: Namespace) -> dict[str, str]:
    return parse_prefixes(read_text(arguments.prefixes), arguments.prefixes) if arguments.prefixes else {}


def load_estimator(arguments: Namespace) -> Estimator:
    return gnce.load(arguments.workdir, probe_budget=arguments.probe_budget, prefixes=prefixes_of(arguments))


def records_of(arguments: Namespace) -> list[Record]:
    if arguments.queries is not None:
        return read_records(arguments.queries)
    is_file = os.path.exists(arguments.query) or re.fullmatch(r"[^{}\s./]*[./][^{}\s]*", arguments.query)  # noqa: PTH110
    return [Record(1, single_source(read_text(arguments.query)) if is_file else arguments.query)]


def answer_records(
    arguments: Namespace, records: list[Record], answer: Callable[[Any], Any], describe: Callable[[Any], str]
) -> None:
    """For commands whose answer takes several lines. In a batch, a failure is printed and the rest go on."""
    failed = 0
    for record in records:
        try:
            text = (json.dumps if arguments.json else describe)(answer(record.source))
        except QueryError as error:
            if arguments.queries is None:
                raise
            text, failed = json.dumps({"error": str(error)}) if arguments.json else f"error: {error}", failed + 1
        print(text if arguments.json or arguments.queries is None else f"# {record.line}\n{text}\n")
    if failed:
        print(f"gnce: {failed} of {len(records)} queries could not be read", file=sys.stderr)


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
    count_exactly, entries = open_exact_counts(workdir), _entries(arguments, prefixes)
    counts = ({"count": count_exactly(query), "left_out": query.left_out} for query in _valid(entries))
    with interruptible():
        _print_answers(arguments, entries, counts, lambda count, left_out: str(count))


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
    queries, counts, _ = labelled(entries, arguments.queries)
    answers = estimator.estimate_many(queries, open_world=arguments.open_world)
    columns = (np.array([getattr(answer, name) for answer in answers]) for name in ("value", "low", "high", "exact"))
    scores = score(counts, *columns) | {"failed": len(entries) - len(counts)}
    if arguments.json:
        print(json.dumps(scores))
        return
    print(
        f"{scores['n']:,} queries"
        + (f", and {scores['failed']:,} that could not be scored" if scores["failed"] else "")
    )
    print("q-error: " + ", ".join(f"{key} {figure(scores[key])}" for key in SHOWN))
    coverage = (
        "" if scores["coverage"] is None else f"; the interval holds the count for {scores['coverage']:.1%} of the rest"
    )
    print(f"{scores['exact']:.1%} are exact{coverage}")
