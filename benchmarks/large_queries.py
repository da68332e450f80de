"""How accuracy falls on queries larger than those trained on. They are freshly drawn, and counted exactly.

python -m benchmarks.large_queries WORKDIR [MODEL...]
"""

import argparse
from pathlib import Path

import gnce
from benchmarks.accuracy import describe, measure
from benchmarks.common import print_table
from gnce.bgp.counting.exact import open_counter
from gnce.index.dictionary import Dictionary, atom_texts
from gnce.index.opening import map_arrays
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir
from gnce.workload.drawing import draw_locally

_SHAPES = ("star", "path", "flower", "snowflake", "tree", "cycle")
_COLUMNS = ("n", "mean", "median", "p95", "p99", "max", "covered")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("models", type=Path, nargs="*")
    parser.add_argument("--draws", type=int, default=1000)
    arguments = parser.parse_args()
    folder = Workdir.open(arguments.workdir).index()
    counter, dictionary = open_counter(folder, work_limit=100_000_000), map_arrays(Dictionary, folder)
    estimators, rows = [gnce.load(model) for model in arguments.models or [arguments.workdir]], []
    for size in (8, 12, 16):
        drawn = draw_locally(folder, _SHAPES, size, size, arguments.draws)
        counted = [(query, count) for query in drawn if (count := counter.count(query)) is not None]
        queries = [Query(atom_texts(dictionary, query)) for query, _ in counted]
        for estimator in estimators:
            row = describe(measure(estimator, queries, [count for _, count in counted]))
            rows.append([estimator.preset, size, len(drawn) - len(counted), *(row[key] for key in _COLUMNS)])
    print_table(["preset", "patterns", "uncounted", *_COLUMNS], sorted(rows))


if __name__ == "__main__":
    main()
