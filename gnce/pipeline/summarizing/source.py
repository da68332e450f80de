"""Where a model's graph and vectors come from: the index and `embeddings` as they are, or a summary of them."""

import hashlib
import json
import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Self, TypeVar

import numpy as np
import pyarrow as pa

from gnce.bgp.canonical import canonical_forms
from gnce.config.settings import Settings
from gnce.estimator.presets import preset_named
from gnce.estimator.vectors import Vectors
from gnce.execute.graph import Graph
from gnce.index.opening import Locate
from gnce.pipeline.resources import Resources
from gnce.pipeline.summarizing.byte_budget import ByteBudget, summary_files
from gnce.pipeline.summarizing.passes import Passes
from gnce.storage.delta import write_file
from gnce.storage.facts import StatisticsFacts
from gnce.storage.manifest import Architecture
from gnce.storage.parquet import flat_matrix, flat_patterns, list_column, read_batches
from gnce.summary.files import FORMAT_VERSION, HEADER, read_header
from gnce.training.vectors import projected, vector_table

_log = logging.getLogger(__name__)

Rows = TypeVar("Rows", pa.Table, pa.RecordBatch)

SUMMARIES = "summaries"
BYTES_A_TRIPLE = 4
"""The default of model.max_bytes. docs/compact.md shows the accuracy that more and fewer bytes give."""
_MOST_FOR_A_PREDICATE = 300
"""A generous guess at a predicate's bytes. With a higher one, more limits are checked early, by building the
summary."""
_FOR_DOCUMENTS = 24_000
"""The bytes reserved for the manifest, the network for whole queries, and the files' headers."""


def _parameters(architecture: Architecture, dimensions: int) -> int:
    """Return the network's number of parameters, without importing PyTorch."""
    width, head = architecture.node_width, architecture.head
    count = (dimensions + 1) * architecture.vector_width
    for hidden, output in architecture.layers:
        count += (2 * width + architecture.edge_width) * width + (width + 1) * hidden + (hidden + 1) * output
    inputs = [width + architecture.query_features, *head[:-1]]
    return count + sum((own + 1) * outputs for own, outputs in zip(inputs, head, strict=True))


def adopted(graph: Graph, source: Graph, queries: Rows) -> Rows:
    """Translate connected queries from the ids of the work directory's graph, `source`, to those of a model's graph."""
    patterns, offsets = flat_patterns(queries["patterns"])
    column = list_column(*canonical_forms(graph.adopt(source, patterns), offsets))
    return queries.set_column(queries.schema.get_field_index("patterns"), "patterns", column)


@dataclass(frozen=True)
class GraphOfModel:
    """Gives a model its graph and its vectors, as the preset and the byte budget decide."""

    preset: str
    max_bytes: int | None
    reserved: int
    a_vector: int
    """This and `reserved` are as in `ByteBudget`."""

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        dimensions, train = settings.embed.dimensions, settings.train
        architecture = preset_named(settings.preset).architecture(dimensions, train.width, train.layers)
        texts = json.dumps([settings.query.prefixes, settings.sample.exclude, settings.ingest.graphs], indent=8)
        reserved = _FOR_DOCUMENTS + len(texts) // 1000 * 1000 + 2 * _parameters(architecture, dimensions)
        return cls(
            settings.preset, settings.model.max_bytes, reserved + 400 * train.layers, 2 * architecture.vector_width + 1
        )

    def allowance(self, resources: Resources) -> ByteBudget | None:
        """Return the byte budget, or None for a preset with no summary."""
        if not preset_named(self.preset).has_summary:
            return None
        limit = self.max_bytes or BYTES_A_TRIPLE * resources.state.facts(StatisticsFacts).triples
        return ByteBudget(limit, self.reserved, self.a_vector)

    def folder(self, resources: Resources) -> str:
        """Return the folder, within the work directory, of the index or the summary.

        A summary is built unless it is there, and then replaces any other.
        """
        store, index, allowance = resources.store, resources.state.index or "", self.allowance(resources)
        if allowance is None:
            return index
        name = f"{SUMMARIES}/{hashlib.sha256(repr([FORMAT_VERSION, index, *allowance]).encode()).hexdigest()[:20]}"
        if store.read(f"{name}/{HEADER}") is None:
            resources.progress.detail("summarizing")
            files = summary_files(Passes(resources), allowance)
            store.remove(SUMMARIES)
            for file in sorted(files, key=HEADER.__eq__):  # The header last, so that it vouches for the rest.
                store.write_bytes(f"{name}/{file}", files[file])
            header = read_header(store.fetch(name))
            _log.info(f"The summary has {header.hubs:,} hubs and {header.clusters:,} clusters.")
        return name

    def check_limit(self, resources: Resources) -> None:
        """Try a tight limit at once, so that it does not fail only after the labels and the vectors are made."""
        if allowance := self.allowance(resources):
            predicates = resources.state.facts(StatisticsFacts).predicates
            if allowance.limit < 2 * (self.reserved + predicates * _MOST_FOR_A_PREDICATE):
                with resources.progress.activity("checking model.max_bytes"):
                    self.folder(resources)

    def fetch(self, resources: Resources) -> Path:
        return resources.store.fetch(self.folder(resources))

    def shipped(self, resources: Resources) -> Locate:
        """Return a function with which a task fetches the folder."""
        return partial(resources.store.fetch, self.folder(resources))

    def vector_files(self, resources: Resources, embedding_files: Sequence[str]) -> list[str]:
        """Return Parquet files with the columns `id` and `vector`, which last until the run ends.

        With a summary, the ids are colours, and a colour's vector is the mean of its terms'.
        """
        preset = preset_named(self.preset)
        if not preset.has_summary:
            return list(embedding_files)
        folder, terms = self.fetch(resources), Graph.open(resources.workdir.index(), arrays=())
        graph, most = preset.open_graph(folder), read_header(folder).vectors
        sums, counts = np.zeros((0, 0), np.float32), np.zeros(most)
        for batch in read_batches(embedding_files, ["id", "vector"]):
            vectors, colours = flat_matrix(batch["vector"], len(batch)), graph.adopt(terms, batch["id"].to_numpy())
            sums = sums if sums.size else np.zeros((most, vectors.shape[1]), np.float32)
            is_wanted = colours < most
            np.add.at(sums, colours[is_wanted], vectors[is_wanted])
            counts += np.bincount(colours[is_wanted], minlength=most)
        ids = np.flatnonzero(counts).astype(np.int32)
        means = list_column((sums[ids] / counts[ids, None]).astype(np.float32), np.arange(len(ids) + 1))
        return [f"{resources.store}/{write_file(resources.store, pa.table({'id': ids, 'vector': means})).name}"]

    def vectors(self, resources: Resources, settings: Settings, weights: Path) -> Vectors:
        """Return the vectors as a model with those weights holds them."""
        files = self.vector_files(resources, resources.tables.files("embeddings"))
        ids, table = vector_table(files, settings.embed.dimensions, settings.seed)
        return Vectors(ids, projected(table, weights))
