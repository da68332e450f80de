"""Whole queries through the commands and the service, on a work directory that needs no Spark."""

import json

import pyoxigraph
import pytest
from fastapi.testclient import TestClient

from gnce import plots
from gnce.cli import main
from gnce.estimator.explain import MAX_FIGURES
from gnce.service.app import build_app
from gnce.service.live_model import LiveModel
from tests.helpers import PREFIX, write_workload

WHERE = "{ ?paper :year ?year ; :author ?who OPTIONAL { ?who :advisor+ ?elder } FILTER(?year > 2020) }"
WHOLE = f"{PREFIX}SELECT DISTINCT ?who {WHERE}"
BASIC = PREFIX + "SELECT DISTINCT ?who { ?paper :author ?who }"
REMOTE = "SELECT * { ?s ?p ?o SERVICE <urn:elsewhere> { ?o ?q ?r } }"
UNKNOWN_FUNCTION = "SELECT * { ?s ?p ?o FILTER(<urn:near>(?o)) }"


@pytest.fixture
def ask(released, capsys):
    def ask(command, *arguments, workdir=released):
        main([command, "--workdir", str(workdir), *map(str, arguments)])
        output = capsys.readouterr().out
        return list(map(json.loads, output.splitlines())) if "--json" in arguments else output

    return ask


@pytest.fixture
def true_rows(released):
    store = pyoxigraph.Store()
    store.load(path=released.with_name("graph.nt"))
    return lambda query: len(list(store.query(PREFIX + query)))


def nodes(tree):
    return [tree, *(node for child in tree["children"] for node in nodes(child))]


@pytest.mark.parametrize(("command", "key"), [("count", "count"), ("estimate", "value")])
def test_a_batch_goes_on_after_a_refusal(ask, true_rows, tmp_path, command, key):
    workload = write_workload(tmp_path / "w.jsonl", [REMOTE, WHOLE, UNKNOWN_FUNCTION, BASIC])
    for flags, left_out, dropped in (([], ["DISTINCT"], "DISTINCT"), (["--rows"], [], "")):
        remote, whole, unknown, basic = ask(command, "--queries", workload, "--json", *flags)
        assert ("SERVICE" in remote["error"], "<urn:near>" in unknown["error"]) == (True, True)
        for answer, query in ((whole, WHOLE), (basic, BASIC)):
            expected = true_rows(query.replace(dropped, ""))
            assert answer[key] == pytest.approx(expected, rel=0 if answer.get("exact", True) else 0.5)
            assert answer["left_out"] == left_out


def test_evaluate_counts_a_refusal_as_failed(ask, true_rows, released, tmp_path):
    records = [{"query": REMOTE, "y": 1}, BASIC, {"query": WHOLE, "y": true_rows(WHOLE)}, {"query": "ASK {}", "y": 1}]
    workload = write_workload(tmp_path / "w.jsonl", records)
    [scores] = ask("evaluate", "--queries", workload, "--rows", "--json")
    assert (scores["n"], scores["failed"], scores["max"] < 1.5) == (2, 2, True)
    assert plots.answers(released, workload, rows=True)["patterns"].tolist() == [3, 0]


def test_the_service_takes_rows_and_answers_as_the_command_does(ask, released):
    [expected] = ask("estimate", WHOLE, "--rows", "--json")
    with TestClient(build_app(LiveModel(released, None, {}), None, 5000, 3, False)) as client:
        assert client.post("/estimate", json={"query": WHOLE, "rows": True}).json() == expected
        assert client.post("/estimate", json={"query": WHOLE}).json()["left_out"] == ["DISTINCT"]
        results = client.post("/estimate/batch", json={"queries": [REMOTE, WHOLE], "rows": True}).json()["results"]
    assert (list(results[0]), results[1]) == (["error"], expected)


