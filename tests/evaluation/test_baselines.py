import itertools
import math
import random

import numpy as np
import pytest
from hypothesis import assume, given, settings

from gnce.bgp.counting.exact import Counter
from gnce.config.baselines import Options
from gnce.evaluation.baselines import lmkg
from gnce.evaluation.baselines.base import NO_CLASSES, Examples, TimedOutError, UnsupportedQueryError
from gnce.evaluation.baselines.catalog import baseline_class
from gnce.evaluation.baselines.sumrdf.summary import summary_of
from gnce.evaluation.metrics import q_errors
from gnce.execute.graph import Graph
from gnce.rdf.terms import RDF_TYPE
from gnce.sparql.parsing import parse_query
from gnce.sparql.query import from_patterns
from tests.helpers import drawn_queries, oxigraph_count, oxigraph_store, small_graphs, small_queries, spelled
from tests.plain_graph import plain_graph

PATIENT = Options(ratio=100.0, runs=30)


def arrays(plain):
    return Graph(plain.dictionary, plain.statistics, plain.index, plain.degrees)


def baseline(name, plain, options=PATIENT, examples=None):
    kind = baseline_class(name)
    return kind(arrays(plain), options, kind.prepare(arrays(plain), options, examples))


def constant_first(plain):
    return baseline_class("wanderjoin_constant_first")(arrays(plain), PATIENT, type("Rival", (), {"prefixes": {}}))


def query(text):
    return parse_query(f"PREFIX : <urn:> SELECT * {{ {text} }}").patterns


def triples_of(text):
    return set(query(text))


@pytest.fixture(scope="module")
def dense():
    draw = random.Random(0)
    triples = {
        (f"<urn:n{draw.randrange(14)}>", f"<urn:{draw.choice('pqr')}>", f"<urn:n{draw.randrange(14)}>")
        for _ in range(150)
    }
    return plain_graph(triples), oxigraph_store(triples)


TREES = [
    "?a :p ?b . ?b :q ?c",
    "?a :p ?b . ?a :q ?c . ?d :r ?a",
    "?a :p ?b . ?b :p ?c . ?c :q :n3",
    ":n1 :p ?b . ?b :r ?c",
]
CYCLES = ["?a :p ?b . ?b :q ?c . ?c :r ?a", "?a :p ?b . ?a :q ?b . ?b :r ?c", "?a :p ?a . ?a :q ?b . ?b :r ?c"]


@pytest.mark.parametrize("text", TREES + CYCLES)
def test_the_unbiased_samplers_converge(dense, text):
    plain, store = dense
    values = [baseline(name, plain).estimate(query(text)).value for name in ("wanderjoin", "impr")]
    values.append(
        constant_first(plain)._count(constant_first(plain)._parts(from_patterns(query(text)))[0], 0, 200_000)[0]
        / 200_000
    )
    assert values == pytest.approx([oxigraph_count(store, query(text))] * 3, rel=0.08)


@pytest.mark.parametrize("text", TREES + CYCLES[:2])
def test_jsub_converges_on_trees_and_is_above_the_count_on_cycles(dense, text):
    value, count = baseline("jsub", dense[0]).estimate(query(text)).value, oxigraph_count(dense[1], query(text))
    assert value == pytest.approx(count, rel=0.05) if text in TREES else value > count


@pytest.mark.parametrize("name", ["wanderjoin", "impr", "jsub", "cset", "sumrdf", "independence"])
def test_a_lone_pattern_is_exact_an_unknown_term_gives_0_and_parts_multiply(dense, name):
    estimator = baseline(name, dense[0], Options(summary_edges=20))
    for text in ("?a :p ?b", "?a :p ?b . ?c :q ?d", "?a :p ?b . ?b :q :nobody"):
        assert estimator.estimate(query(text)).value == pytest.approx(oxigraph_count(dense[1], query(text)))


@pytest.mark.parametrize("text", ["?a :p :n2", "?a ?b ?c", ":n1 :p ?a . :n1 :q ?b . ?c :r :n1"])
def test_constant_first_is_exact_on_a_pattern_and_on_a_star_around_a_constant(dense, text):
    assert constant_first(dense[0]).estimate_within(query(text), 0.0).value == oxigraph_count(dense[1], query(text))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("impr", "?a :p ?b, ?c, ?d, ?e"),
        ("impr", "?a :p ?b . ?b :p ?c . ?c :p ?d . ?d :p ?e . ?e :p ?f"),
        *((name, "?a ?p ?b . ?b :q ?c") for name in ("impr", "jsub", "cset", "sumrdf")),
    ],
)
def test_what_a_method_cannot_take_is_an_error(dense, name, text):
    with pytest.raises(UnsupportedQueryError):
        baseline(name, dense[0]).estimate(query(text))


