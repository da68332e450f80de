"""What the network adds to the probe under a small budget: against the probe alone, given the same time in all.

python -m benchmarks.network_gain WORKDIR WORKLOAD [--microseconds N]

A workload is a file, or a folder of them. The probe alone gets more work, until it takes as long as gnce does. Basic
graph patterns are timed from their ids, since parsing would hide the difference.
"""

import argparse
import random
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np

import gnce
from benchmarks.common import pin_to_one_core, print_table, workload_files
from gnce.bgp.canonical import canonical_forms
from gnce.config.baselines import Options
from gnce.estimator.graph_view import view_of
from gnce.evaluation.baselines.formulas import ProbeAlone
from gnce.evaluation.metrics import duration, figure, q_errors
from gnce.sparql.query import Query
from gnce.workload.files import read_workload

_MOST_QUERIES, _STEPS, _STEP, _REPEATS = 4000, 9, 2**0.5, 7


def timed_call(estimator: gnce.Estimator | ProbeAlone, like: gnce.Estimator, queries: list) -> Callable[[], object]:
    """Of all the queries, on the budget of `like`."""
    if not all(isinstance(query, Query) for query in queries):
        return lambda: [estimator.estimate(query, rows=True) for query in queries]
    model = like.model
    encoded, view = model.graph.encode_each(queries), view_of(model.graph, model.budget)
    if estimator is like:
        return partial(model.answer_each, *encoded)
    return lambda: model.preset.kernels.featurize_each(view, *canonical_forms(*encoded))


def least_seconds(calls: list[Callable[[], object]]) -> np.ndarray:
    ends = [[time.thread_time(), *((call(), time.thread_time())[1] for call in calls)] for _ in range(_REPEATS)]
    return np.diff(ends).min(axis=0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workload", type=Path)
    parser.add_argument("--microseconds", type=float, help="for the probe; without it, the default effort")
    arguments = parser.parse_args()
    pin_to_one_core()
    files = workload_files(arguments.workload).values() if arguments.workload.is_dir() else [arguments.workload]
    own = gnce.load(arguments.workdir, time_budget=arguments.microseconds and arguments.microseconds / 1e6)
    entries = [entry for file in files for entry in read_workload(file, rows=True)]
    entries = [
        e for e in entries if not isinstance(e.query, Query) or len(own.model.graph.connected_parts(e.query) or ()) == 1
    ]
    entries = random.Random(0).sample(entries, min(len(entries), _MOST_QUERIES))
    queries, counts = [entry.query for entry in entries], [float(entry.count) for entry in entries]

    contenders = {f"gnce, work {own.work_budget or 'as by default'}": (own, own)}
    for work in [round(own.work_budget * _STEP**step) for step in range(_STEPS)] if own.work_budget else [None]:
        like = own.with_budget(work_budget=work)
        contenders[f"probe alone, work {work or 'as by default'}"] = ProbeAlone(own.model.graph, Options(), like), like
    errors = [q_errors([a.value for a in e.estimate_many(queries, rows=True)], counts) for e, _ in contenders.values()]
    seconds = least_seconds([timed_call(*pair, queries) for pair in contenders.values()]) / len(queries)
    logs = [np.log(each).mean() for each in errors]
    rows = zip(contenders, seconds, logs, errors, strict=True)
    print_table(
        ["", "mean time", "mean log q-error", "p95"],
        ([name, duration(taken), f"{log:.4f}", figure(np.percentile(each, 95))] for name, taken, log, each in rows),
    )
    at_equal_time = np.interp(seconds[0], np.maximum.accumulate(seconds[1:]), logs[1:])
    print(f"The network lowers the mean log q-error by {1 - logs[0] / logs[1]:.0%} at equal work,")
    print(f"and by {1 - logs[0] / at_equal_time:.0%} at equal time, where the probe alone has {at_equal_time:.4f}.")


if __name__ == "__main__":
    main()
