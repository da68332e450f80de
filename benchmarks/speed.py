"""Time from SPARQL text to an answer on one core: gnce's estimate and count, the paper's model, and DuckDB.

python -m benchmarks.speed WORKDIR WORKLOADS [--paper-model MODEL]
"""

import argparse
import random
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

import gnce
from benchmarks.common import pin_to_one_core, print_table, read_workloads
from benchmarks.duckdb_counter import elimination_sql, open_duckdb
from benchmarks.timing import time_in_turns, timer
from gnce.estimator.features import FIRST_TERM_VECTOR, query_graphs
from gnce.estimator.model_directory import WEIGHTS
from gnce.estimator.presets import preset_named
from gnce.execute.counting import count_query
from gnce.execute.graph import Graph
from gnce.pipeline.stages.walk import ALL_TERMS_UP_TO
from gnce.sparql.parsing import parse_any, parse_query
from gnce.storage.workdir import Workdir
from gnce.training.network import Batch, QueryNetwork

_DUCKDB_SECONDS = 2


def paper_model(graph: Graph, folder: Path | None) -> Callable[[str], float]:
    """It gets gnce's own quick parser and compiled features. Without a model, its weights and vectors are random."""
    network = QueryNetwork(preset_named("paper").architecture(100, 0, 0), 100).eval()
    rows = np.arange(min(graph.term_count, ALL_TERMS_UP_TO))
    table = torch.randn(FIRST_TERM_VECTOR + len(rows), 100)
    if folder:
        network.load_state_dict(load_file(folder / WEIGHTS))
        trained = gnce.load(folder).model.arrays.network
        rows, table = trained.vector_ids, torch.tensor(trained.vectors)

    @torch.inference_mode()
    def estimate(text: str) -> float:
        patterns = graph.encode(parse_query(text))
        inputs = query_graphs(graph.statistics, rows, patterns, np.array([0, len(patterns)]))
        _, nodes, node_scalars, ends, edges, edge_scalars = map(torch.from_numpy, inputs)
        nodes_and_edges = table[nodes], node_scalars, torch.zeros_like(nodes), ends.T, table[edges], edge_scalars
        return network(Batch(*nodes_and_edges, torch.empty(len(edges), 0), torch.empty(1, 0))).exp().item()

    return estimate


def first_estimate_seconds(model: Path, text: str) -> float:
    code = "import sys, os, gnce; gnce.load(sys.argv[1]).estimate(sys.argv[2]); os._exit(0)"
    started = time.perf_counter()
    subprocess.run([sys.executable, "-c", code, model, text], check=True)
    return time.perf_counter() - started


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--paper-model", type=Path)
    parser.add_argument("--queries", type=int, default=1000, help="for the two slow peers, drawn at random")
    arguments = parser.parse_args()
    pin_to_one_core()
    torch.set_num_threads(1)
    entries = [entry for workload in read_workloads(arguments.workloads).values() for entry in workload]
    counts = {entry.query.to_sparql(): entry.count for entry in random.Random(0).sample(entries, len(entries))}
    index = Workdir.open(arguments.workdir).index()
    estimator, graph, duck = gnce.load(arguments.workdir), Graph.open(index), open_duckdb(index)
    contenders = {f"gnce `{estimator.preset}`": timer(estimator.estimate)}
    contenders["gnce's exact count"] = timer(lambda text: count_query(graph, parse_any(text), False))
    times, texts = time_in_turns(contenders, list(counts)), list(counts)[: arguments.queries]
    paper = timer(paper_model(graph, arguments.paper_model))
    times |= time_in_turns({"the paper's model in PyTorch Geometric": paper}, texts)
    # DuckDB is spared the parsing, the lookup of ids and the writing of its SQL.
    sql = {text: elimination_sql(graph.encode(parse_query(text)).tolist()) for text in texts}
    exact = {text: duck.timed_count(sql[text], _DUCKDB_SECONDS) for text in texts}
    finished = [text for text in texts if exact[text]]
    if wrong := [text for text in finished if exact[text][0] != counts[text]]:
        raise SystemExit(f"DuckDB does not count {counts[wrong[0]]} for {wrong[0]}")
    times["DuckDB, exact"] = np.array([exact[text][1] for text in finished])

    figures = {name: np.array([np.median(t), t.mean(), np.percentile(t, 99)]) * 1e6 for name, t in times.items()}
    own = next(iter(figures.values()))
    print_table(
        ["", "median µs", "mean µs", "p99 µs", "median / gnce's", "mean / gnce's"],
        ([name, *map("{:,.0f}".format, row), *map("{:.1f}".format, (row / own)[:2])] for name, row in figures.items()),
    )
    print(f"Left out of DuckDB's row, as past {_DUCKDB_SECONDS} s: {len(texts) - len(finished)} of {len(texts)}")
    starts = [first_estimate_seconds(arguments.workdir, texts[0]) for _ in range(3)]
    print(f"From process start to the first estimate: {np.median(starts):.2f} s")


if __name__ == "__main__":
    main()
