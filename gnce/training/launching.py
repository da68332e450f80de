"""The start of a training job in a process of its own, and the check that the training libraries work together.

A separate process keeps Ray's environment, signal handlers and output away from the caller's.
"""

import hashlib
import importlib.util
import itertools
import os
import re
import site
import subprocess
import sys
from collections.abc import Callable
from contextlib import nullcontext, suppress
from importlib.metadata import version
from pathlib import Path
from tempfile import TemporaryDirectory

from pydantic import BaseModel

from gnce.config.settings import TrainSettings
from gnce.errors import GnceError, StageError, require_extras
from gnce.storage.locations import cache_folder, configured_cache
from gnce.storage.manifest import Architecture

PROGRESS, FAILURE, HISTORY = "progress.txt", "failure.txt", "history.json"
"""Files that a training run writes: its state in a line, its traceback, and each epoch's losses."""
LATEST = "latest.safetensors"
"""The file in a checkpoint that training resumes from: the last epoch's weights and the optimizer's state."""
READY = "GNCE_RAY_ENVIRONMENT"
"""The variable that marks an environment from `ray_environment`. The driver refuses to start Ray without it."""
OBJECT_STORE_BYTES = 100 << 20
"""The memory that Ray reserves on a node for shared objects. More buys nothing: workers read examples from files."""
_LONGEST_RAY_FOLDER = 39
"""In bytes. Ray puts its sockets there, and the system limits the length of a socket's path."""
_TURNS_A_FENCE = 4
"""The half-second polls between checks of the lock. Fewer notice a lost lock sooner, and ask the store more."""
ON_LOOPBACK = {
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # Makes Ray bind to 127.0.0.1.
    **dict.fromkeys(["GLOO_SOCKET_IFNAME", "NCCL_SOCKET_IFNAME"], "lo0" if sys.platform == "darwin" else "lo"),
}
_TRAIN_OPTIONS = {
    "RAY_TRAIN_HEALTH_CHECK_INTERVAL_S": "0.2",  # A worker's report waits for the next check.
    "RAY_TRAIN_METRICS_ENABLED": "0",
    "RAY_TRAIN_ENABLE_PREEMPTION_WATCHER": "0",
}
_LIBRARIES = ("gensim", "numpy", "ray", "scipy", "torch", "torch_geometric")
_IMPORTS = "import gensim.models, torch_geometric.nn, ray.train.torch"


class TrainingJob(BaseModel):
    """All that one training run needs to know. It reaches the driver and the workers as JSON."""

    preset: str
    architecture: Architecture
    settings: TrainSettings
    seed: int
    dimensions: int
    hidden_share: float
    """The share of the constants whose vectors are hidden, drawn anew in each epoch."""
    workdir: str
    statistics: str
    """A file in the work directory, with the statistics of the examples' terms."""
    initial_weights: str | None = None
    """A file in the work directory, with the weights to start from."""
    is_directed: bool = True
    """False only for the ablation study. Such weights cannot be served."""
    example_files: list[str]
    embedding_files: list[str]
    whole_example_files: list[str] = []
    """If these hold enough examples, the run also trains a network for whole queries."""
    initial_whole_weights: str | None = None
    checkpoints: str
    """Ray Train's storage. A run that finds checkpoints under its `name` there resumes from the latest."""
    name: str
    ray_address: str
    """A cluster's address, or `local` to start Ray for this run."""
    device: str = "auto"
    """The driver replaces `auto` with `cpu` or `cuda` before a worker gets the job."""
    wait_seconds: float = 600
    """How long to wait for the cluster to have room for the workers."""
    exchange: str
    """A local folder. The run writes PROGRESS there as it goes, and at its end the weights and HISTORY, or FAILURE."""


def is_on_this_machine(address: str) -> bool:
    return address == "local" or bool(re.match(r"(localhost|127(\.\d+){3}|\[::1\])(:|$)", address))