def test_each_operator_is_counted_as_the_query_that_ends_there(ask, true_rows):
    start = "?paper :year ?year ; :author ?who"
    optional = f"{start} OPTIONAL {{ ?who :advisor+ ?elder }}"
    union = f"{optional} {{ ?paper :cites ?x }} UNION {{ ?paper :topic ?x }}"
    where = f"{union} FILTER NOT EXISTS {{ ?who a :Student }}"
    groups = f"SELECT ?who {{ {where} }} GROUP BY ?who"
    query = f"{groups} HAVING(COUNT(*) > 5) LIMIT 2"
    steps = [
        ("WHERE", where),
        ("BGP", start),
        ("OPTIONAL", optional),
        ("PATH", "?who :advisor+ ?elder"),
        ("UNION", union),
        ("BGP", "?paper :cites ?x"),
        ("BGP", "?paper :topic ?x"),
        ("FILTER", where),
        ("BGP", "?who a :Student"),
    ]
    expected = [("LIMIT", query), ("HAVING", query.removesuffix("LIMIT 2")), ("GROUP BY", groups)]
    expected += [(name, f"SELECT * {{ {group} }}") for name, group in steps]
    [explained] = ask("explain", PREFIX + query, "--rows", "--analyze", "--json")
    found = nodes(explained["tree"])
    assert [(node["operator"], node["count"]) for node in found] == [(name, true_rows(q)) for name, q in expected]
    assert all(node["lower_bound"] <= node["count"] <= node["upper_bound"] for node in found)
    assert found[-1]["details"] == ["?who a :Student"]


@pytest.mark.parametrize("flags", [[], ["--rows"]])
def test_the_top_of_the_tree_is_the_estimate(ask, flags):
    for query in (
        WHOLE,
        BASIC,
        "ASK { ?s ?p ?o }",
        "DESCRIBE <urn:a>",
        PREFIX + "SELECT * { ?a ?b ?c } VALUES ?b { :year }",
    ):
        [explained], [estimate] = (ask(command, query, "--json", *flags) for command in ("explain", "estimate"))
        assert explained["tree"].items() >= estimate.items()


@pytest.mark.parametrize(
    ("query", "reasons"),
    [
        (REMOTE, ["SERVICE", None, "SERVICE", "another endpoint"]),
        (UNKNOWN_FUNCTION, ["<urn:near>", None, "<urn:near>"]),
        ("SELECT * { ?s ?p ?o OPTIONAL { ?s ?q ?r FILTER(?r > ?o) } }", [None, None, None, "?o", None, "?o"]),
    ],
)
def test_an_operator_with_no_estimate_has_the_reason(ask, query, reasons):
    [explained] = ask("explain", query, "--analyze", "--json")
    for node, reason in zip(nodes(explained["tree"]), reasons, strict=True):
        assert reason in node["skipped"] if reason else node.keys() >= {"value", "count"}
    assert "\n[1] " in ask("explain", query)


def test_a_model_without_triples_explains_the_patterns_and_refuses_the_rest(ask, released, tmp_path):
    summary = released / "models/000002"
    [explained] = ask("explain", WHOLE, "--json", workdir=summary)
    assert [node["operator"] for node in nodes(explained["tree"]) if "value" in node] == ["BGP"]
    workload = write_workload(tmp_path / "w.jsonl", [WHOLE, BASIC])
    assert ["error" in line for line in ask("estimate", "--queries", workload, "--json", workdir=summary)] == [
        True,
        False,
    ]


@pytest.mark.parametrize("where", ["OPTIONAL { ?s :year ?y } " * 300, "FILTER EXISTS { ?s :year ?y " * 40 + "}" * 40])
def test_a_huge_query_gets_only_so_many_figures(ask, where):
    [explained] = ask("explain", f"{PREFIX}ASK {{ ?s a :Paper {where} }}", "--json")
    found = nodes(explained["tree"])
    assert 0 < sum("value" in node for node in found) <= MAX_FIGURES < len(found)


def test_the_report_and_convert_take_whole_queries(ask, released, tmp_path):
    tested = json.loads((released / "tested.json").read_text())
    tested["queries"] = [*tested["queries"][:3], {"query": WHOLE, "y": 10**6, "shape": "mixed"}]
    (released / "tested.json").write_text(json.dumps(tested))
    ask("report")
    assert "SELECT DISTINCT ?who" in (released / "report.html").read_text()
    workload = write_workload(tmp_path / "w.jsonl", [WHOLE, BASIC])
    assert "without 1 " in ask("convert", "--queries", workload, "--to", "gcare", "--output", tmp_path / "gcare")
    ask("convert", "--queries", workload, "--rows", "--to", "log", "--output", tmp_path / "log")
    assert ask("count", "--queries", tmp_path / "log", "--rows") == ask("count", "--queries", workload, "--rows")
