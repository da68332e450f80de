"""A case, and its size according to the summary. A variable is named by its number in the plan, as in ?3."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numba
import numpy as np

from gnce.bgp.bounds import degree_bound, profile_patterns
from gnce.config.limits import MAX_PATTERNS
from gnce.index.dictionary import UNKNOWN
from gnce.index.statistics import ANY_PREDICATE, Statistics, distinct_nodes
from gnce.jit.compiling import bind, kernel
from gnce.logical_plan import nodes
from gnce.numeric import Array
from gnce.sparql.algebra import Expression
from gnce.sparql.query import Query
from gnce.summary.counting import estimate_count
from gnce.summary.graph import ColouredGraph
from gnce.summary.links import Summary

LARGEST = 1e150
"""Of a weight or a size, so that the product of the two stays below CEILING."""
Pattern = tuple[str, str, str]


class Case(NamedTuple):
    """One way through a query's unions, optional parts and paths."""

    weight: float = 1.0
    """The query's solutions for each of the patterns'. Filters lower it."""
    patterns: tuple[Pattern, ...] = ()
    computed: tuple[tuple[str, Expression], ...] = ()
    """Variables that stand for another variable, for a term or for an expression."""
    nodes: tuple[str, ...] = ()
    """Variables that a path of no steps has bound. They are any node, unless a pattern has them."""

    def resolved(self, atom: str) -> Expression:
        found, meanings = atom, dict(self.computed)
        for _ in range(len(meanings)):
            if not isinstance(meaning := meanings.get(found, found), str):
                return meaning
            found = meaning
        return found

    def atom(self, atom: str) -> str:
        return found if self.computed and isinstance(found := self.resolved(atom), str) else atom

    def equating(self, first: str, second: str) -> Iterator["Case"]:
        """Nothing, if they are two different terms."""
        variable, other = sorted((self.atom(first), self.atom(second)), key=lambda atom: atom[0] != "?")
        if variable == other:
            yield self
        elif variable[0] == "?":
            yield self._replace(computed=(*self.computed, (variable, other)))

    def times(self, factor: float) -> "Case":
        return self._replace(weight=min(self.weight * factor, LARGEST))

    def plain_patterns(self) -> list[Pattern]:
        return list(dict.fromkeys((self.atom(s), self.atom(p), self.atom(o)) for s, p, o in self.patterns))

    def variables(self) -> set[str]:
        """Those that range over terms."""
        atoms = *(atom for pattern in self.plain_patterns() for atom in pattern), *map(self.atom, self.nodes)
        return {atom for atom in atoms if atom[0] == "?"}


def _connected(patterns: Iterable[Pattern]) -> list[list[Pattern]]:
    """By subjects and objects."""
    parts: list[tuple[set[str], list[Pattern]]] = []
    for pattern in patterns:
        ends = {atom for atom in pattern[::2] if atom[0] == "?"}
        joined, parts = [part for part in parts if part[0] & ends], [part for part in parts if not part[0] & ends]
        parts.append((ends.union(*(part[0] for part in joined)), [p for part in joined for p in part[1]] + [pattern]))
    return [own[:MAX_PATTERNS] for _, own in parts]


@kernel
def _sizes(summary: Summary, statistics: Statistics, patterns: Array, counted: int) -> tuple[float, float]:
    """Return the expected solutions of connected patterns, and their expectation given that there is at least one.

    With `counted` at 0 or more, it is their distinct values of those variables, which have a bit each.
    """
    found = estimate_count(summary, statistics, patterns, counted)
    if found.is_empty:
        return 0.0, 0.0
    return min(math.exp(found.expected), LARGEST), min(math.exp(found.given_one), LARGEST)


@dataclass
class _BoundedPattern:
    """A summary bounds a basic graph pattern as a whole, whatever is bound before it."""

    bound: float
    uses: int = 0
    certain: int = 0

    def upper_bound(self, given: int) -> float:
        return self.bound


