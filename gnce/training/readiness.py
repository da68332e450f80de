"""Find out before the first stage whether the training libraries work together."""

import hashlib
import importlib.util
import os
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from gnce.errors import GnceError, require_extras
from gnce.storage.locations import cache_folder
from gnce.training.launching import last_error, ray_environment

_LIBRARIES = ("gensim", "numpy", "ray", "scipy", "torch", "torch_geometric")
_IMPORTS = "import gensim.models, torch_geometric.nn, ray.train.torch"


def _installation() -> str:
    """Changes whenever one of the libraries is installed anew."""
    files = [Path(spec.origin) for spec in map(importlib.util.find_spec, _LIBRARIES) if spec and spec.origin]
    return hashlib.sha256(repr([(file, file.stat().st_mtime_ns) for file in files]).encode()).hexdigest()[:20]


def check_training_libraries() -> None:
    """They are imported in another process, which takes seconds, so a success is remembered."""
    require_extras("train")
    success = cache_folder("checked") / _installation()
    if success.exists():
        return
    with tempfile.TemporaryDirectory() as home:
        variables = os.environ | ray_environment(Path(home), is_local=True)
        trial = subprocess.run([sys.executable, "-P", "-c", _IMPORTS], env=variables, capture_output=True, text=True)
    if trial.returncode:
        installed = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
        raise GnceError(
            f"The training libraries cannot be imported ({last_error(trial.stderr, trial.returncode)}). "
            f"These are installed: {installed}. To get versions that work together, run in a clone of gnce: "
            "pip install '.[train]'"
        )
    success.touch()
