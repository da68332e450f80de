"""The summary's counts against plain loops, its limit of bytes, and what it promises of a query."""

import collections
import math
import re

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings

from gnce import GnceError
from gnce.bgp.counting.exact import Counter
from gnce.bgp.probe.effort import Budget
from gnce.estimator.graph_view import view_of
from gnce.estimator.presets import preset_named
from gnce.index.dictionary import UNKNOWN, pack_atoms
from gnce.sparql.parsing import parse_query
from gnce.summary.counting import ALL_VARIABLES, estimate_count
from gnce.summary.files import HEADER
from gnce.summary.links import unfold
from gnce.summary.term_table import colour_atoms, fingerprints, make_table
from tests.helpers import drawn_queries, oxigraph_count, oxigraph_store, small_graphs, small_queries, spelled
from tests.plain_graph import plain_graph
from tests.summaries import LocalPasses, files_of, plain_counts, summarized


def least_bytes(plain):
    with pytest.raises(GnceError, match=r"model\.max_bytes is 1, but the least") as refusal:
        files_of(plain, 1)
    return int(re.search(r"model\.max_bytes=(\d+)", str(refusal.value))[1])


def baseline_and_bound(coloured, patterns):
    """Over the query's connected parts, and whether all are settled."""
    parts, view = coloured.connected_parts(parse_query(patterns)), view_of(coloured, Budget(1))
    if parts is None:
        return 0, 0, True
    tables = [preset_named("compact").kernels.featurize_each(view, p, np.array([0, len(p)])) for p in parts]
    assert all(np.isfinite(t.of_patterns).all() and np.isfinite(t.of_queries).all() for t in tables)
    value = math.prod(t.upper_bound[0] if t.is_settled[0] else math.exp(t.baseline[0]) for t in tables)
    return value, math.prod(t.upper_bound[0] for t in tables), all(t.is_settled[0] for t in tables)


def test_the_counts_are_those_of_a_plain_loop_however_the_work_is_split(graph):
    passes = LocalPasses(graph.opened, ranges=5)
    colouring = passes.colouring(passes.neighbourhoods(), 40)
    assert colouring.clusters == 40
    for actual, expected in zip(colouring.counts, plain_counts(graph, colouring.colours), strict=True):
        np.testing.assert_array_equal(actual, expected)
    assert files_of(graph, 30_000, ranges=1) == files_of(graph, 30_000, ranges=7)


def test_with_a_colour_for_each_term_a_query_is_counted_exactly(graph):
    counts = plain_counts(graph, np.arange(len(graph.terms)))
    summary, checked = unfold(counts, len(graph.statistics.predicates), counts.sizes > 0), collections.Counter()
    for query in drawn_queries(graph, range(400), ["star", "path", "tree", "cycle"], (2, 6)):
        found = estimate_count(summary, graph.statistics, query, ALL_VARIABLES)
        if not found.is_subsampled and (found.closure.is_exhaustive or not found.closure.hits):
            count = Counter(graph.index, graph.statistics).count(query)
            assert math.exp(found.expected) == pytest.approx(count) or not found.closure.is_exhaustive
            assert math.exp(found.independent.expected) >= count * (1 - 1e-6)
            checked[found.closure.is_exhaustive] += math.exp(found.expected) == pytest.approx(count)
    assert checked[False] > 250 and checked[True] > 20


def test_more_bytes_are_closer_and_no_limit_breaks_a_guarantee(graph):
    queries, counter = drawn_queries(graph, range(500)), Counter(graph.index, graph.statistics)
    counts, least, errors = np.array([counter.count(query) for query in queries], float), least_bytes(graph), []
    for limit in (least, least + 3000, 1 << 20):
        assert sum(len(own) for name, own in files_of(graph, limit).items() if name != HEADER) <= limit
        coloured = summarized(graph, limit)
        values, bounds, is_settled = np.array([baseline_and_bound(coloured, spelled(graph, q)) for q in queries]).T
        assert (bounds >= counts).all() and (values == counts)[is_settled > 0].all()
        errors.append(np.abs(np.log(values.clip(1) / counts.clip(1))).mean())
    assert errors == sorted(errors, reverse=True) and errors[-1] < math.log(2)
    with pytest.raises(GnceError, match=f"max_bytes={least},"):
        files_of(graph, least - 1)


@settings(max_examples=60)
@given(small_graphs, small_queries, small_queries, small_queries)
def test_the_guarantees_hold_on_any_small_graph(triples, first, second, third):
    plain, store = plain_graph(triples), oxigraph_store(triples)
    for coloured in (summarized(plain), summarized(plain, least_bytes(plain))):
        for patterns in (first, second, third):
            (value, bound, is_settled), count = baseline_and_bound(coloured, patterns), oxigraph_count(store, patterns)
            assert count <= bound and (value == count or not is_settled)


def test_a_term_of_the_graph_keeps_its_colour_even_where_fingerprints_clash(graph):
    terms = np.arange(len(graph.terms))
    long = fingerprints(graph.dictionary, terms)
    table, _ = make_table(np.sort(long), terms[np.argsort(long)], terms >= 0, bits=len(terms).bit_length() - 1)
    patterns = np.full((len(terms), 3), UNKNOWN, np.int32)
    colour_atoms(table, pack_atoms([term for term in graph.terms for _ in range(3)]), patterns)
    assert len(table.short) > 100 < len(table.long)
    assert patterns[:, 0].tolist() == terms.tolist()


def test_no_name_of_a_node_is_kept():
    people = [f"<http://example.org/people/secret{number}>" for number in range(200)]
    triples = [(person, "<urn:name>", f'"Hidden Name {person[-4:-1]}"@en') for person in people]
    triples += [(person, "<urn:knows>", people[number % 3]) for number, person in enumerate(people)]
    files = files_of(plain_graph(triples), 1 << 20)
    kept = b"".join(own if name == HEADER else zstandard.decompress(own) for name, own in files.items())
    assert b"<urn:knows>" in kept and b"http://example.org/people/" in kept
    assert b"secret" not in kept and b"Hidden" not in kept
