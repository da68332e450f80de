import shutil
import subprocess
import sys
from pathlib import Path

import gnce
from gnce.evaluation.tables import aligned


def test_a_table_keeps_every_cell_whole_and_as_text(monkeypatch):
    monkeypatch.setenv("COLUMNS", "20")
    monkeypatch.setenv("FORCE_COLOR", "1")
    long = "word " * 500 + "end"
    assert aligned([["[/red] :smile:", "1", long], ["", "100", ""], ["", "", ""]], left=(0, 2)).split("\n") == [
        f"[/red] :smile:    1  {long}",
        "                100",
        "",
    ]


def test_the_template_loads_from_a_zip_and_escapes_text(tmp_path):
    package = Path(gnce.__file__).parent
    archive = shutil.make_archive(str(tmp_path / "gnce"), "zip", package.parent, package.name)
    script = f"""
import sys
sys.path.insert(0, {archive!r})
from matplotlib.figure import Figure
from gnce.evaluation import report
assert report.__file__.startswith({archive!r})
model = dict.fromkeys(["version", "preset", "created", "gnce_version"], "<script>")
graph = {{"profile": {{"<script>": "<script>"}}, "predicate_rows": [["<script>"], ["<script>"]]}}
drawings = {{"stage_times": Figure(), "training_curve": Figure()}}
print(report.load_template().render(model=model, accuracy=None, comparison=None, graph=graph, **drawings))
"""
    page = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True)
    assert "<script>" not in page
    assert "<td>&lt;script&gt;</td>" in page
    assert "font: 16px" in page
