import json
import shutil
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest

import gnce
from gnce.cli import main
from gnce.config.settings import RetrainSettings
from gnce.estimator.model_directory import WEIGHTS
from gnce.estimator.vectors import read_vectors
from gnce.lifecycle.retraining import find_drift, is_no_worse
from gnce.storage.workdir import Workdir
from tests.graph_files import ntriples
from tests.helpers import PREFIX, oxigraph_count, oxigraph_store
from tests.plain_graph import assert_same_arrays, plain_graph
from tests.runs import table_rows

CITES, AUTHOR = "<http://example.org/cites>", "<http://example.org/author>"


def test_an_update_gives_the_same_weights_over_the_new_graph(first_run, triples, spark, tmp_path, capsys, monkeypatch):
    workdir = shutil.copytree(first_run.workdir, tmp_path / "work")
    assert gnce.retrain(workdir, spark=spark)["outcome"] == "unchanged"
    cited = [triple for triple in triples if triple[1] == CITES]
    added = [(f"<urn:new{n}>", CITES, cited[n][0]) for n in range(30)] + [("_:b", AUTHOR, "<urn:new0>"), cited[0]]
    removed = [*cited[:40], *(triple for triple in triples if cited[50][0] in triple), ("_:b", AUTHOR, "<urn:new1>")]
    (tmp_path / "add.nt").write_text(ntriples(added))
    (tmp_path / "remove.tsv").write_text("".join("\t".join(triple) + "\n" for triple in removed))
    change = {"add": tmp_path / "add.nt", "remove": tmp_path / "remove.tsv", "spark": spark}
    monkeypatch.setenv("MLFLOW_TRACKING_URI", f"sqlite:///{tmp_path}/mlflow.db")
    monkeypatch.chdir(tmp_path)

    decision = gnce.update(workdir, **change, settings={"mlflow.experiment": "graphs"})
    said, expected = capsys.readouterr().err, set(triples) - set(removed) | set(added)
    assert (decision["outcome"], decision["live"], decision["graph"]["triples"]) == ("updated", 2, len(expected))
    assert "1 added triples hold a blank node" in said
    assert_holds(workdir, expected)
    old, new = (workdir / f"models/00000{version}" for version in (1, 2))
    assert (old / WEIGHTS).read_bytes() == (new / WEIGHTS).read_bytes()
    before, after = read_vectors(old), read_vectors(new)
    for kept, extended in zip(before, after, strict=True):
        np.testing.assert_array_equal(extended[:-31], kept)
    assert_tracked(said, workdir)

    assert gnce.update(workdir, **change)["outcome"] == "unchanged"
    main(["versions", "--workdir", str(workdir), "--json"])
    listed = [json.loads(line) for line in capsys.readouterr().out.splitlines()]
    assert [(row["origin"], row["live"]) for row in listed] == [("run", False), ("update", True)]


def test_a_killed_update_is_finished_and_a_change_can_be_undone(first_run, triples, spark, tmp_path, monkeypatch):
    workdir = shutil.copytree(first_run.workdir, tmp_path / "work")
    new, old = [("<urn:new>", CITES, "_:b"), ("_:b", AUTHOR, "<urn:other>")], sorted(set(triples))[:50]
    (tmp_path / "new.nt").write_text(ntriples(new))
    (tmp_path / "old.nt").write_text(ntriples(old))
    with monkeypatch.context() as killed, pytest.raises(KeyboardInterrupt):
        killed.setattr("gnce.lifecycle.updating._record_triples", Mock(side_effect=KeyboardInterrupt))
        gnce.update(workdir, add=tmp_path / "new.nt", remove=tmp_path / "old.nt", spark=spark)
    assert gnce.update(workdir, spark=spark)["outcome"] == "updated"
    assert_holds(workdir, {*triples, *new} - {*old})
    gnce.update(workdir, add=tmp_path / "old.nt", remove=tmp_path / "new.nt", spark=spark)
    assert_holds(workdir, set(triples))


def assert_holds(workdir, expected):
    """The tables and the index, against plain loops, and the model against oxigraph."""
    stored = [tuple(row.values()) for row in table_rows(workdir, "triples")]
    assert sorted(tuple("_:b" if term[0] == "_" else term for term in row) for row in stored) == sorted(expected)
    index = Workdir.open(workdir).index()
    terms = [row["text"] for row in sorted(table_rows(workdir, "terms"), key=lambda row: row["id"])]
    assert_same_arrays(index, plain_graph(stored, terms))
    patterns = [("?a", CITES, "?b"), ("?b", AUTHOR, "?c")]
    assert gnce.load(workdir, probe_budget=4096).estimate(patterns).value == oxigraph_count(
        oxigraph_store(expected), patterns
    )


def assert_tracked(said, workdir):
    import mlflow.pyfunc

    query = PREFIX + "SELECT * { ?a :cites ?b . ?b :cites ?c }"
    [run] = mlflow.search_runs(experiment_names=["graphs"], output_format="list")
    assert (run.data.params["sample.queries"], run.data.metrics["all/mean"] >= 1) == ("5000", True)
    model = mlflow.pyfunc.load_model(said.partition("in MLflow as ")[2].split()[0])
    for given in ([query], pd.DataFrame({"id": [7], "query": [query]}), pd.DataFrame({"text": [query]})):
        assert model.predict(given)["value"].tolist() == [gnce.load(workdir).estimate(query).value]
    assert model.metadata.signature.outputs.input_names() == list(model.predict([query]))


@pytest.mark.parametrize(
    ("error", "coverage", "cause"), [(1.24, 0.9, ""), (1.0, None, ""), (1.27, 0.9, "rose from"), (1.2, 0.8, "80.0%")]
)
def test_drift_is_a_larger_error_or_an_interval_that_fails(error, coverage, cause):
    drift = find_drift(
        {"mean": 9, "geometric_mean": 1.2}, {"geometric_mean": error, "coverage": coverage}, RetrainSettings()
    )
    assert cause in drift if cause else drift is None


def test_a_candidate_must_be_no_worse_on_the_whole_and_in_the_tail():
    live = {"p95": 2.0, "geometric_mean": 1.5}
    assert [is_no_worse(live | change, live) for change in ({}, {"p95": 2.1}, {"geometric_mean": float("nan")})] == [
        True,
        False,
        False,
    ]
