"""The stage `publish`: make a model live, by writing a new numbered folder and then moving the pointer to it."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

from gnce.estimator.model_directory import read_manifest, write_manifest
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.storage.catalog import CATALOG, read_catalog
from gnce.storage.facts import EvaluateFacts, PublishFacts, StatisticsFacts
from gnce.storage.local import link_or_copy
from gnce.storage.manifest import GraphSummary, Manifest
from gnce.storage.state import State
from gnce.storage.workdir import Workdir, model_folder, published_versions

CANDIDATE = "candidate"
"""The folder of the model that the stage `calibrate` has put together."""


def describe_graph(state: State) -> GraphSummary:
    """Return what a manifest records of the graph in the tables."""
    return GraphSummary(**state.facts(StatisticsFacts).to_json(), signature=state.graph_signature)


def table_versions(state: State) -> dict[str, int | None]:
    """Return the Delta version of each table, as its stage last wrote it."""
    return {name: version for record in state.stages.values() for name, version in record.tables.items()}


def originals_of(workdir: Workdir, folder: Path) -> dict[str, str]:
    """Return the model's files that are copies of the index's, each with the index's folder. They need no upload."""
    index, catalog = workdir.state.index, read_catalog(folder)
    if index is None or catalog is None or workdir.store.read(f"{index}/{CATALOG}") != (folder / CATALOG).read_bytes():
        return {}
    return dict.fromkeys((part.name for part in catalog.parts), index)


def publish(workdir: Workdir, folder: Path, manifest: Manifest, origin: str) -> int:
    """Publish the model whose other files are in `folder`, and return its version. The folder is then removed."""
    version = workdir.unused_version(after=max(published_versions(workdir), default=0))
    write_manifest(folder, replace(manifest, version=version, origin=origin, parent=workdir.live_version()))
    workdir.store.put(folder, model_folder(version), originals_of(workdir, folder))
    workdir.point_at(version)
    shutil.rmtree(folder)
    return version


@dataclass(frozen=True)
class PublishStage(Stage):
    name, needs = "publish", ("calibrate", "evaluate")

    origin: str = "run"
    """The command that made the model."""

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        candidate, folder = resources.store.fetch(CANDIDATE), resources.temporary_folder()
        manifest = replace(read_manifest(candidate), scores=resources.state.facts(EvaluateFacts).scores)
        for name in manifest.files:
            link_or_copy(candidate / name, folder / name)
        version = publish(resources.workdir, folder, manifest, self.origin)
        resources.state.assessed_graph = manifest.graph.signature
        return Result(1, PublishFacts(version=version, folder=model_folder(version)))
