"""Each fault is really caused. A run must finish, or say why not and go on when it is run again."""

import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path
from types import SimpleNamespace

import pytest

from gnce.pipeline.stages import STAGE_NAMES
from gnce.rdf.demo_graph import write_demo_graph
from gnce.storage.facts import TrainFacts
from gnce.storage.workdir import Workdir
from tests.helpers import GNCE, QUICK, gnce_command, set_flags
from tests.runs import SEEDED_TABLES, Run, differing_tables, loading_all_along, table_rows, wait_until

FLAGS = set_flags(QUICK | {"train.epochs": 20})
# These stages are too quick to be killed from outside, so the run kills itself as a file is about to take its place.
LAST_WRITES = {
    "ingest": "tables/triples/",
    "encode": "tables/edges/",
    "statistics": "tables/predicates/",
    "index": "graph.json",
    "walk": "tables/walks/",
    "embed": "tables/embeddings/",
    "calibrate": "/candidate",
    "evaluate": "tables/evaluations/",
    "publish": "models/current.json",
}
DYING = """
import os, signal, sys
from gnce.cli import main
def watch(event, arguments):
    if event == "os.rename" and sys.argv[1] in str(arguments[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
main(sys.argv[2:])
"""


@pytest.fixture(scope="module")
def update(first_run, tmp_path_factory):
    """A changed graph for a directory with a published model, so that every stage runs, and that run undisturbed."""
    folder = tmp_path_factory.mktemp("update")
    write_demo_graph(folder / "grown.nt", researchers=270)
    undisturbed = shutil.copytree(first_run.workdir, folder / "undisturbed")
    command = GNCE, "run", folder / "grown.nt", *FLAGS, "--workdir"
    subprocess.run([*command, undisturbed], check=True)
    return SimpleNamespace(command=command, undisturbed=undisturbed)


@pytest.fixture
def workdir(first_run, tmp_path):
    return shutil.copytree(first_run.workdir, tmp_path / "work")


def assert_as_undisturbed(workdir, update):
    """Vectors and weights vary between any two runs, since gensim's threads race."""
    assert not differing_tables(workdir, update.undisturbed, [*SEEDED_TABLES, "examples"])
    for table, column in (("embeddings", "id"), ("runs", "stage"), ("evaluations", "workload")):
        own, expected = (sorted(row[column] for row in table_rows(w, table)) for w in (workdir, update.undisturbed))
        assert own == expected


def is_under_way(workdir, stage):
    """A stage's record is removed as it starts."""
    return stage not in Workdir.open(workdir).state.stages


@pytest.mark.long
def test_the_driver_is_killed_in_every_stage(workdir, update):
    records = Workdir.open(update.undisturbed).state.stages
    with loading_all_along(workdir) as versions:
        for stage in STAGE_NAMES:
            program = (sys.executable, "-c", DYING, LAST_WRITES[stage]) if stage in LAST_WRITES else (GNCE,)
            with Run(*program, *update.command[1:], workdir) as run:
                if stage not in LAST_WRITES:
                    run.wait_for(lambda stage=stage: is_under_way(workdir, stage))
                    time.sleep(0.6 * records[stage].seconds)
                assert (run.finish() if stage in LAST_WRITES else run.kill()) == -signal.SIGKILL
                assert is_under_way(workdir, stage)
                assert not run.left_behind()
        subprocess.run([*update.command, workdir], check=True)
    assert min(versions) == 1 < max(versions)
    assert_as_undisturbed(workdir, update)


@pytest.mark.long
def test_ctrl_c_a_second_run_a_lost_jvm_and_a_killed_ray_worker(workdir, update):
    with loading_all_along(workdir) as versions:
        with Run(*update.command, workdir) as run:
            run.wait_past("ingest")
            second = gnce_command(*update.command[1:], workdir)
            assert (second.returncode, second.stderr[:26]) == (2, "gnce: Another run is using")
            run.wait_past("sample")
            time.sleep(1)
            assert_interrupted(run)
        with Run(*update.command, workdir) as run:
            run.wait_past("label")
            run.wait_for_process("SparkSubmit").kill()
            assert run.finish() == 1
            assert re.search(r"gnce: The connection to Spark was lost\..*again[^\n]*\n\Z", run.output), run.output
            assert "Traceback" not in run.output, run.output
        with Run(*update.command, workdir) as run:
            run.wait_for_process("RayTrainWorker")
            assert_interrupted(run)
        with Run(*update.command, workdir) as run:
            run.wait_for(lambda: list(workdir.glob("checkpoints/*/checkpoint_2*/*")))
            worker = run.wait_for_process("RayTrainWorker")
            worker.kill()
            wait_until(lambda: run.wait_for_process("RayTrainWorker") != worker)
            assert run.finish() == 0, run.output
    assert versions == {1, 2}
    history = Workdir.open(workdir).state.facts(TrainFacts).history
    assert [epoch.epoch for epoch in history] == list(range(1, 21))
    assert_as_undisturbed(workdir, update)


def assert_interrupted(run):
    assert run.press_ctrl_c() == 1, run.output
    assert run.output.endswith("gnce: interrupted\n")
    assert "Traceback" not in run.output, run.output
    assert not run.left_behind()


@pytest.fixture
def small_disk(tmp_path):
    """A file system of its own, in a mount namespace that commands enter."""
    (tmp_path / "disk").mkdir()
    holding = 'mount -t tmpfs -o size=64m none "$1" && echo mounted && exec sleep 3600'
    with Run("unshare", "--map-root-user", "--mount", "sh", "-c", holding, "sh", tmp_path / "disk") as holder:
        wait_until(lambda: holder.output)
        if holder.output != "mounted\n":
            pytest.skip(f"this machine allows no mount namespace: {holder.output}")
        prefix = "nsenter", "--user", "--mount", "--preserve-credentials", f"--target={holder.pid}"
        yield SimpleNamespace(
            prefix=prefix, inside=tmp_path / "disk", outside=f"/proc/{holder.pid}/root{tmp_path}/disk"
        )


@pytest.mark.long
def test_a_full_disk_stops_the_run_until_there_is_room(small_disk, first_run, update):
    workdir, filler = (
        shutil.copytree(first_run.workdir, f"{small_disk.outside}/work"),
        Path(small_disk.outside, "filler"),
    )
    command = *small_disk.prefix, *update.command, small_disk.inside / "work"
    with loading_all_along(workdir) as versions:
        for earlier in ("ingest", "featurize", "train"):  # So that Spark, Ray and the driver each meet it.
            with Run(*command) as run:
                run.wait_past(earlier)
                subprocess.run(["dd", "if=/dev/zero", f"of={filler}", "bs=4k"], capture_output=True)
                assert run.finish() == 1
                assert re.search(r"gnce: The disk is full\. Make room in .*/disk/work\. Run[^\n]*\n\Z", run.output)
                assert "Traceback" not in run.output, run.output
            filler.unlink()
        subprocess.run(command, check=True)
    assert versions == {1, 2}
    assert_as_undisturbed(workdir, update)


def test_a_full_disk_is_named(small_disk, graph_file):
    subprocess.run(["dd", "if=/dev/zero", f"of={small_disk.outside}/filler", "bs=4k"], capture_output=True)
    with Run(*small_disk.prefix, GNCE, "run", graph_file, "--workdir", small_disk.inside / "work") as run:
        assert run.finish() == 1
    assert run.output.startswith("gnce: The disk is full.")
