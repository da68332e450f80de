import os
import shutil
import signal
import sys
from types import SimpleNamespace

import numpy as np
import psutil
import pytest

import gnce
from gnce.bgp.counting.exact import open_counter
from gnce.pipeline.ray_on_spark import ray_on_spark
from gnce.pipeline.settings import resolve_settings
from gnce.storage.facts import EvaluateFacts
from gnce.storage.stores import open_store
from gnce.storage.workdir import Workdir
from tests.helpers import EXCLUDED, GNCE, QUICK, gnce_command, set_flags
from tests.plain_graph import assert_same_arrays
from tests.runs import SEEDED_TABLES, Run, differing_tables, table_rows

ONLY_LOOPBACK = "unshare", "--map-root-user", "--net", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"


def hiding(folder, shown):
    """A command prefix under which `folder` is a file system that no other process sees, with a copy of one file."""
    script = 'folder=$1; mount -t tmpfs none "$folder" && cp "$2" "$folder" && shift 2 && TMPDIR=$folder exec "$@"'
    return "unshare", "--map-root-user", "--mount", "sh", "-c", script, "sh", folder, shown


@pytest.mark.long
def test_two_workers_ingest_from_the_wheel_to_s3(cluster, bucket, graph_file, graph, triples, tmp_path):
    job = tmp_path / "in_small_parts.py"
    job.write_text("import gnce.cli, gnce.pipeline.jobs\ngnce.pipeline.jobs.ROWS_A_PART = 500\ngnce.cli.main()")
    with cluster.submit(job, "ingest", graph_file, "--workdir", f"{bucket}/small") as run:
        assert run.finish() == 0, run.output
    assert {tuple(row.values()) for row in table_rows(f"{bucket}/small", "triples")} == set(triples)
    index = Workdir.open(f"{bucket}/small").index()
    assert len(list(index.glob("triples.*"))) > 4
    assert_same_arrays(index, graph)
    assert len({path.parts[-4] for path in cluster.folder.glob("worker*/app-*/*/gnce.zip")}) == 2


@pytest.mark.long
def test_a_cluster_that_loses_a_worker_gives_the_tables_of_a_local_run(
    cluster, bucket, graph_file, first_run, tmp_path_factory
):
    private, workdir = tmp_path_factory.mktemp("d"), f"{bucket}/whole"
    flags = "--workdir", workdir, "--exclude", first_run.excluded, *set_flags(QUICK)
    with cluster.submit("pipeline.py", private / graph_file.name, *flags, prefix=hiding(private, graph_file)) as run:
        run.wait_past("sample")
        worker = psutil.Process(cluster.processes["worker1"])
        # Labelling has begun once the worker's Python is busy again.
        tasks = [process for process in worker.children(recursive=True) if "python" in process.name()]
        run.wait_for(lambda: any(task.status() == psutil.STATUS_RUNNING for task in tasks))
        assert " done," not in run.output.partition("\nlabel")[2]
        os.killpg(worker.pid, signal.SIGKILL)
        assert run.finish() == 0, run.output
    assert "Lost executor" in run.output
    assert not list(private.iterdir())
    assert not differing_tables(workdir, first_run.workdir, [*SEEDED_TABLES, "examples"])
    counted = gnce_command("count", "--workdir", workdir, EXCLUDED[1]).stdout
    assert gnce.load(workdir).estimate(EXCLUDED[1]).value == int(counted)


@pytest.mark.long
def test_a_graph_on_s3_is_read_and_written_there(bucket, graph_file, first_run):
    open_store(f"{bucket}/graphs").put_file(graph_file, "graph.nt")
    result = gnce_command("ingest", f"{bucket}/graphs/graph.nt", "--workdir", f"{bucket}/embedded")
    assert result.returncode == 0, result.stderr
    assert not differing_tables(f"{bucket}/embedded", first_run.workdir, SEEDED_TABLES[:5])


