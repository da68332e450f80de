"""What every baseline shares: the graph, and the way from a query's text to its connected parts."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, ClassVar, NamedTuple

import numba
import numpy as np

from gnce.errors import GnceError, QueryError
from gnce.estimator.estimator import Estimate
from gnce.evaluation.baselines.options import Options
from gnce.graph.arrays import map_arrays
from gnce.graph.canonical import canonical_components
from gnce.graph.compiling import Array
from gnce.graph.dictionary import UNKNOWN, Dictionary, encode_atoms, pack_atoms
from gnce.graph.index import LOW_BITS, SPO, Index
from gnce.graph.statistics import PREDICATE_ROW, TRIPLES, Statistics
from gnce.rdf.parsing import parse_query
from gnce.rdf.query import NO_PREFIXES, QueryLike
from gnce.rdf.terms import RDF_TYPE, iri

UNSUPPORTED, TIMED_OUT = -1.0, -2.0
"""What a kernel returns in place of an estimate."""
NO_CLASSES = -1
PATTERNS = numba.int32[:, ::1]
State = dict[str, Array]

_CLASS_PREDICATES = (RDF_TYPE, "<http://www.wikidata.org/prop/direct/P31>")


class UnsupportedQueryError(QueryError):
    """The method has no answer for queries of this form."""


class TimedOutError(QueryError):
    """The method used up its work limit."""


@dataclass(frozen=True)
class Graph:
    dictionary: Dictionary
    index: Index
    statistics: Statistics

    @classmethod
    def open(cls, folder: Path) -> "Graph":
        return cls(map_arrays(Dictionary, folder), map_arrays(Index, folder), map_arrays(Statistics, folder))

    def triples(self) -> tuple[Array, Array, Array]:
        """Subjects, predicates and objects, as three columns."""
        rows = self.index.rows[: len(self.index.rows) // 4]
        subjects = np.repeat(np.arange(len(self.statistics.terms)), np.diff(self.index.offsets[SPO]))
        return subjects, rows >> 32, rows & LOW_BITS

    def class_predicate(self, options: Options) -> int:
        """The id of the predicate that gives a node its classes, or NO_CLASSES."""
        names = [iri(options.class_predicate.strip("<>"))] if options.class_predicate else _CLASS_PREDICATES
        ids = [int(encode_atoms(self.dictionary, pack_atoms([name] * 3))[0, 0]) for name in names]
        rows = {term: self.statistics.terms[term, PREDICATE_ROW] for term in ids if term != UNKNOWN}
        sizes = {term: self.statistics.predicates[row, TRIPLES] for term, row in rows.items() if row}
        if options.class_predicate and not sizes:
            raise GnceError(f"compare.class_predicate is {names[0]}, but no triple has it. Give a predicate's IRI.")
        return max(sizes, key=sizes.__getitem__, default=NO_CLASSES)


class Examples(NamedTuple):
    """Connected queries that have solutions. Query i is patterns[offsets[i]:offsets[i + 1]]."""

    patterns: Array
    offsets: Array
    log_counts: Array
    is_for_validation: Array


class Baseline:
    """Like gnce, each gives 0 for a term that the graph lacks, and multiplies parts that share no variable."""

    prepared_with: ClassVar[tuple[str, ...]] = ()
    """The options on which `prepare` depends. A baseline with none prepares nothing."""
    is_learned: ClassVar[bool] = False
    needs_index: ClassVar[bool] = True
    is_slow: ClassVar[bool] = False
    """Whether its kernel runs for long enough that threads pay."""

    def __init__(self, graph: Graph, options: Options, state: State, prefixes: Mapping[str, str] = NO_PREFIXES) -> None:
        self._graph, self._options, self._state, self._prefixes = graph, options, state, prefixes
        self._count = self._counter()

    @classmethod
    def prepare(cls, graph: Graph, options: Options, examples: Callable[[], Examples]) -> State:
        return {}

    def _counter(self) -> Callable[..., Any]:
        """A function from one connected part, in canonical form, to its estimate."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        """The bytes that it estimates from, but for the terms' text."""
        return sum(array.nbytes for array in (*self._state.values(), *(self._graph.index * self.needs_index)))

    def estimate(self, query: QueryLike, *, open_world: bool = False) -> Estimate:
        """A baseline has no interval and no bound, and knows no new entity: `open_world` changes nothing."""
        value = 1.0 if (parts := self._parts(query)) is not None else 0.0
        for part in parts or []:
            count = self._count(part)
            if count == UNSUPPORTED:
                raise UnsupportedQueryError(
                    f"{type(self).__name__} takes no query of this form. Use another estimator."
                )
            if count == TIMED_OUT:
                raise TimedOutError(f"{type(self).__name__} used up its work. Raise compare.work_limit.")
            value = min(value * min(count, 1e300), 1e300)
        return point_estimate(value)

    def estimate_many(self, queries: Iterable[QueryLike], *, open_world: bool = False) -> list[Estimate]:
        return [self.estimate(query) for query in queries]

    def _parts(self, query: QueryLike) -> list[Array] | None:
        """None where the graph lacks a term."""
        patterns = encode_atoms(self._graph.dictionary, pack_atoms(parse_query(query, self._prefixes).atoms))
        return None if UNKNOWN in patterns.ravel().tolist() else canonical_components(patterns)


def point_estimate(value: float) -> Estimate:
    return Estimate(value, value, value, math.inf, False)


def bind(kernel: Any, *fixed: Any, then: tuple[Any, ...] = (PATTERNS,)) -> Callable[..., Any]:
    """A kernel with its first arguments given. As for gnce, numba's dispatcher is spared, so that times compare."""
    return partial(kernel.compile((*map(numba.typeof, fixed), *then)), *fixed)


def set_hashes(owners: Array, members: Array, count: int) -> Array:
    """For each of `count` owners, a hash of its members, which must be distinct."""
    hashes = np.zeros(count, np.uint64)
    np.add.at(hashes, owners, scrambled(members))
    return hashes


def scrambled(values: Array, seed: int = 0) -> Array:
    bits = (values.astype(np.uint64) + np.uint64(seed + 1)) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(31))) * np.uint64(0xBF58476D1CE4E5B9)
    return bits ^ (bits >> np.uint64(29))
