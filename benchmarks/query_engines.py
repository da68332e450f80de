"""Queries in a real engine, under its own planner and under gnce's. Planning counts, and so does a time limit.

python -m benchmarks.query_engines ENGINE WORKDIR WORKLOADS
"""

import argparse
import gc
import logging
import multiprocessing
import random
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from itertools import islice
from pathlib import Path

import numpy as np
import pyoxigraph
import rdflib
from py4j.protocol import Py4JError
from pyspark.errors import PySparkException
from pyspark.sql import SparkSession

import gnce
from benchmarks.common import print_table, read_workloads
from benchmarks.planning import SHAPES
from gnce import engines
from gnce.config.settings import SparkSettings
from gnce.evaluation.metrics import duration
from gnce.execute.graph import Graph
from gnce.index.dictionary import term_text
from gnce.optimizer.adapters.spark import SparkAdapter
from gnce.pipeline.session import open_spark
from gnce.sparql.parsing import parse_query
from gnce.storage.stores import open_store
from gnce.storage.workdir import Workdir

MOST_SOLUTIONS = 10_000
_REPEATED_BELOW = 0.05
Run = Callable[[str], int]
Timed = tuple[float, int | None]
"""Seconds, and the solutions unless the time ran out."""


def sample(workdir: Path, workloads: Path, size: int) -> list[str]:
    """The graph may be larger than the one that the workloads were counted on."""
    entries = [entry for name, own in read_workloads(workloads).items() if name in SHAPES for entry in own]
    small = [entry.query.to_sparql() for entry in entries if entry.count <= MOST_SOLUTIONS]
    estimator, shuffled = gnce.load(workdir), random.Random(0).sample(small, len(small))
    return list(islice((text for text in shuffled if estimator.estimate(text).low <= 2 * MOST_SOLUTIONS), size))


def quads(workdir: Path) -> Iterator[pyoxigraph.Quad]:
    graph = Graph.open(Workdir.open(workdir).full_index())
    texts = np.array([term_text(graph.dictionary, term) for term in range(len(graph.statistics.terms))], object)
    lines = "".join(map("{} {} {} .\n".format, *(texts[column] for column in graph.triples())))
    return pyoxigraph.parse(lines, pyoxigraph.RdfFormat.N_TRIPLES, lenient=True)


def in_oxigraph(workdir: Path) -> tuple[Run, Run]:
    store, estimator = pyoxigraph.Store(), gnce.load(workdir)
    store.extend(quads(workdir))

    def own(text: str) -> int:
        return sum(1 for _ in store.query(text))

    return own, lambda text: own(engines.for_oxigraph(estimator, text))


def in_rdflib(workdir: Path) -> tuple[Run, Run]:
    logging.getLogger("rdflib").setLevel(logging.ERROR)  # It warns of each odd IRI and date.
    graph, estimator, nodes = rdflib.Graph(), gnce.load(workdir), {}

    def node(term: object) -> rdflib.term.Node:
        if term not in nodes and isinstance(term, pyoxigraph.Literal):
            is_plain = term.language or term.datatype.value == str(rdflib.XSD.string)
            nodes[term] = rdflib.Literal(term.value, term.language, None if is_plain else term.datatype.value)
        elif term not in nodes:
            nodes[term] = (rdflib.URIRef if isinstance(term, pyoxigraph.NamedNode) else rdflib.BNode)(term.value)
        return nodes[term]

    for quad in quads(workdir):
        graph.add((node(quad.subject), node(quad.predicate), node(quad.object)))

    def planned(text: str) -> int:
        with engines.use_in_rdflib(estimator):
            return len(graph.query(text))

    return lambda text: len(graph.query(text)), planned


def _work(run: Run, texts: list[str], limit: float, pipe: object) -> None:
    """The timer ends this process. Processor time is used, so that other programs do not count."""
    for text in texts:
        times = []
        while len(times) < 3 and sum(times) < _REPEATED_BELOW:
            signal.setitimer(signal.ITIMER_PROF, limit)
            started = time.thread_time()
            solutions = run(text)
            times.append(time.thread_time() - started)
        pipe.send((min(times), solutions))


