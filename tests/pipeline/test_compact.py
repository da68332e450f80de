"""The preset compact, through the pipeline and after it."""

import shutil

import pytest

import gnce
from gnce.estimator.model_directory import WEIGHTS
from gnce.pipeline.stages.active_learning import most_uncertain
from gnce.storage.workdir import Workdir
from tests.graph_files import ntriples
from tests.helpers import COMPACT, PREFIX, QUICK, drawn_queries, spelled, write_workload
from tests.runs import table_rows

CITES = "<http://example.org/cites>"


def model_bytes(workdir):
    return sum(file.stat().st_size for file in Workdir.open(workdir).published_model().iterdir())


def test_the_model_keeps_its_limit_and_answers_whole_queries(workdirs):
    estimator, counter = gnce.load(workdirs["compact"]), gnce.load(workdirs["probe"])
    assert model_bytes(workdirs["compact"]) <= COMPACT["model.max_bytes"]
    query = PREFIX + "SELECT DISTINCT ?a { ?a :cites ?b OPTIONAL { ?b :author ?c } }"
    answer, count = estimator.estimate(query, rows=True), counter.count(query, rows=True)
    assert answer.value == pytest.approx(count, rel=0.3) and count <= answer.upper_bound
    with pytest.raises(gnce.GnceError, match="holds no triples"):
        estimator.count(query)


def test_a_limit_that_is_too_small_is_refused_before_any_query_is_drawn(graph_file, spark, tmp_path):
    with pytest.raises(gnce.GnceError, match=r"the least model of this graph takes [\d,]+ bytes"):
        gnce.run(graph_file, tmp_path, spark=spark, preset="compact")
    assert "sample" not in Workdir.open(tmp_path).state.stages


def test_an_update_brings_a_new_summary_under_the_same_weights(workdirs, triples, spark, tmp_path):
    workdir, cited = shutil.copytree(workdirs["compact"], tmp_path / "work"), triples[0][0]
    (tmp_path / "add.nt").write_text(ntriples([(f"<urn:new{n}>", "<urn:likes>", cited) for n in range(300)]))
    weights = (gnce.load(workdir).model.folder / WEIGHTS).read_bytes()
    assert gnce.update(workdir, add=tmp_path / "add.nt", spark=spark)["outcome"] == "updated"
    updated = gnce.load(workdir)
    answer = updated.estimate([("?a", "<urn:likes>", cited), ("?b", "<urn:likes>", cited)])
    assert answer.value == pytest.approx(300**2, rel=0.5) and answer.upper_bound >= 300**2
    assert (updated.model.folder / WEIGHTS).read_bytes() == weights
    assert model_bytes(workdir) <= COMPACT["model.max_bytes"]


def test_queries_are_chosen_in_proportion_to_their_uncertainty(tables):
    rated = tables.frame(
        [[number, (0.0, 1.0, 4.0)[number % 3]] for number in range(9000)], "id long, uncertainty double"
    )
    kinds = [row.id % 3 for row in most_uncertain(rated, 500, seed=0).collect()]
    assert (len(kinds), kinds.count(0), kinds.count(2)) == (500, 0, pytest.approx(400, abs=30))


@pytest.mark.long
def test_active_learning_retraining_and_finetuning(workdirs, graph_file, graph, spark, tmp_path):
    workdir, active = (
        shutil.copytree(workdirs["compact"], tmp_path / "work"),
        {"active.rounds": 2, "active.queries": 600},
    )
    gnce.run(graph_file, workdir, spark=spark, preset="compact", settings=QUICK | COMPACT | active)
    added = [row for row in table_rows(workdir, "active_examples") if not row["is_open"]]
    assert (len({row["id"] for row in added}), {row["split"] for row in added}) == (600, {"train"})
    assert not {row["id"] for row in added} & {row["id"] for row in table_rows(workdir, "queries")}
    assert not any(row["is_settled"] for row in added)

    decision = gnce.retrain(workdir, force=True, spark=spark, settings={"active.rounds": 0})
    assert decision["scores"]["candidate"]["geometric_mean"] < 2 > decision["scores"]["live"]["geometric_mean"]
    log = [{"triples": spelled(graph, query)} for query in drawn_queries(graph, range(900), ["cycle"], seed=5)]
    decision = gnce.finetune(workdir, write_workload(tmp_path / "log.jsonl", log), spark=spark)
    assert decision["scores"]["candidate"]["geometric_mean"] < 3
    assert model_bytes(workdir) <= COMPACT["model.max_bytes"]