class Sizer:
    """For one query."""

    def __init__(self, graph: ColouredGraph, open_world: bool) -> None:
        self.graph, self._is_open = graph, open_world
        self._node_bound = float(sum(distinct_nodes(graph.statistics, ANY_PREDICATE, side) for side in (0, 1)))
        self._estimate = bind(_sizes, graph.summary, graph.statistics, then=(numba.int32[:, ::1], numba.int64))
        self.opaque: set[str] = set()
        """The variables of whose values a summary knows nothing: those of aggregates and of EXISTS."""
        self._known: dict[tuple[tuple[Pattern, ...], int], tuple[float, float]] = {}

    def encode(self, patterns: Iterable[Pattern]) -> Array | None:
        """None if a term is known to match nothing."""
        atoms = [atom for pattern in patterns for atom in pattern]
        encoded = self.graph.encode(Query(atoms))
        if places := np.flatnonzero(encoded == UNKNOWN).tolist():
            encoded.flat[places] = self.graph.term_count
        return None if places and not self._is_open else encoded

    def upper_bound(self, patterns: list[Pattern]) -> float:
        """An upper bound on their solutions."""
        graph, bound = self.graph, 1.0
        for part in (patterns[first : first + MAX_PATTERNS] for first in range(0, len(patterns), MAX_PATTERNS)):
            if (encoded := self.encode(part)) is None:
                bound = 0.0
            elif bound:
                own = degree_bound(encoded, profile_patterns(graph.index, graph.statistics, graph.degrees, encoded))
                bound = own and bound * own
        return bound

    def factors(self, node: nodes.Bgp) -> list[_BoundedPattern]:
        return [_BoundedPattern(self.upper_bound(node.query.patterns))]

    def closure_bound(self, node: nodes.Closure, given: int) -> float:
        """An empty path may start at either constant, which need not be a node."""
        return (self._node_bound + 2) ** sum(isinstance(end, int) for end in (node.subject, node.object))

    def _of_part(self, part: list[Pattern], counted: Collection[str] | None) -> tuple[float, float]:
        if part[0][0][0] != "?" and part[0][2][0] != "?":
            return (holds := min(self.upper_bound(part), 1.0)), holds
        names = list(dict.fromkeys(atom for pattern in part for atom in pattern if atom[0] == "?"))
        ends = {atom for pattern in part for atom in pattern[::2] if counted is None or atom in counted}
        chosen = sum({1 << min(number, 62) for number, name in enumerate(names) if name in ends})
        key = tuple(part), chosen if chosen and counted is not None else -1
        if key not in self._known:
            encoded = self.encode(part)
            self._known[key] = (0.0, 0.0) if encoded is None else self._estimate(encoded, key[1])
        expected, given_one = self._known[key]
        return (expected, given_one) if chosen else (min(expected, 1.0), min(given_one, 1.0))

    def size(self, case: Case, counted: Collection[str] | None = None, given_one: bool = False) -> float:
        """The expected solutions of its patterns, without its weight; or else their distinct values of `counted`."""
        patterns, size = case.plain_patterns(), 1.0
        for part in _connected(patterns):
            size = min(size * self._of_part(part, counted)[given_one], LARGEST)
        for node in {case.atom(node) for node in case.nodes} - {atom for pattern in patterns for atom in pattern}:
            if node[0] == "?" and (counted is None or node in counted):
                size = min(size * self.graph.summary.sizes.sum(), LARGEST)
        return size

    def total(self, cases: Iterable[Case]) -> float:
        return min(sum(case.weight * self.size(case) for case in cases), LARGEST)

    def distinct(self, case: Case, counted: Collection[str]) -> float:
        """With its weight: each of a value's solutions passes the filters by itself."""
        values = self.size(case, counted)
        if not values or case.weight >= 1:
            return values
        return -values * math.expm1(max(self.size(case) / values, 1.0) * math.log1p(-case.weight))