def test_cset_is_exact_on_stars_with_one_predicate_of_many_values():
    draw, triples = random.Random(1), set()
    for subject in (f"<urn:s{number}>" for number in range(60)):
        triples |= {(subject, f"<urn:{name}>", f"<urn:o{draw.randrange(9)}>") for name in "pq" if draw.random() < 0.7}
        triples |= {(subject, "<urn:many>", f"<urn:o{number}>") for number in range(draw.randrange(5))}
        triples.add((subject, RDF_TYPE, draw.choice(["<urn:A>", "<urn:B>"])))
    cset, store = baseline("cset", plain_graph(triples)), oxigraph_store(triples)
    for text in ("?s :p ?a ; :q ?b", "?s :p ?a ; :q ?b ; :many ?c", "?s a :A ; :many ?c"):
        assert cset.estimate(query(text)).value == pytest.approx(oxigraph_count(store, query(text)))


def test_cset_keeps_a_join_below_the_product_of_its_sides(dense):
    sides = math.prod(oxigraph_count(dense[1], query(text)) for text in (":n1 :p ?b", "?b :q :n2"))
    assert 0 < baseline("cset", dense[0]).estimate(query(":n1 :p ?b . ?b :q :n2")).value <= sides


def test_independence_is_the_textbook_formula():
    triples = triples_of(":a :p :x, :y . :b :p :x . :x :q :u, :v . :y :q :u . :z :q :u")
    estimate = baseline("independence", plain_graph(triples)).estimate(query("?s :p ?o . ?o :q ?t"))
    assert estimate.value == pytest.approx(3 * 4 / max(2, 3))


def sumrdf(plain, buckets, **options):
    summary = summary_of(arrays(plain), np.array(buckets), NO_CLASSES)
    return baseline_class("sumrdf")(arrays(plain), Options(**{"matches": 10**6} | options), summary._asdict())


@settings(max_examples=150)
@given(small_graphs, small_queries)
def test_sumrdf_is_exact_with_a_bucket_for_each_node(triples, patterns):
    assume(all(predicate[0] != "?" for _, predicate, _ in patterns))
    plain = plain_graph(triples)
    value = sumrdf(plain, range(len(plain.terms))).estimate(patterns).value
    assert value == pytest.approx(oxigraph_count(oxigraph_store(triples), patterns))


SHARING = [
    "?a :p ?b, ?c",
    "?a :p ?b, ?c, ?d",
    "?a :p ?b . ?c :p ?b . ?b :q ?d",
    "?a :p :y1, :y2, ?b",
    "?a :p ?b . ?b :q ?c, ?d",
]


@pytest.mark.parametrize("text", [*SHARING, "?a :p ?b . ?b :q ?c . ?a :p ?c", "?b :q ?b, ?c"])
def test_sumrdf_gives_the_mean_over_all_graphs_with_its_summary(text):
    xs, ys = ["<urn:x1>", "<urn:x2>"], ["<urn:y1>", "<urn:y2>"]
    ps, qs = itertools.product(xs, ["<urn:p>"], ys), itertools.product(ys, ["<urn:q>"], ys)
    graphs = [p + q for p, q in itertools.product(itertools.combinations(ps, 3), itertools.combinations(qs, 2))]
    plain = plain_graph(graphs[0])
    buckets = [1 if term in xs else 2 if term in ys else 0 for term in plain.terms]
    mean = np.mean([oxigraph_count(oxigraph_store(graph), query(text)) for graph in graphs])
    assert sumrdf(plain, buckets).estimate(query(text)).value == pytest.approx(mean)


def test_sumrdf_draws_matches_where_there_are_too_many_and_stops_at_its_limit(dense):
    plain, patterns = dense[0], query("?a :p ?b . ?b :p ?c . ?c :p ?d . ?d :q ?e . ?e :p ?f")
    buckets = np.arange(len(plain.terms)) % 5
    whole, drawn = (sumrdf(plain, buckets, matches=most).estimate(patterns).value for most in (10**6, 2000))
    assert drawn != whole
    assert drawn == pytest.approx(whole, rel=0.05)
    with pytest.raises(TimedOutError):
        sumrdf(plain, buckets, work_limit=50).estimate(patterns)


