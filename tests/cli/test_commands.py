import json
import subprocess
import sys

import pytest

from gnce.bgp.counting.exact import Counter
from gnce.cli import main
from gnce.workload.files import read_workload
from tests.graph_files import read_graph
from tests.helpers import PREFIX, oxigraph_store, write_workload
from tests.plain_graph import plain_graph

QUERY = PREFIX + "SELECT * { ?a :cites ?b . ?b :author ?c }"


@pytest.fixture
def ask(first_run, capsys):
    def ask(command, *arguments):
        main([command, "--workdir", str(first_run.workdir), *map(str, arguments)])
        return capsys.readouterr().out

    return ask


@pytest.fixture(scope="module")
def true_count(triples):
    return len(list(oxigraph_store(triples).query(QUERY)))


def test_count_takes_text_or_a_file(ask, true_count, tmp_path):
    (tmp_path / "q.rq").write_text(QUERY, encoding="utf-16")
    assert ask("count", QUERY) == f"{true_count}\n"
    assert json.loads(ask("count", tmp_path / "q.rq", "--json"))["count"] == true_count


def test_a_batch_has_a_line_a_query_even_where_one_fails(ask, true_count, tmp_path):
    workload = write_workload(tmp_path / "w.jsonl", [QUERY, "SELECT", {"triples": [["?s", "<urn:none>", "?o"]]}])
    first, failed, unknown = map(json.loads, ask("estimate", "--queries", workload, "--json").splitlines())
    assert first.keys() >= {"value", "low", "high", "upper_bound", "lower_bound", "exact"}
    assert first["value"] == pytest.approx(true_count, rel=0.7)
    assert list(failed) == ["error"]
    assert (unknown["value"], unknown["exact"], unknown["unknown_terms"]) == (0, True, ["<urn:none>"])
    assert ask("estimate", "--queries", workload).splitlines()[2] == "0  (exact; not in the graph: <urn:none>)"


def test_evaluate_summarises_q_errors(ask, triples, tmp_path):
    everything = "SELECT * { ?s ?p ?o }"
    workload = write_workload(tmp_path / "w.jsonl", [{"query": everything, "y": len(triples) * n} for n in (1, 2, 6)])
    scores = json.loads(ask("evaluate", "--queries", workload, "--json"))
    assert [scores[key] for key in ("n", "mean", "median", "max")] == pytest.approx([3, 3, 2, 6])
    assert "mean 3.000, median 2.000" in ask("evaluate", "--queries", workload)


def test_ingest_reports_the_graph_as_json(ask, graph_file, triples, first_run):
    report = json.loads(ask("ingest", graph_file, "--json"))
    nodes, predicates = {term for s, _, o in triples for term in (s, o)}, {p for _, p, _ in triples}
    assert report == {
        "triples": len(triples),
        "nodes": len(nodes),
        "predicates": len(predicates),
        "rejected": 0,
        "sloppy": 0,
    }


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["estimate", "SELECT * { ?s ?p }"], "syntax error"),
        (["count", "SELECT * { ?s ?p ?o FILTER(<urn:near>(?o)) }"], "<urn:near>"),
        (["count", "missing.rq"], "missing.rq cannot be read"),
        (["estimate", QUERY, "--workdir", "nowhere"], "neither a work directory nor a model"),
        (["run", "missing.nt"], "missing.nt cannot be read"),
        (["run", "missing.nt", "--set", "train.epoch=1"], "Did you mean train.epochs?"),
        (["stage", "lable"], "no stage 'lable'"),
    ],
)
def test_a_mistake_gets_one_line_and_status_2(ask, capsys, arguments, message):
    with pytest.raises(SystemExit) as stopped:
        ask(*arguments)
    output = capsys.readouterr()
    assert (stopped.value.code, output.out, output.err.count("\n")) == (2, "", 1)
    assert message in output.err


def test_explain_shows_each_basic_graph_pattern_of_any_query(ask):
    query = PREFIX + (
        "SELECT DISTINCT ?a { ?a :cites ?b FILTER(?a != ?b) ?b :author ?c "
        "OPTIONAL { { ?a :p 1 } UNION { ?a :cites+ ?b } } "
        "FILTER NOT EXISTS { SELECT ?a { ?a ?p ?o } } SERVICE <urn:elsewhere> { ?a ?q ?r } }"
    )
    explained = json.loads(ask("explain", query, "--json"))
    first, optional, tested, remote = explained["patterns"]
    places = [[], ["OPTIONAL", "UNION"], ["NOT EXISTS", "a subquery"], ["SERVICE"]]
    assert [pattern["within"] for pattern in explained["patterns"]] == places
    assert first["value"] == json.loads(ask("estimate", QUERY, "--json"))["value"]
    assert (optional["value"], tested["exact"], "value" in remote) == (0, True, False)
    assert "the property path operator +" in explained["constructs"]
    assert "└─ UNION" in ask("explain", query)


def test_a_file_supplies_prefixes_that_a_query_may_override(ask, true_count, tmp_path):
    (tmp_path / "prefixes").write_text("@prefix e: <http://example.org/> .\nPREFIX : <urn:other>")
    for query in (QUERY, "SELECT * { ?a e:cites ?b . ?b e:author ?c }", "SELECT * { ?a e:cites [ e:author ?c ] }"):
        assert ask("count", query, "--prefixes", tmp_path / "prefixes") == f"{true_count}\n"
        assert not json.loads(ask("estimate", query, "--prefixes", tmp_path / "prefixes", "--json"))["unknown_terms"]


def test_queries_and_graph_in_g_cares_format_keep_their_counts(ask, first_run, tmp_path):
    ask("convert", "--queries", first_run.workdir / "tested.json", "--to", "gcare", "--output", tmp_path / "out")
    graph, entries = plain_graph(read_graph(tmp_path / "out/graph.txt").triples), read_workload(tmp_path / "out")
    counter = Counter(graph.index, graph.statistics)
    assert len(entries) > 100
    assert [counter.count(graph.encode(entry.query)) for entry in entries] == [entry.count for entry in entries]


def test_an_estimate_does_not_wait_for_rich(first_run):
    script = "import sys; from gnce.cli import main; main(sys.argv[1:]); assert 'rich' not in sys.modules"
    subprocess.run([sys.executable, "-c", script, "estimate", "--workdir", first_run.workdir, QUERY], check=True)
