"""What goes wrong upstream or in a run leaves the live model and the graph alone, and shows in the history."""

import json
import shutil
import signal
import subprocess
import sys
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import pyarrow as pa
import pytest
from deltalake import write_deltalake

import gnce
from gnce.cli import main
from gnce.estimator.vectors import read_vectors
from gnce.sparql.query import Query
from gnce.storage.workdir import Workdir
from tests.runs import table_rows

EVERYTHING = "SELECT * { ?s ?p ?o }"
KILLED_AT_INDEX = """
import os, signal, sys
from gnce.cli import main
def watch(event, arguments):
    if event == "os.rename" and "/index/" in str(arguments[1]):
        os.kill(os.getpid(), signal.SIGKILL)
sys.addaudithook(watch)
main(sys.argv[1:])
"""


class Site:
    """A work directory, as a scheduler and its owner see it."""

    def __init__(self, workdir, capsys):
        self.workdir, self._capsys = workdir, capsys

    def gnce(self, *words):
        self._capsys.readouterr()
        status = 0
        try:
            main([*map(str, words), "--workdir", str(self.workdir)])
        except SystemExit as stopped:
            status = stopped.code
        out, err = self._capsys.readouterr()
        return SimpleNamespace(status=status, out=out, err=err)

    def rows(self, *words):
        finished = self.gnce(*words, "--json")
        assert finished.status == 0, finished.err
        return [json.loads(line) for line in finished.out.splitlines()]

    def file(self, name, lines):
        path = self.workdir.parent / name
        path.parent.mkdir(exist_ok=True)
        path.write_text("".join(lines))
        return path

    def last_decision(self):
        return self.rows("history")[-1]

    def live(self):
        [model] = (model for model in self.rows("versions") if model["live"])
        return model

    def triples(self):
        return len(table_rows(self.workdir, "triples"))

    def stored(self):
        """Every file but those of the history and the logs."""
        files = (file for file in self.workdir.rglob("*") if file.is_file())
        passing = {"decisions", "logs", "scratch"}
        return {file: file.read_bytes() for file in files if file.relative_to(self.workdir).parts[0] not in passing}


@pytest.fixture
def empty(tmp_path, capsys):
    return Site(tmp_path / "work", capsys)


@pytest.fixture
def site(released_format2, capsys):
    """Model 6 is live, with a graph that has been assessed. Its source is a file of 1,963 triples."""
    site = Site(released_format2, capsys)
    site.source = released_format2.with_name("graph.nt")
    site.lines = site.source.read_text().splitlines(keepends=True)
    added_by_hand = "<urn:added> <http://example.org/author> <http://example.org/person0> .\n"
    site.rows("update", "--remove", site.file("undo.nt", [added_by_hand]))
    assert site.gnce("ingest", site.source).status == 0
    return site


def numbered(count, graph=""):
    return [f"<urn:s{n}> <urn:p> <urn:o{graph}> {graph and f'<urn:{graph}>'} .\n" for n in range(count)]


@pytest.mark.parametrize("command", ["update", "retrain", "run", "ingest", "stage ingest"])
def test_a_cut_source_is_refused_every_night_until_it_is_restored(site, command):
    words = [*command.split(), *([] if command in ("update", "retrain") else [site.source])]
    before = site.stored()
    site.file("graph.nt", site.lines[:5])
    for _ in range(2):
        refused, decision = site.gnce(*words), site.last_decision()
        assert refused.status == 2
        assert "from 1,963 triples to 5, a loss of 99.7%" in refused.err
        assert (decision["outcome"], decision["live"]) == ("refused", 6)
        assert decision["source"] == {"triples": 5, "triples_before": 1963}
        assert site.stored() == before
    site.file("graph.nt", site.lines)
    assert [site.rows(nightly)[0]["outcome"] for nightly in ("retrain", "update")] == ["unchanged"] * 2


def test_the_limit_is_a_setting_and_force_passes_it(site):
    site.file("graph.nt", site.lines[:1500])
    assert site.gnce("update", "--set", "update.max_shrink=0.2").status == 2
    assert site.rows("update")[0]["graph"]["triples"] == 1500
    site.file("graph.nt", site.lines[:1050])  # Just the share that is allowed.
    assert site.rows("update")[0]["graph"]["triples"] == 1050
    site.file("graph.nt", site.lines[:734])
    with pytest.raises(gnce.GnceError, match="from 1,050 triples to 734"):
        gnce.update(site.workdir)
    assert gnce.update(site.workdir, force=True)["outcome"] == "updated"
    assert gnce.load(site.workdir).count(EVERYTHING) == 734


