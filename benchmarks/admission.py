"""How many queries the gateway refuses under --max-rows, by their true rows. No query reaches a store.

python -m benchmarks.admission WORKDIR WORKLOADS [--max-rows N]
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, workload_files
from gnce.optimizer.adapters import adapter_named
from gnce.service.gateway.decisions import Decisions
from gnce.service.gateway.route import Gateway
from gnce.service.live_model import LiveModel
from gnce.workload.files import read_records


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--max-rows", type=int, default=10_000)
    arguments = parser.parse_args()
    limit, decisions = (
        arguments.max_rows,
        Decisions(LiveModel(arguments.workdir, None, {}), adapter_named("jena"), False),
    )
    gateway = Gateway(None, decisions, limit)
    records = [record for file in workload_files(arguments.workloads).values() for record in read_records(file)]
    rows = np.array([float(record.solutions) for record in records])
    is_refused = np.array([bool(gateway.refusal(decisions.about(record.source).rows())) for record in records])
    ranges = {
        "within the limit": rows <= limit,
        "up to twice": (rows > limit) & (rows <= 2 * limit),
        "more": rows > 2 * limit,
    }
    print_table(list(ranges), [[f"{is_refused[own].sum():,} of {own.sum():,}" for own in ranges.values()]])


if __name__ == "__main__":
    main()
