"""Each accessor gives what the triples themselves say, from Python and within a kernel."""

import sys
from collections import Counter

import numpy as np
import pytest

from gnce.index import dictionary as terms
from gnce.index import statistics as counts
from gnce.index.dictionary import as_dictionary, dictionary_size, term_bytes, term_span
from gnce.index.orders import (
    OPS,
    ORDERS,
    SECOND,
    SPO,
    THIRD,
    as_index,
    column_at,
    column_slice,
    first_row,
    neighbour_lists,
    order_columns,
    prefix_range,
    run_end,
    second_at,
    seek_third,
    term_count,
    term_range,
    third_at,
)
from gnce.index.parts import pack_term_statistics, unpack_term_statistics
from gnce.jit.compiling import kernel, loop
from gnce.jit.intrinsics import trailing_zeros, word_at


@pytest.fixture(scope="module")
def edges(graph):
    return graph.edges


@kernel
def _read_order(arrays, order, out):
    index, count = as_index(arrays), 0
    for term in range(term_count(index)):
        start, end = term_range(index, order, term)
        for row in range(start, end):
            out[count, 0], out[count, 1], out[count, 2] = term, second_at(index, row), third_at(index, row)
            out[count, 3], out[count, 4] = column_at(index, row, SECOND), column_at(index, row, THIRD)
            count += 1


@pytest.mark.parametrize("order", range(len(ORDERS)))
def test_an_order_has_the_triples_sorted(graph, edges, order):
    index, expected = graph.index, np.array(sorted(np.array(edges)[:, ORDERS[order]].tolist()))
    found = np.empty((len(edges), 5), np.int64)
    _read_order(tuple(index), order, found)
    np.testing.assert_array_equal(found, expected[:, [0, 1, 2, 1, 2]])
    np.testing.assert_array_equal(np.transpose(order_columns(index, order)), expected)
    start, end = first_row(index, order, 0), first_row(index, order, term_count(index))
    for column in SECOND, THIRD:
        np.testing.assert_array_equal(column_slice(index, start, end, column), expected[:, column])
        np.testing.assert_array_equal(column_at(index, np.arange(start, end), column), expected[:, column])


def test_rows_are_found_by_their_columns(graph, edges):
    index = graph.index
    for row, (subject, predicate, target) in list(enumerate(edges))[::7]:
        own = [number for number, edge in enumerate(edges) if edge[:2] == (subject, predicate)]
        start, end = prefix_range(index, SPO, subject, predicate)
        assert list(range(start, end)) == own
        assert run_end(index, start, term_range(index, SPO, subject)[1]) == end
        assert seek_third(index, start, end, target, False) == seek_third(index, start, end, target, True) == row


@loop
def _sum_of_neighbours(index, order, node):
    (starts, far), total = neighbour_lists(index, order), 0
    for row in range(starts[node], starts[node + 1]):
        total += np.uint32(far[row])
    return total


@kernel
def _sums(index, arrays, node):
    dictionary = as_dictionary(arrays)
    text, (start, end) = term_bytes(dictionary), term_span(dictionary, node)
    node += dictionary_size(dictionary) + 1 - len(neighbour_lists(index, SPO)[0])  # Adds 0.
    return _sum_of_neighbours(index, OPS, node), text[start:end].sum(), word_at(text, start), trailing_zeros(8 * node)


def test_accessors_that_return_arrays_keep_reference_counts_right(graph, edges):
    node = next(target for _, _, target in reversed(edges) if target % 2)
    text = terms.term_reader(graph.dictionary)(node).encode()
    expected = sum(s for s, _, o in edges if o == node), sum(text), int.from_bytes(text[:8], "little", signed=True), 3
    _sums(graph.index, tuple(graph.dictionary), node)
    before = list(map(sys.getrefcount, (*graph.index, *graph.dictionary)))
    for _ in range(10):
        assert _sums(graph.index, tuple(graph.dictionary), node) == expected
    after = list(map(sys.getrefcount, (*graph.index, *graph.dictionary)))
    assert after == before


@pytest.mark.parametrize("side", [0, 1])
def test_statistics_count_the_triples(graph, edges, side):
    statistics, predicates = graph.statistics, sorted({predicate for _, predicate, _ in edges})
    assert counts.predicate_ids(statistics).tolist() == predicates
    assert counts.predicate_count(statistics) == counts.predicate_row_count(statistics) - 2 == len(predicates)
    for predicate in [-1, *predicates]:
        row = counts.predicate_row(statistics, predicate)
        degrees = Counter(edge[2 * side] for edge in edges if predicate in (-1, edge[1]))
        assert counts.predicate_triples(statistics, row) == degrees.total()
        assert counts.distinct_nodes(statistics, row, side) == len(degrees)
        assert counts.degree_squares(statistics, row, side) == sum(degree**2 for degree in degrees.values())
        assert counts.max_degree(statistics, row, side) == max(degrees.values())
        assert degrees[counts.hub_term(statistics, row, side, 0)] == counts.hub_degree(statistics, row, side, 0)
    columns, size = np.array(edges), counts.term_id_count(statistics)
    of_nodes = np.bincount(columns[:, 2 * side], minlength=size)
    np.testing.assert_array_equal(counts.node_degree(statistics, counts.ALL, side), of_nodes)
    np.testing.assert_array_equal(counts.occurrence_count(statistics, counts.ALL), np.bincount(columns.ravel()))
    np.testing.assert_array_equal(counts.node_ids(statistics), np.unique(columns[:, ::2]))
    np.testing.assert_array_equal(
        counts.are_nodes(statistics, np.arange(size + 2)).nonzero()[0], np.unique(columns[:, ::2])
    )


def test_packed_statistics_keep_only_the_chosen_terms(graph):
    kept = unpack_term_statistics(pack_term_statistics(graph.statistics, np.array([1, 5])))
    assert counts.occurrence_count(kept, counts.ALL).nonzero()[0].tolist() == [1, 5]
    np.testing.assert_array_equal(counts.predicate_table(kept), counts.predicate_table(graph.statistics))


def test_a_dictionary_in_memory_finds_its_terms():
    dictionary = terms.dictionary_of(["<urn:a>", '"é"'])
    assert [terms.term_id(dictionary, term) for term in ('"é"', "<urn:a>", "<urn:b>")] == [1, 0, terms.UNKNOWN]
