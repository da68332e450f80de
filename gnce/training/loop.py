"""The training loop that each Ray Train worker runs on its shard of the examples."""

import json
import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import ray.train
import ray.train.torch
import safetensors.numpy
import torch
from safetensors.torch import load, load_file, save_file
from torch import Tensor, distributed, nn

from gnce.estimator.model_directory import WEIGHTS, WHOLE_WEIGHTS
from gnce.estimator.preset import Preset
from gnce.estimator.presets import preset_named
from gnce.index.parts import unpack_term_statistics
from gnce.storage.parquet import read_shard
from gnce.storage.stores import open_store
from gnce.training.batches import BatchCutter, Targets, descend, scheduled_rate
from gnce.training.launching import HISTORY, LATEST, TrainingJob
from gnce.training.network import QueryNetwork
from gnce.training.vectors import vector_table
from gnce.training.whole_examples import read_whole_examples
from gnce.training.whole_network import fit_whole_network

_VALIDATION_BATCH = 1024
"""Larger batches validate faster, and take more memory. They do not change the loss."""


def losses(preset: Preset, outputs: Tensor, targets: Targets) -> tuple[Tensor, Tensor]:
    """Return each example's loss for its estimate, and for its spread."""
    return preset.losses(targets.errors(outputs), targets.scales, outputs)


def train_worker(config: dict[str, Any]) -> None:
    _Worker(TrainingJob(**config)).train()


