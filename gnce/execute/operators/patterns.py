"""The operator for one triple pattern.

Kernels take a pattern as three atoms, each a term's id or -1 - the variable's column. `arrays` are an Index's, and
`ids` are a table's. A variable that a row leaves unbound matches anything.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from gnce.bgp.probe.draws import least_hub_degree
from gnce.execute.evaluation import ROW_WORK, STEP_WORK, Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.graph import Graph, Predicate
from gnce.execute.operators.base import Listing, Operator
from gnce.execute.operators.values import bind_each
from gnce.execute.tables import Table, concatenated
from gnce.index.orders import (
    FREE,
    OPS,
    SPO,
    Index,
    as_index,
    find,
    prefetch_offsets,
    prefetch_rows,
    term_at,
    term_count,
)
from gnce.index.statistics import (
    ANY_PREDICATE,
    degree_squares,
    hub_degree,
    hub_term,
    max_degree,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.metering import LOOKUP
from gnce.numeric import Array, are_among, sorted_distinct

Atoms = tuple[int, int, int]
_ROWS_TRIED = 16
"""The rows from which a fan-out is guessed. More gives better join orders, at one lookup each for each guess."""
_ROWS_AHEAD = 8
"""How far ahead memory is prefetched. More hides a longer wait, and leaves more rows at a table's start without."""
_MOST_ROWS_TO_INDEX = 1 << 22
"""A predicate with more triples gets no value index, which takes a pass over them all to build, and memory to keep."""
_FEW_TERMS = 256
"""So many are looked up whatever the pattern's size, since a scan has a fixed cost of that much."""
_HUB_LOOKUPS = 4
"""For each row of the budget. More lets more rows look up the hubs, and slows each step that draws."""
_MOST_NEIGHBOURS = 8
"""The patterns whose hubs a draw looks up. More leaves fewer lookups for each hub."""


@inline
def _find_terms(index: Index, subject: int, predicate: int, target: int) -> tuple[int, int]:
    """Return the index's range of matches, which is empty for a term that the query brought or computed."""
    if max(subject, predicate, target) >= term_count(index):
        return 0, 0
    return find(index, subject, predicate, target)


@inline
def _find_row(index: Index, ids: Array, row: int, subject: int, predicate: int, target: int) -> tuple[int, int]:
    """Return the index's range of matches, with the terms of ids[row] in place of the variables."""
    subject = subject if subject >= 0 else as_int64(ids[row, np.uint64(-1 - subject)])
    predicate = predicate if predicate >= 0 else as_int64(ids[row, np.uint64(-1 - predicate)])
    target = target if target >= 0 else as_int64(ids[row, np.uint64(-1 - target)])
    return _find_terms(index, subject, predicate, target)


@kernel
def _find_ranges(
    arrays: tuple[Array, ...], ids: Array, subject: int, predicate: int, target: int
) -> tuple[Array, Array]:
    """Where each row's matches start in the index, and how many they are."""
    starts, sizes = np.empty(len(ids), np.int64), np.empty(len(ids), np.int64)
    _write_ranges(as_index(arrays), ids, subject, predicate, target, starts, sizes)
    return starts, sizes


@loop
def _write_ranges(
    index: Index, ids: Array, subject: int, predicate: int, target: int, starts: Array, sizes: Array
) -> None:
    """Fill `starts` and `sizes` for `_find_ranges`. A lookup mostly waits for memory, so later ones are begun early."""
    is_forward = subject >= 0 or (len(ids) > 0 and ids[0, np.uint64(-1 - subject)] != UNBOUND)
    order, node = (SPO, subject) if is_forward else (OPS, target)
    column, last_begun = np.uint64(-1 - node), len(ids) - 2 * _ROWS_AHEAD if node < 0 else 0
    for row in range(len(ids)):
        if row < last_begun:
            prefetch_offsets(index, order, ids[row + 2 * _ROWS_AHEAD, column])
            if 0 <= ids[row + _ROWS_AHEAD, column] < term_count(index):
                prefetch_rows(index, order, ids[row + _ROWS_AHEAD, column])
        starts[row], end = _find_row(index, ids, row, subject, predicate, target)
        sizes[row] = end - starts[row]


