"""The operator for a path with ?, * or +. Unlike / and |, it gives each pair of ends once."""

import copy
import functools
from collections.abc import Iterator, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from gnce.execute.evaluation import ROW_WORK, Evaluation
from gnce.execute.filters.rows import group_rows, sum_by
from gnce.execute.filters.terms import UNBOUND, Terms
from gnce.execute.graph import Graph
from gnce.execute.operators.automata import ORDER, PREDICATE, STAY, Automaton, build_automaton, search
from gnce.execute.operators.base import Listing, Operator
from gnce.execute.operators.values import Rows, bind_each, join_rows
from gnce.execute.tables import Table
from gnce.index.orders import FREE, OPS, SPO
from gnce.index.statistics import (
    ANY_PREDICATE,
    NO_PREDICATE,
    degree_squares,
    distinct_nodes,
    predicate_triples,
    row_of_term,
)
from gnce.logical_plan import nodes
from gnce.metering import LOOKUP, OutOfWorkError
from gnce.numeric import Array, are_among, sorted_distinct

_LOOKUPS_A_BUDGET = 16
"""What a sample's searches may cost for each row of the budget. More follows more starts, and takes longer."""
_LOOKUPS_A_CHUNK = 1 << 20
"""Of an exact count's searches. More needs fewer turns in Python, and holds more pairs in memory."""
_STARTS_A_CHUNK = 1 << 16
"""The same trade, for the starts that are handed to one search."""
_NEXT_TRY = 4
"""A search from a constant that did not end is guessed to need so many times its work. More tries again later."""
_SEARCH_ALLOWANCES = 8
"""What a sample may spend on the search from a constant. More lists larger closures in an earlier round."""
_FEWEST_PAIRS = 64
"""That a search back may reach. More settles more terms, and overruns a small budget further."""
_LEAST_LOOKUPS = 256
"""What a search gets even once the work has run out, so that a small closure is still whole."""
_LOOKUP_BYTES = 48
"""The most that a search holds for each triple that it has followed."""
_UNLIMITED = 1 << 62


class _Ends(NamedTuple):
    """Start i reaches ends[firsts[i] : firsts[i] + sizes[i]]."""

    ends: Array
    firsts: Array
    sizes: Array


def _most_lookups(evaluation: Evaluation) -> float:
    affordable = min(evaluation.work_left / LOOKUP, evaluation.meter.memory_limit / _LOOKUP_BYTES, _UNLIMITED)
    return max(affordable, _LEAST_LOOKUPS)


def _give_up(evaluation: Evaluation, lookups: int) -> NoReturn:
    """For an exact search that reached `_most_lookups`, for want of memory or of work."""
    evaluation.meter.require_room(_LOOKUP_BYTES * (lookups + 1))
    raise OutOfWorkError


def _by_priority(evaluation: Evaluation, masses: Array) -> tuple[Array, Array]:
    """A random order that favours the heavy, and the priorities that give it."""
    priorities = masses / (1 - evaluation.generator.random(len(masses)))
    return (-priorities).argsort(), priorities


