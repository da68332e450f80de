"""Statistics about terms and predicates, which a model can keep without keeping any triple.

A predicate's statistics are found by its predicate row: a dense number from 2 up, in the order of the predicates' ids.
The row NO_PREDICATE has only zeros, and ANY_PREDICATE describes the whole graph.
"""

from typing import Any, NamedTuple

import numpy as np

from gnce.index.arrays import frozen
from gnce.index.searching import bisect
from gnce.index.sorting import LOW_BITS, paired
from gnce.jit.compiling import accessor, inline
from gnce.numeric import Array

# The columns of `Statistics.terms`.
OCCURRENCES, OUT_DEGREE, IN_DEGREE, PREDICATE_ROW = range(4)
# The columns of `Statistics.predicates`. The last two are sums of squared degrees.
TRIPLES, SUBJECTS, OBJECTS, MAX_OUT, MAX_IN, OUT_SQUARES, IN_SQUARES = range(7)
PREDICATE_COLUMNS = (
    "triples",
    "subjects",
    "objects",
    "max_out_degree",
    "max_in_degree",
    "out_degree_squares",
    "in_degree_squares",
)
NO_PREDICATE, ANY_PREDICATE = 0, 1  # The first two rows of `Statistics.predicates`.
HUBS = 32
"""The nodes of highest degree that are listed for each predicate and side. More of them tighten the bounds and steady
the probe on skewed graphs, and cost space and lookups. Stored indexes rest on it."""
HUB_TERM, HUB_DEGREE = range(2)  # The last axis of `Statistics.hubs`.
ALL = slice(None)
"""In place of a term or a predicate row, it gives Python an array of the values for all of them."""


class Statistics(NamedTuple):
    terms: Array
    """int64 (terms, 4): occurrences, out-degree, in-degree, and the term's row in `predicates`."""
    predicates: Array
    """float64 (predicates + 2, 7): PREDICATE_COLUMNS. Row 0 is all zero; row 1 is the whole graph."""
    hubs: Array
    """int64 (predicates + 2, 2, HUBS, 2): the subjects and the objects of highest degree, as (term, degree)."""


class Degrees(NamedTuple):
    """Each node's degree by predicate, which gives a pattern's size where there is no index."""

    offsets: Array
    """int64 (2, terms + 1): a term's first row as a subject, and as an object."""
    rows: Array
    """int64: predicate << 32 | degree."""


@accessor
def term_id_count(statistics: Statistics) -> int:
    """Return the number of term ids, including those of terms that have left the graph."""
    return len(statistics.terms)


@accessor
def is_new(statistics: Statistics, atom: int) -> bool:
    """Return whether the atom is an entity from outside the graph. Those have ids past the last term's."""
    return atom >= len(statistics.terms)


@accessor
def is_known(statistics: Statistics, atom: int) -> bool:
    """Return whether the atom is one of the graph's terms, and so neither a variable nor a new entity."""
    return 0 <= atom < len(statistics.terms)


@accessor
def occurrence_count(statistics: Statistics, term: Any) -> Any:
    """Return how often a term stands in the graph's triples, in any position."""
    return statistics.terms[term, OCCURRENCES]


@accessor
def node_degree(statistics: Statistics, term: Any, side: int) -> Any:
    """Return how many triples have the term as their subject (side 0) or object (side 1)."""
    return statistics.terms[term, OUT_DEGREE + side]


def node_ids(statistics: Statistics) -> Array:
    """Return the terms that are a subject or an object, in ascending order."""
    return (statistics.terms[:, OUT_DEGREE] + statistics.terms[:, IN_DEGREE]).nonzero()[0]


def are_nodes(statistics: Statistics, terms: Array) -> Array:
    """Return whether each term is a subject or an object. Terms from outside the graph are not."""
    counts = statistics.terms.take(terms, axis=0, mode="clip")
    return (counts[:, OUT_DEGREE] + counts[:, IN_DEGREE] > 0) & (terms < len(statistics.terms))


@accessor
def row_of_term(statistics: Statistics, term: Any) -> Any:
    """Return the predicate row of one of the graph's terms, which is NO_PREDICATE unless the term is a predicate."""
    return statistics.terms[term, PREDICATE_ROW]


