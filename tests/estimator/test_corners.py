"""Whole queries that are easy to get wrong, on a release's models of the demo's graph."""

import json
import math
import tarfile
from pathlib import Path

import pyoxigraph
import pytest

import gnce
from gnce.cli import main
from gnce.estimator.estimate import checked
from tests.helpers import PREFIX

NEW = "<http://example.org/new>"
PAIRS = "?paper :author ?who . ?paper :cites ?other . ?other :author ?else"
NEVER_BOUND = "?a :year ?y OPTIONAL { ?a :knows ?b }"


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    with tarfile.open(Path(__file__).parents[1] / "release/format2.tar.xz") as archive:
        archive.extractall(folder := tmp_path_factory.mktemp("corners"), filter="data")
    return folder


@pytest.fixture(scope="module")
def models(folder):
    probe, compact = folder / "work/models/000004", folder / "work/models/000003"
    return {"probe": gnce.load(probe), "hurried": gnce.load(probe, work_budget=1), "compact": gnce.load(compact)}


@pytest.fixture(scope="module")
def true_rows(folder):
    store = pyoxigraph.Store()
    store.load(path=folder / "graph.nt")
    return lambda text: sum(1 for _ in store.query(PREFIX + text))


def assert_answers(models, text, count):
    assert models["probe"].count(PREFIX + text, rows=True) == count
    for model in models.values():
        estimate = model.estimate(PREFIX + text, rows=True)
        assert estimate.low <= estimate.value <= estimate.high <= estimate.upper_bound >= count >= estimate.lower_bound
        assert estimate.value == count if estimate.exact else estimate.value >= 1


def test_an_unordered_limit_takes_whole_rows(models, true_rows):
    one = f"{{ SELECT ?who {{ {PAIRS} }} LIMIT 1 }}"
    people = true_rows("SELECT DISTINCT ?who { ?paper :author ?who }")
    assert_answers(models, f"SELECT DISTINCT ?who {{ ?paper :author ?who MINUS {one} }}", people - 1)
    assert_answers(models, f"SELECT ?who {{ {one} }} GROUP BY ?who", 1)
    assert models["hurried"].estimate(f"{PREFIX} SELECT ?who {{ {one} }} GROUP BY ?who", rows=True).value == 1


def test_a_limit_on_more_rows_than_a_float_holds(models):
    crossed = " ".join(f"?s{number} ?p{number} ?o{number} ." for number in range(120))
    assert_answers(models, f"SELECT * {{ {{ SELECT * {{ {crossed} }} LIMIT 5 }} }}", 5)
    assert_answers(models, f"SELECT * {{ {crossed} FILTER(RAND() < 2) }} LIMIT 5", 5)
    assert_answers(models, f"SELECT * {{ {crossed} }} LIMIT {10**16 + 1}", 10**16 + 1)


def test_more_rows_of_values_than_a_float_holds(models):
    tables = " ".join(f"VALUES ?v{number} {{ {' '.join(map(str, range(100)))} }}" for number in range(160))
    assert models["compact"].estimate(f"SELECT * {{ {tables} }}").upper_bound == math.inf


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * { ?a :year ?y FILTER EXISTS { SELECT ?a { ?a :author ?who } LIMIT 1 } }",
        "SELECT * { ?a :year ?y FILTER NOT EXISTS { SELECT ?a { ?a :author ?who } ORDER BY ?who OFFSET 2 } }",
        "SELECT * { ?a :year ?y OPTIONAL { ?a :cites ?b } FILTER EXISTS { SELECT ?b { ?b :author ?c } OFFSET 2 } }",
        "SELECT * { ?a :year ?y FILTER EXISTS { SELECT DISTINCT ?a { ?b :cites ?c FILTER(?c = ?a) } } }",
        "SELECT DISTINCT * { ?a :author ?who { SELECT DISTINCT ?who { VALUES ?who { UNDEF :person0 } } } }",
        "SELECT DISTINCT * { ?a :cites ?b { SELECT ?b { ?c :year ?y OPTIONAL { ?c :cites ?b } } GROUP BY ?b } }",
        "SELECT * { ?a :year ?y FILTER NOT EXISTS { ?a :author ?who MINUS { ?a :cites ?b } } }",
        f"SELECT * {{ {NEVER_BOUND} FILTER EXISTS {{ ?a :year ?z OPTIONAL {{ ?a :cites ?b }} FILTER(BOUND(?b)) }} }}",
        f"SELECT * {{ {NEVER_BOUND} FILTER EXISTS {{ ?a :year ?z OPTIONAL {{ ?a :cites ?b }} ?b :knows ?c }} }}",
    ],
)
def test_subqueries_and_existence_are_counted_as_pyoxigraph_does(models, true_rows, text):
    assert_answers(models, text, true_rows(text))


