"""The live model's weights over the graph as it now is, as a model that is yet to be published."""

import logging
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gnce.config.settings import Settings
from gnce.estimator.features import FIRST_TERM_VECTOR
from gnce.estimator.model_directory import WEIGHTS, read_manifest, weight_files
from gnce.estimator.presets import preset_named
from gnce.estimator.vectors import Vectors, read_vectors, save_vectors
from gnce.execute.graph import Graph
from gnce.lifecycle.new_vectors import embed_new_terms, shares_vectors
from gnce.lifecycle.runs import Run
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.publishing import describe_graph, publish, table_versions
from gnce.pipeline.resources import Resources
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.storage.delta import write_file
from gnce.storage.local import link_or_copy
from gnce.storage.manifest import FORMAT_VERSION, Manifest
from gnce.storage.parquet import flat_matrix, list_column, read_batches
from gnce.storage.workdir import Workdir, manifest_of, now
from gnce.training.vectors import projected

_log = logging.getLogger(__name__)


class RefreshedModel(NamedTuple):
    folder: Path
    manifest: Manifest

    def publish(self, workdir: Workdir) -> int:
        return publish(workdir, self.folder, self.manifest, "update")


def _extended_vectors(resources: Resources, live: Path, manifest: Manifest) -> Vectors:
    old = read_vectors(live)
    if not shares_vectors(resources.state, manifest):
        _log.warning("the live model is older than the embeddings, so new terms get no vector until it is retrained.")
        return old
    ids, blocks = [old.ids], [old.table]
    for batch in read_batches(resources.tables.files("embeddings"), ["id", "vector"]):
        if len(new := batch.filter(~np.isin(batch["id"].to_numpy(), old.ids))):
            ids.append(new["id"].to_numpy())
            blocks.append(projected(flat_matrix(new["vector"], len(new)), live / WEIGHTS))
    return Vectors.in_order(np.concatenate(ids), np.concatenate(blocks))


def _vectors_by_term(resources: Resources, live: Path, manifest: Manifest) -> Iterator[pa.Table]:
    """For each term, the vector that its colour has in the live model."""
    old, summary = read_vectors(live), preset_named(manifest.preset).open_graph(live)
    terms = Graph.open(resources.workdir.index(), arrays=())
    for batch in read_batches(resources.tables.files("embeddings"), ["id"]):
        colours = summary.adopt(terms, batch["id"].to_numpy())
        if (has_vector := np.isin(colours, old.ids)).any():
            vectors = old.table[FIRST_TERM_VECTOR + old.ids.searchsorted(colours[has_vector])]
            column = list_column(vectors, np.arange(len(vectors) + 1))
            yield pa.table({"id": batch["id"].filter(has_vector), "vector": column})


def _vectors_of_colours(resources: Resources, live: Path, manifest: Manifest) -> Vectors:
    """A new summary has other colours. Each gets the mean of its terms' vectors."""
    settings = Settings(**manifest.settings)
    graph = GraphOfModel.from_settings(settings)
    if shares_vectors(resources.state, manifest):
        return graph.vectors(resources, settings, live / WEIGHTS)
    # The embeddings that these weights know have been replaced, so the model's own vectors stand in for them.
    store, by_term = resources.store, _vectors_by_term(resources, live, manifest)
    files = [f"{store}/{write_file(store, table).name}" for table in by_term]
    ids, blocks = [np.zeros(0, np.int64)], [read_vectors(live).table[:FIRST_TERM_VECTOR]]
    for batch in read_batches(graph.vector_files(resources, files), ["id", "vector"]) if files else []:
        ids.append(batch["id"].to_numpy())
        blocks.append(flat_matrix(batch["vector"], len(batch)))
    return Vectors.in_order(np.concatenate(ids), np.concatenate(blocks))


def refresh_model(run: Run) -> RefreshedModel | None:
    """None if no model is live, or it has the graph already."""
    resources, workdir, state, version = run.resources, run.workdir, run.workdir.state, run.workdir.live_version()
    if version is None or manifest_of(workdir, version).graph.signature == state.graph_signature:
        return None
    live, folder, backend = workdir.published_model(), resources.temporary_folder(), resources.backend_choice()
    manifest = read_manifest(live)
    check_preset(manifest.preset, backend.name, backend.reason)
    embed_new_terms(resources, run.settings)
    preset, settings = preset_named(manifest.preset), Settings(**manifest.settings)
    graph = GraphOfModel.from_settings(settings).fetch(resources)
    for source, names in ((graph, preset.graph_files(graph)), (live, weight_files(manifest))):
        for name in names:
            link_or_copy(source / name, folder / name)
    vectors = _vectors_of_colours if preset.has_summary else _extended_vectors
    save_vectors(folder, vectors(resources, live, manifest))
    fitted_to = ["queries", "labels", "walks", "examples", "whole_queries", "whole_labels", "whole_examples"]
    if not shares_vectors(state, manifest):
        fitted_to.append("embeddings")
    tables = {name: version for name, version in table_versions(state).items() if name not in fitted_to}
    tables |= {name: version for name, version in manifest.tables.items() if name in fitted_to}
    refreshed = replace(
        manifest,
        format_version=FORMAT_VERSION,
        created=now(),
        graph=describe_graph(state),
        tables=tables,
        scores={"all": manifest.scores["all"]},  # Those from training, against which a retraining measures drift.
        files={},
    )
    return RefreshedModel(folder, refreshed)
