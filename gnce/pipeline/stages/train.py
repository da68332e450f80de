"""Fit the network with Ray Train, and keep the weights of its best epoch."""

import json
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path
from typing import Any

from gnce.config.settings import Settings
from gnce.errors import GnceError
from gnce.estimator.architecture import Architecture, architecture_of
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.ray_on_spark import ray_on_spark
from gnce.pipeline.tables import SCRATCH
from gnce.storage.workdir import model_folder
from gnce.training.job import HISTORY, WEIGHTS, TrainingJob
from gnce.training.launching import launch

_CHECKPOINTS = "checkpoints"
_HIDDEN_VECTORS = 0.25
_FEWEST_A_WORKER = 20


def architecture(settings: Settings) -> Architecture:
    return architecture_of(settings.preset, settings.embed.dimensions, settings.train.width, settings.train.layers)


def fit(context: Context, example_files: list[str], **changes: Any) -> tuple[Path, list[dict[str, float]]]:
    """A local folder with the best epoch's weights, and each epoch's losses. `changes` are fields of the job."""
    settings, exchange, weights = context.settings, context.temporary_folder(), context.temporary_folder()
    job = TrainingJob(
        architecture=architecture(settings),
        settings=settings.train,
        seed=settings.seed,
        dimensions=settings.embed.dimensions,
        hidden_share=0.0 if context.facts("walk")["terms"] == "all" else _HIDDEN_VECTORS,
        workdir=str(context.store),
        index=context.workdir.state["index"],
        initial_weights=f"{model_folder(context.start_from)}/{WEIGHTS}" if context.start_from else None,
        example_files=example_files,
        embedding_files=context.tables.files("embeddings"),
        checkpoints=f"{context.store}/{SCRATCH}/{_CHECKPOINTS}",
        name=exchange.name,
        ray_address=settings.ray.address,
        exchange=str(exchange),
    ).model_copy(update=changes)
    with ExitStack() as cluster:
        if settings.ray.address == "spark":
            context.progress.detail("starting Ray on Spark")
            starting = ray_on_spark(context.spark, settings.train.workers, exchange, context.log("ray"))
            job.ray_address = cluster.enter_context(starting)
        launch(job, context.log("ray"), context.progress.detail)
    (exchange / WEIGHTS).rename(weights / WEIGHTS)
    return weights, json.loads((exchange / HISTORY).read_text())


def _run(context: Context) -> Result:
    examples, workers = context.facts("featurize")["training"], context.settings.train.workers or 1
    if workers > 1 and examples < workers * _FEWEST_A_WORKER:
        raise GnceError(
            f"There are {examples:,} examples to train on, and each worker needs {_FEWEST_A_WORKER}. "
            "Raise sample.queries, or lower train.workers."
        )
    resumable = {"checkpoints": f"{context.store}/{_CHECKPOINTS}", "name": context.fingerprint}
    weights, history = fit(context, context.tables.files("examples"), **resumable)
    context.store.put(weights, "weights")
    context.store.remove(_CHECKPOINTS)
    best = min(history, key=lambda epoch: epoch["validation_loss"])
    facts = {
        "folder": "weights",
        "architecture": asdict(architecture(context.settings)),
        "best_epoch": best["epoch"],
        "history": history,
    }
    return Result(examples, facts)


STAGE = Stage(
    "train",
    _run,
    needs=("featurize", "embed"),
    depends_on=lambda context: [context.settings.train, context.settings.seed, *filter(None, [context.start_from])],
)
