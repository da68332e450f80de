"""The stages from `ingest` to `index`, in any number of parts, against plain loops and Spark's own reader of Delta."""

import collections
import subprocess
import sys
import tempfile
from pathlib import Path
from unittest.mock import patch

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import gnce
from gnce.lifecycle.building import run_stages
from gnce.pipeline.jobs import Job
from gnce.pipeline.resources import Resources
from gnce.pipeline.stages import STAGE_NAMES
from gnce.storage.workdir import Workdir
from tests.graph_files import ntriples
from tests.helpers import small_graphs
from tests.plain_graph import assert_same_arrays, plain_graph
from tests.runs import table_rows

TO_THE_INDEX = STAGE_NAMES[:4]


def terms_of(workdir):
    return [row["text"] for row in sorted(table_rows(workdir, "terms"), key=lambda row: row["id"])]


def in_text_order(triples):
    return sorted({term for triple in triples for term in triple}, key=str.encode)


@settings(max_examples=12)
@given(small_graphs, small_graphs, small_graphs, st.integers(1, 7), st.integers(1, 7))
def test_any_parts_give_the_same_graph_before_and_after_a_change(first, added, removed, parts, later_parts):
    added = {(subject.replace("n1", "new"), predicate, target) for subject, predicate, target in added}
    with tempfile.TemporaryDirectory() as name:
        folder, work = Path(name), Path(name, "work")
        for file, triples in (("graph", [*first, *first]), ("add", added), ("remove", removed)):
            (folder / f"{file}.nt").write_text(ntriples(sorted(triples)))
        with patch.object(Resources, "job", lambda *_: Job(None, parts)):
            signature = run_stages(folder / "graph.nt", work, {}, names=TO_THE_INDEX).state.graph_signature
        assert_same_arrays(Workdir.open(work).index(), plain_graph(first))
        with patch.object(Resources, "job", lambda *_: Job(None, later_parts)):
            (folder / "graph.nt").write_text(ntriples(sorted(first, reverse=True)))
            assert run_stages(folder / "graph.nt", work, {}, names=TO_THE_INDEX).state.graph_signature == signature
            changed = gnce.update(work, add=folder / "add.nt", remove=folder / "remove.nt")["graph"]
        expected, known = first - removed | added, in_text_order(first)
        assert (changed["added"], changed["removed"]) == (len(expected - first), len(first - expected))
        assert (Workdir.open(work).state.graph_signature == signature) == (expected == first)
        assert terms_of(work) == known + [term for term in in_text_order(expected) if term not in known]
        assert_same_arrays(Workdir.open(work).index(), plain_graph(expected, terms_of(work)))


def test_spark_builds_the_same_graph_and_reads_its_tables(spark, graph_file, graph, triples, tmp_path, monkeypatch):
    monkeypatch.setattr("gnce.pipeline.jobs.ROWS_A_PART", len(triples) // 4)
    work = tmp_path / "work [é] 100%"
    index = run_stages(graph_file, work, {}, names=TO_THE_INDEX, spark=spark).index()
    assert len(list(index.glob("triples.*"))) > 4
    assert_same_arrays(index, graph)

    def read(table):
        return spark.read.format("delta").load(f"file:{work}/tables/{table}").collect()

    assert sorted(map(tuple, read("triples"))) == sorted(set(triples))
    assert sorted(map(tuple, read("edges"))) == graph.edges
    uses = collections.Counter(predicate for _, predicate, _ in graph.edges)
    assert {row.id: row.triples for row in read("predicates")} == {-1: len(graph.edges), **uses}
    assert [row.outputs for row in read("runs") if row.stage == "encode"] == [{"terms": 0, "edges": 0}]


def test_an_executors_error_and_notice_reach_the_user(spark, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("gnce.pipeline.jobs.ROWS_A_PART", 2)
    lines = "".join(f'<urn:s{n}> <urn:p> "{n}" .\n' for n in range(20))
    (tmp_path / "late.nt").write_bytes((lines + '<urn:s> <urn:p> "Köln" .').encode("cp1252"))
    monkeypatch.setattr(Resources, "job", lambda *_: Job(spark.sparkContext, 2))
    with pytest.raises(gnce.GnceError, match=r"late\.nt is not UTF-8 in line 21"):
        run_stages(tmp_path / "late.nt", tmp_path / "work", {}, names=["ingest"], spark=spark)
    (tmp_path / "more.csv").write_text("s,p,o\na,p,b\n")
    graph = [tmp_path / "late.nt", tmp_path / "more.csv"]
    run_stages(graph, tmp_path / "work", {"ingest.encoding": "cp1252"}, names=["ingest"], spark=spark)
    assert "for a header" in capsys.readouterr().err
    assert '"Köln"' in [row["object"] for row in table_rows(tmp_path / "work", "triples")]
    (tmp_path / "bad.ttl").write_text("@prefix : <urn:> . :a :b :c . :a :b ")
    with pytest.raises(gnce.GnceError, match=r"bad\.ttl cannot be read as Turtle"):
        run_stages(tmp_path / "bad.ttl", tmp_path / "work", {}, names=["ingest"], spark=spark)


def test_a_graph_of_one_part_starts_no_jvm(graph_file, tmp_path):
    command = [sys.executable, "-m", "gnce", "ingest", graph_file, "--workdir", tmp_path / "work"]
    subprocess.run(command, check=True, capture_output=True)
    assert Workdir.open(tmp_path / "work").state.index
    assert not (tmp_path / "work/logs/spark.log").exists()
