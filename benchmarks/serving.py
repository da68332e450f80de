"""`gnce serve` under 16 clients, with a model published half way. Its peer is its own /health, which does no work.

python -m benchmarks.serving WORKDIR WORKLOADS
"""

import argparse
import random
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table, read_workloads
from gnce.storage.workdir import STATE, Workdir, model_folder
from tests.serving import load, publish_copy, serving

BATCH = 100


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--seconds", type=float, default=10)
    arguments = parser.parse_args()
    queries = [entry.query.to_sparql() for entries in read_workloads(arguments.workloads).values() for entry in entries]
    random.Random(0).shuffle(queries)
    batches = [{"queries": queries[first : first + BATCH]} for first in range(0, len(queries) - BATCH, BATCH)]
    loads = {
        "/health": ([None], 0),
        "/estimate": ([{"query": q} for q in queries], 1),
        "/estimate/batch": (batches, BATCH),
    }
    rows, peer = [], None
    with tempfile.TemporaryDirectory() as folder:
        shutil.copy(arguments.workdir / STATE, folder)
        shutil.copytree(Workdir.open(arguments.workdir).published_model(), Path(folder, model_folder(1)))
        Workdir.open(folder).point_at(1)
        with serving(folder) as port:
            for path, (bodies, size) in loads.items():
                with load(port, path, bodies) as replies:
                    time.sleep(arguments.seconds / 2)
                    publish_copy(folder) if size else None
                    time.sleep(arguments.seconds / 2)
                statuses, versions, seconds = zip(*replies, strict=True)
                rate = len(replies) / arguments.seconds
                peer = peer or rate
                rates = f"{rate:,.0f}", f"{rate / peer:.2f}", f"{rate * size:,.0f}"
                times = (f"{1000 * value:.1f}" for value in np.percentile(seconds, [50, 99]))
                rows.append(
                    [f"`{path}`", *rates, *times, len(set(versions) - {None}), len(replies) - statuses.count(200)]
                )
    print_table(
        [
            "route",
            "requests a second",
            "/ health's",
            "queries a second",
            "median ms",
            "p99 ms",
            "models seen",
            "failed",
        ],
        rows,
    )


if __name__ == "__main__":
    main()
