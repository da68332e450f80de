"""Sparks and clusters other than the embedded one."""

import os
import subprocess
import sys
from types import SimpleNamespace

import pytest

import gnce
from gnce.index.opening import _SOURCES, map_arrays
from gnce.pipeline.backends.choice import Room, choose_backend, executor_room, index_needs
from gnce.pipeline.resources import SparkNeeds, open_resources
from gnce.pipeline.settings import resolve_settings
from gnce.storage.facts import EncodeFacts, StatisticsFacts
from gnce.storage.locations import cache_folder
from gnce.storage.parquet import uncompressed_bytes
from gnce.storage.stores import open_store
from gnce.storage.workdir import Workdir
from tests.distributed.machines import python_without_pyspark, spark_distribution
from tests.helpers import EXCLUDED

ConnectSession = type("SparkSession", (), {"__module__": "pyspark.sql.connect.session"})


@pytest.mark.parametrize(
    ("session", "advice"),
    [(SimpleNamespace(version="3.5.6"), "Spark 3.5.6, but .* needs Spark 4.1"), (ConnectSession(), "dedicated access")],
)
def test_a_spark_that_cannot_work_is_named_at_the_start(session, advice, released):
    before = (released / "workdir.json").read_text()
    with pytest.raises(gnce.GnceError, match=advice):
        gnce.update(released, spark=session)
    assert (released / "workdir.json").read_text() == before


def test_jars_are_fetched_with_a_distribution_of_spark_and_no_pyspark(tmp_path):
    """The mirror is a folder, whose jar has the wrong content."""
    spark, commands = spark_distribution(tmp_path / "spark"), python_without_pyspark(tmp_path / "python")
    (jar := tmp_path / "mirror/io/delta/delta-kernel-api/4.4.1/delta-kernel-api-4.4.1.jar").parent.mkdir(parents=True)
    jar.write_text("not the jar")
    (tmp_path / ".m2").mkdir()
    mirror = f"<mirror><mirrorOf>*</mirrorOf><url>{(tmp_path / 'mirror').as_uri()}</url></mirror>"
    (tmp_path / ".m2/settings.xml").write_text(f"<settings>{mirror}</settings>")
    for path, said in (("/usr/bin", "Set SPARK_HOME"), (f"{spark}/bin:/usr/bin", "does not have its known checksum")):
        variables = {"HOME": str(tmp_path), "PATH": path, "JAVA_HOME": os.environ.get("JAVA_HOME", "")}
        assert said in subprocess.run([commands / "gnce", "jars"], env=variables, capture_output=True, text=True).stderr


def test_tasks_follow_the_work_and_not_the_cores_that_there_are_yet(first_run, spark, tmp_path):
    tasks = []
    for queries in (1000, 2_000_000):
        settings = resolve_settings({"sample.queries": queries})
        with open_resources(open_store(tmp_path / str(queries)), settings, SparkNeeds(spark)) as resources:
            tasks.append((resources.partitions, resources.even_partitions))
    cores = spark.sparkContext.defaultParallelism
    assert tasks == [(4 * cores, cores), (max(4 * cores, 400), max(cores, 80))]
    assert not spark.sparkContext.getJobTags()


def test_the_check_of_the_disk_covers_all_that_a_node_keeps(first_run, tables, tmp_path, monkeypatch):
    workdir = Workdir.open(first_run.workdir)
    monkeypatch.setenv("GNCE_CACHE", str(tmp_path))
    for kind in _SOURCES:
        map_arrays(kind, workdir.index())
    kept = sum(file.stat().st_size for file in [*tmp_path.glob("graphs/*/*"), *workdir.index().iterdir()])
    sizes = workdir.state.facts(StatisticsFacts).triples, workdir.state.facts(EncodeFacts).terms
    assert kept <= index_needs(*sizes, uncompressed_bytes(tables.files("terms"))).disk < 1.5 * kept


def test_under_yarn_the_index_must_fit_each_workers_share_of_the_container(first_run, spark):
    def choice(**conf):
        given = {f"spark.executor.{key}": value for key, value in conf.items()}
        yarn = SimpleNamespace(master="yarn", defaultParallelism=1, range=spark.sparkContext.range)
        yarn.getConf = lambda: SimpleNamespace(getAll=given.items)
        return choose_backend(Room(200 << 20, 400 << 20), lambda: executor_room(yarn), is_embedded=False)

    name, reason = choice(memory="8g", cores="4")
    assert (name, "spark.executor.memoryOverhead" in reason) == ("join", True)
    assert choice(memory="8g", cores="4", memoryOverhead="2048")[0] == "index"


def test_the_base_commands_need_nothing_that_windows_lacks(first_run, tmp_path):
    (tmp_path / "kernels").symlink_to(cache_folder("kernels"))
    script = """
import os, sys
sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios"]))
del os.getuid, os.killpg, os.sched_getaffinity, os.posix_fallocate
from gnce.cli import main
import gnce.lifecycle.versions
for command in ("estimate", "count", "plan"):
    main([command, "--workdir", *sys.argv[1:]])
"""
    command, variables = [sys.executable, "-c", script, first_run.workdir, EXCLUDED[0]], {"GNCE_CACHE": str(tmp_path)}
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True, timeout=300)
    assert (done.returncode, any(tmp_path.glob("graphs/*/*.npy"))) == (0, True), done.stderr
