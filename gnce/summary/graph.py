"""A summary, opened as a graph whose terms are colours."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np

from gnce.execute.graph import Graph
from gnce.index.arrays import no_rows
from gnce.index.dictionary import dictionary_of, encode_atoms, pack_atoms
from gnce.index.orders import Index
from gnce.index.sorting import run_starts
from gnce.index.statistics import (
    ALL,
    ANY_PREDICATE,
    Degrees,
    Statistics,
    degrees_of,
    max_degree,
    predicate_count,
    predicate_triples,
    statistics_of_predicates,
    with_terms,
)
from gnce.jit.compiling import bind
from gnce.numeric import Array
from gnce.sparql.query import Query
from gnce.summary.files import read_header, read_links, read_predicates, read_terms
from gnce.summary.links import Summary, unfold
from gnce.summary.sketches import Sketch
from gnce.summary.term_table import TermTable, colour_atoms


@dataclass(frozen=True, eq=False)
class ColouredGraph(Graph):
    """A graph with colours for terms. A colour's degrees are upper bounds on those of each of its terms.

    The dictionary has only the predicates. One more colour, after the last, stands for any term that has no
    fingerprint.
    """

    summary: Summary
    table: TermTable
    sketches: list[Sketch]
    """One for each predicate row."""

    @functools.cached_property
    def _colour_atoms(self) -> Callable[[bytes, Array], None]:
        return bind(colour_atoms, self.table, then=(numba.typeof(b""), numba.int32[:, ::1]))

    def encode(self, query: Query) -> Array:
        packed = pack_atoms(self.atoms_of(query))
        patterns = encode_atoms(self.dictionary, packed)
        self._colour_atoms(packed, patterns)
        return patterns

    def encode_each(self, queries: Sequence[Query]) -> tuple[Array, Array]:
        patterns, offsets = super().encode_each(queries)
        self._colour_atoms(pack_atoms([atom for query in queries for atom in self.atoms_of(query)]), patterns)
        return patterns, offsets

    def adopt(self, source: Graph, atoms: Array) -> Array:
        terms, places = np.unique(atoms[atoms >= 0], return_inverse=True)
        texts = [source.term_text(term) or "<>" for term in terms.tolist()]  # A term that has left has no text.
        coloured = atoms.copy()
        coloured[atoms >= 0] = self.encode(Query([text for text in texts for _ in range(3)]))[places, 0]
        return coloured


def _degree_bounds(summary: Summary, statistics: Statistics) -> tuple[Array, Array, Array]:
    """Return each group's list, its colour, and the highest degree that one of its terms can have.

    After the groups comes a row for each list's terms with no fingerprint, all together as the extra colour.
    """
    lists = np.repeat(np.arange(len(summary.first_groups) - 1), np.diff(summary.first_groups))
    others = np.where(lists >> 1 == ANY_PREDICATE, 0, np.floor(summary.holders * np.float32(1 - 1e-6)).clip(1) - 1)
    largest = np.where(lists & 1, max_degree(statistics, lists >> 1, 1), max_degree(statistics, lists >> 1, 0))
    most = np.minimum(summary.triples - others, largest).astype(np.int64)
    is_unlisted = ~summary.is_listed[summary.colours]
    starts = run_starts(lists[is_unlisted])
    of_unlisted = np.maximum.reduceat(most[is_unlisted], starts) if len(starts) else starts
    own = lists[is_unlisted][starts], np.full(len(starts), len(summary.sizes)), of_unlisted
    return np.append(lists, own[0]), np.append(summary.colours, own[1]), np.append(most, own[2])


def _statistics(summary: Summary, table: Array) -> tuple[Statistics, Degrees]:
    """Return statistics and degrees in which each colour is one term, from the stored `predicate_table`."""
    statistics, terms = statistics_of_predicates(table), len(summary.sizes) + 1
    lists, colours, most = _degree_bounds(summary, statistics)
    node_degrees, is_any = np.zeros((terms, 2), np.int64), lists >> 1 == ANY_PREDICATE
    node_degrees[colours[is_any], lists[is_any] & 1] = most[is_any]
    occurrences = np.append(np.round(summary.weights / summary.sizes), 0).astype(np.int64)
    # The predicates have the first colours, so a predicate's colour is its predicate row - 2.
    occurrences[: predicate_count(statistics)] += predicate_triples(statistics, ALL)[2:].astype(np.int64)
    lists, colours, most = lists[~is_any], colours[~is_any], most[~is_any]
    degrees = degrees_of(terms, lists & 1, colours, (lists >> 1) - 2, most)
    return with_terms(statistics, occurrences, node_degrees), degrees


def open_summary(folder: Path) -> ColouredGraph:
    header = read_header(folder)
    predicates, (table, is_listed) = read_predicates(folder), read_terms(folder, header.fingerprint_bits)
    summary = unfold(read_links(folder), len(predicates.statistics), is_listed)
    statistics, degrees = _statistics(summary, predicates.statistics)
    return ColouredGraph(
        dictionary_of(predicates.names),
        statistics,
        no_rows(Index),
        degrees,
        summary,
        table,
        predicates.sketches,
        equal_literals=header.equal_literals,
    )
