"""A graph's arrays built by plain loops: the reference for the Spark stages, and a quick start for kernel tests."""

import collections
import functools
from dataclasses import dataclass

import numpy as np

from gnce.bgp.probe.effort import ADAPTIVE, Budget
from gnce.estimator.graph_view import view_of
from gnce.execute.graph import Graph
from gnce.index.arrays import frozen
from gnce.index.dictionary import UNKNOWN, Dictionary, encode_atoms, fill_slots, pack_atoms, term_id, term_text
from gnce.index.opening import map_arrays
from gnce.index.orders import ORDERS, Index
from gnce.index.statistics import HUBS, Degrees, Statistics
from gnce.sparql.parsing import parse_query


@dataclass
class PlainGraph:
    terms: list
    edges: list
    dictionary: Dictionary
    index: Index
    statistics: Statistics
    degrees: Degrees

    @functools.cached_property
    def opened(self):
        return Graph(self.dictionary, self.statistics, self.index, self.degrees)

    def view(self, rows, work=ADAPTIVE):
        return view_of(self.opened, Budget(rows, work))

    def encode(self, query):
        return encode_atoms(self.dictionary, pack_atoms(parse_query(query).atoms))


def plain_graph(triples, terms=None):
    triples = set(triples)
    terms = terms or sorted({term for triple in triples for term in triple}, key=str.encode)
    ids = {term: number for number, term in enumerate(terms)}
    edges = sorted(tuple(ids[term] for term in triple) for triple in triples)
    orders = [[tuple(edge[position] for position in order) for edge in edges] for order in ORDERS]
    degrees = [collections.Counter((edge[side], edge[1]) for edge in edges) for side in (0, 2)]
    degree_rows = [[(*key, count) for key, count in side.items()] for side in degrees]
    return PlainGraph(
        terms,
        edges,
        _dictionary(terms),
        Index(*_sorted_rows(orders, len(terms))),
        _statistics(edges, degrees, len(terms)),
        Degrees(*_sorted_rows(degree_rows, len(terms))),
    )


def _dictionary(terms):
    text = np.frombuffer("".join(terms).encode(), np.uint8).copy()
    offsets = np.cumsum([0] + [len(term.encode()) for term in terms])
    slots = np.zeros(1 << (3 * len(terms) // 2 + 1).bit_length(), np.int32)
    fill_slots(text, offsets, slots)
    return Dictionary(frozen(text), frozen(offsets), frozen(slots))


def _sorted_rows(orders, terms):
    offsets, rows = [], []
    for order in map(sorted, orders):
        offsets.append(len(rows) + np.searchsorted([row[0] for row in order], np.arange(terms + 1)))
        rows += [second << 32 | third for _, second, third in order]
    return frozen(np.array(offsets, np.int64)), frozen(np.array(rows, np.int64))


def _statistics(edges, degrees, term_count):
    occurrences = collections.Counter(term for edge in edges for term in set(edge))
    totals = [collections.Counter(edge[side] for edge in edges) for side in (0, 2)]
    by_predicate = collections.defaultdict(lambda: [{}, {}])
    for side in (0, 1):
        for (node, predicate), count in degrees[side].items():
            by_predicate[predicate][side][node] = count
    rows = {predicate: row for row, predicate in enumerate(sorted(by_predicate), 2)}
    terms = [[occurrences[t], totals[0][t], totals[1][t], rows.get(t, 0)] for t in range(term_count)]

    predicates, hubs = [[0] * 7], np.zeros((len(rows) + 2, 2, HUBS, 2), np.int64)
    for row, sides in enumerate([totals, *(by_predicate[predicate] for predicate in rows)], 1):
        counts = [list(side.values()) for side in sides]
        squares = [sum(count * count for count in side) for side in counts]
        predicates.append([sum(counts[0]), *map(len, counts), *map(max, counts), *squares])
        for side in (0, 1):
            top = sorted(sides[side].items(), key=lambda item: (-item[1], item[0]))[:HUBS]
            hubs[row, side, : len(top)] = top
    return Statistics(frozen(np.array(terms, np.int64)), frozen(np.array(predicates, np.float64)), frozen(hubs))


def assert_same_arrays(folder, plain):
    for expected in (plain.index, plain.statistics, plain.degrees):
        for actual, wanted in zip(map_arrays(type(expected), folder), expected, strict=True):
            np.testing.assert_array_equal(actual, wanted, strict=True)
    dictionary, present = map_arrays(Dictionary, folder), {term for edge in plain.edges for term in edge}
    for number, term in enumerate(plain.terms):  # One that has left the graph has no text.
        expected = (term, number) if number in present else ("", UNKNOWN)
        assert (term_text(dictionary, number), term_id(dictionary, term)) == expected
