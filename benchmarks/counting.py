"""Exact counting on one core: gnce, DuckDB by variable elimination, and pyoxigraph.

python -m benchmarks.counting WORKDIR WORKLOADS GRAPH
"""

import argparse
import gzip
import multiprocessing
import random
import signal
import time
from pathlib import Path
from statistics import geometric_mean, mean

import pyoxigraph

from benchmarks.common import pin_to_one_core, print_table, read_workloads
from benchmarks.duckdb_counter import elimination_sql, open_duckdb
from gnce.bgp.counting.exact import open_counter
from gnce.index.dictionary import Dictionary, encode_atoms, pack_atoms
from gnce.index.opening import map_arrays
from gnce.sparql.parsing import parse_query
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir

_DUCKDB_SECONDS, _OXIGRAPH_SECONDS = 2.0, 0.5


def _count_in_turn(store: pyoxigraph.Store, queries: list[Query], results) -> None:
    for query in queries:
        # Written from the parsed patterns, so that it holds no SERVICE or FROM.
        text = query.to_sparql().replace("*", "(COUNT(*) AS ?gnceCount)", 1)
        signal.setitimer(signal.ITIMER_REAL, _OXIGRAPH_SECONDS)
        started = time.perf_counter()
        next(store.query(text))
        signal.setitimer(signal.ITIMER_REAL, 0)
        results.put(time.perf_counter() - started)


def oxigraph_seconds(store: pyoxigraph.Store, queries: list[Query]) -> list[float]:
    """pyoxigraph cannot be interrupted, so an alarm ends its process, and another takes the next query."""
    forking, seconds = multiprocessing.get_context("fork"), []
    while len(seconds) < len(queries):
        results = forking.SimpleQueue()
        child = forking.Process(target=_count_in_turn, args=(store, queries[len(seconds) :], results))
        child.start()
        child.join()
        while not results.empty():
            seconds.append(results.get())
        if child.exitcode == -signal.SIGALRM:
            seconds.append(_OXIGRAPH_SECONDS)
        elif child.exitcode:
            raise SystemExit(f"pyoxigraph failed on {queries[len(seconds)].to_sparql()}")
    return seconds


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("graph", type=Path)
    parser.add_argument("--queries", type=int, default=50, help="drawn at random from each workload")
    arguments = parser.parse_args()
    pin_to_one_core()
    folder, store = Workdir.open(arguments.workdir).index(), pyoxigraph.Store()
    counter, dictionary, duck = open_counter(folder), map_arrays(Dictionary, folder), open_duckdb(folder)
    with gzip.open(arguments.graph) as file:
        store.bulk_load(file, pyoxigraph.RdfFormat.N_TRIPLES, lenient=True)

    rows, ratios = [], {}
    for name, entries in read_workloads(arguments.workloads).items():
        own = []
        for entry in entries:  # All of them and from their text, as `gnce count` does.
            text, started = entry.query.to_sparql(), time.perf_counter()
            count = counter.count(encode_atoms(dictionary, pack_atoms(parse_query(text).atoms)))
            own.append(time.perf_counter() - started)
            if count != entry.count:
                raise SystemExit(f"gnce counts {count}, and not {entry.count}, for {text}")
        drawn = random.Random(0).sample(range(len(entries)), arguments.queries)
        ducks = []
        for entry in (entries[number] for number in drawn):
            sql = elimination_sql(encode_atoms(dictionary, pack_atoms(entry.query.atoms)).tolist())
            count, seconds = duck.timed_count(sql, _DUCKDB_SECONDS) or (entry.count, _DUCKDB_SECONDS)
            if count != entry.count:
                raise SystemExit(f"DuckDB does not count {entry.count} for {entry.query.to_sparql()}")
            ducks.append(seconds)
        oxigraphs = oxigraph_seconds(store, [entries[number].query for number in drawn])
        gnces = mean(own[number] for number in drawn)
        ratios[name] = mean(ducks) / gnces
        stopped = f"{ducks.count(_DUCKDB_SECONDS)}, {oxigraphs.count(_OXIGRAPH_SECONDS)}"
        rows.append([name, f"{gnces * 1e6:,.0f}", f"{ratios[name]:,.0f}", f"{mean(oxigraphs) / gnces:,.0f}", stopped])
    print_table(["workload", "gnce, mean µs", "DuckDB / gnce", "pyoxigraph / gnce", "stopped at the limit"], rows)
    ratios.pop("user", None)
    print(f"DuckDB / gnce, geometric mean over the generated workloads: {geometric_mean(ratios.values()):.0f}")


if __name__ == "__main__":
    main()
