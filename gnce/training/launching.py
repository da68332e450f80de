"""Run a training job in a process of its own.

That keeps Ray's environment, signal handlers and output away from the caller's.
"""

import os
import re
import site
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from gnce.errors import StageError
from gnce.storage import cache_folder
from gnce.training.job import PROGRESS, TrainingJob

READY = "GNCE_RAY_ENVIRONMENT"


def _offline_environment(home: Path) -> dict[str, str]:
    # Unless this file is in the home directory, Ray asks cloud metadata addresses where it is running.
    home.mkdir()
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    loopback = "lo0" if sys.platform == "darwin" else "lo"
    return os.environ | {
        READY: "1",
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "GNCE_CACHE": str(cache_folder("")),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Makes Ray bind to 127.0.0.1.
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
        "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.2",  # A worker's report waits for the next check.
        "RAY_TRAIN_METRICS_ENABLED": "0",
        "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
        "GLOO_SOCKET_IFNAME": loopback,
        "NCCL_SOCKET_IFNAME": loopback,
    }


def launch(job: TrainingJob, log: Path, on_progress: Callable[[str], None]) -> None:
    exchange = Path(job.exchange)
    (exchange / "job.json").write_text(job.model_dump_json())
    (exchange / PROGRESS).write_text("starting Ray")
    command = [sys.executable, "-P", "-m", "gnce.training.ray_driver", str(exchange / "job.json")]
    environment = _offline_environment(exchange / "home")
    with (
        log.open("ab") as output,
        subprocess.Popen(
            command,
            env=environment,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        ) as process,
    ):
        while True:
            try:
                process.wait(timeout=0.5)
                break
            except subprocess.TimeoutExpired:
                on_progress((exchange / PROGRESS).read_text())
    if process.returncode:
        lines = log.read_text(errors="replace").splitlines()
        cause = next(
            (line.strip() for line in reversed(lines[-80:]) if re.search(r"\wError: ", line)),
            f"status {process.returncode}",
        )
        raise StageError(f"Training failed ({cause}). Ray's output is in {log}.")