def ray_environment(home: Path, is_local: bool) -> dict[str, str]:
    """Return the variables that keep Ray from contacting anything but its own cluster. A local one binds to loopback.

    `home` becomes Ray's home directory, and is prepared here.
    """
    home.mkdir(exist_ok=True)
    # Unless this file is in the home directory, Ray asks cloud metadata addresses where it is running.
    (home / "ray_bootstrap_config.yaml").write_text("{}")
    own_home = Path("~").expanduser()
    found_by_home = {
        "AWS_SHARED_CREDENTIALS_FILE": own_home / ".aws/credentials",
        "AWS_CONFIG_FILE": own_home / ".aws/config",
        "RAY_AUTH_TOKEN_PATH": own_home / ".ray/auth_token",
    }
    variables = {name: os.environ.get(name, str(path)) for name, path in found_by_home.items() if path.exists()} | {
        READY: "1",
        "HOME": str(home),
        "PYTHONUSERBASE": site.getuserbase(),
        "GNCE_CACHE": str(configured_cache()),
        "RAY_USAGE_STATS_ENABLED": "0",
        "RAY_USAGE_STATS_REPORT_URL": "nowhere",  # `ray start` would still report that it reports nothing.
        "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
    }
    return variables | ON_LOOPBACK if is_local else variables


def _last_error(output: str, status: int) -> str:
    """Return the last error that a failed process printed, or else its exit status."""
    causes = re.findall(r"\w+(?:Error|Exception): .+", output)
    return causes[-1].strip()[:300] if causes else f"status {status}"


def launch(job: TrainingJob, log: Path, on_progress: Callable[[str], None], fence: Callable[[], None]) -> None:
    """Run a job to its end, and raise StageError if it fails.

    `fence` is called regularly, and must raise if the work directory's lock is lost. That ends the training, whose
    checkpoints do not pass through the store's own check.
    """
    exchange = Path(job.exchange)
    (exchange / "job.json").write_text(job.model_dump_json())
    (exchange / PROGRESS).write_text("starting Ray")
    command = [sys.executable, "-P", "-m", "gnce.training.ray_driver", str(exchange / "job.json")]
    environment = os.environ | _TRAIN_OPTIONS | ray_environment(exchange / "home", is_on_this_machine(job.ray_address))
    is_short = len(os.fsencode(exchange)) <= _LONGEST_RAY_FOLDER
    earlier_output = log.stat().st_size if log.exists() else 0
    with (
        nullcontext(exchange) if is_short else TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as sockets,
        log.open("ab") as output,
        subprocess.Popen(
            [*command, str(sockets)],
            env=environment,
            stdin=subprocess.PIPE,
            stdout=output,
            stderr=output,
            start_new_session=True,
        ) as process,
    ):
        for turn in itertools.count(1):
            with suppress(subprocess.TimeoutExpired):
                process.wait(timeout=0.5)
                break
            on_progress((exchange / PROGRESS).read_text())
            if turn % _TURNS_A_FENCE == 0:
                with suppress(OSError):
                    fence()
    if process.returncode:
        failure = exchange / FAILURE
        said = failure.read_bytes() if failure.exists() else log.read_bytes()[earlier_output:]
        cause = _last_error(said.decode(errors="replace"), process.returncode)
        raise StageError(
            f"Training failed ({cause}). Ray's output is in {log}. Run again to go on from its last epoch."
        )


def _installation() -> str:
    """Return a hash that changes whenever one of the libraries is installed anew."""
    files = [Path(spec.origin) for spec in map(importlib.util.find_spec, _LIBRARIES) if spec and spec.origin]
    return hashlib.sha256(repr([(file, file.stat().st_mtime_ns) for file in files]).encode()).hexdigest()[:20]


def check_training_libraries() -> None:
    """Raise GnceError if the training libraries cannot be imported. That takes seconds, so a success is cached."""
    require_extras("train")
    success = cache_folder("checked") / _installation()
    if success.exists():
        return
    with TemporaryDirectory() as home:
        variables = os.environ | ray_environment(Path(home), is_local=True)
        trial = subprocess.run([sys.executable, "-P", "-c", _IMPORTS], env=variables, capture_output=True, text=True)
    if trial.returncode:
        installed = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
        raise GnceError(
            f"The training libraries cannot be imported ({_last_error(trial.stderr, trial.returncode)}). "
            f"These are installed: {installed}. To get versions that work together, run in a clone of gnce: "
            "pip install '.[train]'"
        )
    success.touch()
