"""The rows of a set of steps, as far as a planner needs to know them."""

import math
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, cast

from gnce.config.limits import MAX_PATTERNS
from gnce.estimator.estimate import Estimate, checked
from gnce.estimator.estimator import Estimator
from gnce.estimator.whole_answers import answer_plan
from gnce.logical_plan.lowering import lower_path
from gnce.logical_plan.nodes import Group, Plan, Window, members
from gnce.metering import LOOKUP
from gnce.numeric import CEILING
from gnce.optimizer.hazards import Variables
from gnce.optimizer.join_graph import JoinGraph
from gnce.optimizer.steps import Kind, Step, Steps
from gnce.optimizer.subqueries import Estimates, Subqueries
from gnce.sparql.algebra import Triple, Values
from gnce.sparql.query import Query

_PLAIN = (1 << MAX_PATTERNS) - 1
_HURRIED_WORK = LOOKUP << 14
"""For each estimate of more than triple patterns. More gives closer sizes, and a slower search."""
_PATTERN_SECONDS, _WHOLE_SECONDS = 6e-5, 5e-4
"""About what an estimate takes, of triple patterns and of more. The search weighs that against what it may save."""
_UNKNOWN_ROWS = 1000.0
"""Of a path or an operator by itself, to an estimator that takes only triple patterns."""

OpenPath = tuple[Step, bool]
"""A path with a new variable at one end: at its subject if the flag is set, and otherwise at its object."""


def takes_whole_queries(estimator: Estimates) -> bool:
    return isinstance(estimator, Estimator) and estimator.model.preset.needs_index


class Sizes:
    """Plain patterns are sized from shared samples, and anything more by a quick estimate of a whole query.

    A filter has the share of rows that it keeps of the patterns that bind its variables. An OPTIONAL or a BIND counts
    only where a join needs its variables, and a MINUS never: those change each order's rows alike.
    """

    def __init__(self, estimator: Estimates, steps: Steps, cautious: bool, open_world: bool, few_rows: float) -> None:
        """A filter on no more than `few_rows` is not worth an estimate."""
        self._estimator, self.steps, self._few_rows = estimator, steps, few_rows
        self._is_cautious, self._is_open = cautious, open_world
        self._joins = sum(step.bit for step in steps.all if step.kind is Kind.JOIN or self._feeds_a_join(step))
        self._filters = [step for step in steps.all if step.kind is Kind.FILTER]
        self._known: dict[tuple[int, OpenPath | None], float] = {}

    @cached_property
    def subqueries(self) -> Subqueries:
        return Subqueries(self._estimator, Query(self.steps.atoms), self._is_cautious, self._is_open)

    def __len__(self) -> int:
        """The estimates made so far, in those of plain patterns."""
        return len(self.subqueries) + len(self._known) * round(_WHOLE_SECONDS / _PATTERN_SECONDS)

    def _feeds_a_join(self, step: Step) -> bool:
        if step.kind not in (Kind.OPTIONAL, Kind.BIND):
            return False
        place = self.steps.all.index(step)
        new = step.binds.difference(*(earlier.certain for earlier in self.steps.all[:place]))
        later = self.steps.all[place + 1 + _count(step.groups) :]
        return any(other.kind is Kind.JOIN and other.mentions & new for other in later)

    def are_plain(self, steps: int) -> bool:
        return steps & self._joins <= _PLAIN

    def rows(self, steps: int) -> float:
        rows = self._joined(steps & self._joins)
        return rows * self._kept_share(steps) if steps > _PLAIN and rows > self._few_rows else rows

    def reach(self, before: int, path: Step, is_reversed: bool) -> float:
        """The rows of a search along the path from one end, before the other end is checked."""
        rows = self._whole_rows(before & self._joins, (path, is_reversed))
        return rows * self._kept_share(before) if rows > self._few_rows else rows

    def estimates(self, sets: list[int]) -> list[Estimate]:
        """In full, with every step."""
        plain = iter(self.subqueries.estimates([steps for steps in sets if steps <= _PLAIN]))
        return [next(plain) if steps <= _PLAIN else self._estimate(steps) for steps in sets]

    def _estimate(self, steps: int) -> Estimate:
        if takes_whole_queries(self._estimator):
            return answer_plan(cast(Estimator, self._estimator).model, self.plan(steps), self._is_open)
        guess = self.rows(steps)
        return checked(guess, guess, guess, math.inf, False)

    def _joined(self, steps: int) -> float:
        if steps > _PLAIN:
            return self._whole_rows(steps)
        return self.subqueries.sizes([steps])[steps] if steps else 1.0

    def _kept_share(self, steps: int) -> float:
        share = 1.0
        for condition in self._filters:
            if steps & condition.bit and (binders := self._binders(condition.mentions, steps)):
                share *= min(self._whole_rows(binders | condition.bit) / max(self._joined(binders), 1.0), 1.0)
        return share

    def _binders(self, variables: Variables, steps: int) -> int:
        """For each variable the first step that binds it, or all the steps where that is not a join."""
        found, missing, so_far = 0, set(variables), 0
        for step in self.steps.all:
            if steps & step.bit and step.binds:
                so_far |= step.bit
                if missing & step.binds:
                    found, missing = found | (step.bit if step.kind is Kind.JOIN else so_far), missing - step.binds
        return found

    def plan(self, steps: int, last: OpenPath | None = None) -> Plan:
        """The steps in their written order, then the path, and then their filters."""
        chosen, names = [step for step in self.steps.all if steps & step.bit], list(self.steps.names)
        nodes = [node for step in chosen if step.kind is not Kind.FILTER for node in step.operators]

        def new_variable() -> int:
            names.append("")
            return len(names) - 1

        if last:
            path: Any = last[0].operators[-1]
            start, end = (new_variable(), path.object) if last[1] else (path.subject, new_variable())
            nodes += lower_path(start, path.path, end, new_variable)
        nodes += (node for step in chosen if step.kind is Kind.FILTER for node in step.operators)
        return Plan(Group(nodes), Window(), names)

    @cached_property
    def _hurried(self) -> Any:
        model = cast(Estimator, self._estimator).model
        return model.with_work(min(model.budget.work or _HURRIED_WORK, _HURRIED_WORK))

    def _whole_rows(self, steps: int, last: OpenPath | None = None) -> float:
        if (steps, last) not in self._known:
            self._known[steps, last] = min(self._ask(steps, last), CEILING)
        return self._known[steps, last]

    def _ask(self, steps: int, last: OpenPath | None) -> float:
        chosen = [step.node for step in self.steps.all if steps & step.bit]
        if len(chosen) == 1 and isinstance(chosen[0], Values) and not last:
            return len(chosen[0].rows)
        if not takes_whole_queries(self._estimator):
            return self._joined(steps & _PLAIN) if steps & _PLAIN else _UNKNOWN_ROWS
        answer = answer_plan(self._hurried, self.plan(steps, last), self._is_open)
        return answer.high if self._is_cautious else answer.value


