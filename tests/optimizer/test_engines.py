import collections
import random
import re
from types import SimpleNamespace

import pyoxigraph
import pytest
import rdflib
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from rdflib.plugins.sparql import CUSTOM_EVALS

import gnce
from gnce import engines
from gnce.optimizer.adapters import adapter_named
from gnce.optimizer.planner import order_of
from tests.helpers import PREFIX, drawn_queries, oxigraph_count, oxigraph_store, small_graphs, small_queries, spelled

TRICKY = [
    '"} LATERAL { ?x"',
    '"a\\"b # {"',
    '"tab\there"',
    '"line\\nbreak\\\\"',
    '"é"@fr',
    '"01"^^<urn:kind>',
    "<urn:a#b'>",
]
FORMS = [
    "SELECT * WHERE {{ {0} }}",
    "# a {{ comment\nSELECT DISTINCT ?a ?b {{ {0} }} ORDER BY ?a",
    "SELECT (COUNT(*) AS ?n) ('}}' AS ?brace) {{ {{ {0} }} }}",
    "SELECT ?a (EXISTS {{ ?a ?b0 ?b1 }} AS ?has) {{ {0} }} ORDER BY NOT EXISTS {{ ?x ?y ?a }}",
    "ASK {{ {0} }}",
    "CONSTRUCT {{ ?a <urn:made> ?b }} WHERE {{ {0} }}",
    "SELECT * {{ {0} FILTER (?a != ?b) }}",
]
AROUND = [
    "{0} . {1}",
    "{0} OPTIONAL {{ {1} }}",
    "{{ {0} }} UNION {{ {1} }}",
    "{0} FILTER NOT EXISTS {{ {1} }}",
    "{0} MINUS {{ {1} }}",
    "VALUES ?a {{ <urn:n1> <urn:new> }} {0} . {1}",
    "{0} . ?a <urn:p0>+ ?b {{ SELECT ?a {{ {1} }} }}",
]


def arbitrary(seed):
    """It leads to any order, and makes every search worth its time."""
    draw = random.Random(seed)
    return SimpleNamespace(
        estimate_many=lambda queries: [SimpleNamespace(value=draw.uniform(1e3, 1e6)) for _ in queries]
    )


def body(patterns, blank=""):
    """The variables in `blank` become blank nodes, where SPARQL allows that."""
    hidden = {f"?{name}" for name in blank} - {predicate for _, predicate, _ in patterns}
    return " . ".join(" ".join(f"_:{atom[1:]}" if atom in hidden else atom for atom in p) for p in patterns)


def in_oxigraph(store, text):
    result = store.query(text)
    if isinstance(result, pyoxigraph.QuerySolutions):
        names = sorted(variable.value for variable in result.variables)
        return names, collections.Counter(tuple(row[name] and str(row[name]) for name in names) for row in result)
    return bool(result) if isinstance(result, pyoxigraph.QueryBoolean) else set(result)


def in_rdflib(graph, text, **options):
    return collections.Counter(frozenset(row.items()) for row in graph.query(text, **options).bindings)


def rdflib_graph(triples):
    return rdflib.Graph().parse(data="".join(" ".join(triple) + " .\n" for triple in triples), format="nt")


@settings(max_examples=150)
@given(
    small_graphs,
    small_queries,
    st.sampled_from(FORMS),
    st.sampled_from(["", "c", "de", "abcde"]),
    st.sampled_from(TRICKY),
    st.integers(),
)
def test_rewriting_keeps_the_results_in_oxigraph(triples, patterns, form, blank, term, seed):
    store = oxigraph_store(triples | {(f"<urn:n{number}>", "<urn:has>", term) for number in range(4)})
    text = form.format(body([*patterns[:4], ("?a", "<urn:has>", term)], blank))
    expected = in_oxigraph(store, text)
    assert in_oxigraph(store, engines.for_oxigraph(arbitrary(seed), text)) == expected
    if "FILTER" not in form:
        assert in_oxigraph(store, gnce.plan(arbitrary(seed), text).sparql) == expected


@pytest.mark.parametrize(
    ("text", "is_forced"),
    [
        ("SELECT * { ?é <urn:p0>/<urn:p1> ?b0 . ?b0 <urn:p0> [] }", True),
        ("BASE <urn:x/> PREFIX construct: <urn:> SELECT * { $a construct:p0 ?b ; construct:p1 ?c }", True),
        ("CONSTRUCT WHERE { ?a <urn:p0> ?b . ?b <urn:p1> ?c }", False),
        ("SELECT * { [] <urn:p0> [ <urn:p1> [] ] }", False),
    ],
)
def test_odd_queries_keep_their_results(text, is_forced):
    store = oxigraph_store([(f"<urn:n{n % 3}>", f"<urn:p{n % 2}>", f"<urn:n{n // 4}>") for n in range(12)])
    rewritten = adapter_named("oxigraph").follow(order_of(arbitrary(0), text, False, False))
    assert ("LATERAL" in rewritten, in_oxigraph(store, rewritten)) == (is_forced, in_oxigraph(store, text))


@settings(max_examples=70)
@given(small_graphs, small_queries, small_queries, st.sampled_from(AROUND), st.booleans(), st.integers())
def test_planning_keeps_the_results_in_rdflib(triples, first, second, around, is_bound, seed):
    graph = rdflib_graph(triples | {("_:x", "<urn:p0>", "<urn:n1>"), ("<urn:n1>", "<urn:p1>", "_:x")})
    text = f"SELECT * {{ {around.format(body(first[:2], 'e'), body(second[:2]))} }}"
    options = {"initBindings": {"b": rdflib.URIRef("urn:n1")}} if is_bound else {}
    expected = in_rdflib(graph, text, **options)
    with engines.use_in_rdflib(arbitrary(seed)):
        assert in_rdflib(graph, text, **options) == expected
    assert not CUSTOM_EVALS


