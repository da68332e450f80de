"""Accuracy and speed on queries that a model has never seen, drawn as its training queries were and counted exactly.

python -m benchmarks.fresh_queries WORKDIR... [--queries 2000] [--timeout SECONDS]
"""

import argparse
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

import numpy as np

import gnce
from benchmarks.common import print_table
from benchmarks.timing import time_in_turns, timer
from gnce.bgp.counting.scratch import new_scratch
from gnce.config.settings import SampleSettings
from gnce.execute.counting import CountTimeoutError, count_query
from gnce.execute.graph import Graph
from gnce.sparql.parsing import parse_any
from gnce.storage.delta import snapshot
from gnce.storage.parquet import read_rows
from gnce.storage.workdir import Workdir
from gnce.workload.drawing import draw_queries, new_recipe

_SEED, _DRAWS = 20_261_224, 1000


def fresh_texts(workdir: Workdir, graph: Graph) -> Iterator[str]:
    files = [f"{workdir.store}/tables/queries/{name}" for name in snapshot(workdir.store, "queries").names]
    seen, usual = set(map(tuple, read_rows(files, ["patterns"])["patterns"].to_pylist())), SampleSettings()
    sizes = usual.min_patterns, usual.max_patterns
    recipe = new_recipe(graph.statistics, usual.weights(), *sizes, _SEED, usual.share_of_hard_queries)
    arrays = graph.index, graph.statistics, graph.dictionary, new_scratch(graph.index, shares_work=False)
    for first in count(0, _DRAWS):
        patterns, offsets, _ = draw_queries(*arrays, recipe, np.arange(first, first + _DRAWS))
        for query in np.split(patterns, offsets[1:-1]):
            if len(query) and (form := tuple(query.ravel().tolist())) not in seen:
                seen.add(form)
                yield graph.decode(query).to_sparql()


def measure(path: Path, wanted: int, timeout: float) -> list[str]:
    estimator, workdir = gnce.load(path), Workdir.open(path)
    graph, counted, tried = estimator.model.graph, [], 0
    estimator.count("SELECT * { ?s ?p ?o }")  # Loads the kernels.
    for text in fresh_texts(workdir, graph):
        tried, started = tried + 1, time.perf_counter()
        with suppress(CountTimeoutError):
            counted.append((text, count_query(graph, parse_any(text), False, timeout), time.perf_counter() - started))
        if len(counted) == wanted:
            break
    texts, counts, counting = zip(*counted, strict=True)
    estimating = time_in_turns({"estimate": timer(estimator.estimate)}, texts)["estimate"]
    answers, counts = estimator.estimate_many(texts), np.array(counts, float)
    ratios = np.maximum([answer.value for answer in answers], 1) / np.maximum(counts, 1)
    errors = np.maximum(ratios, 1 / ratios)
    covered = np.mean([a.low <= own <= a.high for a, own in zip(answers, counts, strict=True) if not a.exact])
    size, triples = sum(file.stat().st_size for file in estimator.model.folder.iterdir()), len(graph.index.rows) // 4
    return [
        *(path.name, f"{triples:,}", f"{size / triples:.1f}", f"{tried - wanted}"),
        *(f"{figure:.3f}" for figure in (errors.mean(), np.percentile(errors, 99), errors.max())),
        f"{covered:.1%}",
        *(f"{1e6 * seconds:,.0f}" for seconds in (np.median(estimating), estimating.mean(), np.mean(counting))),
        f"{np.mean(counting) / estimating.mean():.0f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdirs", type=Path, nargs="+")
    parser.add_argument("--queries", type=int, default=2000)
    parser.add_argument("--timeout", type=float, default=5, help="for a count; a query that passes it is replaced")
    arguments = parser.parse_args()
    header = ["work directory", "triples", "bytes a triple", "replaced", "mean", "p99", "max", "covered"]
    header += ["median µs", "mean µs", "count's µs", "count / estimate"]
    print_table(header, (measure(path, arguments.queries, arguments.timeout) for path in arguments.workdirs))


if __name__ == "__main__":
    main()
