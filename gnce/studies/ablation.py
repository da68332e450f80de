"""The ablation study: train each preset again without one of its parts.

The compiled network cannot switch parts off, so these models are scored in PyTorch.
"""

import logging
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import torch
from pyspark.sql import DataFrame
from pyspark.sql import functions as F
from safetensors.torch import load_file

from gnce.config.settings import Settings
from gnce.errors import GnceError
from gnce.estimator.model_directory import WEIGHTS
from gnce.estimator.preset import Preset
from gnce.estimator.presets import preset_named
from gnce.evaluation.labelled import AnyQuery
from gnce.evaluation.metrics import figure, q_errors, summarize
from gnce.numeric import CEILING, Array
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.splits import LEARNED_SPLITS
from gnce.pipeline.stages.featurize import FeaturizeStage, in_range
from gnce.pipeline.stages.train import TrainStage
from gnce.pipeline.tables import Tables
from gnce.sparql.query import Query
from gnce.studies.study import Study, Table, with_basic_patterns
from gnce.training.batches import BatchCutter
from gnce.training.network import QueryNetwork
from gnce.training.vectors import vector_table

_log = logging.getLogger(__name__)

_WHOLE, _BINARY_IDS, _UNDIRECTED, _NO_VECTORS, _NO_STATISTICS = _VARIANTS = (
    "whole",
    "binary ids",
    "undirected",
    "no vectors",
    "no statistics",
)
_NO_NETWORK = "no network"
_USUAL_PRESETS = ("paper", "summary", "probe")  # `compact` may not fit into its default limit.
_QUERIES = "id long, shape string, split string, count double, patterns array<int>"


def _vector_files(tables: Tables, width: int, variant: str) -> list[str]:
    """Return the files of a variant's vectors: the embeddings, the bits of each term's id, or zeros."""
    if variant not in (_BINARY_IDS, _NO_VECTORS):
        return tables.files("embeddings")
    bits = 31 if variant == _BINARY_IDS else 0
    entries = (F.getbit("id", F.lit(place)) if place < bits else F.lit(0) for place in range(width))
    vectors = tables.read("embeddings").select("id", F.array(*entries).cast("array<float>").alias("vector"))
    return tables.stash_files(vectors)


def _without_statistics(examples: DataFrame, preset: Preset) -> DataFrame:
    """Set the features that come from statistics to zero, and the baseline too if it is made of them."""
    hidden = list(map(preset.query_features.index, preset.statistical_features))
    zero = F.lit(0.0).cast("float")
    return examples.withColumns(
        {
            "pattern_features": F.transform("pattern_features", lambda _: zero),
            "query_features": F.transform("query_features", lambda x, at: F.when(at.isin(hidden), zero).otherwise(x)),
            "baseline": F.lit(0.0) if "baseline" in preset.statistical_features else F.col("baseline"),
        }
    )


def _test_parts(study: Study[Query]) -> DataFrame:
    """Return the test queries' connected parts, with the query's number as id. One with an unknown term has none."""
    rows, graph = [], study.run.resources.open_dictionary()
    for number, query in enumerate(study.pooled().queries):
        parts = graph.connected_parts(query) or []
        rows += [[number, "", "test", 0.0, part.ravel().tolist()] for part in parts]
    if not rows:
        raise GnceError("Every query has a term that the graph lacks. Give a workload for this graph.")
    return study.run.resources.tables.frame(rows, _QUERIES)


def _corrected(
    study: Study[Query], train: TrainStage, weights: Path, vector_files: list[str], parts: pa.Table, is_directed: bool
) -> Array:
    """Return the logarithm of the network's estimate for each part."""
    statistics = preset_named(train.preset).open_graph(train.graph.fetch(study.run.resources)).statistics
    network = QueryNetwork(train.architecture, train.dimensions, is_directed)
    network.load_state_dict(load_file(weights / WEIGHTS))
    vectors = vector_table(vector_files, train.dimensions, train.seed)
    batches = BatchCutter(parts, statistics, vectors, torch.device("cpu")).batches(np.arange(len(parts)), 1024)
    with torch.no_grad():
        return torch.cat([own.baselines + own.scales * network(batch)[:, 0] for batch, own in batches]).double().numpy()


