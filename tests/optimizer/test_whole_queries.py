import re

import pytest

import gnce
from gnce.optimizer.adapters import adapter_named
from gnce.service.gateway.decisions import Decision
from tests.helpers import PREFIX, oxigraph_store

CROSSED = "?a :cites ?b . ?c :cites ?d . ?d :year ?d"


def predicates(text):
    return re.findall(r"example\.org/(\w+)>", text)


def test_a_filter_or_values_that_narrows_a_pattern_brings_it_to_the_front(first_run, triples):
    estimator, name = gnce.load(first_run.workdir), next(t[2] for t in triples if t[1].endswith("/name>"))
    for narrowing in (f"FILTER(STR(?n) = STR({name}))", f"VALUES ?n {{ {name} }}"):
        text = (
            PREFIX + f"SELECT * {{ ?a :cites ?b . ?b :author ?c OPTIONAL {{ ?a :year ?y }} ?c :name ?n {narrowing} }}"
        )
        assert predicates(gnce.plan(estimator, text).sparql) == ["name", "author", "cites", "year"]


def test_no_join_passes_an_optional_that_may_bind_its_variable(first_run):
    text = PREFIX + "SELECT * { ?a :cites ?b OPTIONAL { ?b :author ?c } ?c :name 'nobody' }"
    assert gnce.plan(gnce.load(first_run.workdir), text).order == (0, 1, 2)


@pytest.mark.parametrize("operator", ["<", "<=", ">"])
def test_a_comparison_is_not_taken_for_an_engines_own_function(first_run, operator):
    text = PREFIX + f"SELECT * {{ ?a :cites ?b OPTIONAL {{ ?b :year ?y FILTER(?y {operator} 2010) }} }}"
    assert gnce.plan(gnce.load(first_run.workdir), text).order == (0, 1)


@pytest.mark.parametrize(
    "text",
    [
        "SELECT * { ?a :cites ?b { SELECT ?b (STR(?y) AS ?text) { ?b :year ?y } } }",
        "SELECT * { ?a :cites ?b { SELECT ?b (SUM(?y + 1) AS ?sum) { ?b :year|:name ?y } GROUP BY ?b } }",
        "SELECT * { ?a :cites ?b { SELECT * { ?b :year ?y } VALUES ?y { UNDEF UNDEF } } }",
        "SELECT * { ?a :cites ?b . ?b :year ?y } VALUES ?other { 1 2 }",
    ],
)
def test_what_follows_a_where_clause_is_kept_with_it(first_run, triples, text):
    store, planned = oxigraph_store(triples), gnce.plan(gnce.load(first_run.workdir), PREFIX + text)
    assert len(planned.order) == 2
    assert len(list(store.query(planned.sparql))) == len(list(store.query(PREFIX + text))) > 0


def test_service_is_refused_by_name(first_run):
    with pytest.raises(gnce.QueryError, match="SERVICE"):
        gnce.plan(gnce.load(first_run.workdir), "SELECT * { ?a ?b ?c SERVICE <urn:other> { ?c ?d ?e } }")


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (f"SELECT * {{ {CROSSED} }}", None),
        (f"SELECT * {{ {CROSSED} }} LIMIT 5", None),
        (f"SELECT * {{ {CROSSED} }} OFFSET 5", "depends on the order"),
        (f"SELECT (SAMPLE(?a) AS ?x) {{ {CROSSED} }}", "depends on the order"),
        (f"SELECT * {{ {CROSSED} . ?a foaf:name ?n }}", "undeclared prefix"),
        ("SELECT * { ?d :year ?d . ?c :cites ?d }", "cheap enough"),
    ],
)
def test_a_query_is_rewritten_only_where_that_is_safe_and_pays(first_run, text, reason):
    verdict = Decision(gnce.load(first_run.workdir), adapter_named("jena"), False, PREFIX + text).verdict()
    assert (verdict.sparql is None and reason in verdict.reason) if reason else predicates(verdict.sparql)[0] == "year"
