"""The stage `train`: fit the networks with Ray Train, and keep the weights of each one's best epoch."""

import json
import math
import uuid
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, Self

import pyarrow.compute as pc
from pyspark.sql import DataFrame

from gnce.config.settings import RaySettings, Settings, TrainSettings
from gnce.errors import GnceError
from gnce.estimator.model_directory import WEIGHTS, WHOLE_WEIGHTS
from gnce.estimator.presets import preset_named
from gnce.estimator.whole_model import usable_intervals
from gnce.index.opening import map_arrays
from gnce.index.statistics import Statistics
from gnce.pipeline.ray_on_spark import ray_on_spark
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.active_learning import ACTIVE_EXAMPLES, ActiveLearning
from gnce.pipeline.summarizing.source import GraphOfModel
from gnce.pipeline.whole_queries import whole_example_files
from gnce.storage.facts import Epoch, FeaturizeFacts, TrainFacts, WalkFacts
from gnce.storage.local import SCRATCH
from gnce.storage.manifest import Architecture
from gnce.storage.parquet import count_rows, read_batches
from gnce.storage.workdir import manifest_of, model_folder
from gnce.summary.graph import open_summary
from gnce.training.launching import HISTORY, TrainingJob, launch
from gnce.training.vectors import pack_statistics

_FOLDER, _CHECKPOINTS = "weights", "checkpoints"
_HIDDEN_VECTORS = 0.25
"""The share of constants that train without their vector, where not every term has one.

More prepare the network better for terms with no vector, and teach it less about the vectors.
"""
_MIN_EXAMPLES_A_WORKER = 20
"""A lower limit would allow more workers, at the risk that one's shard has no example to train on."""
_ROUND_EPOCH_DIVISOR = 3
"""A round of active learning trains for this many times fewer epochs. More save time, and rank the queries less well.
"""