@pytest.mark.parametrize("call", ["UUID()", "STRUUID()", "BNODE()", "RAND()"])
def test_a_random_value_is_made_before_the_join(models, true_rows, call):
    assert_answers(models, f"SELECT DISTINCT ?u {{ ?a :year ?y {{ SELECT ({call} AS ?u) {{}} }} }}", 1)
    papers = true_rows("SELECT DISTINCT ?a { ?a :year ?y ; :author ?who }")
    assert_answers(models, f"SELECT DISTINCT ?u {{ ?a :year ?y BIND({call} AS ?u) ?a :author ?who }}", papers)


def test_a_random_filter_in_an_optional_keeps_each_solution_of_the_left_side(models, true_rows):
    text = "SELECT * { ?a :author ?who OPTIONAL { ?a :year ?y FILTER(RAND() < 0.5) } }"
    assert_answers(models, text, true_rows("SELECT * { ?a :author ?who }"))


def test_a_random_filter_keeps_or_drops_all_that_is_joined_later(models, true_rows):
    text = "SELECT * { { VALUES ?n { 1 2 3 } FILTER(RAND() < 0.5) } ?a :author ?who }"
    assert models["probe"].count(PREFIX + text) % true_rows("SELECT * { ?a :author ?who }") == 0


def test_a_random_test_in_exists_is_made_for_each_solution(models, true_rows):
    passed = models["probe"].count(PREFIX + "SELECT * { ?a :author ?who FILTER EXISTS { FILTER(RAND() < 0.5) } }")
    assert passed == pytest.approx(true_rows("SELECT * { ?a :author ?who }") / 2, rel=0.25)


def test_a_limit_in_exists_holds_for_each_outer_row_in_a_summary_too(models, true_rows):
    text = "SELECT * { ?a :year ?y FILTER EXISTS { SELECT ?a { ?a :author ?who } LIMIT 1 } }"
    assert models["compact"].estimate(PREFIX + text).value == pytest.approx(true_rows(text), rel=0.5)


def test_many_random_values_and_an_early_limit(models, true_rows):
    binds = " ".join(f"BIND(BNODE() AS ?b{n}) BIND(?b{n} AS ?c{n})" for n in range(400))
    assert_answers(models, f"SELECT * {{ ?a :year ?y {binds} }}", true_rows("SELECT * { ?a :year ?y }"))
    endless = "?a ?b ?c . ?d ?e ?f . ?g ?h ?i . ?j ?k ?l"
    assert models["probe"].count(f"SELECT * {{ {endless} FILTER(RAND() < 0.5) }} LIMIT 3", rows=True) == 3


def test_a_long_path_has_figures_that_json_can_hold(models):
    text = f"{PREFIX} SELECT * {{ :person0 ({'/'.join([':knows?'] * 70)})|:name ?b }}"
    for model in models.values():
        assert json.loads(json.dumps(model.estimate(text).to_json(), allow_nan=False))["value"] >= 1


