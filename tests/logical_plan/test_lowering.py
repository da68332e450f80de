"""What a plan says of scopes, and its properties against the solutions that pyoxigraph finds."""

import pytest

from gnce import QueryError
from gnce.logical_plan.bounds import union_branches, without_optionals
from gnce.logical_plan.evaluator import Evaluator
from gnce.logical_plan.nodes import Window, members
from gnce.logical_plan.terms import sought_terms
from tests.helpers import oxigraph_store
from tests.logical_plan.shapes import names_of, plan_of, shape_of
from tests.random_queries import QueryDrawer, random_graph


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("?a :p ?b { SELECT ?a { ?a :q ?b } }", "{?a :p ?b; project({?a :q ?b'})}"),
        ("?a :p ?b MINUS { ?a :q ?c }", "{?a :p ?b; minus({?a' :q ?c})}"),
        (
            "{ FILTER EXISTS { ?a :q ?a } } ?a :p ?b",
            "{{exists({?a :q ?a}); filter EXISTS { ?a <urn:q> ?a . }}; ?a' :p ?b}",
        ),
        (
            "SELECT ?a { ?a :p ?b } GROUP BY ?a HAVING(?a) VALUES ?a { 1 }",
            "{grouping({?a :p ?b}); filter ?a; values ?a}",
        ),
        ("{ SELECT DISTINCT ?a { ?a :p ?b } ORDER BY ?b LIMIT 1 }", "{project(slice(distinct(sort({?a :p ?b}))))}"),
        ("SELECT REDUCED ?a { ?a :p ?b } ORDER BY ?b LIMIT 1", "{?a :p ?b}"),
    ],
)
def test_each_scope_has_its_own_variables_and_modifiers_have_the_standards_order(text, expected):
    assert shape_of(plan_of(text)) == expected


@pytest.mark.parametrize(
    ("text", "rows", "window"),
    [
        ("SELECT * {} LIMIT 5 OFFSET 2", True, Window(2, 5)),
        ("SELECT * {} LIMIT 5 OFFSET 2", False, Window()),
        ("ASK {}", True, Window(0, 1)),
        ("ASK {}", False, Window()),
    ],
)
def test_the_window_counts_only_for_rows(text, rows, window):
    assert plan_of(text, rows).window == window


def test_a_filter_reads_only_what_is_in_scope():
    plan = plan_of("?a :p ?b { ?b :q ?c FILTER(?a = ?c) } OPTIONAL { ?b :r ?d FILTER(?a = ?d) }")
    _, inner, optional = plan.root.steps
    assert [names_of(plan, group.steps[-1].reads) for group in (inner, optional.input)] == ["?c", "?a ?d"]


@pytest.mark.parametrize("seed", range(3))
def test_bound_variables_and_keys_hold_for_every_solution(seed):
    store, keys = oxigraph_store(random_graph(seed)), 0
    for number in range(100 * seed, 100 * seed + 100):
        text = f"SELECT * {{ {{ {QueryDrawer(number).select(1 + number % 2)} }} }}"
        plan, solutions = plan_of(text), store.query(text)
        names = [str(variable) for variable in solutions.variables]
        rows = [{name: term for name, term in zip(names, row, strict=True) if term is not None} for row in solutions]
        certain, binds = ({plan.names[own] for own in members(bits)} for bits in (plan.root.certain, plan.root.binds))
        assert all(certain <= row.keys() <= binds for row in rows), text
        if plan.root.key is not None:
            keys += bool(rows)
            assert len({tuple(row[plan.names[own]] for own in members(plan.root.key)) for row in rows}) == len(rows), (
                text
            )
    assert keys > 3


def test_simpler_plans_drop_only_what_nothing_reads():
    plan = plan_of("?a :p ?b OPTIONAL { ?b :q ?c } OPTIONAL { ?b :r ?d } FILTER(?c)")
    assert shape_of(plan, without_optionals(plan.root)) == "{?a :p ?b; left_join({?b :q ?c}); filter ?c}"
    assert without_optionals(plan_of("?a :p ?b OPTIONAL { ?b :q ?c } ?c :r ?d").root) is None
    plan = plan_of("?a :p ?b { ?b :q ?c } UNION { ?b :r ?c }")
    assert [shape_of(plan, own) for own in union_branches(plan.root)] == [f"{{?a :p ?b; {{?b :{p} ?c}}}}" for p in "qr"]


@pytest.mark.parametrize(
    "text",
    [
        "SELECT ?a { ?a :p ?b OPTIONAL { ?b :q ?c } } GROUP BY (isIRI(?c) AS ?a)",
        "SELECT (?c AS ?d) { ?a :p ?b OPTIONAL { ?b :q ?c } } VALUES ?d { :x }",
    ],
)
def test_as_stays_where_it_may_drop_rows(text):
    assert without_optionals(plan_of(text).root) is None


def test_a_term_is_sought_where_it_can_reach_a_pattern():
    plan = plan_of("?s :p+ ?o FILTER(?s = :a && ?o = 5 && ?elsewhere = :b) VALUES ?unused { :c 'text' }")
    assert sought_terms(plan.root).keys() == {"<urn:p>", "<urn:a>", "<urn:c>"}


def test_too_many_variables_are_refused():
    with pytest.raises(QueryError, match="more variables than the limit of 2,000"):
        plan_of(" . ".join(f"?s :p ?o{number}" for number in range(2000)))


def test_an_evaluator_that_lacks_a_method_cannot_be_defined():
    with pytest.raises(TypeError, match=r"Partial must have a method for each type of node, but lacks closure, .*hint"):

        class Partial(Evaluator):
            def bgp(self, node, before):
                return before
