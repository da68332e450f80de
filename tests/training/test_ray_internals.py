"""Ray still has the private names that gnce uses. These tests import Ray in another process, and never start it."""

import json
import os
import re
import subprocess
import sys
from importlib.metadata import version
from pathlib import Path

import pytest

import gnce
from gnce.training.launching import ray_environment

FENCE = Path(gnce.__file__).parent / "training/ray_internals.py"
WORKER_GROUP = "ray.train._internal.base_worker_group:BaseWorkerGroup"
EXPECTED = {
    "ray.train.torch.config:_TorchBackend.on_start": "(self, worker_group, backend_config",
    "ray.train.torch.config:_set_torch_distributed_env_vars": "()",
    "ray.train.torch.config:_setup_torch_process_group": "(backend, world_rank, world_size, init_method",
    f"{WORKER_GROUP}.__len__": "(self)",
    f"{WORKER_GROUP}.execute": "(self, func",
    f"{WORKER_GROUP}.execute_single_async": "(self, worker_index, func",
    "ray:init": 'kwargs.pop("_temp_dir"',
    "ray._common.constants:HEAD_NODE_RESOURCE_NAME": "node:__internal_head__",
}
"""For each name, a text that its value, or its parameters' names and its source, must hold."""
DESCRIBE = """
import inspect, json, pkgutil, sys

def describe(name):
    try:
        found = pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        return None
    if not callable(found):
        return str(found)
    return f"({', '.join(inspect.signature(found).parameters)})\\n{inspect.getsource(found)}"

print(json.dumps({name: describe(name) for name in sys.argv[1:]}))
"""


@pytest.fixture(scope="module")
def described(tmp_path_factory):
    variables = os.environ | ray_environment(tmp_path_factory.mktemp("home"), is_local=True)
    printed = subprocess.check_output([sys.executable, "-c", DESCRIBE, *EXPECTED], env=variables, text=True)
    return json.loads(printed.splitlines()[-1])


@pytest.mark.parametrize("name", EXPECTED)
def test_ray_has_the_name(described, name):
    if described[name] is None:
        pytest.fail(f"Ray {version('ray')} no longer has {name}. Change {FENCE.name}.", pytrace=False)
    if EXPECTED[name] not in described[name]:
        pytest.fail(f"In Ray {version('ray')}, {name} lacks `{EXPECTED[name]}`. Change {FENCE.name}.", pytrace=False)


def test_no_other_module_imports_private_names_from_ray():
    """ruff finds the uses of private attributes, but not imports."""
    private = re.compile(r"^\s*(from|import) ray\b.*\b_", re.MULTILINE)
    assert [path for path in FENCE.parents[1].rglob("*.py") if private.search(path.read_text())] == [FENCE]
