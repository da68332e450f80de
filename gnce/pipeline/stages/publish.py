"""Publish the candidate as a numbered version."""

from dataclasses import dataclass, replace

from gnce.estimator.model_directory import read_manifest
from gnce.pipeline.publishing import publish
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.calibrate import CANDIDATE
from gnce.storage.facts import EvaluateFacts, PublishFacts
from gnce.storage.local import link_or_copy
from gnce.storage.workdir import model_folder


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
