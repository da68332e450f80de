"""Each stage's time and peak memory on LUBM, and on ten renamed and linked copies of it. Linux only.

python -m benchmarks.scale lubm20.nt.gz FOLDER [--set KEY=VALUE]...
"""

import argparse
import gzip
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
from gnce.storage.workdir import Workdir

_LINK = "<http://www.C{}University{u}.edu> <http://example.org/partnerOf> <http://www.C{}University{u}.edu> .\n"


def write_copies(graph: Path, folder: Path, copies: int) -> list[Path]:
    """They share classes, predicates and names, so those hubs grow too. Each university has a partner in the next."""
    files = [folder / f"copy{number}.nt.gz" for number in range(copies)]
    for number, path in enumerate(files):
        if path.exists():
            continue
        with gzip.open(graph) as source, gzip.open(folder / "partial", "wb", compresslevel=1) as target:
            while block := source.read(1 << 24) + source.readline():
                target.write(block.replace(b".University", b".C%dUniversity" % number))
            target.write("".join(_LINK.format(number, (number + 1) % copies, u=u) for u in range(20)).encode())
        (folder / "partial").rename(path)
    return files


def _memory(driver: psutil.Process) -> tuple[int, int]:
    """Of all the run's processes, with mapped files once; and what the driver's Python holds beyond mapped files."""
    own, mapped = [], [0]
    for process in [driver, *driver.children(recursive=True)]:
        with suppress(psutil.Error):
            memory = process.memory_info()
            own.append(memory.rss - memory.shared)
            mapped.append(memory.shared)
    return sum(own) + max(mapped), own[0] if own else 0


def measure_run(graph: list[Path], workdir: Path, flags: list[str]) -> dict[str, np.ndarray]:
    """Each stage's seconds, peak bytes, and the driver's peak bytes."""
    shutil.rmtree(workdir, ignore_errors=True)
    command = [sys.executable, "-m", "gnce", "run", *graph, "--workdir", workdir, *flags]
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
    parser.add_argument("graph", type=Path)
    parser.add_argument("folder", type=Path, help="for the copies and two work directories, which are replaced")
    parser.add_argument("--copies", type=int, default=10)
    arguments, flags = parser.parse_known_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    files = write_copies(arguments.graph, arguments.folder, arguments.copies)
    small = measure_run([arguments.graph], arguments.folder / "work-one", flags)
    large = measure_run(files, arguments.folder / "work-copies", flags)
    rows = []
    for stage in small:
        cells = zip(small[stage], large[stage], (1, 1 << 30, 1 << 30), ("{:,.0f}", "{:.1f}", "{:.2f}"), strict=True)
        rows.append([stage])
        for one, many, unit, form in cells:
            rows[-1] += [f"{form.format(one / unit)} → {form.format(many / unit)}", f"{many / one:.1f}"]
    print_table(["stage", "seconds", "times", "peak GiB", "times", "driver's GiB", "times"], rows)


if __name__ == "__main__":
    main()
