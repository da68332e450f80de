"""Whole commands, timed beside a released checkout's and beside Oxigraph's bulk loader.

python -m benchmarks.beside_release CHECKOUT FOLDER [--ingest PLAIN.nt] [--run GRAPH] [--cold]

`--cold` times `gnce demo`, and then one estimate from its model, each with no compiled kernel in the cache.
"""

import argparse
import os
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from benchmarks.common import print_table
from gnce.storage.locations import cache_folder

_THREE_TRIPLES = '<urn:a> <urn:p> <urn:b> .\n<urn:b> <urn:p> <urn:c> .\n<urn:c> <urn:q> "x" .\n'
_BULK_LOAD = "import sys, pyoxigraph; pyoxigraph.Store(sys.argv[2]).bulk_load(path=sys.argv[1])"
_QUERY = "PREFIX : <http://example.org/> SELECT * { ?a :cites ?b . ?b :cites ?c . ?c :author ?who }"
_REPEATS = 3


class Side:
    def __init__(self, checkout: Path, folder: Path) -> None:
        self._checkout, self._folder = checkout.resolve(), folder

    def fresh(self, name: str) -> Path:
        shutil.rmtree(self._folder / name, ignore_errors=True)
        return self._folder / name

    def seconds(self, *arguments: object, is_cold: bool = False) -> float:
        variables = os.environ | {"PYTHONPATH": str(self._checkout)}
        if is_cold:  # Installation fetches the jars.
            variables["GNCE_CACHE"] = str(shutil.copytree(cache_folder("jars"), self.fresh("cache") / "jars").parent)
        command, started = [sys.executable, "-P", *map(str, arguments)], time.perf_counter()
        # Spark's workers import from the current folder first.
        subprocess.run(command, env=variables, cwd=self._checkout, stdout=sys.stderr, check=True)
        return time.perf_counter() - started

    def pipeline(self, command: str, *graph: Path, is_cold: bool = False) -> float:
        return self.seconds("-m", "gnce", command, *graph, "--workdir", self.fresh(command), is_cold=is_cold)

    def first_estimate(self) -> float:
        return self.seconds("-m", "gnce", "estimate", "--workdir", self._folder / "demo", _QUERY, is_cold=True)


def comparisons(own: Side, release: Side, arguments: argparse.Namespace) -> Iterator[tuple[str, float, float]]:
    if graph := arguments.ingest:
        (three := arguments.folder / "three.nt").write_text(_THREE_TRIPLES)
        turns = [
            (
                own.pipeline("ingest", three),
                own.pipeline("ingest", graph),
                own.seconds("-c", _BULK_LOAD, graph, own.fresh("store")),
            )
            for _ in range(_REPEATS)
        ]
        fixed, whole, loading = (sorted(times)[_REPEATS // 2] for times in zip(*turns, strict=True))
        yield "`gnce ingest` less its time on three triples, and Oxigraph", whole - fixed, loading
        yield "`gnce ingest` on three triples, and the release", fixed, release.pipeline("ingest", three)
    if graph := arguments.run:
        yield "`gnce run`, and the release", own.pipeline("run", graph), release.pipeline("run", graph)
    if arguments.cold:
        yield (
            "`gnce demo` from a cold cache, and the release",
            *(side.pipeline("demo", is_cold=True) for side in (own, release)),
        )
        yield "a first estimate from a cold cache, and the release", own.first_estimate(), release.first_estimate()


def _absolute(name: str) -> Path:
    return Path(name).absolute()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("checkout", type=Path, help="such as from: git worktree add CHECKOUT b905c4c")
    parser.add_argument("folder", type=_absolute, help="for work directories, which are replaced")
    parser.add_argument("--ingest", type=_absolute)
    parser.add_argument("--run", type=_absolute)
    parser.add_argument("--cold", action="store_true")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    sides = (
        Side(Path(__file__).parents[1], arguments.folder / "own"),
        Side(arguments.checkout, arguments.folder / "release"),
    )
    rows = (
        [name, f"{own:.1f}", f"{peer:.1f}", f"{own / peer:.2f}"] for name, own, peer in comparisons(*sides, arguments)
    )
    print_table(["Seconds", "gnce", "Peer", "Ratio"], rows)


if __name__ == "__main__":
    main()
