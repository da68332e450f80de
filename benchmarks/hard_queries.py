"""A public benchmark: gnce's estimates beside the published ones, and its time beside a release's and the count's.

python -m benchmarks.hard_queries WORKDIR FOLDER [--release CHECKOUT MODEL]
"""

import argparse
import csv
import gzip
import json
from collections import defaultdict
from contextlib import ExitStack
from pathlib import Path

import numpy as np

import gnce
from benchmarks.accuracy import describe, measure
from benchmarks.common import pin_to_one_core, print_table
from benchmarks.timing import release_timer, time_in_turns, timer
from gnce.evaluation.metrics import duration, figure, q_errors
from gnce.sparql.parsing import parse_query

_RANKS = (50, 95, 99, 100)


def published_rows(path: Path, counts: dict[str, int]) -> list[list[str]]:
    """Over the queries that an estimator answered. An estimate of 0 is raised to 1, as everywhere."""
    answers = defaultdict(list)
    with gzip.open(path, "rt") as file:
        for row in csv.DictReader(file):
            count = counts[row["Query"].removeprefix(row["Dataset"] + "/").removesuffix(".txt")]
            answers[row["Estimator"]].append((float(row["Value"]), count, float(row["Runtime"]) / 1000))
    rows = []
    for name, own in sorted(answers.items()):
        values, true, seconds = np.array(own, np.float64).T
        errors = np.percentile(q_errors(values, true), _RANKS)
        rows.append([name, f"{len(own):,}", *map(figure, errors), duration(seconds.mean())])
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--release", type=Path, nargs=2, help="a checkout to time, and a model that it can open")
    arguments = parser.parse_args()
    pin_to_one_core()
    with gzip.open(arguments.folder / "queries.jsonl.gz") as file:
        records = [json.loads(line) for line in file]
    estimator, texts = gnce.load(arguments.workdir), [record["query"] for record in records]
    counts = {record["query"]: record["y"] for record in records}

    def checked_count(text: str) -> None:
        if estimator.count(text) != counts[text]:
            raise SystemExit(f"gnce does not count {counts[text]} for {text}")

    with ExitStack() as stack:
        timers = {"gnce's estimate": timer(estimator.estimate), "gnce's exact count": timer(checked_count)}
        if arguments.release:
            timers["the release"] = stack.enter_context(release_timer(*arguments.release, "estimate"))
        seconds = time_in_turns(timers, texts)
    own = seconds["gnce's estimate"].mean()
    print_table(
        ["", "median", "mean", "max", "mean / the estimate's"],
        (
            [name, *map(duration, (np.median(t), t.mean(), t.max())), f"{t.mean() / own:.1f}"]
            for name, t in seconds.items()
        ),
    )
    described = describe(measure(estimator, list(map(parse_query, texts)), [counts[text] for text in texts]))
    print_table(list(described), [list(described.values())])
    by_name = {record["name"].removesuffix(".txt"): record["y"] for record in records}
    rows = published_rows(arguments.folder / "published-estimates.csv.gz", by_name)
    print_table(["published", "queries", "median", "p95", "p99", "max", "mean time"], rows)


if __name__ == "__main__":
    main()
