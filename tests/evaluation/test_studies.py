import json
import shutil
from urllib.parse import urlparse

import pytest

import gnce
from gnce import plots
from gnce.bgp.counting.exact import Counter
from gnce.cli import main
from gnce.evaluation.baselines.catalog import BASELINES
from gnce.lifecycle.finetuning import log_splits
from gnce.pipeline.splits import SPLIT_OF_PERCENTILE
from gnce.sparql.query import from_patterns
from gnce.studies import ablation, finetuning, inductive, timing
from gnce.studies.study import open_study
from tests.browser import MARKUP, open_browser
from tests.helpers import PREFIX, drawn_queries, gnce_command, spelled, write_workload
from tests.runs import table_rows

BRIEF = {"compare.lmkg_epochs": 1, "compare.lss_epochs": 1, "compare.runs": 2}


def labelled_workload(path, graph, draws, **recipe):
    counter, queries = Counter(graph.index, graph.statistics), drawn_queries(graph, range(draws), **recipe)
    return write_workload(path, [{"triples": spelled(graph, query), "y": counter.count(query)} for query in queries])


@pytest.fixture(scope="module")
def workload(tmp_path_factory, graph):
    return labelled_workload(tmp_path_factory.mktemp("workload") / "mixed.jsonl", graph, 150)


@pytest.fixture(scope="module")
def compared(tmp_path_factory, first_run, workload, spark):
    workdir = shutil.copytree(first_run.workdir, tmp_path_factory.mktemp("compared") / "work")
    return workdir, gnce.compare(workdir, workload, spark=spark, settings=BRIEF)


def test_compare_scores_every_estimator_on_every_query(compared, workload, capsys):
    workdir, comparison = compared
    main(["evaluate", "--workdir", str(workdir), "--queries", str(workload), "--json"])
    alone = json.loads(capsys.readouterr().out)
    assert list(comparison) == ["gnce", *BASELINES]
    assert all(comparison["gnce"][key] == alone[key] for key in ("n", "mean", "median", "p95", "p99", "max"))
    assert {row["n"] for row in comparison.values()} == {alone["n"]}
    assert comparison["impr"]["failed"] == comparison["impr"]["unsupported"] > 0 == comparison["wanderjoin"]["failed"]
    rows = {row["estimator"]: row for row in table_rows(workdir, "evaluations") if row["workload"] == "mixed"}
    assert {name: (row["mean"], row["failed"]) for name, row in rows.items()} == {
        name: (row["mean"], row["failed"]) for name, row in comparison.items()
    }
    json.dumps(comparison, allow_nan=False)


def test_a_learned_baseline_is_kept_once_it_is_trained(compared, first_run, workload, spark):
    query = PREFIX + "SELECT * { ?a :cites ?b . ?b :author ?c }"
    assert sorted(gnce.plan(gnce.load_baseline(compared[0], "lmkg"), query).order) == [0, 1]
    with pytest.raises(gnce.GnceError, match="gnce compare"):
        gnce.load_baseline(first_run.workdir, "lmkg")
    with pytest.raises(gnce.GnceError, match="no baseline 'lmgk'"):
        gnce.compare(compared[0], workload, only=["lmgk"], spark=spark)
    with open_study(compared[0], workload, ["lmkg", "cset"], BRIEF, spark) as study:
        result = timing.run(study)
    assert set(result["gnce"]["seconds_per_atom"]) == {"graph", "embedding", "training"}
    assert [row[0] for row in timing.tables(result)[0]] == ["patterns", "gnce", "lmkg", "cset"]


def test_the_report_loads_nothing_and_keeps_markup_as_text(compared, first_run):
    assert "Beside other estimators" not in (first_run.workdir / "report.html").read_text()
    workdir, comparison = compared
    tested = json.loads((workdir / "tested.json").read_text())
    query = from_patterns([("?a", "<http://example.org/name>", json.dumps(MARKUP))]).to_sparql()
    tested["queries"].append({"query": query, "y": 10**9, "shape": MARKUP[-24:]})
    (workdir / "tested.json").write_text(json.dumps(tested))
    main(["report", "--workdir", str(workdir)])
    with open_browser() as browser:
        # Without the page's own policy, which would hide a request that the markup makes.
        page, requests = browser.new_page(viewport={"width": 360, "height": 800}, bypass_csp=True), []
        page.on("request", lambda request: requests.append(urlparse(request.url).scheme))
        page.goto((workdir / "report.html").as_uri())
        assert [scheme for scheme in requests if scheme != "data"] == ["file"]
        assert MARKUP in page.locator("pre").first.inner_text()
        assert page.title().startswith("gnce report")
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 10
        assert page.evaluate("document.documentElement.scrollWidth") == 360
        assert page.get_by_role("cell", name="sumrdf").count() == 1
    labels = {text.get_text() for text in plots.accuracy_against_time(comparison).axes[0].texts}
    assert labels == set(comparison)


