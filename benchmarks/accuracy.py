"""A model's q-errors, intervals and bounds on a folder of workloads. It fails if a guarantee is broken.

python -m benchmarks.accuracy MODEL WORKLOADS
"""

import argparse
from pathlib import Path

import numpy as np

import gnce
from benchmarks.common import print_table, read_workloads
from gnce.config.baselines import Options
from gnce.evaluation.baselines.formulas import ProbeAlone
from gnce.evaluation.metrics import figure, q_errors
from gnce.sparql.query import Query


def measure(estimator: gnce.Estimator, queries: list[Query], counts: list[int]) -> dict[str, np.ndarray]:
    answers = estimator.estimate_many(queries)
    for query, answer, count in zip(queries, answers, counts, strict=True):
        if not answer.lower_bound <= count <= answer.upper_bound or (
            (answer.exact or not answer.value) and answer.value != count
        ):
            raise SystemExit(f"A guarantee is broken: {query.to_sparql()} has {count} solutions, but got {answer}")
    columns = {key: np.array([getattr(a, key) for a in answers]) for key in ("value", "low", "high", "upper_bound")}
    columns |= {"exact": np.array([a.exact for a in answers]), "count": np.array(counts, np.float64)}
    if estimator.preset == "probe":
        alone = ProbeAlone(estimator.model.graph, Options(), estimator)
        columns["alone"] = np.array([answer.value for answer in alone.estimate_many(queries)])
    return columns


def describe(columns: dict[str, np.ndarray]) -> dict[str, str]:
    errors = q_errors(columns["value"], columns["count"])
    row = {"n": f"{len(errors):,}", "mean": figure(errors.mean())}
    row |= {name: figure(np.percentile(errors, rank)) for name, rank in (("median", 50), ("p95", 95), ("p99", 99))}
    row["max"] = figure(errors.max())
    if "alone" in columns:
        alone = q_errors(columns["alone"], columns["count"])
        row |= {"probe alone: mean": figure(alone.mean()), "probe alone: p99": figure(np.percentile(alone, 99))}
    row["exact"] = f"{columns['exact'].mean():.0%}"
    rest = {key: column[~columns["exact"]] for key, column in columns.items()}
    if not len(rest["count"]):
        return row | dict.fromkeys(("covered", "high / low", "bound / count"), "")
    return row | {
        "covered": f"{np.mean((rest['low'] <= rest['count']) & (rest['count'] <= rest['high'])):.1%}",
        "high / low": figure(np.median(q_errors(rest["high"], rest["low"]))),
        "bound / count": figure(np.median(q_errors(rest["upper_bound"], rest["count"]))),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("model", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--probe-budget", type=int)
    arguments = parser.parse_args()
    estimator = gnce.load(arguments.model, probe_budget=arguments.probe_budget)
    measured = {
        name: measure(estimator, [entry.query for entry in entries], [entry.count for entry in entries])
        for name, entries in read_workloads(arguments.workloads).items()
    }
    parts = list(measured.values())
    measured["all"] = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    rows = {name: describe(columns) for name, columns in measured.items()}
    print_table(["workload", *rows["all"]], ([name, *row.values()] for name, row in rows.items()))


if __name__ == "__main__":
    main()
