"""Follow CONTRIBUTING.md in a copy of the source."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import EXCLUDED, set_flags

ROOT = Path(__file__).parents[1]
TINY = {"sample.queries": 400, "embed.dimensions": 4, "embed.epochs": 1, "train.epochs": 2, "label.audit": 0}
AFTER = {"STAGE_NAMES": '"index",', "PRESET_NAMES": '"summary",', "ENGINE_NAMES": '"oxigraph",'}


@pytest.fixture
def extended(tmp_path):
    """Runs the command, from a source that has each example's module and its one line."""
    source = tmp_path / "source"
    shutil.copytree(ROOT / "gnce", source / "gnce")
    steps = r'Write `(gnce/\S+\.py)`.*?```python\n(.*?)```\s+Add `("\w+")` to `(\w+)`'
    examples = re.findall(steps, (ROOT / "CONTRIBUTING.md").read_text(), re.DOTALL)
    assert len(examples) == len(AFTER)
    for path, code, name, names in examples:
        (source / path).write_text(code)
        listing = (source / path).with_name("__init__.py")
        listing.write_text(listing.read_text().replace(AFTER[names], f"{AFTER[names]} {name},"))

    def gnce(*arguments):
        variables = os.environ | {"PYTHONPATH": str(source)}
        command = [sys.executable, "-P", "-m", "gnce", *arguments]
        finished = subprocess.run(command, env=variables, cwd=source, capture_output=True, text=True)
        assert finished.returncode == 0, finished.stderr
        return finished.stdout

    return gnce


def test_a_new_engine_gets_its_query(extended, released):
    printed = extended("plan", "--workdir", released, "--engine", "written_order", EXCLUDED[0])
    assert ("/cites>" in printed, "LATERAL" in printed) == (True, False)


def test_a_new_operator_is_an_error_until_each_evaluator_has_its_method(tmp_path):
    shutil.copytree(ROOT / "gnce", tmp_path / "gnce")
    guide = (ROOT / "CONTRIBUTING.md").read_text().partition("## An operator")[2]
    with (tmp_path / "gnce/logical_plan/nodes.py").open("a") as nodes:
        nodes.write(re.search(r"```python\n(.*?)```", guide, re.DOTALL)[1])
    listed = re.findall(r"^\| `gnce/(\S+)\.py` \|", guide, re.MULTILINE)
    evaluators = [path for path in (ROOT / "gnce").rglob("*.py") if "(Evaluator[" in path.read_text()]
    assert sorted(ROOT / f"gnce/{name}.py" for name in listed) == sorted(evaluators)
    command = [sys.executable, "-P", "-c", "import gnce.execute.translation"]
    finished = subprocess.run(command, env=os.environ | {"PYTHONPATH": str(tmp_path)}, capture_output=True, text=True)
    assert "must have a method for each type of node, but lacks lateral" in finished.stderr


@pytest.mark.long
def test_a_new_stage_runs_and_a_new_preset_is_published(extended, released):
    run = "run", released.with_name("graph.nt"), "--workdir", released, "--preset", "shallow", *set_flags(TINY)
    assert re.search(r"self_loops +0 +[\d.]+\n.*Published model 4", extended(*run), re.DOTALL)
    assert re.search(r"4 +live .* shallow", extended("versions", "--workdir", released))
    assert "90% within" in extended("estimate", "--workdir", released, EXCLUDED[0])