def test_changes_by_hand_neither_hide_a_loss_nor_count_as_one(empty):
    lines = numbered(1000)
    assert empty.gnce("ingest", empty.file("graph.nt", lines[:100])).status == 0
    empty.rows("update", "--add", empty.file("add.nt", lines[100:]))
    empty.file("graph.nt", lines[:50])
    assert "from 100 triples to 50" in empty.gnce("update").err
    empty.file("graph.nt", lines[:100])
    assert empty.rows("update", "--remove", empty.file("remove.nt", lines[10:]))[0]["graph"]["triples"] == 10
    empty.file("graph.nt", lines[:99])
    assert empty.gnce("update").status == 0


@pytest.mark.parametrize(
    ("names", "cause"), [(["a.nt", "b.nt"], "b.nt cannot be read"), (["*.nt"], "to 100,"), (["."], "to 100,")]
)
def test_a_source_that_is_missing_in_part_is_refused(empty, names, cause):
    lines = numbered(200)
    empty.file("parts/a.nt", lines[:100])
    second = empty.file("parts/b.nt", lines[100:])
    assert empty.gnce("ingest", *(second.parent / name for name in names)).status == 0
    second.unlink()
    refused = empty.gnce("update")
    assert (refused.status, cause in refused.err, empty.triples()) == (2, True, 200)


@pytest.mark.parametrize("content", ["", "# nothing\n", "<!DOCTYPE html><html>503</html>"])
def test_a_source_with_no_triple_does_no_harm(site, content):
    before = site.stored()
    site.file("graph.nt", [content])
    assert site.gnce("update", "--force").status == site.gnce("update").status == 2
    assert "graph.nt" in site.last_decision()["reason"]
    assert site.stored() == before


def test_another_source_or_way_to_read_it_is_checked_too_and_leaves_nothing_behind(site):
    before, quads = site.stored(), site.file("other.nq", numbered(200, "few") + numbered(2000, "many"))
    refused = site.gnce("run", quads, "--preset", "summary", "--set", "ingest.graphs=urn:few")
    assert (refused.status, "triples to 200," in refused.err) == (2, True)
    assert site.stored() == before


def assert_refused_unless_changed_by_hand(site, known_line, cause):
    for command in ("update", "retrain"):
        refused, decision = site.gnce(command), site.last_decision()
        assert (refused.status, cause in refused.err) == (2, True)
        assert (decision["command"], decision["outcome"], cause in decision["reason"]) == (command, "refused", True)
    known = site.file("known.nt", [known_line])
    for words in (["update", "--add", known], ["retrain", "--add", known], ["update", "--force"]):
        assert site.rows(*words)[0]["reason"] == "The graph has not changed. The source was not read."


def test_a_missing_source_is_refused(site):
    site.source.unlink()
    assert_refused_unless_changed_by_hand(site, site.lines[0], "The source is missing")


def test_a_source_that_cannot_be_followed_is_refused(released, capsys):
    line = released.with_name("graph.nt").read_text().splitlines()[0]
    assert_refused_unless_changed_by_hand(Site(released, capsys), line, "it was a DataFrame")


def test_a_table_that_has_left_its_catalog_is_missing(spark, empty):
    spark.createDataFrame([("<urn:s>", "<urn:p>", "<urn:o>")], "s string, p string, o string").createTempView("nightly")
    assert empty.gnce("ingest", "table:nightly").status == 0
    spark.catalog.dropTempView("nightly")
    with pytest.raises(gnce.GnceError, match="The source is missing"):
        gnce.update(empty.workdir, spark=spark)
    assert gnce.update(empty.workdir, force=True, spark=spark)["graph"]["triples"] == 1


def test_a_delta_folder_without_its_log_brings_no_deleted_rows_back(spark, empty):
    folder, rows = empty.workdir.with_name("delta"), pa.table({"s": ["a", "b"], "p": ["p", "p"], "o": ["c", "c"]})
    write_deltalake(folder, rows)
    write_deltalake(folder, rows.slice(1), mode="overwrite")
    assert empty.gnce("ingest", folder).status == 0
    shutil.rmtree(folder / "_delta_log")
    refused = empty.gnce("update")
    assert (refused.status, "has lost its _delta_log" in refused.err, empty.triples()) == (2, True, 1)
    assert empty.last_decision()["outcome"] == "refused"
    assert empty.rows("update", "--force")[0]["graph"]["triples"] == 2