@dataclass(frozen=True)
class TrainStage(Stage):
    name, needs = "train", ("featurize", "embed")

    settings: TrainSettings
    seed: int
    preset: str
    dimensions: int
    ray: RaySettings
    graph: GraphOfModel
    active: ActiveLearning | None
    start_from: int | None = None
    """The version of the model whose weights training starts from."""

    @classmethod
    def from_settings(cls, settings: Settings) -> Self:
        return cls(
            settings.train,
            settings.seed,
            settings.preset,
            settings.embed.dimensions,
            settings.ray,
            GraphOfModel.from_settings(settings),
            ActiveLearning(settings) if settings.active.rounds else None,
        )

    @property
    def architecture(self) -> Architecture:
        return preset_named(self.preset).architecture(self.dimensions, self.settings.width, self.settings.layers)

    def depends_on(self, resources: Resources) -> object:
        return [self.settings, self.seed, *filter(None, [self.start_from, self.active and self.active.settings.active])]

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        examples, workers = resources.state.facts(FeaturizeFacts).training, self.settings.workers or 1
        if workers > 1 and examples < workers * _MIN_EXAMPLES_A_WORKER:
            raise GnceError(
                f"There are {examples:,} examples to train on, and each worker needs {_MIN_EXAMPLES_A_WORKER}. "
                "Raise sample.queries, or lower train.workers."
            )
        resumable = {"checkpoints": f"{resources.store}/{_CHECKPOINTS}", "name": attempt.fingerprint}
        whole = {
            "whole_example_files": whole_example_files(resources),
            "initial_whole_weights": self._initial_whole_weights(resources),
        }
        files = resources.tables.files("examples")
        # The examples of an earlier release may lack the last of the query's features.
        first = next(batch for batch in read_batches(files, ["query_features"]) if len(batch))
        network = replace(self.architecture, query_features=len(first["query_features"][0]))
        added = self._learn_actively(resources, network)
        weights, history = self.fit(resources, files + added, architecture=network, **resumable, **whole)
        resources.store.put(weights, _FOLDER)
        resources.store.remove(_CHECKPOINTS)
        best = min(history, key=lambda epoch: epoch.validation_loss)
        facts = TrainFacts(folder=_FOLDER, architecture=network, best_epoch=best.epoch, history=history)
        examples += count_rows(added, pc.field("is_learned")) if added else 0
        return Result(examples, facts, more_tables=(ACTIVE_EXAMPLES,) if self.active else ())

    def _learn_actively(self, resources: Resources, network: Architecture) -> list[str]:
        """Run the rounds of active learning, if any, and return the files of the examples that they add."""
        if not self.active:
            return []
        tables, queries, examples = resources.tables, list[DataFrame](), list[DataFrame]()
        rough = self.settings.model_copy(update={"epochs": math.ceil(self.settings.epochs / _ROUND_EPOCH_DIVISOR)})
        for number in range(self.active.settings.active.rounds):
            files = tables.files("examples") + (tables.files(ACTIVE_EXAMPLES) if number else [])
            weights, _ = self.fit(resources, files, architecture=network, settings=rough)
            resources.progress.detail(f"choosing the queries of round {number + 1}")
            queries.append(self.active.choose(resources, weights, network, queries))
            examples.append(tables.stash(self.active.examples_of(resources, queries[-1], network)))
            tables.write(ACTIVE_EXAMPLES, reduce(DataFrame.unionByName, examples))
        return tables.files(ACTIVE_EXAMPLES)

    def _initial_whole_weights(self, resources: Resources) -> str | None:
        if not self.start_from:
            return None
        stored = usable_intervals(manifest_of(resources.workdir, self.start_from))
        return f"{model_folder(self.start_from)}/{WHOLE_WEIGHTS}" if stored and stored.has_network else None

    def _statistics_file(self, resources: Resources, example_files: list[str]) -> str:
        """Write the statistics that the workers need to scratch space, and return the file's name."""
        folder, name = self.graph.fetch(resources), f"{SCRATCH}/{uuid.uuid4().hex}"
        has_summary = preset_named(self.preset).has_summary
        statistics = open_summary(folder).statistics if has_summary else map_arrays(Statistics, folder)
        resources.store.write_bytes(name, pack_statistics(statistics, example_files))
        return name

    def fit(self, resources: Resources, example_files: list[str], **changes: Any) -> tuple[Path, list[Epoch]]:
        """Train once. Return a local folder with the best epoch's weights, and each epoch's losses.

        `changes` override fields of the TrainingJob.
        """
        exchange, weights, log = resources.temporary_folder(), resources.temporary_folder(), resources.logs.path("ray")
        job = TrainingJob(
            preset=self.preset,
            architecture=self.architecture,
            settings=self.settings,
            seed=self.seed,
            dimensions=self.dimensions,
            hidden_share=0.0 if resources.state.facts(WalkFacts).terms == "all" else _HIDDEN_VECTORS,
            workdir=str(resources.store),
            statistics=self._statistics_file(resources, example_files),
            initial_weights=f"{model_folder(self.start_from)}/{WEIGHTS}" if self.start_from else None,
            example_files=example_files,
            embedding_files=self.graph.vector_files(resources, resources.tables.files("embeddings")),
            checkpoints=f"{resources.store}/{SCRATCH}/{_CHECKPOINTS}",
            name=exchange.name,
            ray_address=self.ray.address,
            device=self.settings.device,
            wait_seconds=self.ray.wait_seconds,
            exchange=str(exchange),
        ).model_copy(update=changes)
        with ExitStack() as cluster:
            if self.ray.address == "spark":
                resources.progress.detail("starting Ray on Spark")
                job.ray_address = cluster.enter_context(ray_on_spark(resources.spark, self.settings, log))
            launch(job, log, resources.progress.detail, resources.store.fence)
        for file in exchange.glob("*.safetensors"):
            file.rename(weights / file.name)
        return weights, list(map(Epoch.from_json, json.loads((exchange / HISTORY).read_text())))