class _Worker:
    def __init__(self, job: TrainingJob) -> None:
        context = ray.train.get_context()
        self._job, self._rank, self._workers = job, context.get_world_rank(), context.get_world_size()
        self._preset = preset_named(job.preset)
        self._device = ray.train.torch.get_device() if job.device == "cuda" else torch.device("cpu")
        self._training, self._validation = self._read_shard()
        torch.manual_seed(job.seed)
        torch.set_flush_denormal(True)  # Adam's moments of idle weights decay into the slow range.
        self._network = QueryNetwork(job.architecture, job.dimensions, job.is_directed).to(self._device)
        if job.initial_weights:
            self._network.load_earlier(load(open_store(job.workdir).read(job.initial_weights) or b""))
        self._optimizer = torch.optim.Adam(self._network.parameters(), job.settings.learning_rate, fused=True)
        self._history: list[dict[str, float]] = []
        self._best: dict[str, Tensor] = {}
        if checkpoint := ray.train.get_checkpoint():
            with checkpoint.as_directory() as folder:
                self._restore(Path(folder))

    def _read_shard(self) -> tuple[BatchCutter, BatchCutter]:
        """Return this worker's examples for training and for validation."""
        job = self._job
        statistics = unpack_term_statistics(open_store(job.workdir).read(job.statistics) or b"")
        vectors = vector_table(job.embedding_files, job.dimensions, job.seed)
        shard = pa.Table.from_batches(
            batch.filter(batch["is_learned"]) for batch in read_shard(job.example_files, self._rank, self._workers)
        ).sort_by([("id", "ascending"), ("is_open", "ascending")])
        training, validation = (shard.filter(pc.equal(shard["split"], name)) for name in ("train", "validation"))
        return BatchCutter(training, statistics, vectors, self._device), BatchCutter(
            validation, statistics, vectors, self._device
        )

    def train(self) -> None:
        # Ray's prepare_model would take a GPU that this worker can see, but was not given.
        model = nn.parallel.DistributedDataParallel(self._network) if self._workers > 1 else self._network
        # Every worker takes the same number of steps, or the rest would wait for its gradients.
        size = max(self._job.settings.batch_size // self._workers, 1)
        steps = math.ceil(self._summed(len(self._training))[0] / self._workers / size)
        if self._history and len(self._history) >= self._job.settings.epochs:
            self._report()
        for epoch in range(len(self._history), self._job.settings.epochs):
            training_loss = self._train_epoch(model, epoch, steps, size)
            loss = self._validate(default=training_loss)
            if not math.isfinite(loss):
                raise FloatingPointError(f"The loss is {loss} in epoch {epoch + 1}. Lower train.learning_rate.")
            if all(loss < past["validation_loss"] for past in self._history):
                self._best = {name: tensor.cpu().clone() for name, tensor in self._network.state_dict().items()}
            self._history.append({"epoch": epoch + 1, "training_loss": training_loss, "validation_loss": loss})
            self._report()

    def _train_epoch(self, model: nn.Module, epoch: int, steps: int, size: int) -> float:
        job, total = self._job, torch.zeros((), device=self._device)
        random = np.random.default_rng([job.seed, epoch, self._rank])
        order = np.resize(random.permutation(len(self._training)), steps * size)
        for step, (batch, targets) in enumerate(self._training.batches(order, size, job.hidden_share, random)):
            estimate, spread = losses(self._preset, model(batch), targets)
            rate = scheduled_rate(job.settings.learning_rate, (epoch + (step + 1) / steps) / job.settings.epochs)
            descend(model, self._optimizer, estimate, spread, rate if self._preset.has_schedule else None)
            total += estimate.detach().mean()
        return self._summed(total.item())[0] / max(steps * self._workers, 1)

    @torch.no_grad()
    def _validate(self, default: float) -> float:
        """Return the mean validation loss over all workers, or `default` if there is no example to validate on."""
        batches = self._validation.batches(np.arange(len(self._validation)), _VALIDATION_BATCH)
        own = sum(losses(self._preset, self._network(batch), targets)[0].sum().item() for batch, targets in batches)
        total, count = self._summed(own, len(self._validation))
        return total / count if count else default

    def _summed(self, *values: float) -> list[float]:
        """Return each value's sum over all workers."""
        tensor = torch.tensor(values, dtype=torch.float64, device=self._device)
        if self._workers > 1:
            distributed.all_reduce(tensor)
        return tensor.tolist()

    def _report(self) -> None:
        """Report the last epoch to Ray Train. The first worker adds a checkpoint."""
        with tempfile.TemporaryDirectory() as folder:
            if self._rank == 0:
                self._save(Path(folder))
            checkpoint = ray.train.Checkpoint.from_directory(folder) if self._rank == 0 else None
            ray.train.report(self._history[-1], checkpoint)

    def _save(self, folder: Path) -> None:
        latest = {f"network/{name}": tensor for name, tensor in self._network.state_dict().items()}
        for number, moments in self._optimizer.state_dict()["state"].items():
            latest |= {f"{number}/{name}": tensor for name, tensor in moments.items()}
        save_file(latest, folder / LATEST)
        save_file(self._best, folder / WEIGHTS)
        (folder / HISTORY).write_text(json.dumps(self._history))
        if len(self._history) >= self._job.settings.epochs:
            self._save_whole_network(folder)

    def _save_whole_network(self, folder: Path) -> None:
        """Fit and save the network for whole queries. It takes seconds, so it needs no checkpoints of its own."""
        job = self._job
        stored = open_store(job.workdir).read(job.initial_whole_weights) if job.initial_whole_weights else None
        examples = read_whole_examples(job.whole_example_files, ("train", "validation"))
        if weights := fit_whole_network(examples, job.seed, safetensors.numpy.load(stored) if stored else None):
            safetensors.numpy.save_file(weights, folder / WHOLE_WEIGHTS)

    def _restore(self, folder: Path) -> None:
        groups: dict[str, dict[str, Tensor]] = {}
        for key, tensor in load_file(folder / LATEST).items():
            group, _, name = key.partition("/")
            groups.setdefault(group, {})[name] = tensor
        self._network.load_state_dict(groups.pop("network"))
        moments = {int(number): tensors for number, tensors in groups.items()}
        self._optimizer.load_state_dict(self._optimizer.state_dict() | {"state": moments})
        self._best = {name: tensor.clone() for name, tensor in load_file(folder / WEIGHTS).items()}
        self._history = json.loads((folder / HISTORY).read_text())
