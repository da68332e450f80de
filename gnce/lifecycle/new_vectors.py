"""Vectors for the terms that a change brought, in the space of the old ones, which stay as they are."""

import logging
import uuid
from dataclasses import replace

import numpy as np
import pyarrow as pa

from gnce.config.settings import Settings
from gnce.errors import require_extras
from gnce.index.opening import map_arrays
from gnce.index.statistics import OCCURRENCES, Statistics
from gnce.numeric import Array
from gnce.pipeline.backends.indexed import walk_batches
from gnce.pipeline.resources import Resources
from gnce.pipeline.stages.embed import EMBEDDINGS, EmbedStage
from gnce.storage.delta import latest_version, write_file
from gnce.storage.facts import EmbedFacts, EncodeFacts, WalkFacts
from gnce.storage.manifest import Manifest
from gnce.storage.parquet import read_batches
from gnce.storage.state import State
from gnce.storage.workdir import Workdir

_log = logging.getLogger(__name__)

_TERMS_A_BATCH = 100_000


def _terms_to_embed(workdir: Workdir, files: list[str]) -> Array:
    is_wanted = map_arrays(Statistics, workdir.index()).terms[:, OCCURRENCES] > 0
    if workdir.state.facts(WalkFacts).terms != "all":  # The terms that went without a vector in training stay so.
        is_wanted[: workdir.state.facts(EmbedFacts).terms] = False
    for batch in read_batches(files, ["id"]):
        is_wanted[batch["id"].to_numpy()] = False
    return np.flatnonzero(is_wanted).astype(np.int32)


def _walk_files(resources: Resources, terms: Array, settings: Settings) -> list[str]:
    ids = pa.table({"id": terms})
    if resources.backend_choice().name == "join":
        return resources.tables.stash_files(
            resources.backend.walk(resources.spark.createDataFrame(ids), settings.walk, settings.seed)
        )
    walks = walk_batches(resources.workdir.index(), settings.walk, settings.seed, ids.to_batches(_TERMS_A_BATCH))
    return [f"{resources.store}/{write_file(resources.store, map(pa.table, walks)).name}"]


def embed_new_terms(resources: Resources, settings: Settings) -> None:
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
    """Whether a model was trained on the vectors that the table holds, and not on those of an earlier embedding."""
    return state.has_run(EmbedFacts) and (manifest.tables["embeddings"] or 0) >= state.facts(EmbedFacts).first_version
