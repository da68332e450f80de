"""`gnce update`: the live model's weights, over the graph as it now is."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from pyspark.sql import SparkSession

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.estimator.evidence import graph_files
from gnce.estimator.inputs import RANDOM_VECTOR
from gnce.estimator.model_directory import WEIGHTS, Vectors, read_manifest
from gnce.graph.arrays import map_arrays
from gnce.lifecycle.merging import apply_changes, follow_source
from gnce.lifecycle.new_vectors import embed_new_terms, shares_vectors
from gnce.lifecycle.small_graphs import graph_stages
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.context import Context
from gnce.pipeline.publishing import describe_graph, publish, save_vectors
from gnce.pipeline.records import bring_up_to_date
from gnce.pipeline.running import open_run, session_of
from gnce.pipeline.sources import GraphSource, find_sources
from gnce.storage.local import link_or_copy
from gnce.storage.locations import Location
from gnce.storage.parquet import flat_values, read_batches
from gnce.storage.versions import manifest_of, record_decision
from gnce.storage.workdir import Workdir
from gnce.training.vectors import projected


@contextmanager
def open_amended(
    location: Location, choices: Mapping[str, Any], spark: SparkSession | None, command: str
) -> Iterator[Context]:
    """A run with the directory's settings, which `choices` amend for this run alone."""
    workdir = Workdir.open(location)
    with open_run(workdir.store, workdir.state["settings"] | dict(choices), spark, command) as context:
        yield context


def current_model(context: Context, prefixes: Mapping[str, str] | None = None) -> Estimator:
    """The live model, for work that takes it together with the directory's index and tables."""
    model = Estimator(context.workdir.published_model(), prefixes=prefixes)
    if model._graph != context.workdir.state["stages"].get("ingest", {}).get("signature"):
        raise GnceError(
            f"Model {model.version} has another graph than the tables of {context.store}. "
            f"Bring it up to date: gnce update --workdir {context.store}"
        )
    return model


def change_graph(context: Context, add: GraphSource, remove: GraphSource) -> dict[str, int]:
    """Up to the index, which is all that `gnce count` needs."""
    added, removed = (find_sources(graph, context.settings.ingest, context.progress.say) for graph in (add, remove))
    context.changes = [*added, *removed]
    follow_source(context)
    new, gone = apply_changes(context, added, removed)
    for stage in graph_stages(context):
        bring_up_to_date(context, stage)
    return {"added": new, "removed": gone, "triples": context.facts("statistics")["triples"]}


def _extended_vectors(context: Context, live: Path, manifest: dict[str, Any]) -> Vectors:
    old = map_arrays(Vectors, live)
    rows, blocks = np.full(context.facts("encode")["terms"], RANDOM_VECTOR, np.int32), [old.table]
    rows[: len(old.rows)] = old.rows
    if not shares_vectors(context, manifest):
        context.progress.say("warning: the live model is older than the embeddings, so new terms get no vector in it.")
        return Vectors(rows, old.table)
    for batch in read_batches(context.tables.files("embeddings"), ["id", "vector"]):
        new = batch.filter(rows[batch["id"].to_numpy()] == RANDOM_VECTOR)
        if len(new):
            rows[new["id"].to_numpy()] = sum(map(len, blocks)) + np.arange(len(new))
            blocks.append(projected(flat_values(new["vector"]).reshape(len(new), -1), live / WEIGHTS))
    return Vectors(rows, np.concatenate(blocks))


def refresh_model(context: Context) -> bool:
    """Publish the live weights over the current graph, unless they have it. Returns whether it did."""
    workdir, version = context.workdir, context.workdir.live_version()
    signature = workdir.state["stages"]["ingest"]["signature"]
    if version is None or manifest_of(workdir, version)["graph"]["signature"] == signature:
        return False
    live, folder = workdir.published_model(), context.temporary_folder()
    manifest = read_manifest(live)
    check_preset(manifest["preset"], *context.engine_choice)
    embed_new_terms(context)
    for source, names in ((workdir.index(), graph_files(manifest["preset"])), (live, [WEIGHTS])):
        for name in names:
            link_or_copy(source / name, folder / name)
    save_vectors(folder, _extended_vectors(context, live, manifest))
    described = describe_graph(context)
    kept = ("queries", "labels", "walks", "examples", *(() if shares_vectors(context, manifest) else ["embeddings"]))
    described["tables"] |= {name: manifest["tables"][name] for name in kept}  # What the weights were fitted to.
    publish(context, folder, manifest | described | {"files": None}, "update")
    return True


def update(
    location: Location, add: GraphSource, remove: GraphSource, choices: Mapping[str, Any], spark: SparkSession | None
) -> dict[str, Any]:
    with open_amended(location, choices, session_of(spark, add, remove), "update") as context:
        workdir = context.workdir
        before = workdir.state["stages"].get("ingest", {}).get("signature")
        figures = change_graph(context, add, remove)
        if refresh_model(context):
            outcome, reason = "updated", f"Model {workdir.live_version()} has the same weights, and the new graph."
        elif workdir.state["stages"]["ingest"]["signature"] != before:
            outcome, reason = "updated", "The tables and the index have the new graph. No model was published."
        else:
            outcome, reason = "unchanged", "The graph has not changed."
        return record_decision(workdir, "update", outcome, reason, graph=figures)