@pytest.mark.parametrize("preset", ["probe", "compact"])
@pytest.mark.parametrize(
    "where",
    [
        "?a :new+ ?b",
        ":person0 (:knows/:new)+ ?b",
        ":new :knows+ ?b",
        "?b :knows+ :new",
        "VALUES ?a { :new } ?a :knows ?b",
        "BIND(:new AS ?a) ?a :knows ?b",
        "?a :knows ?b FILTER(?a = :new)",
        "?a :knows ?b FILTER(?b IN (:new))",
        "?a :knows ?b FILTER(sameTerm(:new, ?b))",
        "?a :knows ?b BIND(?a = :new AS ?is) FILTER(?is)",
        "?a :knows ?b BIND(?a AS ?c) FILTER(?c = :new)",
        "BIND(:new AS ?c) ?a :knows ?b FILTER(?a = ?c)",
        "{ SELECT (:new AS ?a) {} } ?a :knows ?b",
        "SELECT ?a { ?a :knows ?b } GROUP BY ?a HAVING(?a = :new)",
    ],
)
def test_an_unknown_term_is_named_wherever_it_stands(models, preset, where):
    closed, guessed = (models[preset].estimate(f"{PREFIX} ASK {{ {where} }}", open_world=own) for own in (False, True))
    assert closed.unknown_terms == guessed.unknown_terms == (NEW,)
    assert not guessed.exact and guessed.high > guessed.value >= 1
    assert preset == "compact" or (closed.value, closed.exact) == (0, True)


def test_a_value_in_a_filter_is_no_unknown_term(models):
    where = "?a :year ?y BIND('x' AS ?x) FILTER(?y != 1 && ?x != 'y' && DATATYPE(?y) != :new)"
    where += " BIND(DATATYPE(?y) AS ?type) BIND(1 AS ?one) FILTER(?type != :new && ?y != ?one)"
    assert models["probe"].estimate(f"{PREFIX} ASK {{ {where} }}").unknown_terms == ()


def test_a_new_entity_at_the_end_of_a_path_reaches_what_its_peers_do(models, true_rows):
    guessed = models["probe"].estimate(PREFIX + "SELECT * { :new :knows+ ?b }", open_world=True)
    mean = true_rows("SELECT * { ?a :knows+ ?b }") / true_rows("SELECT DISTINCT ?a { ?a :knows ?b }")
    assert guessed.low <= mean <= guessed.high and guessed.value > mean / 3


@pytest.mark.parametrize("preset", ["hurried", "compact"])
@pytest.mark.parametrize(
    ("text", "part"),
    [
        ("SELECT * { ?a a ?class OPTIONAL { ?a :name ?n } }", "SELECT * { ?a a ?class }"),
        ("SELECT * { ?a ?p ?b OPTIONAL { ?b :knows ?c } OPTIONAL { ?c :cites ?d } }", "SELECT * { ?a ?p ?b }"),
        ("SELECT * { { SELECT ?a ?c { ?a ?p ?b OPTIONAL { ?b :year ?c } } } }", "SELECT * { ?a ?p ?b }"),
        ("SELECT * { ?a ?p ?b OPTIONAL { ?b :year ?c } BIND(COALESCE(?c, 0) AS ?d) }", "SELECT * { ?a ?p ?b }"),
        ("SELECT * { { ?a ?p ?b } UNION { ?a :year ?b FILTER(?b > 2020) } }", "SELECT * { ?a ?p ?b }"),
    ],
)
def test_an_operator_that_drops_no_row_is_never_below_its_exact_part(models, true_rows, preset, text, part):
    assert true_rows(part) <= models[preset].estimate(PREFIX + text, rows=True).low <= true_rows(text)


def test_an_optional_is_never_below_a_left_side_that_has_another(models, true_rows):
    left = "VALUES ?a { :paper1 :paper2 :paper3 } OPTIONAL { ?a :author ?who }"
    right = "?who ?p ?b . ?c ?q ?b . ?c ?r ?d . ?e ?s ?d FILTER(STRLEN(STR(?e)) > 99 + STRLEN(STR(?b)))"
    text = f"SELECT * {{ {left} OPTIONAL {{ {right} }} }}"
    estimate = models["hurried"].estimate(PREFIX + text)
    assert not estimate.exact and estimate.low == true_rows(f"SELECT * {{ {left} }}") == true_rows(text)