def test_a_retraining_that_fails_leaves_the_old_model_live(site):
    site.file("graph.nt", site.lines[:5])
    failed = site.gnce("retrain", "--force")
    assert (failed.status, "too small to train on" in failed.err) == (2, True)
    assert (site.live()["version"], len(site.rows("versions"))) == (6, 6)
    assert (site.last_decision()["outcome"], site.last_decision()["reason"] in failed.err) == ("failed", True)
    site.file("graph.nt", site.lines)
    assert site.rows("retrain")[0]["outcome"] == "unchanged"


@pytest.mark.parametrize(
    ("error", "reason"), [(KeyboardInterrupt, "interrupted"), (MemoryError, "MemoryError"), (OSError, "A file could")]
)
def test_any_failure_is_in_the_history(site, monkeypatch, error, reason):
    monkeypatch.setattr("gnce.pipeline.stages.index.IndexStage.run", Mock(side_effect=error))
    site.file("graph.nt", site.lines[1:])
    with pytest.raises((error, RuntimeError)):
        gnce.update(site.workdir)
    decision = site.last_decision()
    assert (decision["outcome"], reason in decision["reason"], decision["live"]) == ("failed", True, 6)


def test_a_missing_input_is_in_the_history(site):
    for words in (["finetune", "--queries", "absent.txt"], ["run", "absent.nt"], ["update", "--add", "absent.nt"]):
        assert site.gnce(*words).status == 2
        decision = site.last_decision()
        assert (decision["command"], decision["outcome"], "absent" in decision["reason"]) == (words[0], "failed", True)
    assert site.gnce("rollback", 77).status == 2
    assert "no model 77" in site.last_decision()["reason"]


def test_the_next_run_records_one_that_was_killed(site):
    site.file("graph.nt", site.lines[1:])
    killed = subprocess.run([sys.executable, "-c", KILLED_AT_INDEX, "update", "--workdir", site.workdir])
    assert killed.returncode == -signal.SIGKILL
    site.rows("update")
    *_, first, second = site.rows("history")
    assert (first["outcome"], "was killed" in first["reason"], second["outcome"]) == ("failed", True, "updated")


def test_an_updated_model_shows_no_score_of_another_graph(site):
    site.file("graph.nt", site.lines[:1500])
    site.rows("update")
    assert [model["scores"] is None for model in site.rows("versions")] == [False] * 4 + [True] * 3
    assert site.gnce("versions").out.split()[-2:] == ["1,500", "-"]


def test_a_rollback_stands_until_the_graph_changes_or_an_update(site):
    site.rows("update", "--remove", site.file("remove.nt", site.lines[:9]))
    site.rows("rollback", 6)
    site.source.touch()
    for words in (["retrain"], ["run", site.source], ["stage", "publish"], ["retrain"]):
        said = site.gnce(*words).out
        assert (site.live()["version"], "the rollback to model 6 stands" in said) == (6, True)
    assert site.rows("update")[0]["live"] == 8
    site.rows("rollback", 6)
    site.file("graph.nt", site.lines[:20])
    assert site.gnce("ingest", site.source, "--force").status == 0
    assert "too small to train on" in site.gnce("retrain").err


def as_the_first_release_left_it(site):
    """It kept no note of a rollback, and left the preset as it was."""
    state = json.loads((path := site.workdir / "workdir.json").read_text())
    state.pop("rollback", None)
    path.write_text(json.dumps(state | {"settings": state["settings"] | {"preset": "probe"}}))


def test_a_rollback_by_the_first_release_stands_too(site):
    site.rows("update", "--remove", site.file("remove.nt", site.lines[:9]))
    site.rows("rollback", 3)
    for words in (["retrain"], ["run", site.source]):
        as_the_first_release_left_it(site)
        for _ in range(2):
            assert site.gnce("update", "--add", "absent.nt").status == 2
            assert "the rollback to model 3 stands" in site.gnce(*words).out
    assert site.rows("update")[0]["live"] == 8
    as_the_first_release_left_it(site)
    stopped = site.gnce("run", site.source, "--set", "model.max_bytes=1234")  # Only compact minds that limit.
    assert (stopped.status, "1,234" in stopped.err.splitlines()[-1], site.live()["preset"]) == (2, True, "compact")


def test_force_publishes_again_what_was_rolled_back(released, capsys):
    site = Site(released, capsys)
    site.rows("rollback", 1)
    site.rows("rollback", 3)
    assert site.gnce("stage", "publish", "--force").status == 0
    assert (site.last_decision()["outcome"], site.live()["version"]) == ("published", 4)


