"""A work directory of format 1 moves to format 2, however often the move is killed."""

import json
import subprocess
import sys

import numpy as np

import gnce
from gnce.cli import main
from gnce.execute.graph import Graph
from gnce.storage.workdir import Workdir

# It dies at the change to the directory that its second argument counts to.
DYING = """
import itertools, os, sys
from gnce.pipeline.migration import migrate
from gnce.storage.workdir import Workdir
changes = itertools.count()
def watch(event, arguments):
    if event in ("os.rename", "os.remove") and next(changes) == int(sys.argv[2]):
        os._exit(9)
workdir = Workdir.open(sys.argv[1])
sys.addaudithook(watch)
migrate(workdir)
"""


def arrays_of(workdir):
    graph = Graph.open(Workdir.open(workdir).index())
    return [np.array(array) for arrays in (graph.dictionary, graph.statistics, graph.index) for array in arrays]


def test_a_kill_at_any_point_leaves_one_format_whole(released, recorded, capsys):
    before, answers = arrays_of(released), gnce.load(released).estimate_many(recorded["queries"])
    formats = []
    # In the first part, among them, at the catalog, at the switch, and while the old arrays are removed.
    for changes in (0, 4, 8, 9, 12):
        assert subprocess.run([sys.executable, "-c", DYING, released, str(changes)]).returncode == 9
        formats.append(json.loads((released / "workdir.json").read_text())["format_version"])
        for actual, expected in zip(arrays_of(released), before, strict=True):
            np.testing.assert_array_equal(actual, expected, strict=True)
    assert formats == [1, 1, 1, 1, 2]
    main(["stage", "publish", "--workdir", str(released)])
    assert "skipped" in capsys.readouterr().out
    [index] = (released / "index").iterdir()
    assert {file.suffix for file in index.iterdir()} == {".json", ".zst"}
    assert gnce.load(released).estimate_many(recorded["queries"]) == answers
