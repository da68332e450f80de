"""Make a model live: write a new numbered folder, and then move the one pointer."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np

from gnce.estimator.model_directory import Vectors, write_manifest
from gnce.graph.arrays import array_file
from gnce.storage.facts import StatisticsFacts
from gnce.storage.manifest import GraphSummary, Manifest
from gnce.storage.state import State
from gnce.storage.versions import published_versions
from gnce.storage.workdir import Workdir, model_folder


def describe_graph(state: State) -> GraphSummary:
    return GraphSummary(**state.facts(StatisticsFacts).to_json(), signature=state.graph_signature)


def table_versions(state: State) -> dict[str, int | None]:
    return {name: version for record in state.stages.values() for name, version in record.tables.items()}


def save_vectors(folder: Path, vectors: Vectors) -> None:
    for field, array in vectors._asdict().items():
        np.save(folder / array_file(Vectors, field), array)


def publish(workdir: Workdir, folder: Path, manifest: Manifest, origin: str) -> int:
    """`folder` holds the model's other files, and is used up."""
    version = 1 + max(published_versions(workdir), default=0)
    write_manifest(folder, replace(manifest, version=version, origin=origin, parent=workdir.live_version()))
    workdir.store.put(folder, model_folder(version))
    workdir.point_at(version)
    shutil.rmtree(folder)
    return version
