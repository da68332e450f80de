"""Each stage's time, and accuracy on workloads, against the number of queries that a run draws.

python -m benchmarks.many_queries GRAPH WORKLOADS WORKDIR QUERIES...
"""

import argparse
import subprocess
import sys
from pathlib import Path

import gnce
from benchmarks.accuracy import describe, measure
from benchmarks.common import print_table, read_workloads, workload_files
from gnce.storage.facts import LabelFacts
from gnce.storage.workdir import Workdir

_SCORES = ("mean", "p99", "max", "covered", "high / low")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("graph", "workloads", "workdir"):
        parser.add_argument(name, type=Path)
    parser.add_argument("queries", type=int, nargs="+")
    arguments = parser.parse_args()
    entries = [entry for workload in read_workloads(arguments.workloads).values() for entry in workload]
    command = [sys.executable, "-m", "gnce", "run", arguments.graph, "--workdir", arguments.workdir]
    command += [f"--exclude={path}" for path in workload_files(arguments.workloads).values()]
    times, scores = [], []
    for queries in arguments.queries:
        subprocess.run([*command, f"--set=sample.queries={queries}"], stdout=sys.stderr, check=True)
        records, estimator = Workdir.open(arguments.workdir).state.stages, gnce.load(arguments.workdir)
        drawn, uncounted = f"{records['sample'].rows:,}", LabelFacts.from_json(records["label"].facts).uncounted
        times.append({"queries": drawn} | {stage: f"{record['seconds']:.0f}" for stage, record in records.items()})
        row = describe(measure(estimator, [entry.query for entry in entries], [entry.count for entry in entries]))
        scores.append([drawn, f"{uncounted:,}", f"{records['train'].rows:,}", *(row[key] for key in _SCORES)])
    print_table(list(times[0]), ([row[key] for key in times[0]] for row in times))
    print_table(["queries", "uncounted", "trained on", *_SCORES], scores)


if __name__ == "__main__":
    main()
