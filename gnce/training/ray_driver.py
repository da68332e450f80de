"""The process that connects to Ray, chooses the workers, and runs the TorchTrainer.

Only `launching` may start it, since Ray needs the environment that is set up there.
"""

import os
import shutil
import signal
import socket
import sys
import threading
import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Any

import ray
import ray.train
from ray.train.torch import TorchTrainer
from ray.util import placement_group, remove_placement_group

from gnce.storage.remote import open_filesystem
from gnce.training.launching import (
    FAILURE,
    LATEST,
    OBJECT_STORE_BYTES,
    ON_LOOPBACK,
    PROGRESS,
    READY,
    TrainingJob,
    is_on_this_machine,
)
from gnce.training.ray_internals import RendezvousConfig, is_head_node, start_local_ray

_TRIAL_SECONDS = 120
"""How long the test of a GPU may take. More waits out a slow start, and delays the fallback to the CPU."""


def _torch_can_use_gpu() -> bool:
    import torch

    return torch.cuda.is_available() and torch.distributed.is_nccl_available()


def _usable_gpus() -> int:
    """Return the number of free GPUs, or 0 if torch cannot train on one. Ray counts any GPU, usable or not."""
    free = int(ray.available_resources().get("GPU", 0))
    if not free:
        return 0
    trial = ray.remote(num_cpus=0, num_gpus=1, max_calls=1)(_torch_can_use_gpu).remote()
    try:
        return free if ray.get(trial, timeout=_TRIAL_SECONDS) else 0
    except ray.exceptions.GetTimeoutError:  # Another job took it meanwhile.
        ray.cancel(trial, force=True)
        return 0


def choose_scaling(job: TrainingJob, on_progress: Callable[[str], object]) -> ray.train.ScalingConfig:
    """Return how many workers train, and whether on GPUs, once the cluster has room for them."""
    gpus = 0 if job.device == "cpu" else _usable_gpus()
    workers = job.settings.workers or gpus or 1
    uses_gpu = job.device == "cuda" or workers <= gpus
    if (
        job.device == "cuda"
        and not gpus
        and (job.ray_address == "local" or ray.available_resources().get("GPU", 0) >= 1)
    ):
        raise ValueError("train.device is cuda, but torch finds no GPU that it can use. Set it to auto or cpu")
    _wait_for_room(workers, "GPU" if uses_gpu else "CPU", job.wait_seconds, on_progress)
    return ray.train.ScalingConfig(num_workers=workers, use_gpu=uses_gpu)


def _wait_for_room(workers: int, kind: str, seconds: float, on_progress: Callable[[str], object]) -> None:
    """Request the workers' resources, so that a cluster may scale up, and give up in time. Ray Train would not."""
    if ray.available_resources().get(kind, 0) >= workers:
        return
    on_progress(f"waiting for Ray to have {workers} free {kind}s")
    group = placement_group([{kind: 1}] * workers)
    is_placed, free = group.wait(seconds), ray.available_resources().get(kind, 0)
    remove_placement_group(group)
    if not is_placed:
        raise ValueError(
            f"training needs {workers} {kind}s, but after {seconds:g} s the Ray cluster has {free:g} free. "
            "Lower train.workers, or raise ray.wait_seconds"
        )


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
    """Kill this process group, and so all of a local Ray, once the parent has gone."""
    os.read(sys.stdin.fileno(), 1)  # Returns once the parent closes the pipe, or dies.
    # Ray's reaper would end the rest too, but only after a wait in which they could still write.
    os.killpg(0, signal.SIGKILL)


def _connect(job: TrainingJob, ray_folder: str) -> None:
    if job.ray_address == "local":
        cpus = max(os.cpu_count() or 1, job.settings.workers or 1)
        start_local_ray(ray_folder, cpus, OBJECT_STORE_BYTES)
        return
    host, _, port = job.ray_address.rpartition(":")
    try:
        if host:  # Ray itself would try for many minutes.
            socket.create_connection((host.strip("[]"), int(port)), timeout=30).close()
    except OSError as error:
        raise ConnectionError(f"no Ray cluster answers at {job.ray_address}: {error}. Check ray.address") from None
    ray.init(address=job.ray_address)


def _node_addresses() -> list[str]:
    """Return the addresses of the live nodes, with the head's first."""
    nodes = sorted(ray.nodes(), key=lambda node: not is_head_node(node))
    return [node["NodeManagerAddress"] for node in nodes if node["Alive"]]


def _restart_off_loopback(job: TrainingJob, head: str) -> None:
    """Start this process again, with the head's real address and without the variables that bind Ray to loopback.

    This is for an address such as localhost that turns out to be a real cluster's head. Ray reads those variables only
    on import.
    """
    ray.shutdown()
    job.ray_address = f"{f'[{head}]' if ':' in head else head}:{job.ray_address.rpartition(':')[2]}"
    Path(sys.argv[1]).write_text(job.model_dump_json())
    os.execve(sys.executable, sys.orig_argv, {n: v for n, v in os.environ.items() if n not in ON_LOOPBACK})


def train(job: TrainingJob, ray_folder: str) -> None:
    """Run the job, and copy the last checkpoint's results into its folder `exchange`."""
    exchange, (files, checkpoints) = Path(job.exchange), open_filesystem(job.checkpoints)
    _connect(job, ray_folder)
    try:
        nodes = _node_addresses()
        is_local = all(map(is_on_this_machine, nodes))
        if is_on_this_machine(job.ray_address) and not is_on_this_machine(nodes[0]) and job.ray_address != "local":
            _restart_off_loopback(job, nodes[0])
        scaling = choose_scaling(job, (exchange / PROGRESS).write_text)
        backend, job.device = ("nccl", "cuda") if scaling.use_gpu else ("gloo", "cpu")
        result = TorchTrainer(
            _train_worker,
            train_loop_config=job.model_dump(),
            torch_config=RendezvousConfig(backend, rendezvous_folder=job.exchange if is_local else None),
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
