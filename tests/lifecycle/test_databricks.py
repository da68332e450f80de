"""The bundle and the notebooks, on local Spark. No workspace takes part."""

import json
import re
import runpy
import shutil
import sys
import tomllib
from importlib.metadata import entry_points
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from databricks.bundles.jobs import Job
from matplotlib.figure import Figure

import gnce
from gnce.cli import main
from gnce.pipeline.stages import STAGE_NAMES
from gnce.storage.stores import open_store
from tests.helpers import QUICK

ROOT = Path(__file__).parents[2]
BUNDLE = yaml.safe_load((ROOT / "infra/databricks/databricks.yml").read_text())
JOBS = BUNDLE["resources"]["jobs"]


def with_variables(value, variables):
    known = {name: spec.get("default") for name, spec in BUNDLE["variables"].items()} | variables
    return json.loads(re.sub(r"\$\{var\.(\w+)\}", lambda m: json.dumps(str(known[m[1]]))[1:-1], json.dumps(value)))


def run_job(name, monkeypatch, **variables):
    """As a wheel task does: by the entry point, with the parameters as its arguments. It must return."""
    earlier = []
    for task in with_variables(JOBS[name], variables)["tasks"]:
        assert task.get("depends_on", []) == earlier
        wheel, earlier = task["python_wheel_task"], [{"task_key": task["task_key"]}]
        [entry] = [e for e in entry_points(name=wheel["entry_point"]) if e.dist.name == wheel["package_name"]]
        monkeypatch.setattr(sys, "argv", [entry.name, *wheel["parameters"]])
        entry.load()()


def run_notebook(name, spark, **given):
    path, values, shown = ROOT / f"notebooks/{name}.py", {}, []

    def declare(name, default, *_):
        values[name] = str(given.pop(name, default))

    assert path.read_text().startswith("# Databricks notebook source\n")
    dbutils = SimpleNamespace(widgets=SimpleNamespace(text=declare, dropdown=declare, get=values.__getitem__))
    names = runpy.run_path(path, {"spark": spark, "dbutils": dbutils, "display": shown.append})
    assert not given
    return SimpleNamespace(**names, shown=shown)


@pytest.mark.parametrize("name", JOBS)
def test_the_bundles_jobs_fit_databricks_models(name):
    job = with_variables(JOBS[name], {})
    assert Job.from_dict(job).as_dict() == job
    with pytest.raises(ValueError, match="max_concurent_runs"):
        Job.from_dict(job | {"max_concurent_runs": 1})


def test_the_bundle_has_no_merge_key_for_the_clis_loader_to_refuse():
    tokens = yaml.scan((ROOT / "infra/databricks/databricks.yml").read_text())
    assert "<<" not in [token.value for token in tokens if isinstance(token, yaml.ScalarToken)]


def test_the_bundle_installs_what_the_runtime_lacks_and_has_every_stage():
    project, tasks = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"], JOBS["pipeline"]["tasks"]
    needed = {*project["optional-dependencies"]["cluster"], *project["optional-dependencies"]["train"]}
    listed = {library["pypi"]["package"] for library in tasks[0]["libraries"] if "pypi" in library}
    pins = [
        line for line in (ROOT / "constraints.txt").read_text().split() if re.match("(ray|numba|llvm|google)", line)
    ]
    pinned = {line.replace("ray", "ray[client,train]") for line in pins}
    assert listed == pinned | {package for package in needed if not re.match(r"(pandas|torch)>|ray\[", package)}
    assert not any("pyspark" in package for package in project["dependencies"])
    assert [task["task_key"] for task in tasks] == ["ingest", *STAGE_NAMES[STAGE_NAMES.index("sample") :], "export"]


def test_every_notebook_runs(first_run, graph_file, spark, tmp_path):
    workdir, settings = (
        shutil.copytree(first_run.workdir, tmp_path / "work"),
        QUICK | {"sample.exclude": [str(first_run.excluded)]},
    )
    assert (
        run_notebook(
            "quick_start", spark, graph=graph_file, workdir=workdir, settings=json.dumps(settings)
        ).estimate.value
        > 1
    )
    accuracy = run_notebook("accuracy", spark, workdir=workdir)
    assert accuracy.answers["q_error"].median() < 1.2
    figures = [shown for shown in accuracy.shown if isinstance(shown, Figure)]
    for number, figure in enumerate(figures):
        figure.savefig(tmp_path / f"{number}.png")
    assert len(figures) == 5
    assert run_notebook("retraining", spark, workdir=workdir).decision["outcome"] == "unchanged"
    assert len(list(ROOT.glob("notebooks/*.py"))) == 3


def test_the_quick_start_keeps_a_compact_model_compact(released_format2, spark):
    main(["rollback", "3", "--workdir", str(released_format2)])
    graph = released_format2.with_name("graph.nt")
    notebook = run_notebook("quick_start", spark, graph=graph, workdir=released_format2, settings="{}")
    assert notebook.estimator.preset == "compact"


@pytest.mark.long
def test_every_task_runs_from_a_catalog_table_into_a_volume(spark, triples, tmp_path, monkeypatch):
    monkeypatch.setenv("DATABRICKS_RUNTIME_VERSION", "18.0")
    monkeypatch.setattr("gnce.storage.locations.VOLUMES", f"{tmp_path}/Volumes/")
    workdir = tmp_path / "Volumes/main/gnce/work"
    assert not open_store(workdir).is_local
    spark.sql("CREATE SCHEMA graphs")
    spark.createDataFrame(triples, "s string, p string, o string").write.format("delta").saveAsTable("graphs.triples")
    variables = {"graph": "table:spark_catalog.graphs.triples", "workdir": workdir, "schema": "spark_catalog.graphs"}
    run_job("pipeline", monkeypatch, **variables, queries=5000, ray_address="local")
    assert spark.table("graphs.gnce_evaluations").where("workload = 'test/all'").head().mean < 1.2

    spark.sql("INSERT INTO graphs.triples VALUES ('<urn:a>', '<urn:p>', '<urn:b>')")
    run_job("retraining", monkeypatch, **variables)
    assert gnce.load(workdir).estimate("SELECT * { ?s ?p ?o }").value == len(triples) + 1
    assert [row.command for row in spark.table("graphs.gnce_decisions").orderBy("number").collect()] == [
        "retrain",
        "prune",
    ]

    notebook = run_notebook("retraining", spark, workdir=workdir, force="yes")
    assert list(notebook.shown[0]["model"]) == ["expected", "live", "candidate"]
