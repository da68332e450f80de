import json

import numpy as np
import pytest

import gnce
from gnce.bgp.counting.exact import Counter
from gnce.cli import main
from tests.helpers import PREFIX, drawn_queries, spelled, write_workload

QUERY = PREFIX + "SELECT * { ?a :cites ?b . ?b :author ?c . ?c :knows ?d . ?e :author ?d }"


@pytest.fixture(scope="module")
def estimator(first_run):
    return gnce.load(first_run.workdir)


@pytest.mark.parametrize("work", [20_000, 60_000])
def test_the_intervals_are_calibrated_for_the_work(estimator, graph, work):
    queries, counter = drawn_queries(graph, range(2000), seed=5), Counter(graph.index, graph.statistics)
    answers = estimator.with_budget(work_budget=work).estimate_many([spelled(graph, query) for query in queries])
    pairs = [(answer, counter.count(query)) for answer, query in zip(answers, queries, strict=True)]
    assert all(
        answer.lower_bound <= count <= answer.upper_bound and (answer.value == count or not answer.exact)
        for answer, count in pairs
    )
    is_held = [answer.low <= count <= answer.high for answer, count in pairs if not answer.exact]
    assert len(is_held) > 100
    assert 0.82 < np.mean(is_held) < 0.97


def test_time_becomes_work_which_repeats_the_estimate(first_run, estimator):
    timed = gnce.load(first_run.workdir, time_budget=5e-5)
    assert timed.estimate(QUERY) == gnce.load(first_run.workdir, work_budget=timed.work_budget).estimate(QUERY)
    assert timed.with_budget(time_budget=5e-3).work_budget == pytest.approx(100 * timed.work_budget, rel=0.1)
    assert estimator.work_budget is None


def test_enough_work_gives_the_count_and_leaves_the_first_estimator_alone(estimator):
    before, generous = estimator.estimate(QUERY), estimator.with_budget(work_budget=10**9).estimate(QUERY)
    assert (generous.exact, generous.value) == (True, estimator.count(QUERY))
    assert not estimator.with_budget(work_budget=1).estimate(QUERY).exact
    assert estimator.estimate(QUERY) == before


def test_a_whole_query_takes_a_budget_too(estimator):
    query = QUERY.replace("}", "OPTIONAL { ?c :advisor ?f } FILTER(STR(?a) <= STR(?e)) }")
    least, most = (estimator.with_budget(work_budget=work).estimate(query) for work in (1, 10**9))
    assert (least.exact, most.exact, most.value) == (False, True, estimator.count(query))


def test_a_model_with_no_triples_ignores_the_budget(workdirs):
    assert gnce.load(workdirs["summary"], time_budget=1e-6).estimate(QUERY) == gnce.load(workdirs["summary"]).estimate(
        QUERY
    )


@pytest.mark.parametrize(
    ("budgets", "message"),
    [
        ({"time_budget": 0}, "time_budget is 0"),
        ({"time_budget": float("nan")}, "time_budget is nan"),
        ({"time_budget": "1ms"}, "time_budget is '1ms'"),
        ({"work_budget": 1.5}, "work_budget is 1.5"),
        ({"work_budget": 10**30}, "from 1 to"),
        ({"time_budget": 1, "probe_budget": 8}, "only one"),
    ],
)
def test_a_bad_budget_is_refused(first_run, budgets, message):
    with pytest.raises(gnce.GnceError, match=message):
        gnce.load(first_run.workdir, **budgets)


def test_the_command_takes_a_budget(first_run, estimator, capsys):
    main(["estimate", "--workdir", str(first_run.workdir), QUERY, "--json", "--work-budget", "30000"])
    assert (
        json.loads(capsys.readouterr().out)["value"] == estimator.with_budget(work_budget=30_000).estimate(QUERY).value
    )


def test_a_count_that_runs_out_of_time_gets_an_error_and_the_batch_goes_on(first_run, estimator, tmp_path, capsys):
    anything = " . ".join(f"?x{n} ?p{n} ?o{n} . ?x{n + 1} ?q{n} ?o{n}" for n in range(6))
    endless = f"SELECT * {{ {anything} FILTER(CONCAT({', '.join(f'STR(?x{n})' for n in range(7))}) != '') }}"
    workload = write_workload(tmp_path / "w.jsonl", [endless, QUERY])
    main(["count", "--workdir", str(first_run.workdir), "--queries", str(workload), "--json", "--timeout", "0.5"])
    late, counted = map(json.loads, capsys.readouterr().out.splitlines())
    assert (list(late), "0.5 s" in late["error"], counted["count"]) == (["error"], True, estimator.count(QUERY))