@accessor
def predicate_row(statistics: Statistics, atom: int) -> int:
    """Return the predicate row of any atom. It is ANY_PREDICATE for a variable or a new entity."""
    return statistics.terms[atom, PREDICATE_ROW] if is_known(statistics, atom) else ANY_PREDICATE


def predicate_ids(statistics: Statistics) -> Array:
    """Return the terms that are predicates, in ascending order, which is also that of their predicate rows."""
    return np.flatnonzero(statistics.terms[:, PREDICATE_ROW])


@accessor
def predicate_count(statistics: Statistics) -> int:
    """Return the number of distinct predicates."""
    return len(statistics.predicates) - 2


@accessor
def predicate_row_count(statistics: Statistics) -> int:
    """Return the number of predicate rows, including NO_PREDICATE and ANY_PREDICATE."""
    return len(statistics.predicates)


@accessor
def predicate_triples(statistics: Statistics, row: Any) -> Any:
    """Return the number of triples that a predicate row describes, as a float."""
    return statistics.predicates[row, TRIPLES]


@accessor
def distinct_nodes(statistics: Statistics, row: Any, side: int) -> Any:
    """Return a predicate row's number of distinct subjects (side 0) or objects (side 1), as a float."""
    return statistics.predicates[row, SUBJECTS + side]


@accessor
def max_degree(statistics: Statistics, row: Any, side: int) -> Any:
    """Return the most triples of a predicate row that share a subject (side 0) or an object (side 1), as a float."""
    return statistics.predicates[row, MAX_OUT + side]


@accessor
def degree_squares(statistics: Statistics, row: Any, side: int) -> Any:
    """Return the sum of the squared degrees of a predicate row's subjects (side 0) or objects (side 1)."""
    return statistics.predicates[row, OUT_SQUARES + side]


@accessor
def hub_term(statistics: Statistics, row: int, side: int, rank: Any) -> Any:
    """Return the node of a predicate row and side that has the rank-th highest degree, for a rank below HUBS."""
    return statistics.hubs[row, side, rank, HUB_TERM]


@accessor
def hub_degree(statistics: Statistics, row: int, side: int, rank: Any) -> Any:
    """Return the degree of `hub_term`, or 0 where the predicate has too few nodes for that rank."""
    return statistics.hubs[row, side, rank, HUB_DEGREE]


@inline
def degree(degrees: Degrees, side: int, node: int, predicate: int) -> int:
    """Return how many triples with the predicate have the node as subject (side 0) or object (side 1)."""
    end = degrees.offsets[side, node + 1]
    row = bisect(degrees.rows, degrees.offsets[side, node], end, predicate << 32)
    return degrees.rows[row] & LOW_BITS if row < end and degrees.rows[row] >> 32 == predicate else 0


def predicate_table(statistics: Statistics) -> Array:
    """Return the statistics of all predicate rows as they are stored: float64 (rows, PREDICATE_COLUMNS)."""
    return statistics.predicates


def statistics_of_predicates(table: Array) -> Statistics:
    """Return statistics that have a `predicate_table`, and neither terms nor hubs."""
    no_terms, no_hubs = np.zeros((0, PREDICATE_ROW + 1), np.int64), np.zeros((0, 2, 0, 2), np.int64)
    return Statistics(frozen(no_terms), frozen(table), frozen(no_hubs))


def with_terms(statistics: Statistics, occurrences: Array, node_degrees: Array) -> Statistics:
    """Return the statistics with other terms, of which the first are the predicates, in the order of their rows.

    `occurrences` is (terms,), and `node_degrees` is (terms, 2), by side.
    """
    terms = np.zeros((len(occurrences), PREDICATE_ROW + 1), np.int64)
    terms[:, OCCURRENCES], terms[:, OUT_DEGREE : IN_DEGREE + 1] = occurrences, node_degrees
    terms[: predicate_count(statistics), PREDICATE_ROW] = np.arange(2, predicate_row_count(statistics))
    return statistics._replace(terms=frozen(terms))


def degrees_of(terms: int, sides: Array, nodes: Array, predicates: Array, degrees: Array) -> Degrees:
    """Build `Degrees` in memory from four columns, in which the predicates of each side and node ascend."""
    keys = sides * terms + nodes
    order = np.argsort(keys, kind="stable")
    offsets = keys[order].searchsorted(np.arange(2)[:, None] * terms + np.arange(terms + 1))
    return Degrees(frozen(offsets), frozen(paired(predicates, degrees)[order]))