@pytest.mark.long
@pytest.mark.parametrize("where", ["ray_address", "spark"])
def test_two_ray_workers_elsewhere_train_as_well_as_one_here(where, request, first_run, tmp_path):
    address = request.getfixturevalue(where) if where == "ray_address" else where
    copy = shutil.copytree(first_run.workdir, tmp_path / "work")
    flags = set_flags({"ray.address": address, "train.workers": 2})
    with Run(
        *(ONLY_LOOPBACK if where == "spark" else ()), GNCE, *first_run.arguments, "--workdir", copy, *flags
    ) as run:
        run.wait_for(lambda: (copy / "checkpoints").exists() and run.descendants())
        assert run.finish() == 0, run.output
        assert not run.left_behind()
    two, one = (Workdir.open(folder).state.facts(EvaluateFacts).scores for folder in (copy, first_run.workdir))
    assert two["all"]["median"] == pytest.approx(one["all"]["median"], rel=0.02)
    assert two["all"]["p95"] == pytest.approx(one["all"]["p95"], rel=0.1)
    assert gnce.load(copy).version == 2


def test_ray_on_a_loopback_spark_is_refused_where_it_would_reach_a_network(spark, tmp_path, monkeypatch):
    monkeypatch.setattr("socket.if_nameindex", lambda: [(1, "lo"), (2, "eth0")])
    with (
        pytest.raises(gnce.GnceError, match=r"Use ray\.address=local"),
        ray_on_spark(spark, None, tmp_path / "log"),
    ):
        pass


def test_ray_on_spark_with_no_gpu_gets_one_node_and_keeps_its_token(first_run, spark, tmp_path, monkeypatch):
    """A stand-in takes the place of Ray, which is not started."""
    asked = []

    def setup(max_worker_nodes, **_):
        asked.append((max_worker_nodes, spark.sparkContext.environment["RAY_AUTH_TOKEN"]))
        assert shutil.which("ray", path=spark.sparkContext.environment["PATH"])
        return "address", None

    stand_in = SimpleNamespace(setup_ray_cluster=setup, shutdown_ray_cluster=list, MAX_NUM_WORKER_NODES=-1)
    monkeypatch.setitem(sys.modules, "ray.util", SimpleNamespace(spark=stand_in))
    monkeypatch.setattr("socket.if_nameindex", lambda: [(1, "lo")])
    for _ in range(2):
        with ray_on_spark(spark, resolve_settings({}).train, tmp_path / "log"):
            pass
    assert asked == [(1, asked[0][1])] * 2


@pytest.mark.long
def test_the_join_engine_trains_with_no_index_and_labels_as_the_index_does(graph_file, first_run, tmp_path):
    flags = set_flags(QUICK | {"engine": "join", "sample.queries": 1000})
    result = gnce_command("run", graph_file, "--workdir", tmp_path, "--preset", "summary", *flags)
    assert "The back end is join, since the setting" in result.stderr
    assert result.returncode == 0, result.stderr
    assert not list(tmp_path.rglob("triples.*.zst"))
    assert gnce.load(tmp_path).estimate(EXCLUDED[0]).value > 1
    assert "--set engine=index" in gnce_command("count", "--workdir", tmp_path, EXCLUDED[0]).stderr

    counter, labels = open_counter(Workdir.open(first_run.workdir).index()), table_rows(tmp_path, "labels")
    queries = {row["id"]: np.reshape(row["patterns"], (-1, 3)) for row in table_rows(tmp_path, "queries")}
    assert [int(row["count"]) for row in labels] == [counter.count(queries[row["id"]]) for row in labels]
    assert len(labels) == 1000


@pytest.mark.long
def test_a_gpu_that_torch_cannot_use_is_left_alone_unless_it_is_asked_for(first_run, tmp_path, monkeypatch):
    monkeypatch.setenv("RAY_OVERRIDE_RESOURCES", '{"GPU": 1}')
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "99")
    train = "stage", "train", "--workdir", shutil.copytree(first_run.workdir, tmp_path / "work")
    refused = gnce_command(*train, *set_flags({"train.epochs": 1, "train.device": "cuda"}))
    assert "torch finds no GPU that it can use" in refused.stderr
    trained = gnce_command(*train, "--set", "train.device=auto")
    assert trained.returncode == 0, trained.stderr


@pytest.mark.long
def test_workers_that_a_cluster_lacks_are_waited_for_but_not_for_ever(ray_address, first_run, tmp_path):
    settings = {"ray.address": ray_address, "train.workers": 3, "ray.wait_seconds": 2}
    copy = shutil.copytree(first_run.workdir, tmp_path / "work")
    refused = gnce_command("stage", "train", "--workdir", copy, *set_flags(settings))
    assert "training needs 3 CPUs, but after 2 s the Ray cluster has" in refused.stderr
