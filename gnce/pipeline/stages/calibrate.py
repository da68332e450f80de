"""Put the candidate model together, and size its intervals on queries that training never saw."""

import shutil
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.version import VERSION
from gnce.estimator.answering import Model, score_each
from gnce.estimator.evidence import graph_files
from gnce.estimator.features import KINDS
from gnce.estimator.intervals import calibrate
from gnce.estimator.model_directory import WEIGHTS, Vectors, open_model, write_manifest
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.publishing import describe_graph, save_vectors
from gnce.storage.local import link_or_copy
from gnce.storage.parquet import flat_patterns
from gnce.training.vectors import projected, vector_table

CANDIDATE = "candidate"
_MOST_EXAMPLES = 100_000


def _gather_files(context: Context, weights: Path, folder: Path) -> None:
    settings, index = context.settings, context.workdir.index()
    for name in graph_files(settings.preset):
        link_or_copy(index / name, folder / name)
    shutil.copyfile(weights / WEIGHTS, folder / WEIGHTS)
    embeddings = context.tables.files("embeddings")
    rows, table = vector_table(embeddings, context.facts("encode")["terms"], settings.embed.dimensions, settings.seed)
    save_vectors(folder, Vectors(rows, projected(table, folder / WEIGHTS)))


def _interval_widths(model: Model, examples: pa.Table) -> dict[str, float]:
    scores = score_each(model, *flat_patterns(examples["patterns"]), np.array(examples["log_count"]))
    return calibrate(scores, np.array(examples["kind"]))


def assemble(context: Context, weights: Path, examples: DataFrame, architecture: dict[str, Any]) -> tuple[Path, int]:
    """A local folder with the model, and the number of examples that sized its intervals."""
    settings, folder = context.settings, context.temporary_folder()
    _gather_files(context, weights, folder)
    manifest = {
        "gnce_version": VERSION,
        "preset": settings.preset,
        "probe_budget": settings.probe.budget,
        "architecture": architecture,
        "interval_widths": dict.fromkeys(KINDS, 0.0),
        **describe_graph(context),
        "settings": settings.model_dump(exclude={"spark", "ray", "endpoint", "mlflow", "compare", "finetune"}),
    }
    unsettled = examples.where((F.col("split") == "calibration") & ~F.col("is_settled"))
    rows = unsettled.select("id", "patterns", "log_count", "kind").orderBy("id").limit(_MOST_EXAMPLES).toArrow()
    manifest["interval_widths"] = _interval_widths(open_model(folder, manifest), rows)
    write_manifest(folder, manifest)
    return folder, len(rows)


def _run(context: Context) -> Result:
    weights, examples = context.store.fetch("weights"), context.tables.read("examples")
    folder, rows = assemble(context, weights, examples, context.facts("train")["architecture"])
    context.store.put(folder, CANDIDATE)
    shutil.rmtree(folder)
    return Result(rows, {"folder": CANDIDATE})


STAGE = Stage(
    "calibrate",
    _run,
    needs=("train", "featurize", "embed", "index"),
    depends_on=lambda context: context.settings.query.prefixes or None,
)
