import math
import random

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gnce.bgp.binding_order import SizedQuery, order_from_root, pattern_sizes
from gnce.bgp.candidates.pruning import EMPTY, UNFINISHED, prune, sum_trees
from gnce.bgp.candidates.workspace import Workspace, new_workspace, start_pruning
from gnce.bgp.canonical import canonical_components
from gnce.bgp.counting.exact import Counter
from gnce.bgp.outcomes import BEAMS
from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.bgp.probe.rounds import probe
from gnce.bgp.probe.runs import run
from gnce.bgp.probe.samples import copy_of, prune_a_sample
from gnce.bgp.probe.searches import choose_search_root, search_exhaustively, search_run
from gnce.bgp.structure import patterns_by_join_variable
from gnce.estimator.presets import PRESET_NAMES, preset_named
from gnce.evaluation.metrics import q_errors
from gnce.index.arrays import frozen
from gnce.index.dictionary import UNKNOWN
from gnce.index.orders import Index
from tests.helpers import clique, dense_queries, drawn_queries, ring, small_graphs, small_queries, undirected
from tests.plain_graph import plain_graph

NO_INDEX = Index(frozen(np.empty((0, 0), np.int64)), frozen(np.empty(0, np.int64)))


WITHOUT_SUMMARY = [name for name in PRESET_NAMES if not preset_named(name).has_summary]
BUDGETS = [Budget(1), Budget(3), Budget(64), Budget(64, 1), Budget(1, 30_000), Budget(64, 60_000)]


def probed(graph, patterns, rows=64, work=ADAPTIVE):
    workspace = graph.opened.borrow_workspace()
    result = probe(graph.index, graph.statistics, workspace, patterns, Budget(rows, work))
    graph.opened.spare_workspaces.append(workspace)
    return result


def assert_unbiased(estimates, count):
    assert np.mean(estimates) == pytest.approx(count, abs=5 * np.std(estimates) / math.sqrt(len(estimates)), rel=0.01)


@pytest.fixture(scope="module")
def sparse():
    """Chains, as in molecules, of which a few close to rings of five."""
    chains = [(5 * chain + link, 5 * chain + link + 1) for chain in range(4000) for link in range(4)]
    return plain_graph(undirected(chains + [(5 * chain, 5 * chain + 4) for chain in range(0, 4000, 400)]))


@pytest.fixture(scope="module")
def skewed():
    draw = random.Random(0)
    return plain_graph(undirected((int(600 * draw.random() ** 2), draw.randrange(600)) for _ in range(4000)))


@settings(max_examples=1200)
@given(small_graphs, small_queries | dense_queries, st.sampled_from(WITHOUT_SUMMARY), st.sampled_from(BUDGETS))
def test_what_is_settled_is_exact_and_the_bound_holds(triples, patterns, preset, budget):
    graph = plain_graph(triples)
    index = graph.index if preset == "probe" else NO_INDEX
    view = graph.view(*budget)._replace(triples=index)
    encoded = graph.encode(patterns)
    for part in [] if UNKNOWN in encoded else canonical_components(encoded):
        count, features = (
            Counter(graph.index, graph.statistics).count(part),
            preset_named(preset).featurize(view, part),
        )
        assert features.upper_bound == count if features.is_settled else features.upper_bound >= count
        assert count > 0 or not features.has_solutions
        assert np.isfinite(features.of_query).all() and np.isfinite(features.of_patterns).all()


def test_a_run_is_unbiased_from_every_root(graph):
    counter, checked = Counter(graph.index, graph.statistics), 0
    for query in drawn_queries(graph, range(80), ("star", "path", "tree", "cycle", "open"), (2, 4)):
        uses, sizes = patterns_by_join_variable(query), pattern_sizes(graph.index, query)
        for root in np.flatnonzero(uses):
            steps, seed = order_from_root(graph.statistics, query, uses, sizes, root)[0], np.zeros(1, np.int64)
            found = [run(graph.index, graph.statistics, query, uses, steps, 16, seed).estimate for _ in range(1500)]
            assert_unbiased(found, counter.count(query))
            checked += np.std(found) > 0
    assert checked > 50