@pytest.mark.parametrize("preset", ["hurried", "compact"])
def test_optionals_that_are_joined_on_their_variable_prove_no_lower_bound(models, true_rows, preset):
    both = "{ ?a ?p ?b OPTIONAL { ?a a ?x } } { ?a ?p ?b OPTIONAL { ?a ?q ?x FILTER(isLiteral(?x)) } }"
    left = true_rows("SELECT * { ?a ?p ?b }")
    assert true_rows(f"SELECT * {{ {both} }}") < left
    assert models[preset].estimate(f"{PREFIX} SELECT * {{ {both} }}").low < left


@pytest.mark.parametrize("preset", ["probe", "compact"])
def test_a_new_term_in_an_optional_keeps_the_left_side(models, true_rows, preset):
    text, left = PREFIX + "SELECT * { ?a :year ?y OPTIONAL { ?a :new ?b } }", true_rows("SELECT * { ?a :year ?y }")
    assert models[preset].estimate(text, open_world=True).low >= left
    assert not models[preset].estimate(f"{text} LIMIT 1", open_world=True, rows=True).exact


@pytest.mark.parametrize(
    "where",
    [
        "?a :year ?y OPTIONAL { ?b :year ?y FILTER NOT EXISTS { ?a :year ?y . ?a :cites ?c } }",
        "?a :year ?y FILTER EXISTS { ?b :year ?y FILTER NOT EXISTS { ?a :year ?z . ?a :cites ?b . ?b ?p ?z } }",
        "?a :year ?y FILTER EXISTS { ?b :year ?z MINUS { ?b :year ?y } }",
        "?a :year ?y FILTER EXISTS { SELECT ?a { ?a :author ?who } OFFSET 1 }",
        "?a :year ?y FILTER EXISTS { SELECT ?a { ?b :year ?z } GROUP BY ?a HAVING(BOUND(?a)) }",
        "?a :year ?y FILTER EXISTS { { SELECT ?y (STR(?y) AS ?s) { ?b :year ?z } } FILTER(BOUND(?s)) }",
    ],
)
def test_explain_gives_no_figure_to_what_reads_an_outer_variable(folder, where, capsys):
    main(["explain", "--workdir", str(folder / "work"), "--json", f"{PREFIX} SELECT * {{ {where} }}"])
    [inner] = json.loads(capsys.readouterr().out)["tree"]["children"][1]["children"]
    assert "from outside its group" in inner["skipped"]


def test_explain_gives_no_figure_to_what_reads_a_groups_key(folder, capsys):
    text = f"{PREFIX} SELECT ?a {{ ?a :year ?y }} GROUP BY ?a HAVING EXISTS {{ ?b :year ?z FILTER(?b = ?a) }}"
    main(["explain", "--workdir", str(folder / "work"), "--json", "--rows", text])
    _, tested = json.loads(capsys.readouterr().out)["tree"]["children"]
    assert "?a from outside its group" in tested["skipped"]


@pytest.mark.parametrize(
    "figures",
    [
        (math.nan, 0.0, math.nan, math.nan, False),
        (512.0, 512.0, 512.0, 3.0, False),
        (math.inf, 1.0, math.inf, math.inf, False),
        (5.0, 4.0, 6.0, 9.0, True),
        (5.0, 4.0, 6.0, 9.0, False, (), (), 7.0),
    ],
)
def test_the_last_guard_claims_nothing_of_figures_that_disagree(figures, caplog):
    answer = checked(*figures)
    assert (answer.low, answer.high, answer.upper_bound, answer.exact) == (0, math.inf, math.inf, False)
    assert 1 <= answer.value < math.inf and "own check" in caplog.text
