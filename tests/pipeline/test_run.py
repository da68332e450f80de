import fcntl
import json
import re
import shutil

import numpy as np
import pytest

import gnce
from gnce.bgp.canonical import canonical_form
from gnce.bgp.counting.exact import Counter
from gnce.errors import StageError
from gnce.estimator.forward import forward
from gnce.pipeline.audit import audit_labels
from gnce.pipeline.backends.indexed import IndexBackend
from gnce.pipeline.settings import resolve_settings
from gnce.pipeline.stages import STAGE_NAMES
from gnce.pipeline.stages.sample import first_queries, without_duplicates
from gnce.pipeline.tables import Tables
from gnce.storage.facts import TrainFacts
from gnce.storage.workdir import Workdir
from tests.helpers import EXCLUDED, QUICK, gnce_command


def skipped(output):
    return tuple(re.findall(r"^(\w+) +[\d,]+ +skipped$", output, re.MULTILINE))


def test_a_killed_run_goes_on_and_a_finished_one_is_skipped(first_run, tables, triples):
    assert skipped(first_run.resumed.stdout) == STAGE_NAMES[:5]
    assert f"{len(triples):,} triples" in first_run.resumed.stdout
    assert "Published model 1" in first_run.resumed.stdout
    assert not re.search("WARN|INFO|pid=", first_run.resumed.stdout + first_run.resumed.stderr)
    assert skipped(gnce_command(*first_run.arguments).stdout) == STAGE_NAMES
    assert tuple(row.stage for row in tables.read("runs").orderBy("started").collect()) == STAGE_NAMES


def test_queries_are_distinct_split_labelled_and_not_excluded(tables, graph):
    rows = tables.read("queries").join(tables.read("labels"), "id").collect()
    queries = [np.array(row.patterns, np.int32).reshape(-1, 3) for row in rows]
    forms = {canonical_form(query).tobytes() for query in queries}
    assert len(forms) == len(rows) == QUICK["sample.queries"]
    assert not forms & {canonical_form(graph.encode(text)).tobytes() for text in EXCLUDED}
    assert {row.split for row in rows} == {"train", "validation", "calibration", "test"}
    counter = Counter(graph.index, graph.statistics)
    for row, query in zip(rows, queries, strict=True):
        if row["count"] is None:
            assert row.reason == "more work than label.work_limit, 1000000"
            assert row.estimate == pytest.approx(counter.count(query), rel=5 * row.standard_error + 1e-9)
        else:
            assert (int(row["count"]), row.estimate) == (counter.count(query), None)


def test_queries_depend_on_the_seed_and_not_on_the_partitions(spark, first_run, tables, graph):
    folder, settings = Workdir.open(first_run.workdir).index(), resolve_settings({}).sample
    drawn = IndexBackend(folder, folder).draw(spark.range(2000, numPartitions=3), settings, 0).persist()
    forms = [(canonical_form(graph.encode(text)).ravel().tolist(),) for text in EXCLUDED]
    excluded = spark.createDataFrame(forms, "patterns array<int>")
    assert drawn.join(excluded, "patterns").count() > 0
    again = first_queries(without_duplicates(drawn, excluded), 1000).select("id", "patterns").orderBy("id").collect()
    assert again == tables.read("queries").select("id", "patterns").orderBy("id").head(1000)


def test_the_audit_stops_on_a_wrong_label(graph, tables):
    wrong = [query | {"count": 123456789} for query in tables.rows("queries").to_pylist() if len(query["patterns"]) < 9]
    with pytest.raises(StageError, match="audit failed"):
        audit_labels(tables.read("edges"), Counter(graph.index, graph.statistics).count, wrong, 1)


def test_another_preset_redoes_only_its_stages_and_keeps_the_old_model(workdirs, spark):
    before, after = (Workdir.open(workdirs[preset]).state.stages for preset in ("probe", "paper"))
    assert [name for name in STAGE_NAMES if before[name] != after[name]] == list(STAGE_NAMES[6:])
    assert [gnce.load(workdirs["paper"] / f"models/00000{n}").preset for n in (1, 2)] == ["probe", "paper"]
    assert spark.range(1).count() == 1  # The caller's session still runs.


def test_the_kept_epoch_is_the_best_on_the_validation_split(workdirs, spark):
    workdir = Workdir.open(workdirs["paper"])
    examples = Tables(spark, workdir.store).read("examples").where("split = 'validation' and is_learned").collect()
    model = gnce.load(workdirs["paper"]).model

    def output(patterns):
        no_features = np.empty((len(patterns), 0), np.float32), np.empty(0, np.float32)
        return forward(model.arrays.network, model.graph.statistics, patterns, *no_features)[0]

    errors = [output(np.array(row.patterns, np.int32).reshape(-1, 3)) - row.log_count for row in examples]
    losses = [epoch.validation_loss for epoch in workdir.state.facts(TrainFacts).history]
    assert np.mean(np.square(errors)) == pytest.approx(min(losses), rel=1e-3)


def test_a_single_stage_needs_those_before_it(first_run, tmp_path):
    copy = shutil.copytree(first_run.workdir, tmp_path / "copy")
    assert skipped(gnce_command("stage", "train", "--workdir", copy).stdout) == ("train",)
    stale = gnce_command("stage", "train", "--workdir", copy, "--set", "walk.depth=2")
    assert stale.returncode == 2
    assert "gnce stage walk" in stale.stderr


def test_a_busy_foreign_or_newer_directory_is_left_alone(graph_file, tmp_path):
    with (tmp_path / "lock").open("w") as lock, pytest.raises(gnce.GnceError, match="Another run"):
        fcntl.flock(lock, fcntl.LOCK_EX)
        gnce.run(graph_file, tmp_path)
    (tmp_path / "scratch").mkdir()
    with pytest.raises(gnce.GnceError, match="would replace its scratch"):
        gnce.run(graph_file, tmp_path)
    (tmp_path / "workdir.json").write_text(json.dumps({"format_version": 99}))
    with pytest.raises(gnce.GnceError, match="format version 99"):
        gnce.run(graph_file, tmp_path)
    assert (tmp_path / "scratch").exists()
