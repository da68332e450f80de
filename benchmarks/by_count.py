"""Mean q-errors by bucket of true count, as the paper reports them.

python -m benchmarks.by_count MODEL=WORKLOAD...
"""

import argparse

import numpy as np

import gnce
from benchmarks.common import print_table
from gnce.evaluation.metrics import figure, q_errors
from gnce.studies.inductive import buckets_of
from gnce.workload.files import read_workload


def column(model: str, workload: str) -> dict[str, str]:
    entries = read_workload(workload)
    counts = np.array([entry.count for entry in entries], float)
    errors = q_errors([answer.value for answer in gnce.load(model).estimate_many(e.query for e in entries)], counts)
    groups = buckets_of(counts) | {"all": counts >= 0}
    return {name: f"{figure(errors[rows].mean())} ({rows.sum():,})" for name, rows in groups.items()} | {
        "median q-error": figure(np.median(errors)),
        "mean count": f"{counts.mean():,.0f}",
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pairs", nargs="+", metavar="MODEL=WORKLOAD")
    columns = {pair: column(*pair.split("=")) for pair in parser.parse_args().pairs}
    names = dict.fromkeys(name for own in columns.values() for name in own)
    print_table(["true count", *columns], ([name, *(own.get(name, "") for own in columns.values())] for name in names))


if __name__ == "__main__":
    main()
