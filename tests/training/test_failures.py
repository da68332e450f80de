"""A training stack that does not work is named, and before the stages that lead to it."""

import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

import gnce
from gnce.errors import StageError
from gnce.training.launching import TrainingJob, launch

CAUSE = "AttributeError: module 'torch.jit' has no attribute 'script'"


@pytest.fixture
def break_library(tmp_path, monkeypatch):
    def break_library(name):
        (tmp_path / f"{name}.py").write_text("raise AttributeError(\"module 'torch.jit' has no attribute 'script'\")")
        monkeypatch.setenv("PYTHONPATH", str(tmp_path))
        monkeypatch.setenv("GNCE_CACHE", str(tmp_path / "cache"))

    return break_library


def test_a_broken_library_stops_a_run_before_its_first_stage(break_library, graph_file, tmp_path):
    break_library("gensim")
    with pytest.raises(gnce.GnceError, match=f"{CAUSE}.*torch 2"):
        gnce.run(graph_file, tmp_path / "work")
    assert not (tmp_path / "work").exists()


def test_a_failure_before_training_starts_shows_its_cause(break_library, tmp_path):
    break_library("ray")
    (tmp_path / "ray.log").write_text("ValueError: of an earlier run\n")
    job = TrainingJob.model_construct(exchange=str(tmp_path), ray_address="local")
    with pytest.raises(StageError, match=CAUSE):
        launch(job, tmp_path / "ray.log", print, lambda: None)


def test_every_dependency_has_an_upper_bound():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    extras = [line for extra, lines in project["optional-dependencies"].items() if extra != "dev" for line in lines]
    requirements = [Requirement(line) for line in project["dependencies"] + extras if not line.startswith("gnce")]
    assert [str(r) for r in requirements if not {"<", "=="} & {limit.operator for limit in r.specifier}] == []
    assert not any("2.16.0" in r.specifier for r in requirements if r.name == "torch")
