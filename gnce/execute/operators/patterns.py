"""The operator for one triple pattern.

Kernels take a pattern as three atoms, each a term's id or -1 - the variable's column. `arrays` are an Index's, and
`ids` are a table's. A variable that a row leaves unbound matches anything.
"""

from collections.abc import Iterator

import numpy as np

from gnce.execute.evaluation import Evaluation
from gnce.execute.filters.terms import UNBOUND
from gnce.execute.graph import Graph
from gnce.execute.operators.base import Operator
from gnce.execute.tables import Table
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
from gnce.index.statistics import ANY_PREDICATE, distinct_nodes, max_degree, row_of_term
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

Atoms = tuple[int, int, int]
_ROWS_TRIED = 16
"""The rows from which a fan-out is guessed. More gives better join orders, at one lookup each for each guess."""
_ROWS_AHEAD = 8
"""How far ahead memory is prefetched. More hides a longer wait, and leaves more rows at a table's start without."""
_LISTED_BUDGETS = 8
"""So many budgets of terms are listed, and then subsampled by their triples. More meets more hubs, and takes longer."""
_MOST_ROWS_TO_INDEX = 1 << 21
"""A predicate with more triples gets no value index, which takes a pass over them all to build, and memory to keep."""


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

    kind = "pattern"

    def __init__(self, graph: Graph, atoms: Atoms) -> None:
        self._graph, self._index, self.atoms = graph, tuple(graph.index), atoms
        self._columns = [0 if atom >= 0 else 1 << -1 - atom for atom in atoms]
        self.uses = self.binds = self.certain = sum(self._columns)
        self._size: int | None = None

    @property
    def size(self) -> int:
        if self._size is None:
            self._size = _free_matches(self._index, *self.atoms)[1]
        return self._size

    def middle_match(self) -> list[int]:
        """Of its matches in the index, of which it must have some."""
        start, size = _free_matches(self._index, *self.atoms)
        triple = np.full((1, 3), UNBOUND, np.int32)
        _fill(self._index, triple, np.array([start + size // 2]), -1, -2, -3)
        return triple[0].tolist()

    def lone_end(self, column: int) -> int | None:
        """The position of a column, where the value index lists its terms: it is one end of ?s p ?o."""
        subject, predicate, target = self.atoms
        if max(subject, target) >= 0 or predicate < 0 or not 0 < self.size <= _MOST_ROWS_TO_INDEX:
            return None
        return 0 if self._columns[0] == column else 2 if self._columns[2] == column else None

    def distinct_terms(self, position: int) -> float:
        """At one end of all its predicate's triples."""
        statistics = self._graph.statistics
        return float(distinct_nodes(statistics, row_of_term(statistics, self.atoms[1]), position // 2))

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        if not self.uses & table.bound:
            return self.size
        return _mean_matches(self._index, table.ids, *self.atoms)

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        wanted = self.uses & needed & ~table.certain
        evaluation.spend(table.size)
        if wanted and not self.uses & table.bound and (position := self.lone_end(wanted)) is not None:
            distinct = self.distinct_terms(position)
            if distinct <= min(self.size / 2, _LISTED_BUDGETS * (evaluation.budget or self.size)):
                terms, triples = self._graph.values.distinct(self.atoms[1], position)
                yield from bind_each(evaluation, table, wanted, terms, triples, are_summed=True)
                return
        starts, sizes = _find_ranges(self._index, table.ids, *self.atoms)
        if not wanted:
            yield table.times(sizes)
            return
        for children, positions in evaluation.children(table, starts, sizes):
            _fill(self._index, children.ids, positions, *self.atoms)
            yield children.binding(0, self.uses)

    def upper_bound(self, given: int) -> float:
        """The least of its size, and of the largest degree at each end that is given."""
        statistics, predicate, bound = self._graph.statistics, self.atoms[1], float(self.size)
        if not bound or not self.uses & ~given:
            return min(bound, 1.0)
        for side in (0, 1):
            if not self._columns[2 * side] & ~given:
                row = row_of_term(statistics, predicate) if predicate >= 0 else ANY_PREDICATE
                bound = min(bound, float(max_degree(statistics, row, side)))
        return bound


def bind_each(
    evaluation: Evaluation,
    table: Table,
    column: int,
    terms: Array,
    triples: Array | None = None,
    are_summed: bool = False,
) -> Iterator[Table]:
    """Each row with each of the terms in a free column, which is given as a bit.

    A sample favours the terms that have many `triples`. With `are_summed`, a row stands for all of its term's.
    """
    sizes, budget = np.full(table.size, len(terms), np.int64), evaluation.budget
    listed = budget * _LISTED_BUDGETS if budget and triples is not None else budget
    for children, positions in evaluation.children(table, np.zeros_like(sizes), sizes, budget=listed):
        children.ids[:, column.bit_length() - 1] = terms.take(positions)
        children = children.binding(0, column)
        if triples is None:
            yield children
        elif are_summed:
            yield evaluation.subsampled(children.weighted(children.weights * triples.take(positions)))
        else:
            yield evaluation.subsampled(children, importance=triples.take(positions))
