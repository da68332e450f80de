"""Training, walks and labelling, each beside its plain peer. WORKDIR has a finished run.

python -m benchmarks.throughput WORKDIR
"""

import argparse
import collections
import os
import random
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pyarrow as pa
import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader

from benchmarks.common import pin_to_one_core, print_table
from gnce.config.settings import Settings
from gnce.estimator.presets import preset_named
from gnce.index.opening import map_arrays
from gnce.index.orders import SPO, Index, order_columns, term_count
from gnce.index.statistics import Statistics
from gnce.pipeline.backends.indexed import IndexBackend
from gnce.pipeline.session import open_spark
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.tables import Tables
from gnce.storage.facts import TrainFacts
from gnce.storage.manifest import Architecture
from gnce.storage.workdir import Workdir
from gnce.training.batches import BatchCutter, Targets
from gnce.training.loop import losses
from gnce.training.network import Batch, QueryNetwork
from gnce.training.vectors import vector_table
from gnce.training.walks import random_walks

_EXAMPLES, _LABELS = 20_000, 100_000


def rate(items: int, work: Callable[[], object]) -> float:
    """Items a second: the best of three."""
    seconds = []
    for _ in range(3):
        started = time.perf_counter()
        work()
        seconds.append(time.perf_counter() - started)
    return items / min(seconds)


def labelling(tables: Tables, folder: Path, settings: Settings) -> list[float]:
    """Through Spark, with the JVM and its workers held to two cores and then to one."""
    engine, queries = IndexBackend(folder, folder), tables.read("queries").limit(_LABELS)
    cores, rates = sorted(os.sched_getaffinity(0)), []
    for count, tasks in ((2, 8), (1, 1)):  # Only a single task keeps Spark from running two at a time.
        spread = queries.repartition(tasks).persist()
        labels = engine.count(spread, settings.label).write.format("noop").mode("overwrite")
        rows = spread.count()
        for thread in (thread for child in psutil.Process().children(recursive=True) for thread in child.threads()):
            with suppress(ProcessLookupError):
                os.sched_setaffinity(thread.id, cores[:count])
        rates.append(rate(rows, labels.save))
    return rates


def training(examples: BatchCutter, architecture: Architecture, settings: Settings) -> list[float]:
    """The same network, loss, optimizer and batch size."""
    network, size = QueryNetwork(architecture, settings.embed.dimensions), settings.train.batch_size
    optimizer = torch.optim.Adam(network.parameters(), settings.train.learning_rate, fused=True)

    def epoch(batches: Iterable[tuple[Batch, Targets]]) -> None:
        for batch, targets in batches:
            optimizer.zero_grad()
            estimate, spread = losses(preset_named(settings.preset), network(batch), targets)
            (estimate.mean() + 0.1 * spread.mean()).backward()
            optimizer.step()

    def unpacked(data: Data) -> tuple[Batch, Targets]:
        batch = Batch(*(data.batch if name == "node_queries" else data[name] for name in Batch._fields))
        return batch, Targets(*(data[name] for name in Targets._fields))

    objects = [
        Data(num_nodes=len(batch.node_vectors), **batch._replace(node_queries=None)._asdict(), **targets._asdict())
        for batch, targets in examples.batches(np.arange(len(examples)), 1)
    ]
    loader, generator = DataLoader(objects, size, shuffle=True), np.random.default_rng(0)
    return [
        rate(len(examples), lambda: epoch(examples.batches(generator.permutation(len(examples)), size))),
        rate(len(examples), lambda: epoch(map(unpacked, loader))),
    ]


def walking(index: Index, settings: Settings) -> list[float]:
    depth, per_term, terms = settings.walk.depth, settings.walk.per_term, term_count(index)
    outgoing, incoming = collections.defaultdict(list), collections.defaultdict(list)
    for subject, predicate, target in zip(*(column.tolist() for column in order_columns(index, SPO)), strict=True):
        outgoing[subject].append((predicate, target))
        incoming[target].append((subject, predicate))

    def plain_walk(term: int) -> list[int]:
        walk, hops_back = [term], random.randint(0, depth)
        for hop in range(depth):
            before, after = incoming.get(walk[0]), outgoing.get(walk[-1])
            if before and (hop < hops_back or not after):
                walk[:0] = random.choice(before)
            elif after:
                walk += random.choice(after)
        return walk

    starts = np.arange(terms, dtype=np.int32)
    return [
        rate(terms * per_term, lambda: random_walks(index, starts, per_term, depth, 0)),
        rate(terms * per_term, lambda: [plain_walk(term) for term in range(terms) for _ in range(per_term)]),
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workdir", type=Path)
    parser.add_argument("--only", choices=["labels", "training", "walks"])
    arguments = parser.parse_args()
    workdir = Workdir.open(arguments.workdir)
    settings, folder, rates = resolve_settings(workdir.state.settings), workdir.index(), {}
    with (
        tempfile.TemporaryDirectory() as scratch,
        open_spark(None, settings.spark, Path(os.devnull), Path(scratch)) as opened,
    ):
        spark = opened.session
        tables = Tables(spark, workdir.store)
        learned: pa.Table = tables.read("examples").where("is_learned").limit(_EXAMPLES).toArrow()
        embeddings = tables.files("embeddings")
        if arguments.only in (None, "labels"):
            rates["labels on two cores, and on one"] = labelling(tables, folder, settings)
    pin_to_one_core()
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    if arguments.only in (None, "training"):
        statistics = map_arrays(Statistics, folder)
        vectors = vector_table(embeddings, settings.embed.dimensions, 0)
        architecture = workdir.state.facts(TrainFacts).architecture
        examples = BatchCutter(learned, statistics, vectors, torch.device("cpu"))
        rates["training queries, and with a `DataLoader`"] = training(examples, architecture, settings)
    if arguments.only in (None, "walks"):
        rates["walks, and in plain Python"] = walking(map_arrays(Index, folder), settings)
    rows = ([name, f"{own:,.0f}", f"{peer:,.0f}", f"{own / peer:.2f}"] for name, (own, peer) in rates.items())
    print_table(["a second", "gnce", "peer", "ratio"], rows)


if __name__ == "__main__":
    main()
