import subprocess
import sys

import numpy as np
import pytest

from gnce.index.opening import map_arrays
from gnce.index.parts import unpack_term_statistics
from gnce.index.statistics import Statistics
from gnce.storage.parquet import flat_values, read_rows
from gnce.storage.workdir import Workdir
from gnce.training.launching import ray_environment
from gnce.training.vectors import pack_statistics

CHOICES = """
from types import SimpleNamespace as Made
import ray
from gnce.training import ray_driver

for free, is_usable, device, workers in [
    (3, True, "auto", None), (0.5, True, "auto", None), (1, False, "auto", None),
    (3, True, "cpu", None), (1, True, "auto", 2),
]:
    ray.available_resources = lambda: {"CPU": 8, "GPU": free}
    ray.remote, ray.get = lambda **_: lambda _: Made(remote=list), lambda *_, **__: is_usable
    job = Made(device=device, settings=Made(workers=workers), wait_seconds=1)
    chosen = ray_driver.choose_scaling(job, print)
    print(chosen.num_workers, "gpu" if chosen.use_gpu else "cpu")
"""


@pytest.mark.long
def test_workers_follow_the_free_gpus_that_torch_can_use(tmp_path):
    """With a stand-in for Ray's account of its resources."""
    said = subprocess.check_output([sys.executable, "-c", CHOICES], env=ray_environment(tmp_path, True), text=True)
    assert said.splitlines() == ["3 gpu", "1 cpu", "1 cpu", "1 cpu", "2 cpu"]


def test_a_worker_gets_the_statistics_of_its_terms_and_no_index(first_run, tables):
    whole, files = map_arrays(Statistics, Workdir.open(first_run.workdir).index()), tables.files("examples")
    own, atoms = unpack_term_statistics(pack_statistics(whole, files)), flat_values(read_rows(files)["patterns"])
    used = np.isin(np.arange(len(whole.terms)), atoms)
    assert np.array_equal(own.terms, whole.terms * used[:, None]) and np.array_equal(own.predicates, whole.predicates)