def time_in_workers(run: Run, texts: list[str], limit: float) -> list[Timed]:
    results = []
    while len(results) < len(texts):
        receiver, sender = multiprocessing.Pipe(duplex=False)
        worker = multiprocessing.get_context("fork").Process(
            target=_work, args=(run, texts[len(results) :], limit, sender)
        )
        worker.start()
        sender.close()
        try:
            while len(results) < len(texts):
                results.append(receiver.recv())
        except EOFError:
            worker.join()
            if worker.exitcode != -signal.SIGPROF:
                raise SystemExit(f"The engine ended with status {worker.exitcode} on {texts[len(results)]}") from None
            results.append((limit, None))
        worker.join()
    return results


@contextmanager
def in_spark(workdir: Path) -> Iterator[tuple[SparkSession, Run, Run]]:
    """On its own, Spark joins in the written order, and chooses what to broadcast."""
    with (
        tempfile.TemporaryDirectory() as folder,
        open_spark(None, SparkSettings(memory="8g"), Path(folder, "log"), Path(folder), is_light=False) as opened,
    ):
        spark = opened.session
        graph = engines.SparkGraph(workdir, spark)
        tables = SparkAdapter(spark, open_store(workdir), gnce.load(workdir).model.graph, broadcast_rows=0)

        def own(text: str) -> int:
            query = parse_query(text)
            rows = reduce(lambda a, b: a.join(b, [n for n in a.columns if n in b.columns] or None), tables.scans(query))
            for name in rows.columns:
                rows = rows.join(tables.terms.toDF(name, f"{name} text"), name).drop(name)
            return len(rows.toArrow())

        yield spark, own, lambda text: len(graph.solutions(text).toArrow())


def time_in_spark(spark: SparkSession, run: Run, text: str, limit: float) -> Timed:
    timer, started = threading.Timer(limit, spark.sparkContext.cancelAllJobs), time.monotonic()
    timer.start()
    try:
        solutions = run(text)
    except (PySparkException, Py4JError):
        if time.monotonic() - started < limit:
            raise
        solutions = None
    timer.cancel()
    return min(time.monotonic() - started, limit), solutions


def measure(engine: str, workdir: Path, texts: list[str], limit: float) -> list[list[Timed]]:
    if engine == "spark":
        with in_spark(workdir) as (spark, *runs):
            pairs = []
            for number, text in enumerate([*texts[:2], *texts]):
                turn = -1 if number % 2 else 1  # They take turns to go second, which finds generated code cached.
                pairs.append([time_in_spark(spark, run, text, limit) for run in runs[::turn]][::turn])
        return list(zip(*pairs[2:], strict=True))
    gc.disable()
    runs = (in_oxigraph if engine == "oxigraph" else in_rdflib)(workdir)
    runs[1]("SELECT * { ?a <urn:p> ?b . ?b <urn:q> ?c . ?c <urn:r> ?d }")  # The workers inherit the loaded kernels.
    gc.freeze()
    gc.enable()
    return [time_in_workers(run, texts, limit) for run in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("engine", choices=("rdflib", "oxigraph", "spark"))
    parser.add_argument("workdir", type=Path)
    parser.add_argument("workloads", type=Path)
    parser.add_argument("--queries", type=int, default=200)
    parser.add_argument("--limit", type=float, default=5.0, help="seconds for a query")
    arguments = parser.parse_args()
    texts = sample(arguments.workdir, arguments.workloads, arguments.queries)
    own, planned = measure(arguments.engine, arguments.workdir, texts, arguments.limit)
    for text, (_, first), (_, second) in zip(texts, own, planned, strict=True):
        if None not in (first, second) and first != second:
            raise SystemExit(f"{text} has {first} solutions, but {second} with gnce.")
    before, after = (np.array([seconds for seconds, _ in results]) for results in (own, planned))
    worst, losses = (after / before).argmax(), (after - before)[after > before]
    row = {
        "engine": arguments.engine,
        "queries": len(texts),
        "own planner": duration(before.sum()),
        "with gnce": duration(after.sum()),
        "ratio": f"{before.sum() / after.sum():.1f}",
        "median ratio": f"{np.median(before / after):.2f}",
        "timed out": " and ".join(
            str(sum(solutions is None for _, solutions in results)) for results in (own, planned)
        ),
        "slower": f"{np.mean(after > before):.0%}",
        "their median loss": duration(np.median(losses)) if len(losses) else "",
        "worst slowdown": f"{after[worst] / before[worst]:.1f}, to {duration(after[worst])}",
    }
    print_table(list(row), [row.values()])


if __name__ == "__main__":
    main()