@kernel
def _mean_matches(arrays: tuple[Array, ...], ids: Array, subject: int, predicate: int, target: int) -> float:
    """Return the mean number of matches of a few evenly spaced rows."""
    index, tried, total = as_index(arrays), min(len(ids), _ROWS_TRIED), 0
    for number in range(tried):
        start, end = _find_row(index, ids, (2 * number + 1) * len(ids) // (2 * tried), subject, predicate, target)
        total += end - start
    return total / tried


@kernel
def _fill(arrays: tuple[Array, ...], ids: Array, positions: Array, subject: int, predicate: int, target: int) -> None:
    """Bind each row's free variables from the triple at its position in the index."""
    index = as_index(arrays)
    for position, atom in enumerate((subject, predicate, target)):
        column = np.uint64(-1 - atom)
        for row in range(len(ids) if atom < 0 else 0):
            if ids[row, column] == UNBOUND:
                ids[row, column] = term_at(index, positions[row], position)


@kernel
def _free_matches(arrays: tuple[Array, ...], subject: int, predicate: int, target: int) -> tuple[int, int]:
    """Where the matches of a pattern start, and how many they are, with all of its variables free."""
    start, end = _find_terms(as_index(arrays), max(subject, FREE), max(predicate, FREE), max(target, FREE))
    return start, end - start


class Pattern(Operator):
    """No variable stands in it twice. A basic graph pattern's node has one for each triple, so it has no node."""

    kind, is_simple, can_list = "pattern", True, False
    _size: int | None = None

    def __init__(
        self, graph: Graph, atoms: Atoms, known: Predicate | None = None, neighbours: "Neighbours | None" = None
    ) -> None:
        """`known` describes its predicate. Without that, the predicate is taken for any."""
        subject, predicate, target = self.atoms = atoms
        self._graph, self._known, self._neighbours = graph, known, neighbours
        self.has_unknown_term = max(subject, predicate, target) >= graph.term_count
        first, last = self.ends = 0 if subject >= 0 else 1 << -1 - subject, 0 if target >= 0 else 1 << -1 - target
        self.predicate_column = 0 if predicate >= 0 else 1 << -1 - predicate
        self.uses = self.binds = self.certain = first | self.predicate_column | last
        if known and first and last:
            self._size = known.triples

    @property
    def size(self) -> int:
        if self._size is None:
            self._size = _free_matches(self._graph.index_arrays, *self.atoms)[1]
        return self._size

    def middle_match(self) -> list[int]:
        """Of its matches in the index, of which it must have some."""
        start, size = _free_matches(self._graph.index_arrays, *self.atoms)
        triple = np.full((1, 3), UNBOUND, np.int32)
        _fill(self._graph.index_arrays, triple, np.array([start + size // 2]), -1, -2, -3)
        return triple[0].tolist()

    def lone_end(self, column: int) -> int | None:
        """The position of a column, where the value index lists its terms: it is one end of ?s p ?o."""
        if column not in self.ends or not all(self.ends) or not self._known:
            return None
        return 2 * self.ends.index(column) if 0 < self.size <= _MOST_ROWS_TO_INDEX else None

    def distinct_count(self, column: int) -> float:
        """At most how many terms it gives the column."""
        if column not in self.ends or not self._known:
            return self.size
        return min(self.size, self._known.distinct_nodes[self.ends.index(column)])

    def effective_count(self, column: int) -> float:
        """So many terms of equal degree would share triples as often as the column's do. Hubs lower it."""
        if not (self._known and all(self.ends) and column in self.ends):
            return self.distinct_count(column)
        squares = float(degree_squares(self._graph.statistics, self._known.row, self.ends.index(column)))
        return self.size**2 / max(squares, 1.0)

    @property
    def predicate_row(self) -> int:
        return self._known.row if self._known else ANY_PREDICATE

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        if not self.uses & table.bound:
            return self.size
        return _mean_matches(self._graph.index_arrays, table.ids, *self.atoms)

    def prefers_lookups(self, column: int, count: int) -> bool:
        """Whether `weights` for so many terms is no more work than to scan the pattern's triples."""
        return count <= _FEW_TERMS or column == self.predicate_column or (LOOKUP - 8) * count < self.size

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        evaluation.spend(LOOKUP * len(terms))
        ids = np.empty((len(terms), 2), np.int32)
        ids[:, 0], ids[:, 1], own = terms, UNBOUND, -column.bit_length()
        atoms = [atom if atom >= 0 else -1 if atom == own else -2 for atom in self.atoms]
        return _find_ranges(self._graph.index_arrays, ids, *atoms)[1].astype(float)

    def listed(self, evaluation: Evaluation, column: int, others: Sequence[Operator]) -> Listing:
        """The terms ascend."""
        if (position := self.lone_end(column)) is None:
            terms, triples, _ = super().listed(evaluation, column, others)
            return Listing(terms.take(order := terms.argsort()), triples if triples is None else triples.take(order))
        terms, triples = self._graph.values.distinct(self.atoms[1], position)
        return Listing(terms, triples)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        wanted = self.uses & needed & ~table.certain
        evaluation.spend(LOOKUP * table.size)
        if wanted and not self.uses & table.bound and self.lone_end(wanted) is not None:
            distinct = self.distinct_count(wanted)
            if distinct <= self.size / 2 and ROW_WORK * distinct <= evaluation.allowance:
                return bind_each(evaluation, table, wanted, self.listed(evaluation, wanted, ()))
        starts, sizes = _find_ranges(self._graph.index_arrays, table.ids, *self.atoms)
        if not wanted:
            return iter([table.times(sizes)])
        if evaluation.budget is not None and evaluation.must_draw(sizes.sum()):
            return iter([self._sample(evaluation, table, starts, sizes, wanted & ~table.bound)])
        return (
            self._filled(children, positions) for children, _, positions in evaluation.children(table, starts, sizes)
        )

    def _filled(self, children: Table, positions: Array) -> Table:
        _fill(self._graph.index_arrays, children.ids, positions, *self.atoms)
        return children.binding(0, self.uses)

    def _sample(self, evaluation: Evaluation, table: Table, starts: Array, sizes: Array, wanted: int) -> Table:
        """A few hubs often hold most of the solutions, and a draw would miss them. So the rows with the most children
        look the hubs up, and those children are sampled apart.
        """
        assert evaluation.budget is not None
        [(children, parents, positions)] = evaluation.children(table, starts, sizes)
        strata, resolution = [(self._filled(children, positions), parents)], evaluation.resolution
        for column in self.ends:
            if not column & wanted or not len(hubs := self._hubs_ahead(column, evaluation.budget)):
                continue
            rows = np.argsort(-sizes * table.weights)[: max(_HUB_LOOKUPS * evaluation.budget // len(hubs), 1)]
            owners, place = rows.repeat(len(hubs)), column.bit_length() - 1
            at_hubs = table.take(owners).binding(0, column)
            at_hubs.ids[:, place] = np.tile(hubs, len(rows))
            evaluation.spend(STEP_WORK + (LOOKUP + ROW_WORK) * at_hubs.size)
            has_looked = np.zeros(table.size, np.bool_)
            has_looked[rows] = True
            for number, (own, parents) in enumerate(strata):
                is_kept = ~(are_among(own.ids[:, place], hubs) & has_looked.take(parents))
                strata[number] = own.where(is_kept), parents[is_kept]
            ranges = _find_ranges(self._graph.index_arrays, at_hubs.ids, *self.atoms)
            for children, parents, positions in evaluation.children(
                at_hubs, *ranges, budget=evaluation.budget // 4 + 1
            ):
                strata.append((self._filled(children, positions), owners.take(parents)))
        evaluation.resolution = resolution
        return concatenated([own for own, _ in strata])

    def _hubs_ahead(self, column: int, budget: int) -> Array:
        """The terms, ascending, that have far more triples than usual in another pattern on the column."""
        others = [own for own in self._neighbours.of(column) if own[0] is not self] if self._neighbours else []
        ranks, statistics, hubs = slice(budget // 4), self._graph.statistics, [np.zeros(0, np.int64)]
        for pattern, side in others[:_MOST_NEIGHBOURS]:
            row = pattern.predicate_row
            least = least_hub_degree(statistics, row, side)
            hubs.append(hub_term(statistics, row, side, ranks)[hub_degree(statistics, row, side, ranks) >= least])
        return sorted_distinct(np.concatenate(hubs)).astype(np.int32)

    def upper_bound(self, given: int) -> float:
        """The least of its size, and of the largest degree at each end that is given."""
        bound = float(self.size)
        if not bound or not self.uses & ~given:
            return min(bound, 1.0)
        for side in (0, 1):
            if not self.ends[side] & ~given:
                bound = min(bound, float(max_degree(self._graph.statistics, self.predicate_row, side)))
        return bound


def narrowest_pattern(operators: Sequence[Operator], column: int) -> Pattern | None:
    """The triple pattern among them that gives the column the fewest terms."""
    patterns = (own for own in operators if type(own) is Pattern and own.uses & column)
    return min(patterns, key=lambda own: own.distinct_count(column), default=None)


class Neighbours:
    """For each column, the ends of a query's patterns in which its terms will be looked up."""

    def __init__(self) -> None:
        self.patterns: list[Pattern] = []
        self.aliases: list[int] = []
        """Sets of columns that tend to have the same term."""

    def of(self, column: int) -> list[tuple[Pattern, int]]:
        """Each as (pattern, side). Only a pattern between two variables has hubs."""
        for columns in self.aliases:
            column |= columns if columns & column else 0
        edges = (own for own in self.patterns if own.uses & column and all(own.ends) and not own.has_unknown_term)
        return [(own, side) for own in edges for side in (0, 1) if own.ends[side] & column]
