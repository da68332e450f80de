"""Counts about terms and predicates. They hold no triple."""

from typing import NamedTuple

from gnce.index.orders import LOW_BITS
from gnce.index.searching import bisect
from gnce.jit.compiling import inline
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
HUB_TERM, HUB_DEGREE = range(2)  # The last axis of `Statistics.hubs`.


class Statistics(NamedTuple):
    terms: Array
    """int64 (terms, 4): occurrences, out-degree, in-degree, and the term's row in `predicates`."""
    predicates: Array
    """float64 (predicates + 2, 7): PREDICATE_COLUMNS. Row 0 is all zero; row 1 is the whole graph."""
    hubs: Array
    """int64 (predicates + 2, 2, HUBS, 2): the subjects and the objects of highest degree, as (term, degree)."""


class Degrees(NamedTuple):
    """Each node's degree by predicate: what gives a pattern's size where there is no index."""

    offsets: Array
    """int64 (2, terms + 1): a term's first row as a subject, and as an object."""
    rows: Array
    """int64: predicate << 32 | degree."""


@inline
def is_new(statistics: Statistics, atom: int) -> bool:
    """Whether the atom is an entity from outside the graph. Those have ids past the last term's."""
    return atom >= len(statistics.terms)


@inline
def is_known(statistics: Statistics, atom: int) -> bool:
    return 0 <= atom < len(statistics.terms)


@inline
def predicate_row(statistics: Statistics, atom: int) -> int:
    """The atom's row in `predicates`: the whole graph's for a variable or a new entity."""
    return statistics.terms[atom, PREDICATE_ROW] if is_known(statistics, atom) else ANY_PREDICATE


@inline
def degree(degrees: Degrees, side: int, node: int, predicate: int) -> int:
    """How many triples with the predicate have the node as subject (side 0) or object (side 1)."""
    end = degrees.offsets[side, node + 1]
    row = bisect(degrees.rows, degrees.offsets[side, node], end, predicate << 32)
    return degrees.rows[row] & LOW_BITS if row < end and degrees.rows[row] >> 32 == predicate else 0
