import shutil

import pytest

import gnce
from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.config.settings import SampleSettings
from gnce.estimator.model_directory import WHOLE_WEIGHTS
from gnce.estimator.whole_answers import sample_whole
from gnce.logical_plan.lowering import lower
from gnce.pipeline.splits import SPLIT_OF_PERCENTILE, SPLITS, text_percentile
from gnce.pipeline.whole_queries import _draw, _excluded_texts
from gnce.sparql.parsing import parse_whole
from gnce.storage.workdir import Workdir
from gnce.training.whole_examples import read_whole_examples
from gnce.workload.whole.drawing import WHOLE_SHAPES, draw_whole_query, training_text
from gnce.workload.whole.survey import Survey
from tests.helpers import COMPACT, QUICK, write_workload
from tests.runs import table_rows


def test_the_default_is_a_twentieth_and_is_left_out_of_fingerprints():
    assert [SampleSettings(whole_queries=n).whole_query_count for n in (None, 0, 7)] == [5000, 0, 7]
    assert ["whole_queries" in SampleSettings(whole_queries=n).model_dump() for n in (None, 0)] == [False, True]


def test_they_are_drawn_counted_sampled_and_scored(first_run, tables):
    queries, model = table_rows(first_run.workdir, "whole_queries"), gnce.load(first_run.workdir).model
    assert len({row["text"] for row in queries}) == len(queries) == QUICK["sample.queries"] // 20
    assert {row["shape"] for row in queries} == set(WHOLE_SHAPES)
    assert all(row["split"] == SPLIT_OF_PERCENTILE[text_percentile(row["text"], 0)] for row in queries)
    examples = read_whole_examples(tables.files("whole_examples"), SPLITS)
    assert sum(example.work == ADAPTIVE for example in examples) > 0.95 * len(queries)
    assert len({example.work for example in examples}) > 1
    for example in examples:
        plan, sample = lower(parse_whole(example.text, {}), example.counts_rows), example.sample
        assert sample == sample_whole(model.graph, plan, Budget(QUICK["probe.budget"], example.work))
        assert sample.lower_bound <= example.solutions <= sample.upper_bound
    assert model.manifest.scores["whole/all"]["n"] == sum(example.split == "test" for example in examples)
    assert "whole/all" in (first_run.workdir / "report.html").read_text()


def test_an_excluded_query_is_not_drawn_under_other_names(first_run, tmp_path):
    graph, numbers = gnce.load(first_run.workdir).model.graph, [{"id": number} for number in range(5)]
    drawn = list(_draw(0, 0, frozenset(), graph, numbers))
    workload = write_workload(tmp_path / "w.jsonl", [drawn[2]["text"].replace("?v", "?other") + " LIMIT 3", "SELECT"])
    assert list(_draw(0, 0, _excluded_texts([workload], {}), graph, numbers)) == drawn[:2] + drawn[3:]


def test_a_preset_without_the_graph_learns_none(workdirs):
    assert not Workdir.open(workdirs["summary"]).state.has_table("whole_examples")
    assert not [name for name in gnce.load(workdirs["summary"]).model.manifest.scores if name.startswith("whole")]


@pytest.mark.long
def test_the_network_is_trained_carried_over_tuned_and_turned_off(first_run, graph_file, spark, tmp_path):
    """With a summary, since the index counts nearly every query on so small a graph."""
    workdir = shutil.copytree(first_run.workdir, tmp_path / "work")
    settings = QUICK | COMPACT | {"preset": "compact", "sample.whole_queries": 4000}

    def weights():
        return (gnce.load(workdir).model.folder / WHOLE_WEIGHTS).read_bytes()

    gnce.run(graph_file, workdir, spark=spark, settings=settings)
    trained, model = weights(), gnce.load(workdir).model
    assert model.manifest.scores["whole/all"]["coverage"] > 0.75

    survey = Survey(gnce.load(first_run.workdir).model.graph)
    log = [training_text(draw_whole_query(survey, 77, number).query) for number in range(800)]
    log.append("SELECT * { ?s ?p ?o FILTER(<urn:unknown>(?o)) }")
    decision = gnce.finetune(workdir, write_workload(tmp_path / "log.jsonl", log), spark=spark)
    live, candidate = (decision["scores"][name]["geometric_mean"] for name in ("live", "candidate"))
    assert decision["outcome"] == ("published" if candidate < live else "refused")
    assert (weights() != trained) == (candidate < live)

    before = weights()
    (tmp_path / "add.nt").write_text("<urn:paper> <http://example.org/author> <http://example.org/person0> .\n")
    assert gnce.update(workdir, add=tmp_path / "add.nt", spark=spark)["outcome"] == "updated"
    assert weights() == before
    gnce.retrain(workdir, force=True, spark=spark)
    assert (workdir / "candidate" / WHOLE_WEIGHTS).read_bytes() != before

    gnce.run(graph_file, workdir, spark=spark, settings=settings | {"sample.whole_queries": 0})
    assert gnce.load(workdir).model.manifest.whole_queries is None
    assert not Workdir.open(workdir).state.has_table("whole_queries")
