"""The CPU time to parse a workload's queries, beside that of rdflib's grammar. No query is run.

python -m benchmarks.parsing swdf-log.jsonl.gz sparql/swdf/*.jsonl.gz
"""

import argparse
import statistics
import time
from collections.abc import Callable
from pathlib import Path

from rdflib.plugins.sparql.parser import parseQuery

from benchmarks.common import print_table
from gnce.sparql.parsing import parse_any, parse_whole
from gnce.workload.files import read_records


def microseconds(parse: Callable[[str], object], texts: list[str]) -> tuple[list[float], int]:
    """For each query, and the number that were refused."""
    times, refused = [], 0
    for text in texts:
        started = time.thread_time_ns()
        try:
            parse(text)
        except Exception:  # rdflib raises plain ones.
            refused += 1
        times.append((time.thread_time_ns() - started) / 1000)
    return times, refused


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="+", type=Path)
    parser.add_argument("--compared", type=int, default=1000, help="queries of each workload that rdflib parses")
    arguments = parser.parse_args()
    parseQuery("SELECT * { ?s ?p ?o }")  # Its first call prepares the grammar.
    rows = []
    for path in arguments.workloads:
        texts = [record.source for record in read_records(path) if isinstance(record.source, str)]
        sample = texts[:: max(1, len(texts) // arguments.compared)]
        times, refused = microseconds(parse_any, texts)
        ours, theirs = (statistics.mean(microseconds(parse, sample)[0]) for parse in (parse_whole, parseQuery))
        figures = [statistics.median(times), statistics.mean(times), ours, theirs, theirs / ours]
        rows.append([path.name, f"{len(texts):,}", refused, *(f"{figure:,.0f}" for figure in figures)])
    header = ["median µs", "mean µs", "with no fast path: mean µs", "rdflib: mean µs", "ratio of these two"]
    print_table(["workload", "queries", "refused", *header], rows)


if __name__ == "__main__":
    main()