def _estimates(study: Study[Query], parts: pa.Table, logs: Array) -> Array:
    """Return each query's estimate: the product over its parts, each of which is capped by its upper bound."""
    bounds, numbers = np.array(parts["upper_bound"]), np.array(parts["id"])
    values = np.where(np.array(parts["is_settled"]), bounds, np.minimum(np.exp(logs.clip(0, 690)), bounds))
    estimates = 1.0 * np.isin(np.arange(len(study.pooled().queries)), numbers)
    np.multiply.at(estimates, numbers, values)
    return np.minimum(estimates, CEILING)


def _variants(preset: Preset) -> tuple[str, ...]:
    if preset.has_summary:
        return _WHOLE, _BINARY_IDS, _NO_VECTORS
    return _VARIANTS if preset.pattern_features else (_WHOLE, _BINARY_IDS, _UNDIRECTED)


def _tested(examples: DataFrame) -> pa.Table:
    return examples.where((F.col("split") == "test") & ~F.col("is_open")).toArrow()


def _ablate(study: Study[Query], settings: Settings, queries: DataFrame) -> Iterator[tuple[str, Array]]:
    """Train each variant of one preset, and yield its name with its estimates for the test queries."""
    resources, tables = study.run.resources, study.run.resources.tables
    preset, train = preset_named(settings.preset), TrainStage.from_settings(settings)
    examples = tables.stash(FeaturizeStage.from_settings(settings).make_examples(resources, queries))
    for variant in _variants(preset):
        with resources.progress.stage(f"{settings.preset}, {variant} "):
            own = _without_statistics(examples, preset) if variant == _NO_STATISTICS else examples
            vector_files = train.graph.vector_files(resources, _vector_files(tables, train.dimensions, variant))
            files, is_directed, parts = tables.stash_files(own), variant != _UNDIRECTED, _tested(own)
            weights, _ = train.fit(resources, files, embedding_files=vector_files, is_directed=is_directed)
            logs = _corrected(study, train, weights, vector_files, parts, is_directed)
        _log.info(f"{settings.preset}, {variant}: done")
        yield variant, _estimates(study, parts, logs)
    if preset.pattern_features:
        parts = _tested(examples)
        yield _NO_NETWORK, _estimates(study, parts, np.array(parts["baseline"]))


def run(given: Study[AnyQuery]) -> dict[str, Any]:
    """Return the q-errors by preset, variant and workload."""
    study = with_basic_patterns(given)
    workdir, tables, counts = study.run.workdir, study.run.resources.tables, study.pooled().counts
    names = study.only or (*_USUAL_PRESETS, study.estimator.preset)
    presets = {name: resolve_settings({**study.run.overrides, "preset": name}) for name in names}
    if not workdir.state.are_labels_current:
        raise GnceError(f"The labels are for an earlier graph. Count new ones: gnce retrain --workdir {workdir.store}")
    drawn = tables.read("queries").orderBy("id").limit(study.run.settings.sample.queries)
    learned = drawn.where(F.col("split").isin(*LEARNED_SPLITS))
    queries = in_range(learned, tables.read("labels"), study.run.settings.featurize).unionByName(_test_parts(study))
    owners = np.repeat(list(study.workloads), [len(workload.queries) for workload in study.workloads.values()])
    return {
        preset: {
            variant: {name: summarize(q_errors(estimates, counts)[owners == name]) for name in study.workloads}
            for variant, estimates in _ablate(study, settings, queries)
        }
        for preset, settings in presets.items()
    }


def tables(result: dict[str, Any]) -> list[Table]:
    shown, workloads = ("mean", "geometric_mean", "median", "p95"), next(iter(result.values()))[_WHOLE]
    rows = [
        [f"{preset}, {variant}", *(figure(scores[name][key]) for name in workloads for key in shown)]
        for preset, variants in result.items()
        for variant, scores in variants.items()
    ]
    return [[["model", *(f"{name}: {key.replace('_', ' ')}" for name in workloads for key in shown)], *rows]]
