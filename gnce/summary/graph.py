"""A summary, opened as a graph whose terms are colours."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numba
import numpy as np

from gnce.execute.graph import Graph
from gnce.index.arrays import frozen, no_rows
from gnce.index.dictionary import Dictionary, encode_atoms, fill_slots, pack_atoms
from gnce.index.orders import Index
from gnce.index.sorting import paired, run_starts
from gnce.index.statistics import (
    ANY_PREDICATE,
    IN_DEGREE,
    MAX_OUT,
    OCCURRENCES,
    OUT_DEGREE,
    PREDICATE_ROW,
    TRIPLES,
    Degrees,
    Statistics,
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
    """The dictionary has the predicates alone. A colour's degrees are upper bounds on those of each of its terms.

    One more colour, after the last, stands for any term that has no fingerprint.
    """

    summary: Summary
    table: TermTable
    sketches: list[Sketch]
    """For each row of the statistics' predicates."""

    @functools.cached_property
    def _colour_atoms(self) -> "functools.partial[None]":
        return bind(colour_atoms, self.table, then=(numba.typeof(b""), numba.int32[:, ::1]))  # type: ignore[return-value]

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


def _dictionary(names: Sequence[str]) -> Dictionary:
    encoded = [name.encode() for name in names]
    text, offsets = np.frombuffer(b"".join(encoded), np.uint8), frozen(np.cumsum([0, *map(len, encoded)]))
    slots = np.zeros(2 << len(names).bit_length(), np.int32)
    fill_slots(text, offsets, slots)
    return Dictionary(text, offsets, frozen(slots))


def _degree_bounds(summary: Summary, predicates: Array) -> tuple[Array, Array, Array]:
    """Each group's list, its colour, and the most triples that one of its terms can have; and the same once more for
    the terms with no fingerprint together."""
    lists = np.repeat(np.arange(len(summary.first_groups) - 1), np.diff(summary.first_groups))
    others = np.where(lists >> 1 == ANY_PREDICATE, 0, np.floor(summary.holders * np.float32(1 - 1e-6)).clip(1) - 1)
    most = np.minimum(summary.triples - others, predicates[lists >> 1, MAX_OUT + (lists & 1)]).astype(np.int64)
    is_unlisted = ~summary.is_listed[summary.colours]
    starts = run_starts(lists[is_unlisted])
    of_unlisted = np.maximum.reduceat(most[is_unlisted], starts) if len(starts) else starts
    own = lists[is_unlisted][starts], np.full(len(starts), len(summary.sizes)), of_unlisted
    return np.append(lists, own[0]), np.append(summary.colours, own[1]), np.append(most, own[2])


def _statistics(summary: Summary, predicates: Array) -> tuple[Statistics, Degrees]:
    lists, colours, most = _degree_bounds(summary, predicates)
    terms, is_any = np.zeros((len(summary.sizes) + 1, 4), np.int64), lists >> 1 == ANY_PREDICATE
    terms[colours[is_any], np.where(lists[is_any] & 1, IN_DEGREE, OUT_DEGREE)] = most[is_any]
    terms[:-1, OCCURRENCES] = np.round(summary.weights / summary.sizes)
    named = np.arange(len(predicates) - 2)
    terms[named, OCCURRENCES] += predicates[2:, TRIPLES].astype(np.int64)
    terms[named, PREDICATE_ROW] = named + 2
    lists, colours, most = lists[~is_any], colours[~is_any], most[~is_any]
    nodes = (lists & 1) * len(terms) + colours
    order = np.argsort(nodes, kind="stable")
    offsets = nodes[order].searchsorted(np.arange(2)[:, None] * len(terms) + np.arange(len(terms) + 1))
    degrees = Degrees(frozen(offsets), frozen(paired((lists >> 1) - 2, most)[order]))
    return Statistics(frozen(terms), frozen(predicates), frozen(np.zeros((0, 2, 0, 2), np.int64))), degrees


def open_summary(folder: Path) -> ColouredGraph:
    header = read_header(folder)
    predicates, (table, is_listed) = read_predicates(folder), read_terms(folder, header.fingerprint_bits)
    summary = unfold(read_links(folder), len(predicates.statistics), is_listed)
    statistics, degrees = _statistics(summary, predicates.statistics)
    return ColouredGraph(
        _dictionary(predicates.names),
        statistics,
        no_rows(Index),
        degrees,
        summary,
        table,
        predicates.sketches,
        equal_literals=header.equal_literals,
    )