@pytest.mark.parametrize("share", [0.01, 0.2, 0.5, 0.99])
def test_finetuning_trains_on_no_query_of_another_split(share):
    splits = log_splits(share)
    assert set(SPLIT_OF_PERCENTILE[splits == "train"]) == {"train"}
    assert set(SPLIT_OF_PERCENTILE[splits == "validation"]) == {"validation"}
    assert (splits == "held_back").mean() == min(max(share, 0.15), 0.94)


def test_finetuning_needs_a_log_that_can_teach_and_judge(compared, triples, spark, tmp_path):
    with pytest.raises(gnce.GnceError, match="Give a longer log"):
        gnce.finetune(compared[0], write_workload(tmp_path / "short.jsonl", ["ASK { ?a ?b ?c }"]), spark=spark)
    lookups = [f"ASK {{ {subject} {predicate} ?o OPTIONAL {{ ?o a ?c }} }}" for subject, predicate, _ in triples[:400]]
    log = write_workload(tmp_path / "lookups.jsonl", ["SELECT", *lookups])
    decision = gnce.finetune(compared[0], log, spark=spark, settings={"finetune.replayed": 200})
    assert (decision["outcome"], gnce.load(compared[0]).version) == ("unchanged", 1)


@pytest.mark.long
def test_finetuning_publishes_a_model_that_is_better_on_the_log(workdirs, graph, spark, tmp_path):
    workdir = shutil.copytree(workdirs["paper"], tmp_path / "work")
    log = labelled_workload(tmp_path / "log.jsonl", graph, 600, shapes=["path"], sizes=(9, 10))
    fresh = labelled_workload(tmp_path / "fresh.jsonl", graph, 100, shapes=["path"], sizes=(9, 10), seed=5)
    before = plots.answers(workdir, fresh)["q_error"].median()
    decision = gnce.finetune(workdir, log, spark=spark, settings={"finetune.epochs": 3, "finetune.replayed": 500})
    assert (decision["outcome"], decision["live"]) == ("published", decision["started_from"] + 1)
    assert plots.answers(workdir, fresh)["q_error"].median() < before


def test_only_queries_with_no_known_entity_are_tested_inductively():
    queries = [
        from_patterns([("?s", "<urn:p>", f"<urn:{n % 7}>"), ("?s", "<urn:q>", "?o" if n % 2 else "<urn:x>")])
        for n in range(12)
    ]
    withheld, tested = inductive.withhold([*queries, from_patterns([("?s", "<urn:p>", "?o")])], seed=0)
    entities = [{o for _, _, o in query.patterns if o[0] != "?"} for query in queries]
    assert 2 <= len(tested) < 12
    assert tested == [number for number, own in enumerate(entities) if own <= withheld]


def test_a_study_refuses_a_choice_that_it_would_ignore():
    finished = gnce_command("study", "inductive", "--workdir", "work", "--queries", "stars.jsonl", "--only", "paper")
    assert (finished.returncode, "--only is for" in finished.stderr) == (2, True)


@pytest.mark.long
def test_a_harmful_finetuning_is_refused(first_run, workload, spark, tmp_path):
    workdir = shutil.copytree(first_run.workdir, tmp_path / "work")
    gnce.run(first_run.arguments[1], workdir, spark=spark, preset="summary", settings={"sample.queries": 5000})
    live = gnce.load(workdir).version
    decision = gnce.finetune(
        workdir, workload, spark=spark, settings={"finetune.learning_rate": 0.5, "finetune.epochs": 1}
    )
    assert (decision["outcome"], gnce.load(workdir).version) == ("refused", live)


@pytest.mark.long
def test_each_study_runs_and_leaves_the_live_model(first_run, graph, spark, tmp_path):
    workdir = shutil.copytree(first_run.workdir, tmp_path / "work")
    stars = labelled_workload(tmp_path / "stars.jsonl", graph, 400, shapes=["star", "tree"])
    with open_study(workdir, stars, ["probe"], {}, spark) as study:
        variants = ablation.run(study)["probe"]
    assert len({row["stars"]["mean"] for row in variants.values()}) == 6
    assert all(row["stars"]["median"] < 1.2 for row in variants.values())
    with open_study(workdir, stars, None, {}, spark) as study:
        result = finetuning.run(study)
        assert result["before"]["n"] == len(study.pooled().queries) - len(study.pooled().queries) * 4 // 5
    finished = gnce_command("study", "inductive", "--workdir", workdir, "--queries", stars, "--json")
    means = {name: row["mean of the buckets"] for name, row in json.loads(finished.stdout)["q_errors"].items()}
    assert means["after update"] < 1.5 < means["open world"] < means["closed world"]
    assert gnce.load(workdir).version == 1
