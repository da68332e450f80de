"""Count a sample of every workload with both back ends. It fails on a count that is not the workload's.

python -m benchmarks.backends WORKDIR WORKLOADS
"""

import argparse
import os
import random
import tempfile
import time
from pathlib import Path

from benchmarks.common import print_table, read_workloads
from gnce.index.dictionary import Dictionary, encode_atoms, pack_atoms
from gnce.index.opening import map_arrays
from gnce.pipeline.backends.indexed import IndexBackend
from gnce.pipeline.backends.join import JoinBackend
from gnce.pipeline.session import open_spark
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.tables import Tables
from gnce.storage.workdir import Workdir


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--queries", type=int, default=20, help="drawn at random from each workload")
    arguments = parser.parse_args()
    workdir, settings = Workdir.open(arguments.workdir), resolve_settings({})
    folder, workloads = workdir.full_index(), read_workloads(arguments.workloads).values()
    entries = [entry for workload in workloads for entry in random.Random(0).sample(workload, arguments.queries)]
    dictionary, rows = map_arrays(Dictionary, folder), []
    patterns = [encode_atoms(dictionary, pack_atoms(entry.query.atoms)).ravel().tolist() for entry in entries]
    with (
        tempfile.TemporaryDirectory() as scratch,
        open_spark(None, settings.spark, Path(os.devnull), Path(scratch)) as opened,
        Tables(opened.session, workdir.store).stashing() as tables,
    ):
        spark = opened.session
        queries = spark.createDataFrame(list(enumerate(patterns)), "id long, patterns array<int>")
        files = folder, folder
        for name, backend in {"index": IndexBackend(*files), "join": JoinBackend(tables, *files)}.items():
            started = time.perf_counter()
            labels = backend.count(queries, settings.label.model_copy(update={"work_limit": 100_000_000})).collect()
            counts = {label.id: int(label["count"]) for label in labels if label.reason is None}
            if wrong := [number for number, count in counts.items() if count != entries[number].count]:
                raise SystemExit(f"The back end {name} miscounts {entries[wrong[0]].query.to_sparql()}")
            rows.append([name, len(counts), len(entries) - len(counts), f"{time.perf_counter() - started:.0f}"])
    print_table(["back end", "counted right", "uncounted", "seconds"], rows)


if __name__ == "__main__":
    main()
