"""Each stage's time and peak memory on a large graph, and on one a tenth of its size. Linux only.

python -m benchmarks.scale wikidata.nt.gz FOLDER [--triples 100000000] [--set KEY=VALUE]...
"""

import argparse
import re
import shutil
import subprocess
import sys
import threading
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import print_table
from benchmarks.large_graph import write_graph
from gnce.storage.workdir import Workdir


def _memory(driver: psutil.Process) -> tuple[int, int]:
    """Of all the run's processes, with mapped files once; and what the driver's Python holds beyond mapped files."""
    own, mapped = [], [0]
    for process in [driver, *driver.children(recursive=True)]:
        with suppress(psutil.Error):
            memory = process.memory_info()
            own.append(memory.rss - memory.shared)
            mapped.append(memory.shared)
    return sum(own) + max(mapped), own[0] if own else 0


def measure_run(graph: Path, workdir: Path, flags: list[str]) -> dict[str, np.ndarray]:
    """Each stage's seconds, peak bytes, and the driver's peak bytes."""
    shutil.rmtree(workdir, ignore_errors=True)
    command = [sys.executable, "-m", "gnce", "run", graph, "--workdir", workdir, *flags]
    peaks, samples, finished = {}, [], threading.Event()

    def sample() -> None:
        with suppress(psutil.Error):
            while not finished.wait(0.5):
                samples.append(_memory(run))

    with psutil.Popen(command, stdout=sys.stderr, stderr=subprocess.PIPE, text=True) as run:
        threading.Thread(target=sample, daemon=True).start()
        for line in run.stderr:
            print(line, end="", file=sys.stderr, flush=True)
            if done := re.match(r"(\w+) +\d+ s  done", line):
                peaks[done[1]], samples[:] = np.max([_memory(run), *samples], axis=0), []
    finished.set()
    if run.wait():
        raise SystemExit("The run failed.")
    records = Workdir.open(workdir).state.stages
    return {stage: np.array([records[stage].seconds, *peak]) for stage, peak in peaks.items()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("graph", type=Path, help="of which benchmarks.large_graph makes both")
    parser.add_argument("folder", type=Path, help="for the graphs and two work directories, which are replaced")
    parser.add_argument("--triples", type=int, default=100_000_000)
    arguments, flags = parser.parse_known_args()
    folder, sizes = arguments.folder, (arguments.triples // 10, arguments.triples)
    graphs = [write_graph(arguments.graph, folder / f"graph{size}", size) for size in sizes]
    small, large = (
        measure_run(graph, folder / f"work{size}", flags) for graph, size in zip(graphs, sizes, strict=True)
    )
    rows = []
    for stage in small:
        cells = zip(small[stage], large[stage], (1, 1 << 30, 1 << 30), ("{:,.1f}", "{:.1f}", "{:.2f}"), strict=True)
        rows.append([stage])
        for one, many, unit, form in cells:
            rows[-1] += [f"{form.format(one / unit)} → {form.format(many / unit)}", f"{many / max(one, 0.01):.1f}"]
    print_table(["stage", "seconds", "times", "peak GiB", "times", "driver's GiB", "times"], rows)


if __name__ == "__main__":
    main()
