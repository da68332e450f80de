"""A refreshed model: the live model's weights over the graph as it is now, with vectors for the new terms."""

import logging
import uuid
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from gnce.config.settings import Settings
from gnce.errors import require_extras
from gnce.estimator.features import FIRST_TERM_VECTOR
from gnce.estimator.model_directory import WEIGHTS, read_manifest, weight_files
from gnce.estimator.presets import preset_named
from gnce.estimator.vectors import Vectors, read_vectors, save_vectors
from gnce.index.opening import map_arrays
from gnce.index.statistics import ALL, Statistics, occurrence_count
from gnce.lifecycle.runs import Run
from gnce.numeric import Array
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.backends.indexed import walk_batches
from gnce.pipeline.resources import Resources
from gnce.pipeline.stages.embed import EMBEDDINGS, EmbedStage
from gnce.pipeline.stages.publish import describe_graph, publish, table_versions
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.storage.delta import latest_version, write_file
from gnce.storage.facts import EmbedFacts, EncodeFacts, WalkFacts
from gnce.storage.local import link_or_copy
from gnce.storage.manifest import FORMAT_VERSION, Manifest
from gnce.storage.parquet import flat_matrix, list_column, read_batches
from gnce.storage.state import State
from gnce.storage.workdir import Workdir, manifest_of, now
from gnce.training.vectors import projected

_log = logging.getLogger(__name__)

_TERMS_A_BATCH = 100_000
"""The terms that the driver walks at a time. More need fewer calls, and more memory."""


class RefreshedModel(NamedTuple):
    """A model in a local folder that is not yet published."""

    folder: Path
    manifest: Manifest

    def publish(self, workdir: Workdir) -> int:
        return publish(workdir, self.folder, self.manifest, "update")


def _terms_to_embed(workdir: Workdir, files: list[str]) -> Array:
    """Return the ids of the terms that should have a vector, and have none in `files`."""
    is_wanted = occurrence_count(map_arrays(Statistics, workdir.index()), ALL) > 0
    if workdir.state.facts(WalkFacts).terms != "all":  # The terms that went without a vector in training stay so.
        is_wanted[: workdir.state.facts(EmbedFacts).terms] = False
    for batch in read_batches(files, ["id"]):
        is_wanted[batch["id"].to_numpy()] = False
    return np.flatnonzero(is_wanted).astype(np.int32)


def _walk_files(resources: Resources, terms: Array, settings: Settings) -> list[str]:
    """Return files of random walks through the terms. With the back end `index`, that needs no Spark."""
    ids = pa.table({"id": terms})
    if resources.backend_choice().name == "join":
        return resources.tables.stash_files(
            resources.backend.walk(resources.spark.createDataFrame(ids), settings.walk, settings.seed)
        )
    walks = walk_batches(resources.workdir.index(), settings.walk, settings.seed, ids.to_batches(_TERMS_A_BATCH))
    return [f"{resources.store}/{write_file(resources.store, map(pa.table, walks)).name}"]


def embed_new_terms(resources: Resources, settings: Settings) -> None:
    """Add vectors for new terms to the table `embeddings`, in the space of the old ones, which stay as they are."""
    state, tables = resources.state, resources.tables
    if not (state.has_run(WalkFacts) and state.has_run(EmbedFacts)):
        return
    record, files = state.stages["embed"], tables.files("embeddings")
    terms = _terms_to_embed(resources.workdir, files)
    if len(terms):
        require_extras("train")
        with resources.progress.stage("embed"):
            walks = _walk_files(resources, terms, settings)
            new = EmbedStage.from_settings(settings).fit_vectors(resources, walks, terms, files)
            tables.commit("embeddings", EMBEDDINGS, new, replaces=False)
        _log.info(f"{len(terms):,} new terms embedded")
    if (version := latest_version(resources.store, "embeddings")) != record.tables["embeddings"]:
        record.tables, record.signature = {"embeddings": version}, uuid.uuid4().hex[:20]
    state.amend(replace(state.facts(EmbedFacts), terms=state.facts(EncodeFacts).terms))
    resources.workdir.save()


def shares_vectors(state: State, manifest: Manifest) -> bool:
    """Return whether a model was trained on the vectors that the table holds, and not on an earlier embedding."""
    return state.has_run(EmbedFacts) and (manifest.tables["embeddings"] or 0) >= state.facts(EmbedFacts).first_version


def _extended_vectors(resources: Resources, live: Path, manifest: Manifest) -> Vectors:
    """Return the live model's vectors, and those that the table has for other terms, if they lie in the same space."""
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
    """Yield for each term the vector that its colour has in the live model."""
    old, summary = read_vectors(live), preset_named(manifest.preset).open_graph(live)
    terms = resources.open_dictionary()
    for batch in read_batches(resources.tables.files("embeddings"), ["id"]):
        colours = summary.adopt(terms, batch["id"].to_numpy())
        if (has_vector := np.isin(colours, old.ids)).any():
            vectors = old.table[FIRST_TERM_VECTOR + old.ids.searchsorted(colours[has_vector])]
            column = list_column(vectors, np.arange(len(vectors) + 1))
            yield pa.table({"id": batch["id"].filter(has_vector), "vector": column})


def _vectors_of_colours(resources: Resources, live: Path, manifest: Manifest) -> Vectors:
    """Return vectors for the colours of the new summary. Each gets the mean of its terms' vectors."""
    settings = Settings(**manifest.settings)
    graph = GraphOfModel.from_settings(settings)
    if shares_vectors(resources.state, manifest):
        return graph.vectors(resources, settings, live / WEIGHTS)
    # The embeddings that these weights know have been replaced, so the model's own vectors are used instead.
    store, by_term = resources.store, _vectors_by_term(resources, live, manifest)
    files = [f"{store}/{write_file(store, table).name}" for table in by_term]
    ids, blocks = [np.zeros(0, np.int64)], [read_vectors(live).table[:FIRST_TERM_VECTOR]]
    for batch in read_batches(graph.vector_files(resources, files), ["id", "vector"]) if files else []:
        ids.append(batch["id"].to_numpy())
        blocks.append(flat_matrix(batch["vector"], len(batch)))
    return Vectors.in_order(np.concatenate(ids), np.concatenate(blocks))


def refresh_model(run: Run) -> RefreshedModel | None:
    """Assemble the refreshed model. Return None if no model is live, or if the live one has this graph already."""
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
