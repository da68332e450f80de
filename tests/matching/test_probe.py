import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gnce.estimator.evidence import Evidence
from gnce.estimator.presets import PRESET_NAMES, preset_named
from gnce.evaluation.metrics import q_errors
from gnce.graph.arrays import frozen
from gnce.graph.dictionary import UNKNOWN
from gnce.graph.index import Index
from gnce.matching.canonical import canonical_components
from gnce.matching.counting.exact import Counter
from gnce.matching.plans import pattern_sizes, plan_from
from gnce.matching.probe.rounds import probe
from gnce.matching.probe.runs import run
from gnce.matching.structure import patterns_by_join_variable
from tests.helpers import drawn_queries, small_graphs, small_queries
from tests.plain_graph import plain_graph

NO_INDEX = Index(frozen(np.empty((0, 0), np.int64)), frozen(np.empty(0, np.int64)))


@settings(max_examples=900)
@given(small_graphs, small_queries, st.sampled_from(PRESET_NAMES), st.sampled_from([1, 3, 64]))
def test_what_is_settled_is_exact_and_the_bound_holds(triples, patterns, preset, budget):
    graph = plain_graph(triples)
    index = graph.index if preset == "probe" else NO_INDEX
    evidence = Evidence(budget, graph.statistics, graph.degrees, index)
    encoded = graph.encode(patterns)
    for part in [] if UNKNOWN in encoded else canonical_components(encoded):
        count, features = (
            Counter(graph.index, graph.statistics).count(part),
            preset_named(preset).featurize(evidence, part),
        )
        assert features.upper_bound == count if features.is_settled else features.upper_bound >= count
        assert count > 0 or not features.has_solutions
        assert np.isfinite(features.of_query).all() and np.isfinite(features.of_patterns).all()


def test_a_run_is_unbiased_from_every_root(graph):
    counter, checked = Counter(graph.index, graph.statistics), 0
    for query in drawn_queries(graph, range(80), ("star", "path", "tree", "cycle", "open"), (2, 4)):
        uses, sizes = patterns_by_join_variable(query), pattern_sizes(graph.index, query)
        for root in np.flatnonzero(uses):
            steps, random = plan_from(graph.statistics, query, uses, sizes, root)[0], np.zeros(1, np.int64)
            found = [run(graph.index, graph.statistics, query, uses, steps, 16, random).estimate for _ in range(1500)]
            error = np.std(found) / np.sqrt(len(found))
            assert np.mean(found) == pytest.approx(counter.count(query), abs=5 * error, rel=0.01)
            checked += error > 0
    assert checked > 50


def test_a_hub_among_many_plain_values_is_found():
    plain = [(f"<urn:x{n}>", predicate, f"<urn:v{n}>") for n in range(5000) for predicate in ("<urn:p>", "<urn:q>")]
    graph = plain_graph(plain + [(f"<urn:y{n}>", "<urn:q>", "<urn:v1234>") for n in range(6000)])
    query = graph.encode([("?x", "<urn:p>", "?v"), ("?y", "<urn:q>", "?v"), ("?z", "<urn:q>", "?v")])
    assert probe(graph.index, graph.statistics, query, 16).estimate == pytest.approx(6001**2 + 4999, rel=0.01)


def test_a_larger_budget_is_closer(graph):
    queries, counter = drawn_queries(graph, range(1000)), Counter(graph.index, graph.statistics)
    counts = [counter.count(query) for query in queries]
    small, usual = (
        q_errors([probe(graph.index, graph.statistics, query, budget).estimate for query in queries], counts).mean()
        for budget in (8, 64)
    )
    assert usual < 1.05
    assert usual < small
