import os
import shutil
import signal
import subprocess
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

import gnce
from gnce.config.settings import SparkSettings
from gnce.jit.compiling import _announce
from gnce.pipeline.session import open_spark
from gnce.pipeline.tables import Tables
from gnce.rdf.demo_graph import write_demo_graph
from gnce.storage.workdir import Workdir
from tests.helpers import COMPACT, EXCLUDED, GNCE, QUICK, gnce_command, set_flags, write_workload
from tests.plain_graph import plain_graph

os.environ["MLFLOW_DISABLE_TELEMETRY"] = "true"
settings.register_profile("seeded", derandomize=True, deadline=None, suppress_health_check=list(HealthCheck))
settings.load_profile("seeded")
_announce()  # It speaks once a process, and would otherwise do so in the output of whichever test compiles first.


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Two processes: one has the tests that share a pipeline run, and the other compiles the kernels ahead of it."""
    for item in items:
        shares_run = "first_run" in getattr(item, "fixturenames", ())
        item.add_marker(pytest.mark.xdist_group("runs" if shares_run else "kernels"))
    items.sort(key=lambda item: ("first_run" in getattr(item, "fixturenames", ()), item.path.parent.name != "matching"))


@pytest.fixture(scope="session")
def graph_file(tmp_path_factory):
    path = tmp_path_factory.mktemp("graph") / "research.nt"
    write_demo_graph(path, researchers=250)
    return path


@pytest.fixture(scope="session")
def triples(graph_file):
    return [tuple(line.removesuffix(" .").split(" ", 2)) for line in graph_file.read_text().splitlines()]


@pytest.fixture(scope="session")
def graph(triples):
    return plain_graph(triples)


@pytest.fixture(scope="session")
def spark(tmp_path_factory):
    folder = tmp_path_factory.mktemp("spark")
    with open_spark(None, SparkSettings(), folder / "spark.log", folder) as opened:
        yield opened.session


@pytest.fixture(scope="session")
def first_run(tmp_path_factory, graph_file):
    """`gnce run` with the default preset, killed once `sample` is done, and then run again."""
    folder = tmp_path_factory.mktemp("run")
    workdir, excluded = folder / "work dïr", write_workload(folder / "excluded.jsonl", EXCLUDED)
    arguments = ["run", graph_file, "--workdir", workdir, "--exclude", excluded, *set_flags(QUICK)]
    with subprocess.Popen([GNCE, *arguments], stderr=subprocess.PIPE, text=True) as killed:
        for line in killed.stderr:
            if line.startswith("sample") and "done" in line:
                killed.kill()
    assert killed.returncode == -signal.SIGKILL
    resumed = gnce_command(*arguments)
    assert resumed.returncode == 0, resumed.stderr
    return SimpleNamespace(workdir=workdir, arguments=arguments, excluded=excluded, resumed=resumed)


@pytest.fixture(scope="session")
def tables(spark, first_run):
    return Tables(spark, Workdir.open(first_run.workdir).store)


@pytest.fixture(scope="session")
def workdirs(tmp_path_factory, first_run, graph_file, spark):
    """A work directory for each preset. The others grow from copies, in the caller's session."""
    made = {"probe": first_run.workdir}
    for preset, more in (
        ("summary", {"train.workers": 2, "train.batch_size": 64}),
        ("paper", {}),
        ("compact", COMPACT),
    ):
        made[preset] = shutil.copytree(first_run.workdir, tmp_path_factory.mktemp(preset) / "work")
        gnce.run(
            graph_file, made[preset], spark=spark, preset=preset, settings=QUICK | more, exclude=first_run.excluded
        )
    return made
