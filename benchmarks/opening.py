"""A whole warm `gnce estimate`, beside another checkout's. Most of it is opening the model and checking its graph.

python -m benchmarks.opening CHECKOUT WORKDIR [--query TEXT] [--turns 21]
"""

import argparse
import os
import resource
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

from benchmarks.common import print_table


def _children_cpu_seconds() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def estimate_seconds(checkout: Path, workdir: Path, query: str) -> tuple[float, float]:
    """By the clock, and of the processor."""
    command = [sys.executable, "-P", "-m", "gnce", "estimate", "--workdir", str(workdir), query]
    started, used = time.perf_counter(), _children_cpu_seconds()
    subprocess.run(command, env=os.environ | {"PYTHONPATH": str(checkout)}, stdout=subprocess.DEVNULL, check=True)
    return time.perf_counter() - started, _children_cpu_seconds() - used


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="such as from: git worktree add CHECKOUT 7c2b1ec")
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--query", default="SELECT * { ?a rdfs:subClassOf ?b . ?b rdfs:label ?name }")
    parser.add_argument("--turns", type=int, default=21)
    arguments = parser.parse_args()
    checkouts = Path(__file__).parents[1], arguments.checkout.resolve()
    turns = [
        [estimate_seconds(checkout, arguments.workdir, arguments.query) for checkout in checkouts]
        for _ in range(1 + arguments.turns)
    ]
    own, peer = np.median(turns[1:], axis=0)  # The first turn fills the caches.
    rows = zip(("by the clock", "of the processor"), own, peer, strict=True)
    print_table(
        ["Median seconds", "gnce", "Peer", "Ratio"],
        ([name, f"{mine:.3f}", f"{theirs:.3f}", f"{mine / theirs:.2f}"] for name, mine, theirs in rows),
    )


if __name__ == "__main__":
    main()
