"""A graph's arrays as one object, which turns queries into ids and counts them."""

import threading
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from gnce.bgp.candidates.weights import Kernels
from gnce.bgp.candidates.workspace import Workspace, new_workspace
from gnce.bgp.canonical import canonical_components
from gnce.bgp.counting.exact import Counter
from gnce.execute.filters.value_index import ValueIndex
from gnce.index.arrays import no_rows
from gnce.index.dictionary import (
    UNKNOWN,
    Dictionary,
    atom_texts,
    encode_atoms,
    encode_queries,
    pack_atoms,
    term_id,
    term_text,
)
from gnce.index.opening import Locate, folder_of, map_arrays
from gnce.index.orders import SPO, Index, order_columns, triple_count
from gnce.index.statistics import (
    NO_PREDICATE,
    Degrees,
    Statistics,
    are_nodes,
    distinct_nodes,
    node_ids,
    predicate_triples,
    row_of_term,
    term_id_count,
)
from gnce.metering import NO_DEADLINE
from gnce.numeric import Array
from gnce.rdf.values.equalities import canonical_literal
from gnce.sparql.query import Query
from gnce.storage.catalog import read_catalog


class Predicate(NamedTuple):
    id: int
    row: int
    """In the statistics."""
    triples: int
    distinct_nodes: tuple[float, float]
    """By side."""


@dataclass(frozen=True, eq=False)
class Graph:
    """A graph's dictionary, statistics and triples. Any number of threads may share one.

    `index` and `degrees` have no rows if they were not opened.
    """

    dictionary: Dictionary
    statistics: Statistics
    index: Index
    degrees: Degrees
    equal_literals: Sequence[str] = field(default=(), kw_only=True)
    """The rules under which the graph's store takes two lexical forms for one literal."""
    predicates: dict[str, Predicate] = field(default_factory=dict, init=False, repr=False)
    """Those that `predicate` has found, by their text."""
    spare_workspaces: list[Workspace] = field(default_factory=list, init=False, repr=False)
    _of_thread: threading.local = field(default_factory=threading.local, init=False, repr=False)

    @classmethod
    def open(cls, locate: Locate, arrays: Sequence[type] = (Index,)) -> "Graph":
        """Map the dictionary, the statistics and `arrays`, from a work directory's index or from a model."""
        catalog = read_catalog(locate := folder_of(locate))
        return cls(
            map_arrays(Dictionary, locate),
            map_arrays(Statistics, locate),
            map_arrays(Index, locate) if Index in arrays else no_rows(Index),
            map_arrays(Degrees, locate) if Degrees in arrays else no_rows(Degrees),
            equal_literals=catalog.equal_literals if catalog else (),
        )

    @cached_property
    def term_count(self) -> int:
        """The number of ids ever given out. Some may belong to terms that have since left the graph."""
        return term_id_count(self.statistics)

    @property
    def has_triples(self) -> bool:
        return triple_count(self.index) > 0

    @cached_property
    def values(self) -> ValueIndex:
        return ValueIndex(self.dictionary, self.index, self.statistics)

    @cached_property
    def index_arrays(self) -> tuple[Array, ...]:
        """The index as the operators' kernels take it."""
        return tuple(self.index)

    @cached_property
    def pruning_kernels(self) -> Kernels:
        return Kernels(self.index, self.statistics, new_workspace(self.index))

    @cached_property
    def nodes(self) -> Array:
        """The terms that are a subject or an object."""
        return node_ids(self.statistics).astype(np.int32)

    def are_nodes(self, terms: Array) -> Array:
        return are_nodes(self.statistics, terms)

    def atoms_of(self, query: Query) -> list[str]:
        """Return the query's atoms, with each literal in the lexical form that the graph uses."""
        return (
            [canonical_literal(atom, self.equal_literals) for atom in query.atoms]
            if self.equal_literals
            else query.atoms
        )

    def encode(self, query: Query) -> Array:
        """Return int32 (patterns, 3): a term's id, UNKNOWN for one that the graph lacks, or -1 - k for variable k."""
        return encode_atoms(self.dictionary, pack_atoms(self.atoms_of(query)))

    def encode_each(self, queries: Sequence[Query]) -> tuple[Array, Array]:
        """Return the queries' patterns end to end, and offsets: query i is patterns[offsets[i]:offsets[i + 1]]."""
        return encode_queries(self.dictionary, list(map(self.atoms_of, queries)))

    def adopt(self, source: "Graph", atoms: Array) -> Array:
        """Translate atoms from the ids of `source`, the work directory's graph. Only a summary has ids of its own."""
        return atoms

    def decode(self, patterns: Sequence[int] | Array) -> Query:
        return Query(atom_texts(self.dictionary, np.asarray(patterns)))

    def term_id(self, term: str) -> int:
        return term_id(self.dictionary, term)

    def predicate(self, text: str) -> Predicate | None:
        """None unless the term is one of the graph's predicates. Every pattern asks, so the answers are kept."""
        if (found := self.predicates.get(text)) is None and (term := self.term_id(text)) != UNKNOWN:
            statistics = self.statistics
            if (row := int(row_of_term(statistics, term))) != NO_PREDICATE:
                nodes = float(distinct_nodes(statistics, row, 0)), float(distinct_nodes(statistics, row, 1))
                found = self.predicates[text] = Predicate(term, row, int(predicate_triples(statistics, row)), nodes)
        return found

    def term_text(self, term: int) -> str:
        return term_text(self.dictionary, term)

    def connected_parts(self, query: Query) -> list[Array] | None:
        """Return the parts that share no variable, each in canonical form, or None if the graph lacks a term."""
        patterns = self.encode(query)
        return None if UNKNOWN in patterns.ravel().tolist() else canonical_components(patterns)

    def count(self, query: Query, deadline: float = NO_DEADLINE) -> int:
        """Return the exact number of solutions, or raise OutOfTimeError at the deadline."""
        return self.count_patterns(self.encode(query), deadline)

    def count_patterns(self, patterns: Array, deadline: float = NO_DEADLINE) -> int:
        if not hasattr(self._of_thread, "counter"):
            self._of_thread.counter = Counter(self.index, self.statistics)
        counter = self._of_thread.counter
        return int(counter.count(patterns) if deadline == NO_DEADLINE else counter.count_until(patterns, deadline))

    def borrow_workspace(self) -> Workspace:
        """Return a workspace that no thread is using. Append it to `spare_workspaces` afterwards, for reuse."""
        try:
            return self.spare_workspaces.pop()
        except IndexError:
            return new_workspace(self.index)

    def triples(self, first: int = 0, end: int | None = None) -> tuple[Array, Array, Array]:
        """Return the subjects, predicates and objects of the triples whose subjects have ids in [first, end)."""
        return order_columns(self.index, SPO, first, end)
