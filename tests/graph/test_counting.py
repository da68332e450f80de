import math

import numpy as np
import pytest
from hypothesis import given, settings

from benchmarks.duckdb_counter import DuckDbCounter, elimination_sql
from gnce.graph.counting.arithmetic import GAVE_UP, SATURATED
from gnce.graph.counting.exact import Counter
from tests.helpers import drawn_queries, oxigraph_count, oxigraph_store, small_graphs, small_queries
from tests.plain_graph import plain_graph


def count(graph, patterns, **options):
    return Counter(graph.index, graph.statistics, **options).count(graph.encode(patterns))


@settings(max_examples=1200)
@given(small_graphs, small_queries)
def test_counts_equal_oxigraphs(triples, patterns):
    assert count(plain_graph(triples), patterns) == oxigraph_count(oxigraph_store(triples), patterns)


def test_counts_equal_duckdbs_on_a_skewed_graph(graph, tmp_path):
    for field, array in graph.index._asdict().items():
        np.save(tmp_path / f"index.{field}.npy", array)
    counter, duck = Counter(graph.index, graph.statistics), DuckDbCounter(tmp_path)
    for query in drawn_queries(graph, range(300)):
        assert counter.count(query) == duck.count(elimination_sql(query.tolist()))


@pytest.fixture(scope="module")
def hubs():
    degrees = {"<urn:a>": 1000, "<urn:b>": 777}
    spokes = [(hub, "<urn:p>", f"<urn:{number}>") for hub, degree in degrees.items() for number in range(degree)]
    return plain_graph([*spokes, ("<urn:a>", "<urn:q>", "<urn:b>"), ("<urn:b>", "<urn:q>", "<urn:a>")])


@pytest.mark.parametrize("leaves", [6, 7, 20, 62])
def test_counts_stay_right_beyond_64_bits(hubs, leaves):
    star = [("?hub", "<urn:p>", f"?leaf{number}") for number in range(leaves)]
    ring = [("?hub", "<urn:q>", "?other"), ("?other", "<urn:q>", "?hub")]
    assert count(hubs, star) == count(hubs, star + ring) == 1000**leaves + 777**leaves
    assert count(hubs, [(f"?s{number}", "<urn:p>", f"?o{number}") for number in range(leaves)]) == 1777**leaves


def test_a_batch_tells_large_counts_from_those_given_up(hubs):
    large = hubs.encode([("?hub", "<urn:p>", f"?leaf{number}") for number in range(8)])
    hard = hubs.encode([(hub, "<urn:p>", leaf) for hub in ("?a", "?b", "?c") for leaf in ("?x", "?y", "?z")])
    counter = Counter(hubs.index, hubs.statistics, work_limit=4000)
    counts, beyond = counter.count_each(np.concatenate([large, hard]), np.array([0, 8, 17]))
    assert counts.tolist() == [SATURATED, GAVE_UP]
    assert beyond == {0: math.prod([1000] * 8) + 777**8}


def test_an_unknown_term_has_no_solutions_and_no_pattern_has_one(hubs):
    assert count(hubs, [("?s", "<urn:p>", "<urn:absent>")]) == 0
    assert count(hubs, "SELECT * {}") == 1
