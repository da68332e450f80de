"""Put the candidate model together, and size its intervals on queries that training never saw."""

import shutil
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F
from safetensors.numpy import load_file

import gnce
from gnce.estimator.answering import Model, score_each
from gnce.estimator.evidence import graph_files
from gnce.estimator.features import KINDS
from gnce.estimator.intervals import calibrate
from gnce.estimator.model_directory import WEIGHTS, Vectors, open_model, write_manifest
from gnce.graph.arrays import array_file
from gnce.pipeline.context import Context, Result, Stage
from gnce.storage import link_or_copy
from gnce.training.parquet import flat_patterns, read_batches
from gnce.training.vectors import vector_table

CANDIDATE = "candidate"
_MOST_EXAMPLES = 100_000


def _gather_files(context: Context, folder: Path) -> None:
    settings, index = context.settings, context.workdir.index()
    for name in graph_files(settings.preset):
        link_or_copy(index / name, folder / name)
    shutil.copyfile(context.store.fetch("weights") / WEIGHTS, folder / WEIGHTS)
    embeddings = read_batches(context.tables.files("embeddings"))
    rows, table = vector_table(embeddings, context.facts("encode")["terms"], settings.embed.dimensions, settings.seed)
    weights = load_file(folder / WEIGHTS)
    if "project.weight" in weights:
        table = table @ weights["project.weight"].T + weights["project.bias"]
    for field, array in Vectors(rows, table)._asdict().items():
        np.save(folder / array_file(Vectors, field), array)


def _interval_widths(model: Model, examples: pa.Table) -> dict[str, float]:
    scores = score_each(model, *flat_patterns(examples["patterns"]), np.array(examples["log_count"]))
    return calibrate(scores, np.array(examples["kind"]))


def _run(context: Context) -> Result:
    settings, folder = context.settings, context.temporary_folder()
    _gather_files(context, folder)
    manifest = {
        "gnce_version": gnce.__version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "preset": settings.preset,
        "probe_budget": settings.probe.budget,
        "architecture": context.facts("train")["architecture"],
        "interval_widths": dict.fromkeys(KINDS, 0.0),
        "graph": context.facts("statistics") | {"signature": context.workdir.state["stages"]["ingest"]["signature"]},
        "tables": {
            name: version
            for record in context.workdir.state["stages"].values()
            for name, version in record["tables"].items()
        },
        "settings": settings.model_dump(exclude={"spark", "ray"}),
    }
    unsettled = context.tables.read("examples").where((F.col("split") == "calibration") & ~F.col("is_settled"))
    examples = unsettled.select("id", "patterns", "log_count", "kind").orderBy("id").limit(_MOST_EXAMPLES).toArrow()
    manifest["interval_widths"] = _interval_widths(open_model(folder, manifest), examples)
    write_manifest(folder, manifest)
    context.store.put(folder, CANDIDATE)
    shutil.rmtree(folder)
    return Result(len(examples), {"folder": CANDIDATE})


STAGE = Stage("calibrate", _run, needs=("train", "featurize", "embed", "index"))