def test_changes_by_hand_outlast_any_name_of_the_source(empty):
    lines = numbered(100)
    source = empty.file("graph.nt", lines[:90])
    assert empty.gnce("ingest", source).status == 0
    empty.rows("update", "--add", empty.file("add.nt", lines[90:]), "--remove", empty.file("remove.nt", lines[:3]))
    expected = table_rows(empty.workdir, "triples")
    source.unlink()
    moved = empty.file("moved/renamed.nt", lines[:90])
    for name in (moved, moved.parent):
        assert empty.gnce("ingest", name).status == 0
        assert table_rows(empty.workdir, "triples") == expected
    empty.file("moved/more.nt", numbered(101)[100:])
    assert empty.rows("update")[0]["graph"]["triples"] == 98  # It follows the folder, which was named last.


def test_a_change_that_names_no_graph_applies_where_graphs_are_chosen(empty):
    source = empty.file("graph.nq", numbered(10, "public"))
    assert empty.gnce("ingest", source, "--set", "ingest.graphs=urn:public").status == 0
    added = empty.file("add.nq", numbered(2) + numbered(50, "private"))
    removed = empty.file("remove.nt", ["<urn:s0> <urn:p> <urn:opublic> .\n"])
    assert empty.rows("update", "--add", added, "--remove", removed)[0]["graph"] == {
        "added": 2,
        "removed": 1,
        "triples": 11,
    }


def test_a_run_keeps_the_preset_and_what_the_model_may_hold(empty):
    source = empty.file("graph.nq", numbered(200, "public") + numbered(50, "private"))
    chosen = "--set", "preset=compact", "--set", "model.max_bytes=1234", "--set", "ingest.graphs=urn:public"
    assert empty.gnce("ingest", source, *chosen).status == 0
    stopped = empty.gnce("run", source, "--set", "sample.queries=200")  # Only compact minds that limit.
    assert (stopped.status, "1,234" in stopped.err.splitlines()[-1], empty.triples()) == (2, True, 200)
    assert empty.gnce("ingest", source, "--set", "ingest.graphs=").status == 0
    assert empty.triples() == 250


def test_a_compact_model_keeps_its_vectors_when_the_embeddings_are_newer(released_format2, capsys):
    site, lines = Site(released_format2, capsys), released_format2.with_name("graph.nt").read_text().splitlines(True)
    site.rows("rollback", 3)
    workdir = Workdir.open(released_format2)
    del workdir.state.stages["embed"]  # As a run leaves it that is killed while it replaces them.
    workdir.save()
    site.rows("update", "--remove", site.file("remove.nt", lines[:1]))
    before, after = (gnce.load(released_format2 / f"models/00000{version}").model for version in (3, 6))

    def vector_of(model, predicate):
        [[_, colour, _]], (ids, table) = model.graph.encode(Query(["?s", predicate, "?o"])), read_vectors(model.folder)
        return table[len(table) - len(ids) + ids.tolist().index(colour)]

    assert len(read_vectors(after.folder).ids) == pytest.approx(len(read_vectors(before.folder).ids), rel=0.2)
    for predicate in {line.split()[1] for line in lines}:
        np.testing.assert_array_equal(vector_of(after, predicate), vector_of(before, predicate))


@pytest.mark.long
def test_a_run_after_a_rollback_gives_the_preset_that_is_live(released_format2, spark):
    source, quick = released_format2.with_name("graph.nt"), {"sample.queries": 600, "train.epochs": 1}
    main(["rollback", "3", "--workdir", str(released_format2)])
    source.write_text("".join(source.read_text().splitlines(keepends=True)[10:]))
    small = {"embed.dimensions": 4, "train.width": 16, "train.layers": 1}
    model = gnce.run(source, released_format2, spark=spark, settings=quick | small)
    assert (model.version, model.preset) == (6, "compact")
    assert sum(file.stat().st_size for file in model.model.folder.iterdir()) <= 40_000


def test_a_removal_that_may_mean_a_blank_node_of_the_graph_is_refused(site):
    added = site.file("added.nt", ["_:a <urn:p> <urn:o> .\n"])
    site.rows("update", "--add", added)
    refused = site.gnce("update", "--remove", site.file("other.nt", ["_:b <urn:p> <urn:o> .\n", site.lines[0]]))
    assert (refused.status, "[] <urn:p> <urn:o> cannot be removed" in refused.err) == (2, True)
    assert site.triples() == 1964
    for outcome in ("updated", "unchanged"):
        assert site.rows("update", "--remove", added)[0]["outcome"] == outcome
    assert site.triples() == 1963
