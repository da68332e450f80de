"""What every baseline shares: the graph, and the way from a query's text to its connected parts."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np

from gnce.config.baselines import Options
from gnce.errors import GnceError, QueryError
from gnce.estimator.estimate import Estimate, checked
from gnce.execute.graph import Graph
from gnce.index.arrays import size_in_bytes
from gnce.index.dictionary import UNKNOWN
from gnce.index.statistics import Statistics, predicate_row_count, predicate_triples, row_of_term
from gnce.jit.compiling import accessor, bind
from gnce.numeric import CEILING, Array
from gnce.rdf.terms import RDF_TYPE, iri
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import NO_PREFIXES, Query, QueryLike

UNSUPPORTED, TIMED_OUT = -1.0, -2.0
"""What a kernel returns in place of an estimate."""
NO_CLASSES = -1
PATTERNS = numba.int32[:, ::1]
NamedArrays = dict[str, Array]

_CLASS_PREDICATES = (RDF_TYPE, "<http://www.wikidata.org/prop/direct/P31>")


class UnsupportedQueryError(QueryError):
    """The method has no answer for queries of this form."""


class TimedOutError(QueryError):
    """The method used up its work limit."""


def find_class_predicate(graph: Graph, options: Options) -> int:
    """Return the id of the predicate that gives a node its classes, or NO_CLASSES."""
    names = [iri(options.class_predicate.strip("<>"))] if options.class_predicate else _CLASS_PREDICATES
    rows = {term: row_of_term(graph.statistics, term) for term in map(graph.term_id, names) if term != UNKNOWN}
    sizes = {term: predicate_triples(graph.statistics, row) for term, row in rows.items() if row}
    if options.class_predicate and not sizes:
        raise GnceError(f"compare.class_predicate is {names[0]}, but no triple has it. Give a predicate's IRI.")
    return max(sizes, key=sizes.__getitem__, default=NO_CLASSES)


@accessor
def class_list(statistics: Statistics, term: Any) -> Any:
    """Return the number of a class's list. Those follow the predicates' lists, which are 2 * predicate row + side."""
    return 2 * predicate_row_count(statistics) + term


class Examples(NamedTuple):
    """Connected queries that have solutions. Query i is patterns[offsets[i]:offsets[i + 1]]."""

    patterns: Array
    offsets: Array
    log_counts: Array
    is_for_validation: Array


class Baseline:
    """An estimator that, like gnce, gives 0 for a term that the graph lacks, and multiplies parts that share no
    variable.
    """

    prepared_with: ClassVar[tuple[str, ...]] = ()
    """The options on which `prepare` depends. A baseline with none prepares nothing."""
    is_learned: ClassVar[bool] = False
    needs_index: ClassVar[bool] = True
    is_slow: ClassVar[bool] = False
    """Whether its kernel runs for long enough that threads pay."""

    def __init__(
        self, graph: Graph, options: Options, state: NamedArrays, prefixes: Mapping[str, str] = NO_PREFIXES
    ) -> None:
        self._graph, self._options, self._state, self.prefixes = graph, options, state, prefixes
        self._count = self._counter()

    @classmethod
    def prepare(cls, graph: Graph, options: Options, examples: Callable[[], Examples]) -> NamedArrays:
        """Return the summary or the weights that the baseline estimates from, which the constructor takes as
        `state`.
        """
        return {}

    def _counter(self) -> Callable[..., Any]:
        """Return a function from one connected part, in canonical form, to its estimate."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The bytes that it estimates from, but for the terms' text."""
        return size_in_bytes(tuple(self._state.values()), self._graph.index if self.needs_index else ())

    def estimate(self, query: QueryLike, *, open_world: bool = False, rows: bool = False) -> Estimate:
        """Return a point estimate. A baseline has no interval or bound and knows no new entity, so `open_world` is
        ignored.
        """
        parsed = parse_any(query, self.prefixes, rows)
        if isinstance(parsed, Query):
            return point_estimate(self._estimate_basic(parsed))
        return point_estimate(self._estimate_whole(parsed, rows))

    def estimate_many(
        self, queries: Iterable[QueryLike], *, open_world: bool = False, rows: bool = False
    ) -> list[Estimate]:
        return [self.estimate(query, rows=rows) for query in queries]

    def _estimate_whole(self, query: WholeQuery, rows: bool) -> float:
        raise UnsupportedQueryError(
            f"{type(self).__name__} takes one basic graph pattern. Use the baseline constants, or probe_alone."
        )

    def _estimate_basic(self, query: Query) -> float:
        value = 1.0 if (parts := self._parts(query)) is not None else 0.0
        for part in parts or []:
            count = self._count(part)
            if count == UNSUPPORTED:
                raise UnsupportedQueryError(
                    f"{type(self).__name__} takes no query of this form. Use another estimator."
                )
            if count == TIMED_OUT:
                raise TimedOutError(f"{type(self).__name__} used up its work. Raise compare.work_limit.")
            value = capped_product(value, count)
        return value

    def _parts(self, query: Query) -> list[Array] | None:
        """Return the query's connected parts, or None where the graph lacks a term."""
        return self._graph.connected_parts(query)


def capped_product(value: float, factor: float) -> float:
    return min(value * min(factor, CEILING), CEILING)


def point_estimate(value: float) -> Estimate:
    return checked(value, value, value, math.inf, False)


def for_patterns(kernel: Any, *fixed: Any) -> Callable[..., Any]:
    """Bind all of a kernel's arguments but the patterns. It is then called as gnce's are, so that times compare."""
    return bind(kernel, *fixed, then=(PATTERNS,))


def set_hashes(owners: Array, members: Array, count: int) -> Array:
    """Return for each of `count` owners a hash of its set of members, from distinct pairs (owners[i], members[i])."""
    hashes = np.zeros(count, np.uint64)
    np.add.at(hashes, owners, scrambled(members))
    return hashes


def scrambled(values: Array) -> Array:
    """Return a uint64 hash of each value."""
    bits = (values.astype(np.uint64) + np.uint64(1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return bits ^ (bits >> np.uint64(29))
