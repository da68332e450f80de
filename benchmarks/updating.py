"""Train without a tenth of a graph's subjects, add them by `gnce update`, and compare with a run on the whole.

python -m benchmarks.updating GRAPH.nt.gz WORKLOADS FOLDER
"""

import argparse
import gzip
import json
import random
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common import print_table, read_workloads, workload_files
from gnce.evaluation.metrics import figure


def gnce(*arguments: object) -> tuple[float, str]:
    started = time.monotonic()
    done = subprocess.run([sys.executable, "-m", "gnce", *map(str, arguments)], stdout=subprocess.PIPE, check=True)
    return time.monotonic() - started, done.stdout.decode()


def split(graph: Path, kept: Path, withheld: Path) -> None:
    """A triple with a blank node stays, since a change cannot name the node."""
    with gzip.open(graph) as file:
        lines = [(line.split(None, 2), line) for line in file if line.strip()]
    subjects = sorted({terms[0] for terms, _ in lines})
    chosen = set(random.Random(0).sample(subjects, len(subjects) // 10))
    with kept.open("wb") as first, withheld.open("wb") as second:
        for (subject, _, target), line in lines:
            has_blank = subject.startswith(b"_:") or target.startswith(b"_:")
            (second if subject in chosen and not has_blank else first).write(line)


def counts(workdir: Path, files: dict[str, Path]) -> list[int]:
    outputs = (gnce("count", "--workdir", workdir, "--queries", file)[1] for file in files.values())
    return [int(line.split()[0]) for output in outputs for line in output.splitlines()]


def means(workdir: Path, files: dict[str, Path]) -> list[str]:
    outputs = (
        gnce("evaluate", "--workdir", workdir, "--queries", files[name], "--json")[1] for name in ("star", "path")
    )
    return [figure(json.loads(output)["mean"]) for output in outputs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name in ("graph", "workloads", "folder"):
        parser.add_argument(name, type=Path)
    arguments = parser.parse_args()
    arguments.folder.mkdir()
    kept, withheld, part, whole = (arguments.folder / name for name in ("kept.nt", "withheld.nt", "part", "whole"))
    split(arguments.graph, kept, withheld)
    files = workload_files(arguments.workloads)
    excluded = [word for file in files.values() for word in ("--exclude", file)]
    truth = [entry.count for entries in read_workloads(arguments.workloads).values() for entry in entries]
    steps = {
        "run on nine tenths": (part, "run", kept, *excluded),
        "update --add": (part, "update", "--add", withheld),
        "update --remove": (part, "update", "--remove", withheld),
        "run on the whole": (whole, "run", arguments.graph, *excluded),
    }
    measured = {
        name: (gnce(*command, "--workdir", workdir)[0], means(workdir, files), counts(workdir, files))
        for name, (workdir, *command) in steps.items()
    }
    full, first = measured["run on the whole"][0], measured["run on nine tenths"][2]
    print_table(
        ["step", "seconds", "share of the whole run", "star", "path", "counts equal to y", "counts equal to the first"],
        (
            [name, f"{seconds:.0f}", f"{seconds / full:.2f}", *scores]
            + [f"{sum(a == b for a, b in zip(found, other, strict=True)):,}" for other in (truth, first)]
            for name, (seconds, scores, found) in measured.items()
        ),
    )


if __name__ == "__main__":
    main()
