"""What the benchmarks share: workloads, and Markdown tables."""

import os
from collections.abc import Iterable, Sequence
from itertools import chain
from pathlib import Path

from gnce.workload.files import Entry, read_workload

_ORDER = ("star", "path", "complex", "tree", "cyclic", "open", "user", "empty", "huge")


def workload_files(folder: Path) -> dict[str, Path]:
    files = {path.name.partition(".")[0]: path for path in folder.glob("*.jsonl*")}
    return dict(sorted(files.items(), key=lambda item: ((*_ORDER, item[0]).index(item[0]), item[0])))


def read_workloads(folder: Path) -> dict[str, list[Entry]]:
    return {name: read_workload(path) for name, path in workload_files(folder).items()}


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---", *["---:"] * (len(header) - 1)]], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def pin_to_one_core() -> None:
    os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})
