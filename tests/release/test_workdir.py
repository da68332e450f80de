"""What a release wrote opens, whole, in every later one."""

import importlib
import json
import math
import re

import pyoxigraph
import pytest

import gnce
from gnce.cli import main
from gnce.sparql.query import Query
from gnce.storage.decisions import read_decisions
from gnce.storage.workdir import Workdir, manifest_of
from gnce.studies.comparing import baseline_examples
from gnce.studies.study import open_study
from tests.helpers import write_workload
from tests.release.interface import key_paths
from tests.runs import table_rows

VERSIONS = {"paper": 1, "summary": 2, "probe": 3}


def true_counts(queries, *graphs):
    store = pyoxigraph.Store()
    for graph in graphs:
        store.load(path=graph)
    return [sum(1 for _ in store.query(query)) for query in queries]


def counted(workdir, queries, capsys):
    workload = write_workload(workdir.with_name("queries.jsonl"), queries)
    capsys.readouterr()
    main(["count", "--workdir", str(workdir), "--queries", str(workload), "--json"])
    return [json.loads(line)["count"] for line in capsys.readouterr().out.splitlines()]


def splits_of(workdir):
    return {tuple(row["patterns"]): row["split"] for row in table_rows(workdir, "queries")}


def test_it_counts(released, recorded, capsys):
    queries = recorded["queries"]
    assert counted(released, queries, capsys) == true_counts(queries, released.with_name("graph.nt"))


@pytest.mark.parametrize("preset", ["paper", "summary"])
def test_models_without_the_graph_give_the_same_values(released, recorded, preset):
    model = gnce.load(released / f"models/{VERSIONS[preset]:06d}")
    assert (model.preset, model.version) == (preset, VERSIONS[preset])
    estimates = model.estimate_many(recorded["queries"], open_world=True)
    for estimate, (*figures, exact) in zip(estimates, recorded["answers"][preset], strict=True):
        assert [estimate.value, estimate.low, estimate.high, estimate.upper_bound] == pytest.approx(figures, rel=1e-4)
        assert estimate.exact == exact


def test_the_probe_model_keeps_its_guarantees_and_is_no_less_exact(released, recorded):
    queries = recorded["queries"][:-1]  # The last names a new entity.
    estimates, counts = gnce.load(released).estimate_many(queries), true_counts(queries, released.with_name("graph.nt"))
    for estimate, count in zip(estimates, counts, strict=True):
        assert estimate.low <= estimate.value <= estimate.high <= estimate.upper_bound >= count
        assert estimate.value == count if estimate.exact else estimate.value >= 1
    assert sum(estimate.exact for estimate in estimates) >= sum(exact for *_, exact in recorded["answers"]["probe"])


def test_its_stages_are_still_up_to_date(released, capsys):
    main(["stage", "publish", "--workdir", str(released)])
    assert re.search(r"publish +1 +skipped", capsys.readouterr().out)


def test_its_records_are_written_back_with_the_same_json(released):
    workdir = Workdir.open(released)
    stored = json.loads((released / "workdir.json").read_text())
    written = json.loads(json.dumps(workdir.state.to_json()))
    assert written.pop("settings").items() >= stored.pop("settings").items()  # With the defaults of that release.
    assert written.items() >= stored.items()
    manifest = json.loads((released / "models/000003/manifest.json").read_text())
    later_fields = {"whole_queries": None, "work_intervals": None}
    assert manifest_of(workdir, 3).to_json() | {"checksum": manifest["checksum"]} == manifest | later_fields
    decision = json.loads((released / "decisions/000001.json").read_text())
    assert [found.to_json() for found in read_decisions(workdir)] == [decision]


def test_a_model_that_mlflow_has_logged_finds_its_loader(released):
    loaded = importlib.import_module("gnce.estimator.pyfunc")._load_pyfunc(str(released / "models/000003"))
    assert loaded.predict(["SELECT * { ?s ?p ?o }"])["value"].tolist() == [508]


def test_it_rolls_back_and_reports(released):
    main(["rollback", "--workdir", str(released)])
    assert gnce.load(released).preset == "summary"
    main(["rollback", "--workdir", str(released), "1"])
    main(["report", "--workdir", str(released)])
    assert "Preset paper" in (released / "report.html").read_text()


def test_it_updates_gives_baselines_the_new_counts_and_retrains(released, recorded, promised, spark, capsys):
    change = released.with_name("change.nt")
    change.write_text("<urn:paper> <http://example.org/author> <http://example.org/person0> .\n")
    earlier_splits = splits_of(released)

    updated = gnce.update(released, add=change, spark=spark)
    assert (updated["outcome"], updated["live"]) == ("updated", 4)
    queries = recorded["queries"]
    assert counted(released, queries, capsys) == true_counts(queries, released.with_name("graph.nt"), change)
    with open_study(
        released, write_workload(change.with_name("y"), [{"query": queries[0], "y": 1}]), [], {}, spark
    ) as study:
        examples, terms = (
            baseline_examples(study.run).collect(),
            {row["id"]: row["text"] for row in table_rows(released, "terms")},
        )
    texts = [Query([terms.get(atom, f"?v{-atom}") for atom in row.patterns]).to_sparql() for row in examples]
    assert [round(math.exp(row.log_count)) for row in examples] == counted(released, texts, capsys)

    retrained = gnce.retrain(released, force=True, spark=spark)
    assert (retrained["outcome"] in ("published", "refused"), retrained["started_from"]) == (True, 4)
    for decision in (updated, retrained):
        assert not set(promised["decisions"][decision["command"]]) - set(key_paths(decision))
    drawn_again = {query: split for query, split in splits_of(released).items() if query in earlier_splits}
    assert len(drawn_again) > 30
    assert drawn_again.items() <= earlier_splits.items()


def test_it_holds_no_path(released):
    for file in released.rglob("*.json"):
        assert not re.search(r'"(file:)?/\w+/', file.read_text()), file
