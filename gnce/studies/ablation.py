"""Train each preset again without one of its parts.

The compiled network has no such switches, so these models are scored in PyTorch.
"""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from safetensors.torch import load_file

from gnce.config.overrides import resolve_settings
from gnce.errors import GnceError
from gnce.estimator.evidence import PRESETS
from gnce.evaluation.metrics import figure, q_errors, summarize
from gnce.graph.compiling import Array
from gnce.graph.dictionary import UNKNOWN, encode_atoms, pack_atoms
from gnce.matching.canonical import canonical_components
from gnce.pipeline.context import Context
from gnce.pipeline.stages import featurize, train
from gnce.studies.study import Study, Table
from gnce.training.batches import BatchCutter
from gnce.training.job import WEIGHTS
from gnce.training.network import QueryNetwork
from gnce.training.vectors import vector_table

_WHOLE, _BINARY_IDS, _UNDIRECTED, _NO_VECTORS, _NO_STATISTICS = _VARIANTS = (
    "whole",
    "binary ids",
    "undirected",
    "no vectors",
    "no statistics",
)
_BASELINE, *_BOUND_AND_GUESS = 3, 4, 5  # Places among a query's features.
_QUERIES = "id long, shape string, split string, count double, patterns array<int>"


def _vector_files(context: Context, variant: str) -> list[str]:
    if variant not in (_BINARY_IDS, _NO_VECTORS):
        return context.tables.files("embeddings")
    width, bits = context.settings.embed.dimensions, 31 if variant == _BINARY_IDS else 0
    entries = (F.getbit("id", F.lit(place)) if place < bits else F.lit(0) for place in range(width))
    vectors = context.tables.read("embeddings").select("id", F.array(*entries).cast("array<float>").alias("vector"))
    return context.tables.stash_files(vectors)


def _without_statistics(examples: DataFrame, preset: str) -> DataFrame:
    """`summary` also loses its baseline, which is made of them."""
    hidden = [*_BOUND_AND_GUESS, *[_BASELINE] * (preset == "summary")]
    zero = F.lit(0.0).cast("float")
    return examples.withColumns(
        {
            "pattern_features": F.transform("pattern_features", lambda _: zero),
            "query_features": F.transform("query_features", lambda x, at: F.when(at.isin(hidden), zero).otherwise(x)),
            "baseline": F.lit(0.0) if preset == "summary" else F.col("baseline"),
        }
    )


def _test_parts(study: Study) -> DataFrame:
    """Each query's connected parts, under its number. A query with an unknown term has none."""
    rows = []
    for number, query in enumerate(study.pooled().queries):
        patterns = encode_atoms(study.model._dictionary, pack_atoms(query.atoms))
        parts = [] if UNKNOWN in patterns else canonical_components(patterns)
        rows += [[number, "", "test", 0.0, part.ravel().tolist()] for part in parts]
    if not rows:
        raise GnceError("Every query has a term that the graph lacks. Give a workload for this graph.")
    return study.context.tables.frame(rows, _QUERIES)


def _estimates(study: Study, weights: Path, vector_files: list[str], parts: pa.Table, is_directed: bool) -> Array:
    settings, statistics = study.context.settings, study.model._model.evidence.statistics
    network = QueryNetwork(train.architecture(settings), settings.embed.dimensions, is_directed)
    network.load_state_dict(load_file(weights / WEIGHTS))
    vectors = vector_table(vector_files, len(statistics.terms), settings.embed.dimensions, settings.seed)
    batches = BatchCutter(parts, statistics, vectors, torch.device("cpu")).batches(np.arange(len(parts)), 1024)
    with torch.no_grad():
        logs = torch.cat([own.baselines + own.scales * network(batch)[:, 0] for batch, own in batches]).double()
    bounds, numbers = np.array(parts["upper_bound"]), np.array(parts["id"])
    values = np.where(np.array(parts["is_settled"]), bounds, np.minimum(logs.clamp(0, 690).exp().numpy(), bounds))
    estimates = 1.0 * np.isin(np.arange(len(study.pooled().queries)), numbers)
    np.multiply.at(estimates, numbers, values)
    return np.minimum(estimates, 1e300)


def _ablate(study: Study, labelled: DataFrame, tests: DataFrame) -> Iterator[tuple[str, Array]]:
    context, settings = study.context, study.context.settings
    examples = featurize.make_examples(
        labelled.unionByName(tests), context.shipped_index, settings.preset, settings.probe.budget
    )
    examples = context.tables.stash(examples)
    for variant in _VARIANTS[: 3 if settings.preset == "paper" else None]:
        with context.progress.stage(f"{settings.preset}, {variant} ", lambda: ""):
            own = _without_statistics(examples, settings.preset) if variant == _NO_STATISTICS else examples
            vector_files, is_directed = _vector_files(context, variant), variant != _UNDIRECTED
            files = context.tables.stash_files(own)
            weights, _ = train.fit(context, files, embedding_files=vector_files, is_directed=is_directed)
            parts = own.where((F.col("split") == "test") & ~F.col("is_open")).toArrow()
            estimates = _estimates(study, weights, vector_files, parts, is_directed)
        context.progress.say(f"{settings.preset}, {variant}: done")
        yield variant, estimates


def run(study: Study) -> dict[str, Any]:
    context, tables, counts = study.context, study.context.tables, study.pooled().counts
    if unknown := [name for name in study.only or [] if name not in PRESETS]:
        raise GnceError(f"There is no preset {unknown[0]!r}. The presets are: {', '.join(PRESETS)}.")
    if context.facts("label").get("graph", study.model._graph) != study.model._graph:
        raise GnceError(f"The labels are for an earlier graph. Count new ones: gnce retrain --workdir {context.store}")
    drawn = tables.read("queries").orderBy("id").limit(context.settings.sample.queries)
    learned = drawn.where(F.col("split").isin("train", "validation"))
    labelled = featurize.in_range(learned, tables.read("labels"), context.settings.featurize).repartition(
        context.partitions
    )
    owners = np.repeat(list(study.workloads), [len(workload.queries) for workload in study.workloads.values()])
    result = dict[str, Any]()
    for preset in study.only or PRESETS:
        context.settings = resolve_settings(study.choices | {"preset": preset})
        result[preset] = {
            variant: {name: summarize(q_errors(estimates, counts)[owners == name]) for name in study.workloads}
            for variant, estimates in _ablate(study, labelled, _test_parts(study))
        }
    return result


def tables(result: dict[str, Any]) -> list[Table]:
    shown, workloads = ("mean", "median", "p95"), next(iter(result.values()))[_WHOLE]
    rows = [
        [f"{preset}, {variant}", *(figure(scores[name][key]) for name in workloads for key in shown)]
        for preset, variants in result.items()
        for variant, scores in variants.items()
    ]
    return [[["model", *(f"{name}: {key}" for name in workloads for key in shown)], *rows]]