class Closure(Operator):
    kind = "path"
    counts_starts = True

    def __init__(self, node: nodes.Closure, graph: Graph, terms: Terms, ends: tuple[int, int], given: int) -> None:
        """An end is a term's id, or -1 - its column. `given` are the columns that count as constants, in an EXISTS."""
        super().__init__(node)
        self._graph, self._index, self._terms, self._ends, self._path = (
            graph,
            graph.index_arrays,
            terms,
            ends,
            node.path,
        )
        self._bits = [0 if end >= 0 else 1 << -1 - end for end in ends]
        self._is_between_variables = max(ends) < 0 and not self.uses & given
        self._constant_side = None if max(ends) < 0 else 0 if ends[0] >= 0 else 1
        self.can_list = self._is_between_variables or self._constant_side is not None
        self._automata: dict[int, Automaton] = {}
        self._reached: Array | None = None
        self._partly_reached, self._tried_work = np.zeros(0, np.int32), 0

    def without_counts(self) -> "Closure":
        """The same, for where it does not matter how many starts reach an end. One search then serves them all."""
        if self._constant_side is not None:
            return self
        other = copy.copy(self)
        other.counts_starts = False
        return other

    def _automaton(self, side: int) -> Automaton:
        """For a search from the subject (0) or from the object (1)."""
        if side not in self._automata:
            self._automata[side] = build_automaton(self._path, bool(side), self._terms.id_of)
        return self._automata[side]

    def _predicate_row(self, transition: list[int]) -> int:
        if (predicate := transition[PREDICATE]) == FREE:
            return ANY_PREDICATE
        return row_of_term(self._graph.statistics, predicate) if predicate < self._graph.term_count else NO_PREDICATE

    def _triples(self, transition: list[int]) -> float:
        return float(predicate_triples(self._graph.statistics, self._predicate_row(transition)))

    def _degree(self, side: int) -> float:
        """The mean number of first steps, from a node that is met in proportion to them."""
        return sum(
            float(degree_squares(self._graph.statistics, self._predicate_row(step), int(step[ORDER] != SPO)))
            / max(self._triples(step), 1)
            for step in self._automaton(side).first_steps()[0]
        )

    def _from_constant(self, evaluation: Evaluation, lookups: float) -> Array | None:
        """All that the constant end reaches, if that takes no more lookups. It is kept from round to round."""
        most = _most_lookups(evaluation)
        limit = int(max(min(lookups, _SEARCH_ALLOWANCES * evaluation.allowance / LOOKUP, most), _LEAST_LOOKUPS))
        is_worth_trying = limit > (1 if limit == int(most) else 2) * self._tried_work
        if self._reached is None and self._constant_side is not None and is_worth_trying:
            start, automaton = np.array([self._ends[self._constant_side]]), self._automaton(self._constant_side)
            self._partly_reached, _, work, _ = search(self._index, automaton, start, (limit, limit, _UNLIMITED), False)
            self._reached, self._tried_work = self._partly_reached if work <= limit else None, limit
            evaluation.meter.work += LOOKUP * work
        return self._reached

    def listing_work(self, evaluation: Evaluation, column: int, others: Sequence[Operator], rival: float) -> float:
        if self._constant_side is None:
            return super().listing_work(evaluation, column, others, rival)
        reached = self._from_constant(evaluation, rival / LOOKUP)
        return _NEXT_TRY * LOOKUP * self._tried_work if reached is None else len(reached)

    def listed(self, evaluation: Evaluation, column: int, others: Sequence[Operator]) -> Listing:
        if self._constant_side is None:
            side = self._bits.index(column)
            if self.uses == column or self._automaton(side).first_steps()[1]:
                return super().listed(evaluation, column, others)
            counts = self.weights(evaluation, column, starts := self._starts(side))
            return Listing(starts[counts > 0], counts[counts > 0])
        if (reached := self._from_constant(evaluation, _UNLIMITED)) is None:
            _give_up(evaluation, self._tried_work)
        return Listing(reached)

    def weights(self, evaluation: Evaluation, column: int, terms: Array) -> Array:
        """With a free far end, it needs only the number of ends that each term reaches."""
        if self._constant_side is not None or self.uses == column:
            return super().weights(evaluation, column, terms)
        side, counts = self._bits.index(column), np.zeros(len(terms))
        may_be_no_node = self._is_between_variables and self._automaton(side).first_steps()[1]
        rows = self._graph.are_nodes(terms).nonzero()[0] if may_be_no_node else np.arange(len(terms))
        while len(rows):
            sizes = self._search(evaluation, side, terms.take(rows[:_STARTS_A_CHUNK]), _LOOKUPS_A_CHUNK)[1]
            counts[rows[: len(sizes)]], rows = sizes, rows[len(sizes) :]
        return counts

    def fan_out(self, evaluation: Evaluation, table: Table, rival: float) -> float:
        if not self.uses & ~table.bound:
            return 0.5
        if self._constant_side is not None:
            reached = self._from_constant(evaluation, 4 * rival)
            return float(self._tried_work) if reached is None else len(reached)
        if self.uses & table.bound:
            degree = self._degree(0 if self._bits[0] & table.bound else 1)
            return 1 + degree * (1 if self._path.modifier == "?" else 4)
        steps, may_be_empty = self._automaton(0).first_steps()
        return 4 * sum(self._triples(step) for step in steps) + may_be_empty * self._graph.term_count

    def run(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        return evaluation.gathered(self._tables(evaluation, table, needed), needed)

    def _tables(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        if self._constant_side is not None:
            yield from self._with_constant(evaluation, table, needed, self._constant_side)
            return
        is_free_choice = not self.uses & ~table.certain
        first = int(self._degree(1) < self._degree(0)) if is_free_choice else int(bool(self._bits[1] & table.certain))
        for side in (first, 1 - first):
            if self._bits[side] & table.certain:
                yield from self._from_column(evaluation, table, needed, side)
                return
            if self._bits[side] & table.bound:
                is_bound = table.ids[:, -1 - self._ends[side]] != UNBOUND
                yield from self._from_column(
                    evaluation, table.where(is_bound).binding(0, self._bits[side]), needed, side
                )
                table = table.where(~is_bound)
        if table.size:
            yield from self._between_free_ends(evaluation, table, needed)

    def _with_constant(self, evaluation: Evaluation, table: Table, needed: int, side: int) -> Iterator[Table]:
        far, is_far_bound = self._ends[1 - side], bool(self._bits[1 - side] & table.certain)
        is_exact = evaluation.budget is None
        reached = self._from_constant(evaluation, 32 * table.size if is_far_bound and is_exact else _UNLIMITED)
        if reached is None and is_far_bound and is_exact:  # A few searches back may be enough.
            work = _NEXT_TRY**2 * LOOKUP * max(self._tried_work, 32 * table.size)
            found = evaluation.within(work, lambda own: list(self._from_column(own, table, needed, 1 - side)))
            if found is not None:
                yield from found
                return
            reached = self._from_constant(evaluation, _UNLIMITED)
        if reached is None and is_exact:
            _give_up(evaluation, self._tried_work)
        if reached is None:
            yield from self._meeting_halfway(evaluation, table, side)
            return
        if far >= 0:
            yield table.where(np.full(table.size, far in reached))
        elif self.uses & table.bound or not self.uses & needed:
            yield from join_rows(evaluation, table, Rows([-1 - far], reached.reshape(-1, 1), self.uses), needed)
        else:
            yield from bind_each(evaluation, table, self.uses, Listing(reached))

    def _meeting_halfway(self, evaluation: Evaluation, table: Table, side: int) -> Iterator[Table]:
        """For a constant that reaches too much to list. A short search back from each term of the other end looks for
        anything that the constant is known to reach, which is enough, since the path repeats.
        """
        far, column, constant = self._ends[1 - side], self._bits[1 - side], np.int32(self._ends[side])
        known = np.append(self._partly_reached if self._path.modifier != "?" else np.zeros(0, np.int32), constant)
        known.sort()
        for part in table.split_by_bound(column):
            if far < 0 and not column & part.bound:
                starts = self._starts(1 - side)
                evaluation.spend(len(starts))
                [part] = bind_each(evaluation, part, column, Listing(np.append(starts[starts != constant], constant)))
            terms = np.full(part.size, far, np.int32) if far >= 0 else part.ids[:, -1 - far]
            starts, owners = np.unique(terms, return_inverse=True)
            most_pairs = int(max(_SEARCH_ALLOWANCES * evaluation.allowance / LOOKUP / (len(starts) + 1), _FEWEST_PAIRS))
            limits = _UNLIMITED, _UNLIMITED, min(most_pairs, int(_most_lookups(evaluation)) // (len(starts) + 1) + 1)
            backwards = self._automaton(1 - side)
            ends, sizes, work, cut = search(self._index, backwards, starts.astype(np.int64), limits, False)
            evaluation.spend(LOOKUP * work + ROW_WORK * (len(known) + len(ends)))
            is_reached = sum_by(np.arange(len(starts)).repeat(sizes), are_among(ends, known), len(starts)) > 0
            if cut and not is_reached.all():  # A search that found very much is taken to reach the constant too.
                is_reached |= sizes > limits[2] // 2
                evaluation.is_truncated = True
                evaluation.lose_track()
            yield part.where(is_reached.take(owners))

    def _between_free_ends(self, evaluation: Evaluation, table: Table, needed: int) -> Iterator[Table]:
        """The empty paths apart from the rest, which start at far fewer nodes."""
        side = int(self._degree(1) < self._degree(0))
        may_be_empty = self._automaton(side).first_steps()[1]
        for rows in bind_each(evaluation, table, self._bits[0], Listing(self._graph.nodes)) if may_be_empty else ():
            rows.ids[:, -1 - self._ends[1]] = rows.ids[:, -1 - self._ends[0]]
            yield rows.binding(0, self.uses)
        for rows in bind_each(evaluation, table, self._bits[side], Listing(self._starts(side))):
            yield from self._from_column(evaluation, rows, needed, side, leaves_out_start=may_be_empty)

    def _starts(self, side: int) -> Array:
        """The nodes at which a path that is not empty can start."""
        steps = self._automaton(side).first_steps()[0]
        if any(step[PREDICATE] == FREE for step in steps):
            return self._graph.nodes
        ends = {(step[PREDICATE], 2 if step[ORDER] == OPS else 0) for step in steps if self._triples(step)}
        lists = [self._graph.values.distinct(*end)[0] for end in sorted(ends)]
        return lists[0] if len(lists) == 1 else sorted_distinct(np.concatenate([np.empty(0, np.int32), *lists]))

    def _from_column(
        self, evaluation: Evaluation, table: Table, needed: int, side: int, leaves_out_start: bool = False
    ) -> Iterator[Table]:
        """Search from each distinct term of a column."""
        near = -1 - self._ends[side]
        if self._is_between_variables:  # Even an empty path between two variables starts at a node of the graph.
            table = table.where(self._graph.are_nodes(table.ids[:, near]))
        if not (self.counts_starts or table.bound & (needed | self._bits[1 - side])) and table.size:
            ends = self._search(evaluation, side, table.ids[:, near], _UNLIMITED, as_one=True)[0]
            yield from bind_each(evaluation, table.take(np.arange(1)), self._bits[1 - side], Listing(ends))
            return
        groups, firsts = group_rows(table.ids, np.array([near]))
        starts = table.ids[firsts, near]
        if evaluation.budget is not None and len(starts) > 1:
            masses = np.minimum(sum_by(groups, table.weights, len(starts)), 1e200)
            found, factors = self._sampled_ends(evaluation, side, starts, masses, evaluation.budget * _LOOKUPS_A_BUDGET)
            table, groups = evaluation.rescaled(table, factors.take(groups)), groups[factors.take(groups) > 0]
            yield from self._join_ends(evaluation, table, groups, found, needed, side, leaves_out_start)
            return
        done = 0
        while done < len(starts):
            ends, sizes = self._search(evaluation, side, starts[done : done + _STARTS_A_CHUNK], _LOOKUPS_A_CHUNK)
            rows = ((groups >= done) & (groups < done + len(sizes))).nonzero()[0]
            found, own = _Ends(ends, sizes.cumsum() - sizes, sizes), groups.take(rows) - done
            yield from self._join_ends(evaluation, table.take(rows), own, found, needed, side, leaves_out_start)
            done += len(sizes)

    def _search(
        self, evaluation: Evaluation, side: int, starts: Array, enough: int, as_one: bool = False
    ) -> tuple[Array, Array]:
        """The ends of the first starts, end to end, and how many each of those has."""
        limits = enough, int(_most_lookups(evaluation)), _UNLIMITED
        ends, sizes, work, _ = search(self._index, self._automaton(side), starts.astype(np.int64), limits, as_one)
        evaluation.meter.work += LOOKUP * work
        evaluation.spend(0)
        if work > limits[1]:
            if evaluation.budget is None:
                _give_up(evaluation, work)
            evaluation.is_truncated = True
            evaluation.lose_track()
        return ends, sizes

    def _sampled_ends(
        self, evaluation: Evaluation, side: int, starts: Array, masses: Array, work: int
    ) -> tuple[_Ends, Array]:
        """The ends of some starts, and how many starts each stands for.

        Those that the work suffices for stand for themselves. As many again are drawn from the rest by priority
        sampling (Duffield, Lund and Thorup), whose size must be fixed first: one that ends with the work favours the
        starts that reach far.
        """
        order, factors = _by_priority(evaluation, masses)[0], np.ones(len(starts))
        ends, sizes = self._search(evaluation, side, starts.take(order), work)
        searched, rest = order[: len(sizes)], order[len(sizes) :]
        if len(rest):
            order, priorities = _by_priority(evaluation, masses.take(rest))
            more = self._search(evaluation, side, starts[rest[order[: len(sizes) + 1]]], _UNLIMITED)
            drawn = rest[order[: len(more[1])]]
            if len(drawn) < len(rest):
                factors[rest] = 0
                factors[drawn] = np.maximum(priorities[order[len(drawn)]] / masses[drawn], 1.0)
            ends, sizes, searched = (
                np.concatenate(own) for own in zip((ends, sizes, searched), (*more, drawn), strict=True)
            )
        found = _Ends(ends, np.zeros(len(starts), np.int64), np.zeros(len(starts), np.int64))
        found.firsts[searched], found.sizes[searched] = sizes.cumsum() - sizes, sizes
        return found, factors

    def _join_ends(
        self,
        evaluation: Evaluation,
        table: Table,
        starts: Array,
        found: _Ends,
        needed: int,
        side: int,
        leaves_out_start: bool,
    ) -> Iterator[Table]:
        """`starts` has the number, in `found`, of each row's start."""
        near, far, far_bit = -1 - self._ends[side], self._ends[1 - side], self._bits[1 - side]
        sizes = found.sizes.take(starts)
        if far < 0 and not far_bit & (needed | table.bound):
            yield table.times(sizes - leaves_out_start)
        elif far < 0 and not far_bit & table.bound:
            for children, _, positions in evaluation.children(table, found.firsts.take(starts), sizes):
                ends = children.ids[:, -1 - far] = found.ends.take(positions)
                children = children.binding(0, far_bit)
                yield children.where(ends != children.ids[:, near]) if leaves_out_start else children
        else:
            terms = np.zeros(len(found.sizes), np.int32)
            terms[starts], order = table.ids[:, near], found.firsts.argsort(kind="stable")
            pairs = np.stack([terms.take(order).repeat(found.sizes.take(order)), found.ends], axis=1)
            pairs = pairs[pairs[:, 0] != pairs[:, 1]] if leaves_out_start else pairs
            if far >= 0 or far_bit == self._bits[side]:
                rows = Rows([near], pairs[pairs[:, 1] == (far if far >= 0 else pairs[:, 0]), :1], self.uses)
            else:
                rows = Rows([near, -1 - far], pairs, self.uses)
            yield from join_rows(evaluation, table, rows, needed)

    @functools.cached_property
    def _end_bounds(self) -> list[float]:
        """At each side: one for the empty path, and the distinct terms at which any step can end."""
        steps = [step for step in self._automaton(0).transitions.tolist() if step[ORDER] != STAY]
        rows, statistics = (
            [(self._predicate_row(step), int(step[ORDER] != SPO)) for step in steps],
            self._graph.statistics,
        )
        return [
            1 + sum(float(distinct_nodes(statistics, row, side ^ is_backward)) for row, is_backward in rows)
            for side in (0, 1)
        ]

    def upper_bound(self, given: int) -> float:
        """On its solutions for one row that binds the `given` columns."""
        free = [side for side in (0, 1) if self._bits[side] & ~given]
        if len(free) == 2:
            return self._graph.term_count + self._end_bounds[0] * self._end_bounds[1]
        if not free:
            return 1.0
        return self._end_bounds[free[0]] if self._reached is None else float(len(self._reached))
