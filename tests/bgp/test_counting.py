import math
import random
import time

import numpy as np
import pytest
from hypothesis import given, settings

from benchmarks.duckdb_counter import DuckDbCounter, elimination_sql
from gnce.bgp.binding_order import SizedQuery, pattern_sizes
from gnce.bgp.candidates.workspace import can_prune
from gnce.bgp.canonical import canonical_components
from gnce.bgp.counting.arithmetic import GAVE_UP, SATURATED
from gnce.bgp.counting.cycles import count_by_matrices, suits_matrices
from gnce.bgp.counting.exact import UNLIMITED, Counter
from gnce.bgp.counting.pruned import count_by_pruning
from gnce.bgp.counting.scratch import MIN_LISTS, new_scratch
from gnce.bgp.structure import cycle_count, is_plain, patterns_by_join_variable
from gnce.index.dictionary import UNKNOWN
from gnce.metering import OutOfTimeError
from tests.helpers import (
    clique,
    dense_queries,
    drawn_queries,
    oxigraph_count,
    oxigraph_store,
    small_graphs,
    small_queries,
    spelled,
    undirected,
)
from tests.plain_graph import plain_graph


def count(graph, patterns, **options):
    return Counter(graph.index, graph.statistics, **options).count(graph.encode(patterns))


@settings(max_examples=1200)
@given(small_graphs, small_queries)
def test_counts_equal_oxigraphs(triples, patterns):
    assert count(plain_graph(triples), patterns) == oxigraph_count(oxigraph_store(triples), patterns)


@pytest.fixture(scope="module")
def duck(graph):
    return DuckDbCounter(graph.index)


def test_counts_equal_duckdbs_on_a_skewed_graph(graph, duck):
    counter = Counter(graph.index, graph.statistics)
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
    cycle = [("?hub", "<urn:q>", "?other"), ("?other", "<urn:q>", "?hub")]
    assert count(hubs, star) == count(hubs, star + cycle) == 1000**leaves + 777**leaves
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


def test_counts_by_matrices_equal_duckdbs_counts(graph, duck):
    scratch, checked = new_scratch(graph.index), 0
    for query in drawn_queries(graph, range(250), ["cycle"]):
        described = SizedQuery(query, patterns_by_join_variable(query), pattern_sizes(graph.index, query))
        if is_plain(query) and suits_matrices(scratch, described):
            checked += 1
            counted = count_by_matrices(graph.index, graph.statistics, scratch, described, 0, np.array([UNLIMITED]))
            assert counted == duck.count(elimination_sql(query.tolist()))
    assert checked > 150
    assert not scratch.slots.any()
    assert not scratch.node_weights.any()


@pytest.mark.parametrize("work_limit", [300, 3000, UNLIMITED])
def test_what_queries_share_changes_neither_a_count_nor_whether_it_is_given_up(graph, work_limit):
    queries = drawn_queries(graph, range(400))
    sharing = Counter(graph.index, graph.statistics, work_limit)
    alone = [Counter(graph.index, graph.statistics, work_limit).count(query) for query in queries]
    assert [sharing.count(query) for query in queries] == alone
    assert (None in alone) == (work_limit < UNLIMITED)


@pytest.mark.parametrize("lists", [0, MIN_LISTS])
def test_counts_hold_with_few_neighbour_lists_or_none(graph, monkeypatch, lists):
    queries, roomy = drawn_queries(graph, range(400)), Counter(graph.index, graph.statistics)
    most_bytes = 2 * len(graph.index.rows) + 4 * lists * (len(graph.terms) + 1)
    monkeypatch.setattr("gnce.bgp.counting.scratch._MAX_BYTES", most_bytes)
    assert len(new_scratch(graph.index).adjacency.keys) == lists
    cramped = Counter(graph.index, graph.statistics)
    assert [cramped.count(query) for query in queries] == [roomy.count(query) for query in queries]


@settings(max_examples=300)
@given(small_graphs, dense_queries)
def test_counts_over_pruned_candidates_equal_oxigraphs(triples, patterns):
    graph = plain_graph(triples)
    encoded, workspace, store = graph.encode(patterns), new_scratch(graph.index).workspace, oxigraph_store(triples)
    assert count(graph, patterns) == oxigraph_count(store, patterns)
    for part in [] if UNKNOWN in encoded else canonical_components(encoded):
        uses = patterns_by_join_variable(part)
        if cycle_count(part) and can_prune(part, uses):
            counted = count_by_pruning(graph.index, graph.statistics, workspace, part, uses, 0, np.array([UNLIMITED]))
            assert counted == oxigraph_count(store, spelled(graph, part))
    assert not workspace.slots.any()


def test_a_large_cyclic_query_is_counted_beyond_64_bits():
    """In a complete graph, solutions are colourings. Each new corner of a strip of triangles has n - 2 colours left."""
    graph = plain_graph(undirected((a, b) for a in range(20) for b in range(a)))
    strip = [(f"?x{n}", "<urn:p0>", f"?x{n - back}") for n in range(1, 24) for back in (1, 2) if back <= n]
    assert count(graph, [*strip, ("?x0", "<urn:p0>", "?x3")]) == 20 * 19 * 18 * 17 * 18**20


def test_a_count_ends_at_its_deadline_and_the_next_is_right():
    draw = random.Random(0)
    graph = plain_graph(undirected((a, b) for a in range(150) for b in range(a) if draw.random() < 0.7))
    counter, triangle = Counter(graph.index, graph.statistics), graph.encode(clique(3))
    with pytest.raises(OutOfTimeError):
        counter.count_until(graph.encode(clique(11)), time.monotonic() + 0.05)
    assert counter.count_until(graph.encode(clique(4)), time.monotonic() + 600) == count(graph, clique(4))
    assert counter.count(triangle) == count(graph, clique(3)) > 0