def test_a_hub_among_many_plain_values_is_found():
    plain = [(f"<urn:x{n}>", predicate, f"<urn:v{n}>") for n in range(5000) for predicate in ("<urn:p>", "<urn:q>")]
    graph = plain_graph(plain + [(f"<urn:y{n}>", "<urn:q>", "<urn:v1234>") for n in range(6000)])
    query = graph.encode([("?x", "<urn:p>", "?v"), ("?y", "<urn:q>", "?v"), ("?z", "<urn:q>", "?v")])
    assert probed(graph, query, 16).estimate == pytest.approx(6001**2 + 4999, rel=0.01)


def test_a_larger_budget_is_closer(graph):
    queries, counter = drawn_queries(graph, range(1000)), Counter(graph.index, graph.statistics)
    counts = [counter.count(query) for query in queries]
    small, usual = (
        q_errors([probed(graph, query, budget).estimate for query in queries], counts).mean() for budget in (8, 64)
    )
    assert usual < 1.05
    assert usual < small


@pytest.mark.parametrize("work", [1, 20_000, 50_000, 200_000, ADAPTIVE])
def test_no_budget_breaks_a_guarantee_on_hard_queries(graph, work):
    counter, estimated = Counter(graph.index, graph.statistics, 3_000_000), 0
    for query in drawn_queries(graph, range(150), hard_share=1.0):
        result, count = probed(graph, query, 8, work), counter.count(query)
        if count is not None and result.is_settled:
            assert result.estimate == pytest.approx(count, rel=1e-9)
        elif count is not None:
            assert result.upper_bound >= count
            estimated += 1
    assert estimated > 5


def test_a_fixed_budget_is_about_kept_and_more_of_it_is_closer(skewed):
    queries = [skewed.encode(ring(size)) for size in range(4, 9)] + [skewed.encode(clique(3))]
    counts, errors = [Counter(skewed.index, skewed.statistics).count(query) for query in queries], []
    for work in (100_000, 3_000_000):
        found = [probed(skewed, query, work=work) for query in queries]
        assert max(result.work for result in found) < 1.5 * work
        errors.append(q_errors([result.estimate for result in found], counts).mean())
    assert errors[1] < min(errors[0], 1.15)


def test_a_search_is_unbiased_and_a_whole_one_is_exact(sparse):
    for patterns in map(sparse.encode, (ring(5), ring(4), ring(6)[:-1])):
        query = SizedQuery(patterns, patterns_by_join_variable(patterns), pattern_sizes(sparse.index, patterns))
        root, seed = choose_search_root(sparse.statistics, query)[0], np.zeros(1, np.int64)
        count = Counter(sparse.index, sparse.statistics).count(patterns)
        found = [search_run(sparse.index, sparse.statistics, query, root, 400_000, seed).estimate for _ in range(200)]
        assert_unbiased(found, count)
        assert search_exhaustively(sparse.index, sparse.statistics, query, root, 1e12)[0] == count
        assert search_exhaustively(sparse.index, sparse.statistics, query, root, 1e3)[0] < 0


def test_a_beam_is_unbiased(skewed):
    """Its draws are seeded from the patterns, so their orders give independent ones."""
    patterns, draw = (
        [*ring(6), ("?x0", "<urn:p0>", "?x3"), ("?x1", "<urn:p0>", "?x4"), ("?x2", "<urn:p0>", "?x0")],
        random.Random(0),
    )
    found = [probed(skewed, skewed.encode(draw.sample(patterns, len(patterns))), work=4_000_000) for _ in range(100)]
    assert all(result.method == BEAMS for result in found)
    assert_unbiased(
        [f.estimate for f in found], Counter(skewed.index, skewed.statistics).count(skewed.encode(patterns))
    )


def test_rare_cycles_are_found(sparse):
    assert q_errors([probed(sparse, sparse.encode(ring(5))).estimate], [100]).max() < 2


@pytest.fixture(scope="module")
def classes():
    """Chains of classes with a member each, of which one is a ring. All lie below a class of 20,000 members."""
    links = [(3 * chain + link, 3 * chain + link + 1) for chain in range(2000) for link in range(2)] + [(2102, 2100)]
    triples = [(f"<urn:c{lower}>", "<urn:below>", f"<urn:c{upper}>") for lower, upper in links]
    triples += [(f"<urn:c{3 * chain}>", "<urn:within>", "<urn:top>") for chain in range(2000)]
    members = [(f"<urn:m{n}>", f"<urn:c{n}>" if n < 6000 else "<urn:top>") for n in range(26_000)]
    triples += [(member, "<urn:in>", own) for member, own in members]
    triples += [(member, "<urn:is>", "<urn:person>") for member, _ in members]
    return plain_graph(triples + [(member, "<urn:age>", f'"{n}"') for member, _ in members[::9] for n in range(3)])


