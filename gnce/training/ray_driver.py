"""The process that starts Ray and runs the TorchTrainer. `launching` starts it, with the right environment."""

import os
import shutil
import signal
import socket
import sys
import threading
import traceback
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import ray
import ray.train
from ray.train.torch import TorchConfig, TorchTrainer
from ray.train.torch.config import _set_torch_distributed_env_vars, _setup_torch_process_group, _TorchBackend

from gnce.storage.remote import open_filesystem
from gnce.training.job import FAILURE, LATEST, PROGRESS, TrainingJob
from gnce.training.launching import READY, is_on_this_machine


class _LoopbackBackend(_TorchBackend):
    """Workers meet through a file, since torch's TCP store listens on every interface."""

    def on_start(self, worker_group: Any, backend_config: Any) -> None:
        meeting = f"file://{backend_config.meeting_folder}/{os.urandom(8).hex()}"
        worker_group.execute(_set_torch_distributed_env_vars)
        size = len(worker_group)
        ray.get(
            [
                worker_group.execute_single_async(
                    rank, _setup_torch_process_group, backend_config.backend, rank, size, meeting
                )
                for rank in range(size)
            ]
        )


@dataclass
class _LoopbackConfig(TorchConfig):
    meeting_folder: str = ""

    @property
    def backend_cls(self) -> type:
        return _LoopbackBackend


class _ProgressFile(ray.train.UserCallback):
    def __init__(self, path: Path, epochs: int) -> None:
        self._path, self._epochs = path, epochs

    def after_report(self, run_context: Any, metrics: list[dict[str, Any]], checkpoint: Any) -> None:
        latest = metrics[0]
        self._path.write_text(
            f"epoch {latest['epoch']}/{self._epochs}, validation loss {latest['validation_loss']:.4f}"
        )


def _train_worker(config: dict[str, Any]) -> None:
    from gnce.training.loop import train_worker  # Ray's other processes are spared PyTorch Geometric and numba.

    train_worker(config)


def _stop_with_parent() -> None:
    os.read(sys.stdin.fileno(), 1)  # Returns once the parent closes the pipe, or dies.
    # Ray's reaper would end the rest too, but only after a wait in which they could still write.
    os.killpg(0, signal.SIGKILL)


def _connect(job: TrainingJob, ray_folder: str) -> None:
    if job.ray_address == "local":
        cpus = max(os.cpu_count() or 1, job.settings.workers or 1)
        options = {"num_cpus": cpus, "include_dashboard": False, "object_store_memory": 100 << 20}
        ray.init(address="local", _temp_dir=ray_folder, **options)
        return
    host, _, port = job.ray_address.rpartition(":")
    try:
        if host:  # Ray itself would try for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=30).close()
    except OSError as error:
        raise ConnectionError(f"no Ray cluster answers at {job.ray_address}: {error}. Check ray.address") from None
    ray.init(address=job.ray_address)


def _scaling(job: TrainingJob) -> ray.train.ScalingConfig:
    resources = ray.cluster_resources()
    gpus, cpus = int(resources.get("GPU", 0)), int(resources.get("CPU", 0))
    workers = job.settings.workers or gpus or 1
    if workers > max(gpus, cpus):  # Ray would wait for them for ever.
        raise ValueError(f"train.workers is {workers}, but the Ray cluster has {cpus} CPUs and {gpus} GPUs. Lower it")
    return ray.train.ScalingConfig(num_workers=workers, use_gpu=workers <= gpus)


def train(job: TrainingJob, ray_folder: str) -> None:
    exchange, (files, checkpoints) = Path(job.exchange), open_filesystem(job.checkpoints)
    _connect(job, ray_folder)
    try:
        scaling = _scaling(job)
        backend = "nccl" if scaling.use_gpu else "gloo"
        is_local = is_on_this_machine(job.ray_address)
        result = TorchTrainer(
            _train_worker,
            train_loop_config=job.model_dump(),
            torch_config=_LoopbackConfig(backend, meeting_folder=job.exchange) if is_local else TorchConfig(backend),
            scaling_config=scaling,
            run_config=ray.train.RunConfig(
                name=job.name,
                storage_path=checkpoints,
                storage_filesystem=files,
                checkpoint_config=ray.train.CheckpointConfig(num_to_keep=2),
                failure_config=ray.train.FailureConfig(max_failures=2),
                callbacks=[_ProgressFile(exchange / PROGRESS, job.settings.epochs)],
            ),
        ).fit()
        with result.checkpoint.as_directory() as folder:
            for file in Path(folder).iterdir():
                if file.name != LATEST:
                    shutil.copyfile(file, exchange / file.name)
    finally:
        ray.shutdown()


if __name__ == "__main__":
    if not os.environ.get(READY):
        sys.exit("Ray would probe cloud metadata addresses. Start this through gnce.training.launching.")
    threading.Thread(target=_stop_with_parent, daemon=True).start()
    job = TrainingJob.model_validate_json(Path(sys.argv[1]).read_bytes())
    try:
        train(job, sys.argv[2])
    except Exception:
        Path(job.exchange, FAILURE).write_text(traceback.format_exc())
        raise