@pytest.mark.parametrize("most", [1, 40, 200])
def test_the_summary_keeps_to_its_size_and_to_every_triple(graph, most):
    state, lists = baseline("sumrdf", graph, Options(summary_edges=most))._state, 2 * len(graph.statistics.predicates)
    is_forward = (state["keys"] >> 32 < lists) & (state["keys"] >> 32 & 1 == 0)
    assert is_forward.sum() <= max(most, lists // 2 - 2)
    assert state["triples"][is_forward].sum() == len(graph.edges)


@pytest.fixture(scope="module")
def learned(graph):
    counter = Counter(graph.index, graph.statistics)
    queries = drawn_queries(graph, range(3000), shapes=("star", "path"), sizes=(1, 3))
    logs = np.log([counter.count(query) for query in queries])
    examples = Examples(
        np.concatenate(queries), np.cumsum([0, *map(len, queries)]), logs, np.arange(len(logs)) % 10 == 0
    )
    models = {
        name: baseline(name, graph, Options(lmkg_epochs=12, lss_epochs=5), lambda: examples) for name in ("lmkg", "lss")
    }
    return models, [spelled(graph, query) for query in queries[::10]], np.exp(logs)


@pytest.mark.parametrize("name", ["lmkg", "lss"])
def test_a_learned_baseline_beats_the_best_constant(learned, name):
    models, queries, counts = learned
    errors = q_errors([answer.value for answer in models[name].estimate_many(queries)], counts[::10])
    assert np.log(errors).mean() < np.log(q_errors([np.median(counts)] * len(queries), counts[::10])).mean()


def test_lmkg_stays_in_its_training_range_and_has_the_published_size(learned):
    models, queries, counts = learned
    assert all(counts.min() <= answer.value <= counts.max() * 1.001 for answer in models["lmkg"].estimate_many(queries))
    with pytest.raises(UnsupportedQueryError):
        models["lmkg"].estimate([("?a", "<http://example.org/cites>", f"?b{number}") for number in range(4)])
    network = lmkg.new_network(lmkg.layout_of(11, 10, 76_712, 171))
    assert sum(weights.numel() for weights in network.parameters()) == 449_793


def test_lss_sees_neither_direction_nor_which_member_of_a_class_it_has(learned, triples):
    lss, cites, author = learned[0]["lss"], "<http://example.org/cites>", "<http://example.org/author>"
    first, second = [s for s, p, _ in triples if p == cites][::50][:2]
    values = [
        lss.estimate([(start, cites, "?b"), middle, ("?c", author, "?d")]).value
        for start in (first, second)
        for middle in (("?b", cites, "?c"), ("?c", cites, "?b"))
    ]
    assert first != second
    assert values == pytest.approx([values[0]] * 4, rel=1e-4)
    assert lss.estimate([(first, cites, "?b"), ("?b", author, "?c")]).value != pytest.approx(values[0], rel=1e-4)


@pytest.mark.parametrize("name", ["lmkg", "lss"])
def test_a_learned_baseline_follows_its_seed(graph, name):
    queries = drawn_queries(graph, range(50), shapes=["star"], sizes=(1, 2))
    offsets, numbers = np.cumsum([0, *map(len, queries)]), np.arange(len(queries))
    examples = Examples(np.concatenate(queries), offsets, np.log1p(numbers), numbers % 10 == 0)

    def loss(seed):
        options = Options(lmkg_epochs=1, lss_epochs=1, seed=seed)
        return baseline_class(name).prepare(arrays(graph), options, lambda: examples)["validation_losses"][0]

    assert loss(1) == loss(1) != loss(2)


def test_constant_first_walks_for_all_of_its_time(dense, monkeypatch):
    """On a clock that reading a query moves by 60, and a walk by 1."""
    walker, clock = constant_first(dense[0]), [0.0]
    read, walk = walker._parts, walker._count

    def reading(query):
        clock[0] += 60
        return read(query)

    def walking(part, done, walks):
        clock[0] += walks
        return walk(part, done, walks)

    walker._parts, walker._count = reading, walking
    monkeypatch.setattr("time.thread_time", lambda: clock[0])
    walker.estimate_within([("?a", "?p", "?b"), ("?b", "?q", "?c")], 100)
    assert clock == [160]