def test_a_large_class_behind_a_rare_cycle_is_found(classes):
    """The workspace holds the classes but not their members, and the runs are too short to meet the ring."""
    query = [(f"?c{n}", "<urn:below>", f"?c{(n + 1) % 3}") for n in range(3)] + [("?c0", "<urn:within>", "?top")]
    for member in ("?m", "?n"):
        query += (member, "<urn:in>", "?top"), (member, "<urn:is>", "<urn:person>")
    slots, *arrays = new_workspace(classes.index)
    workspace = Workspace(slots, *(array[:30_000] for array in arrays))
    result = probe(classes.index, classes.statistics, workspace, classes.encode(query), Budget(1))
    assert not result.is_settled and result.method == BEAMS
    assert result.estimate == pytest.approx(20_000**2, rel=0.1)
    assert result.upper_bound >= 20_000**2
    assert not slots.any()


@pytest.mark.parametrize(
    ("rest", "work"),
    [
        ("?m in ?c . ?c below ?d", 0),
        ("?m in ?c . ?m is person . ?n in ?c . ?n ?p person", 0),
        ("?m in ?c . ?m is person . ?n in ?c . ?n is person", 500_000),
        ("?m in ?c . ?n age ?age . ?n in ?d . ?d below ?e", 150_000),
        ("?m ?p ?c . ?c below ?d", 0),
    ],
)
def test_pruning_a_sample_is_unbiased(classes, rest, work):
    """Each query is a tree, whose pruning has stalled after so much work."""
    words = [own.split() for own in f"?m age ?age . {rest}".split(" . ")]
    patterns = classes.encode([[word if word[0] == "?" else f"<urn:{word}>" for word in own] for own in words])
    graph, workspace, seed = (classes.index, classes.statistics), new_workspace(classes.index), np.zeros(1, np.int64)
    progress, found = start_pruning(*graph, patterns, patterns_by_join_variable(patterns)), []
    assert prune(classes.index, patterns, workspace, progress, float(work)) == UNFINISHED
    for _ in range(400):
        state = copy_of(workspace, progress, 32)
        status, variance = prune_a_sample(*graph, patterns, *state, 32, seed)
        found.append(0.0 if status == EMPTY else sum_trees(*state, 0))
        assert 0 < variance < math.inf
    assert_unbiased(found, Counter(*graph).count(patterns))
    assert np.std(found) < np.mean(found)


def test_a_rare_value_that_is_no_hub_but_carries_most_solutions_is_found():
    """Its four neighbours are raised to the eighth power. The real hubs have no triple with the other predicate."""
    triples = [(f"<urn:v{n}>", predicate, f"<urn:w{n}>") for n in range(3000) for predicate in ("<urn:p>", "<urn:q>")]
    triples += [("<urn:v1777>", "<urn:p>", f"<urn:w{n}>") for n in range(3)]
    triples += [(f"<urn:hub{hub}>", "<urn:p>", f"<urn:w{n}>") for hub in range(40) for n in range(9)]
    graph = plain_graph(triples)
    star = [("?v", "<urn:q>", "?w"), *(("?v", "<urn:p>", f"?leaf{n}") for n in range(8))]
    assert probed(graph, graph.encode(star)).estimate == 4**8 + 2999


def test_the_bound_follows_the_degrees_and_not_just_the_largest():
    spokes = [(f"<urn:v{n}>", "<urn:p>", f"<urn:w{n}>") for n in range(20_000)]
    graph = plain_graph(spokes + [("<urn:hub>", "<urn:p>", f"<urn:w{n}>") for n in range(100)])
    result = probed(graph, graph.encode([("?v", "<urn:p>", f"?leaf{n}") for n in range(3)]), work=1)
    assert not result.is_settled
    assert 100**3 + 20_000 <= result.upper_bound < 2 * 100**3