def test_rdflib_is_planned_with_what_is_bound_and_only_until_it_is_undone():
    graph, asked = rdflib_graph([("<urn:a>", "<urn:p>", "<urn:b>"), ("<urn:b>", "<urn:q>", '"x"')]), []
    estimator = SimpleNamespace(estimate_many=lambda qs: asked.extend(qs) or [SimpleNamespace(value=1) for _ in qs])
    text = "SELECT * { ?s <urn:p> ?o OPTIONAL { ?s <urn:p> ?m . ?m <urn:q> ?t } }"
    planning = engines.use_in_rdflib(estimator, graph=graph)
    assert (len(rdflib.Graph().query("SELECT * { ?a ?b ?c . ?c ?d ?e }")), asked) == (0, [])
    assert len(graph.query(text)) == 1
    assert [("<urn:a>", "<urn:p>", "?m")] in asked
    planning.undo()
    asked.clear()
    assert (len(graph.query(text)), asked) == (1, [])


def test_an_engine_may_join_both_ends_of_a_path_first():
    sizes = {"a": 1, "b": 1e6, "c": 1e6, "d": 1, "ab": 1e3, "bc": 1e9, "cd": 1e3, "ad": 1, "abc": 1e6, "bcd": 1e6}
    sizes |= {"abd": 1e3, "acd": 2e3, "abcd": 5}
    table = SimpleNamespace(
        estimate_many=lambda queries: [
            SimpleNamespace(value=sizes["".join(p[1][5] for p in query)]) for query in queries
        ]
    )
    text = "SELECT * { <urn:x> <urn:a> ?p . ?p <urn:b> ?q . ?q <urn:c> ?r . ?r <urn:d> <urn:y> }"
    assert "".join(re.findall(r"urn:([abcd])", engines.for_oxigraph(table, text))) in ("adbc", "dabc")
    assert gnce.plan(table, text).order in ((0, 1, 2, 3), (3, 2, 1, 0))


def test_a_trained_model_drives_rdflib_and_oxigraph(first_run, graph, triples):
    estimator, store, memory = gnce.load(first_run.workdir), oxigraph_store(triples), rdflib_graph(triples)
    texts = [f"SELECT * {{ {body(spelled(graph, query))} }}" for query in drawn_queries(graph, range(60), sizes=(2, 4))]
    small = [text for text in texts if estimator.estimate(text).high < 200]
    for text in small:
        expected = in_oxigraph(store, text)
        assert in_oxigraph(store, engines.for_oxigraph(estimator, text)) == expected
        with engines.use_in_rdflib(estimator):
            assert len(memory.query(text).bindings) == expected[1].total()
    assert 0 < sum(engines.for_oxigraph(estimator, text) == text for text in small) < len(small)


@pytest.fixture(scope="module")
def on_spark(first_run, spark):
    return engines.SparkGraph(first_run.workdir, spark), gnce.load(first_run.workdir)


def in_spark(frame):
    names = sorted(frame.columns)
    return names, collections.Counter(tuple(row[name] for name in names) for row in frame.collect())


@settings(max_examples=6, suppress_health_check=list(HealthCheck))
@given(st.integers(0, 10_000))
def test_spark_has_the_solutions_of_oxigraph(on_spark, graph, triples, seed):
    queries = (spelled(graph, query) for query in drawn_queries(graph, range(30), sizes=(2, 4), seed=seed))
    patterns = next(patterns for patterns in queries if 0 < on_spark[1].estimate(patterns).high < 5000)
    assert in_spark(on_spark[0].solutions(patterns)) == in_oxigraph(
        oxigraph_store(triples), f"SELECT * {{ {body(patterns)} }}"
    )


def test_spark_takes_odd_patterns_and_broadcasts_only_within_the_bound(on_spark, first_run, spark, triples):
    store, (person, predicate, name) = oxigraph_store(triples), next(t for t in triples if t[1].endswith("/name>"))
    for text in (f"SELECT * {{ ?a ?A {name} . {person} {predicate} {name}, [] }}", "SELECT * { ?a <urn:none> ?a }"):
        assert in_spark(on_spark[0].solutions(text)) == in_oxigraph(store, text)
    with pytest.raises(gnce.QueryError, match="LIMIT"):
        on_spark[0].solutions("SELECT * { ?s ?p ?o } LIMIT 1")
    path = PREFIX + "SELECT * { [] :cites [ :cites [] ] }"
    size = oxigraph_count(store, [("?a", "<http://example.org/cites>", "?b")])
    for rows, expected in ((size, ["BroadcastHashJoin"]), (size - 1, ["SortMergeJoin"])):
        frame = engines.SparkGraph(first_run.workdir, spark, broadcast_rows=rows).solutions(path)
        assert re.findall(r"\w+Join", frame._jdf.queryExecution().sparkPlan().toString()) == expected
    lopsided = PREFIX + f"SELECT * {{ _:a {predicate} {name} . _:a ?p [] }}"
    for rows, side in ((len(triples), "BuildRight"), (len(triples) - 1, "BuildLeft")):
        frame = engines.SparkGraph(first_run.workdir, spark, broadcast_rows=rows).solutions(lopsided)
        assert re.findall(r"Build\w+", frame._jdf.queryExecution().sparkPlan().toString())[-1] == side
