"""Several estimators on the same queries: their errors, failures and times."""

import os
import time
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from gnce.errors import QueryError
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.evaluation.baselines.base import Baseline, TimedOutError
from gnce.evaluation.labelled import LabelledWorkload
from gnce.evaluation.metrics import duration, figure, q_errors, summarize
from gnce.numeric import Array

Comparison = dict[str, dict[str, Any]]
_RATIO_PERCENTILES = (1, 25, 50, 75, 99)
_ANSWERED, _UNSUPPORTED, _TIMED_OUT = range(3)


class Trial(NamedTuple):
    """One estimator's results, with an element for each query."""

    values: Array
    """The estimates. One that failed is 1, as the paper scores it."""
    outcomes: Array
    """_ANSWERED, _UNSUPPORTED or _TIMED_OUT."""
    seconds: Array
    """Processor time, so that neither other threads nor other programs count."""


def _attempt(estimate: Callable[[], Estimate]) -> tuple[float, int, float]:
    started = time.thread_time()
    try:
        value, outcome = estimate().value, _ANSWERED
    except QueryError as error:
        value, outcome = 1.0, _TIMED_OUT if isinstance(error, TimedOutError) else _UNSUPPORTED
    return value, outcome, time.thread_time() - started


def try_out(
    estimator: Estimator | Baseline, queries: Sequence[Any], allowances: Array | None = None, rows: bool = False
) -> Trial:
    """Time an estimator on queries, which were parsed with the same `rows`.

    `allowances` has gnce's seconds for each query, for the baseline that gets the same time.
    """
    within = getattr(estimator, "estimate_within", None)
    calls: list[Callable[[], Estimate]]
    if within is not None and allowances is not None:
        calls = [partial(within, query, seconds, rows) for query, seconds in zip(queries, allowances, strict=True)]
    else:
        calls = [partial(estimator.estimate, query, rows=rows) for query in queries]
    for call in calls[:: max(len(calls) // 10, 1)]:  # Loading the kernels is no part of an estimate's time.
        _attempt(call)
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        each = pool.map if getattr(estimator, "is_slow", False) else map
        try:
            return Trial(*np.array(list(each(_attempt, calls))).T)
        finally:
            pool.shutdown(cancel_futures=True)


def describe_trial(trial: Trial, workloads: Mapping[str, LabelledWorkload[Any]]) -> dict[str, Any]:
    """Return the statistics of a trial over the workloads end to end, and under `workloads` those of each."""
    counts = np.concatenate([workload.counts for workload in workloads.values()])
    owners = np.repeat(list(workloads), [len(workload.counts) for workload in workloads.values()])
    parts = {
        name: _statistics(Trial(*(c[owners == name] for c in trial)), counts[owners == name]) for name in workloads
    }
    return _statistics(trial, counts) | {"workloads": parts}


def _statistics(trial: Trial, counts: Array) -> dict[str, Any]:
    errors, is_answered = q_errors(trial.values, counts), trial.outcomes == _ANSWERED
    return summarize(errors) | {
        "failed": int((~is_answered).sum()),
        "unsupported": int((trial.outcomes == _UNSUPPORTED).sum()),
        "timed_out": int((trial.outcomes == _TIMED_OUT).sum()),
        "mean_answered": float(errors[is_answered].mean()) if is_answered.any() else None,
        "ratios": np.percentile(np.maximum(trial.values, 1) / np.maximum(counts, 1), _RATIO_PERCENTILES).tolist(),
        "seconds": float(trial.seconds.mean()),
        "median_seconds": float(np.median(trial.seconds)),
    }


def comparison_rows(comparison: Comparison) -> list[list[str]]:
    """Return a table as text: a header, and a row for each estimator."""
    workloads = list(comparison["gnce"]["workloads"])
    means = [f"mean: {name}" for name in workloads] if len(workloads) > 1 else ["mean"]
    return [["estimator", *means, "median", "p99", "failed", "time", "size", "preparation"]] + [
        [
            name,
            *(figure(row["workloads"][workload]["mean"]) for workload in workloads),
            figure(row["median"]),
            figure(row["p99"]),
            f"{row['failed']:,}",
            duration(row["seconds"]),
            f"{row['bytes'] / 1e6:,.1f} MB",
            duration(row["preparation_seconds"]),
        ]
        for name, row in comparison.items()
    ]
