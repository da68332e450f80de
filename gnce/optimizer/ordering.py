"""The order of every group of a query, as gnce or as an engine would choose it, and what it costs."""

import heapq
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple, Protocol

from gnce.logical_plan.nodes import members
from gnce.optimizer.hazards import NO_VARIABLES, Variables
from gnce.optimizer.join_graph import prefixes
from gnce.optimizer.sizes import JoinSizes, Sizes, has_both_ends
from gnce.optimizer.steps import Kind, Step, certainly_bound, free_joins, with_early_filters
from gnce.optimizer.subqueries import MOST_PATTERNS_OF_SMALL

_SLACK = 0.02
"""A share of the cost that is not worth searching for, since the estimates are no closer. More prunes the search."""
_MOST_SUBSETS = 384
"""Of a large query, shared among the sizes. More may find a cheaper order, and each costs an estimate."""
_SMALL_ROWS = 100
"""A pattern with so few may be joined by a cross product. More allows more orders, and a longer search."""
_SURPRISE, _MOST_SEARCHES = 1.1, 3
"""An order that proves this much dearer than its samples said is searched for again, at the same cost each time."""


class Search:
    """The search for the left-deep order whose intermediate results sum to least."""

    def __init__(self, subqueries: JoinSizes, row_seconds: float | None = None) -> None:
        """`row_seconds` is an engine's time for an intermediate row. With it, the search ends when it can save no more,
        and may take a cross product with a small pattern, such as that at the far end of a path.
        """
        self._subqueries, self._discarded = subqueries, subqueries.discarded
        self._estimates_a_row = (row_seconds or math.inf) / subqueries.estimate_seconds
        self._joins, self._neighbours = subqueries.joins, subqueries.joins.neighbours
        self._sizes = list(subqueries.sizes(1 << position for position in range(len(self._neighbours))).values())
        self._small = sum(1 << n for n, size in enumerate(self._sizes) if size <= _SMALL_ROWS) if row_seconds else 0

    def order(self) -> list[int]:
        found = [size + self._discarded(0, position) for position, size in enumerate(self._sizes)]
        orders = list(map(self._improved, self._joins.parts(found)))
        if len(orders) > 1:
            orders.sort(key=self._rank)
        return [position for order in orders for position in order]

    def _rank(self, order: list[int]) -> float:
        """Parts that share no variable multiply what follows them. This sorts them at the least cost."""
        sizes = list(self._subqueries.sizes(prefixes(order)).values())
        return (sizes[-1] - 1) / sum(sizes) if sum(sizes) else -math.inf

    def _cost(self, order: list[int]) -> float:
        """But for the last result, which every order has."""
        before = prefixes(order[:-1])
        return sum(self._subqueries.sizes(before).values()) + sum(map(self._discarded, [0, *before], order))

    def _can_pay(self, cost: float, estimates: int) -> bool:
        return cost * self._estimates_a_row > estimates

    def _improved(self, order: list[int]) -> list[int]:
        if len(order) <= 2:
            return order if len(order) == 1 else min(order, order[::-1], key=self._cost)
        if not self._can_pay(self._cost(order), len(order)):
            return order
        found = []
        for _ in range(_MOST_SEARCHES):
            order = min(order, self._greedy(order[0]), key=self._cost)
            order = self._cheapest(order) or order
            found.append(order)
            expected = self._cost(order)
            self._subqueries.confirm(prefixes(order[:-1]))
            if self._cost(order) <= _SURPRISE * expected:
                break
        return min(found, key=self._cost)

    def _greedy(self, first: int) -> list[int]:
        """Always the step with the smallest result."""
        order, joined, reached = [first], 1 << first, self._neighbours[first]
        while candidates := members(reached & ~joined):
            sizes = self._subqueries.sizes(joined | 1 << position for position in candidates)
            *_, chosen = min(
                (sizes[joined | 1 << n] + self._discarded(joined, n), self._sizes[n], n) for n in candidates
            )
            order.append(chosen)
            joined, reached = joined | 1 << chosen, reached | self._neighbours[chosen]
        return order

    def _cheapest(self, known: list[int]) -> list[int] | None:
        """Dynamic programming over connected subsets, a batch for each size, among those that could beat `known`."""
        whole, cost, asked = prefixes(known)[-1], self._cost(known), len(self._subqueries)
        limit = cost - _SLACK * (cost + self._subqueries.sizes([whole])[whole])
        best = {1 << n: (self._sizes[n] + self._discarded(0, n), [n], self._neighbours[n]) for n in known}
        is_large = len(known) > MOST_PATTERNS_OF_SMALL
        last_steps, last_sizes = [] if is_large else self._last_steps(known, whole), [(whole, 0.0)]
        for size in range(2, len(known)):
            best = {subset: state for subset, state in best.items() if state[0] < limit}
            if size == 2 and best and not is_large:
                if not self._can_pay(limit, len(last_steps)):
                    return None
                last_sizes = sorted(self._subqueries.sizes(last_steps).items(), key=lambda item: item[1])
            extended: dict[int, tuple[float, list[int], int]] = {}
            for subset, (spent, order, reached) in best.items():
                for position in members((reached | self._small & whole) & ~subset):
                    larger, so_far = subset | 1 << position, spent + self._discarded(subset, position)
                    if larger in extended and extended[larger][0] <= so_far:
                        continue
                    if so_far + next((rows for last, rows in last_sizes if last & larger == larger), math.inf) < limit:
                        extended[larger] = so_far, [*order, position], reached | self._neighbours[position]
            if is_large:
                extended = dict(heapq.nsmallest(_MOST_SUBSETS // len(known), extended.items(), lambda item: item[1][0]))
            if not extended or not self._can_pay(limit, len(self._subqueries) - asked + len(extended)):
                return None
            sizes = self._subqueries.sizes(extended)
            best = {subset: (so_far + sizes[subset], *rest) for subset, (so_far, *rest) in extended.items()}  # type: ignore[misc]
        cheapest = min(([*order, *members(whole & ~subset)] for subset, (_, order, _) in best.items()), key=self._cost)
        return cheapest if self._cost(cheapest) < cost else None

    def _last_steps(self, patterns: list[int], whole: int) -> list[int]:
        """The subsets that an order can reach before its last pattern. They bound its cost from below."""
        subsets = (whole & ~(1 << position) for position in patterns)
        return [subset for subset in subsets if self._small & whole or self._joins.is_connected(subset)]


class Context(NamedTuple):
    """What has run by the time that a step does."""

    steps: int = 0
    certain: Variables = NO_VARIABLES
    possible: Variables = NO_VARIABLES

    def after(self, *steps: Step) -> "Context":
        return Context(
            self.steps | sum(step.bit for step in steps),
            self.certain | certainly_bound(steps),
            self.possible.union(*(step.binds for step in steps)),
        )


class Move(NamedTuple):
    """A step in its place."""

    step: Step
    context: Context
    is_lateral: bool
    """Whether it runs under each row so far. Otherwise it runs by itself, and is then joined."""
    is_reversed: bool
    """Of a path: whether it is searched from its object."""
    groups: list[list["Move"]]

    @property
    def steps_after(self) -> int:
        return self.context.steps | self.step.bit


class Strategy(Protocol):
    """How an optimizer orders a group."""

    is_thorough: bool = False
    """Whether it takes joins past other steps, and searches a path from its better end."""

    def order(self, joins: list[Step], later: list[Step], context: Context, sizes: Sizes) -> list[Step]:
        """Of joins that may run in any order. `later` are the rest of their group."""

    def hands_values_to(self, step: Step, context: Context) -> bool:
        """Of a step with groups that could take them."""
        return True

    def known_within(self, step: Step, context: Context, known: Variables) -> Variables:
        """The variables that it takes for bound when it orders the groups of a step that is handed values."""
        return context.certain


class LeastRows(Strategy):
    is_thorough = True

    def __init__(self, row_seconds: float | None) -> None:
        self._row_seconds = row_seconds

    def order(self, joins: list[Step], later: list[Step], context: Context, sizes: Sizes) -> list[Step]:
        asked = JoinSizes(sizes, joins, later, context.steps, context.certain)
        search = Search(asked, self._row_seconds and self._row_seconds * asked.rows_before)
        return [joins[position] for position in search.order()]


class Ordering:
    def __init__(self, strategy: Strategy, sizes: Sizes, unsafe_variables: Variables) -> None:
        """The `unsafe_variables` are never handed to a path or a group."""
        self._strategy, self._sizes, self._unsafe_variables = strategy, sizes, unsafe_variables

    def moves(self, steps: list[Step], context: Context, outer: Variables, known: Variables) -> list[Move]:
        """`outer` are what the group's filters may see beyond its own variables."""
        order = self._order(steps, context, known)
        if any(step.kind is Kind.FILTER for step in order):
            order = with_early_filters(order, outer)
        moves = []
        for step in order:
            if step.is_implied and step.binds <= context.possible:  # By now, its filter does as well.
                continue
            moves.append(self._move(step, context, outer, known))
            context = context.after(step)
        return moves

    def _order(self, steps: list[Step], context: Context, known: Variables) -> list[Step]:
        order, pending = list[Step](), steps
        while pending:
            chosen = free_joins(pending, certainly_bound(order), self._strategy.is_thorough) or pending[:1]
            pending = [step for step in pending if step not in chosen]
            if len(chosen) > 1:
                seen = context._replace(certain=known).after(*order)
                chosen = self._strategy.order(chosen, pending, seen, self._sizes)
                if self._strategy.is_thorough and pending and pending[0].kind is not Kind.FILTER:
                    chosen = self._without_late_growth(chosen, steps[: steps.index(pending[0])], seen.steps)
                    pending = [step for step in steps if step not in chosen and step not in order]
            order += chosen
        return order

    def _without_late_growth(self, joins: list[Step], needed: list[Step], before: int) -> list[Step]:
        """A join that only adds rows is not worth taking past the next step, which would run on them all."""
        rows = [self._sizes.rows(before := before | step.bit) for step in joins]
        first = max((place for place, step in enumerate(joins) if step in needed), default=0)
        return joins[: min(range(first, len(joins)), key=rows.__getitem__) + 1]

    def _move(self, step: Step, context: Context, outer: Variables, known: Variables) -> Move:
        if step.is_plain_triple:
            return Move(step, context, True, False, [])
        is_lateral = self._can_take_values(step, context) and self._strategy.hands_values_to(step, context)
        within = context if is_lateral else Context()
        known = self._strategy.known_within(step, context, known) if is_lateral else NO_VARIABLES
        groups = [self.moves(group, within, outer | context.possible, known) for group in step.groups]
        return Move(step, context, is_lateral, is_lateral and self._is_better_reversed(step, context), groups)

    def _can_take_values(self, step: Step, context: Context) -> bool:
        if step.kind in (Kind.FILTER, Kind.BIND):
            return True
        is_unsafe = step.is_pinned or step.mentions & context.possible & self._unsafe_variables
        return not is_unsafe and self._sizes.steps.takes_values(step.operators[-1], context.possible)

    def _is_better_reversed(self, step: Step, context: Context) -> bool:
        if not self._strategy.is_thorough or not has_both_ends(step, context.certain):
            return False
        return self._sizes.reach(context.steps, step, True) < self._sizes.reach(context.steps, step, False)


def all_moves(moves: Sequence[Move]) -> Iterator[Move]:
    for move in moves:
        yield move
        for group in move.groups:
            yield from all_moves(group)


def cost_of(moves: Sequence[Move], sizes: Sizes) -> float:
    """The rows that an engine finds on its way."""
    return sum(_cost(move, sizes) for move in moves)


def _cost(move: Move, sizes: Sizes) -> float:
    step, before = move.step, move.context.steps
    if step.kind is Kind.FILTER:  # An EXISTS ends at its first solution.
        return sum(cost_of(group[:-1], sizes) + sizes.rows(before) for group in move.groups)
    within = sum(cost_of(group, sizes) for group in move.groups)
    if step.kind is not Kind.JOIN or (move.groups and (move.is_lateral or not before)):
        return within
    if move.is_lateral and has_both_ends(step, move.context.certain):
        return sizes.reach(before, step, move.is_reversed)
    alone = 0.0 if move.is_lateral or move.groups else sizes.rows(step.bit)
    return within + alone + sizes.rows(before | step.bit)