def _count(groups: list[list[Step]]) -> int:
    return sum(1 + _count(step.groups) for group in groups for step in group)


def has_both_ends(step: Step, bound: Variables) -> bool:
    """Whether it is a path that only checks a row, and so can be searched from either end."""
    return isinstance(step.node, Triple) and not step.is_plain_triple and step.mentions <= bound


class JoinSizes:
    """What the search asks of some joins that follow `before`. Its subsets have a bit for each, from 0.

    Sizes are for one row of `before`, and after the `filters` that can run by then.
    """

    def __init__(self, sizes: Sizes, joins: Sequence[Step], filters: list[Step], before: int, bound: Variables) -> None:
        self._sizes, self._steps, self._before, self._bound = sizes, joins, before, bound
        binds = bound.union(*(step.binds for step in (*joins, *filters)))
        self._filters = [(step.bit, step.mentions & binds) for step in filters if step.kind is Kind.FILTER]
        self._filters = [(bit, needs) for bit, needs in self._filters if needs - bound]
        self.joins = JoinGraph((step.binds for step in joins), bound)
        self.rows_before = max(sizes.rows(before), 1.0)
        self._are_plain = sizes.are_plain(before | sum(step.bit for step in joins))
        self.estimate_seconds = _PATTERN_SECONDS if self._are_plain else _WHOLE_SECONDS
        self._is_all_of_query = not (before or self._filters) and all(s.bit == 1 << n for n, s in enumerate(joins))

    def __len__(self) -> int:
        return round(len(self._sizes) * _PATTERN_SECONDS / self.estimate_seconds)

    def _joined(self, subset: int) -> int:
        return self._before | sum(self._steps[place].bit for place in members(subset))

    def _bound_by(self, subset: int) -> Variables:
        return self._bound.union(*(self._steps[place].certain for place in members(subset)))

    def _ready(self, subset: int) -> int:
        if not self._filters:
            return 0
        bound = self._bound_by(subset)
        return sum(bit for bit, needs in self._filters if needs <= bound)

    def sizes(self, subsets: Iterable[int]) -> dict[int, float]:
        if self._is_all_of_query:
            return self._sizes.subqueries.sizes(subsets)
        return {each: self._sizes.rows(self._joined(each) | self._ready(each)) / self.rows_before for each in subsets}

    def discarded(self, subset: int, position: int) -> float:
        """The rows that joining one more finds, and that a filter or the path's other end then drops."""
        if self._are_plain and not self._filters:
            return 0.0
        larger, step = subset | 1 << position, self._steps[position]
        if has_both_ends(step, self._bound_by(subset)):
            before = self._joined(subset) | self._ready(subset)
            found = min(self._sizes.reach(before, step, is_reversed) for is_reversed in (False, True))
        elif self._ready(larger) != self._ready(subset):
            found = self._sizes.rows(self._joined(larger) | self._ready(subset))
        else:
            return 0.0
        return max(found / self.rows_before - self.sizes([larger])[larger], 0.0)

    def confirm(self, subsets: list[int]) -> None:
        if self._are_plain:
            self._sizes.subqueries.confirm([self._joined(subset) & _PLAIN for subset in subsets])
