"""Vectors for the terms that a change brought, in the space of the old ones, which stay as they are."""

import uuid

import numpy as np
import pyarrow as pa

from gnce.errors import require_extras
from gnce.graph.arrays import map_arrays
from gnce.graph.compiling import Array
from gnce.graph.statistics import OCCURRENCES, Statistics
from gnce.pipeline.context import Context
from gnce.pipeline.stages.embed import embed_walks
from gnce.pipeline.tables import latest_version
from gnce.storage.parquet import read_batches


def _terms_to_embed(context: Context, files: list[str]) -> Array:
    is_wanted = map_arrays(Statistics, context.workdir.index()).terms[:, OCCURRENCES] > 0
    if context.facts("walk")["terms"] != "all":  # The terms that went without a vector in training stay so.
        is_wanted[: context.facts("embed").get("terms", len(is_wanted))] = False
    for batch in read_batches(files, ["id"]):
        is_wanted[batch["id"].to_numpy()] = False
    return np.flatnonzero(is_wanted).astype(np.int32)


def embed_new_terms(context: Context) -> None:
    records, tables, settings = context.workdir.state["stages"], context.tables, context.settings
    if "embed" not in records or "walk" not in records:
        return
    record, files = records["embed"], tables.files("embeddings")
    record["facts"].setdefault("first_version", record["tables"]["embeddings"])
    terms = _terms_to_embed(context, files)
    if len(terms):
        require_extras("train")
        with context.progress.stage("embed", lambda: ""):
            ids = context.spark.createDataFrame(pa.table({"id": terms}))
            folder, _ = embed_walks(context, context.engine.walk(ids, settings.walk, settings.seed), terms, files)
            tables.write_from_parquet("embeddings", folder, "append")
        context.progress.say(f"{len(terms):,} new terms embedded")
    if (version := latest_version(context.store, "embeddings")) != record["tables"]["embeddings"]:
        record |= {"tables": {"embeddings": version}, "signature": uuid.uuid4().hex[:20]}
    record["facts"]["terms"] = context.facts("encode")["terms"]
    context.workdir.save()


def shares_vectors(context: Context, manifest: dict) -> bool:
    """Whether a model was trained on the vectors that the table holds, and not on those of an earlier embedding."""
    record = context.workdir.state["stages"].get("embed")
    if record is None:
        return False
    return bool(
        manifest["tables"]["embeddings"] >= record["facts"].get("first_version", record["tables"]["embeddings"])
    )
