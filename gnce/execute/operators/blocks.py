"""A block: connected triple patterns, with the operators that are weights on their variables.

Its count is a sum, over the patterns' solutions, of the product of those weights. Pruning computes that with no table
of rows, whether in all, for each term of one variable, or given the terms of one variable.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from gnce.bgp.candidates.core import build_core
from gnce.bgp.candidates.pruning import EMPTY, FINISHED, UNFINISHED
from gnce.bgp.candidates.weights import TOO_LARGE, Pruning
from gnce.bgp.counting.arithmetic import GAVE_UP
from gnce.bgp.counting.pruned import count_core
from gnce.bgp.work import work_ends_at
from gnce.config.limits import MAX_PATTERNS
from gnce.execute.evaluation import ROW_WORK, STEP_WORK, BeyondFloatError, Evaluation
from gnce.execute.filters.rows import group_rows
from gnce.execute.operators.base import GROW, Listing, Operator
from gnce.execute.operators.patterns import Pattern
from gnce.execute.operators.values import bind_each
from gnce.execute.tables import Table, columns_of
from gnce.metering import NO_DEADLINE, OutOfTimeError, OutOfWorkError
from gnce.numeric import CEILING, EXACT_BELOW, Array

_MOST_JOINS = 63
"""Pruning keeps a set of variables in an int64."""
_LISTED_AT_ONCE = 2_000
"""A listing that takes less work is made before any pruning. More lists more that nothing would ask for."""
_HEAD_START = 2.0
"""Before a weight is listed, pruning gets so many times that work. More lists fewer, and reads more rows in vain."""
_LISTING_OVERRUN = 8.0
"""A listing is given up at so many times its guessed work. More finishes more of them, and wastes more on the rest."""
_SCAN_WORK = 10
"""What pruning takes for each row of the first pattern that it reads."""
_UNLIMITED = 1 << 62
_NO_TERMS = np.zeros(0, np.int32)


class Factor(NamedTuple):
    column: int
    """As a bit."""
    operator: Operator


class Block:
    """It shares at most the column `context` with the table, and gives the columns `outward` to the rest of the query.

    One with no patterns has a single factor: on the context, or on no column.
    """

    context = outward = pattern_places = cycles = 0
    joins = 0
    """The columns that get candidates."""
    is_empty = can_prune = False
    probed: Any = None
    """What the probe found, which later rounds reuse."""
    _listing: Listing | None = None
    _failed_with = 0.0
    """The most work with which an attempt on all of it has not finished."""

    def __init__(self, patterns: list[Pattern], places: int, uses: int = 0, shared: int = 0) -> None:
        """`places` is the set of its operators in their group. `shared` are the columns of several of its patterns."""
        self.patterns, self.places, self.uses, self.shared = patterns, places, uses, shared
        self.factors: list[Factor] = []

    def add(self, patterns: list[Pattern], places: int, uses: int, shared: int) -> None:
        self.patterns += patterns
        self.places, self.shared, self.uses = (
            self.places | places,
            self.shared | shared | self.uses & uses,
            self.uses | uses,
        )

    def forget_failures(self) -> None:
        self._failed_with = 0.0

    def close(self, context: int, outward: int, pattern_places: int) -> None:
        """Call it once all patterns and factors are there."""
        self.context, self.outward, self.pattern_places = context, outward, pattern_places
        joins, shared, predicates, has_repeats = self.shared | context | outward, self.shared, 0, False
        for column, _ in self.factors:
            joins |= column
        links = 0
        for pattern in self.patterns:
            links += (pattern.uses & shared).bit_count()
            self.is_empty |= pattern.has_unknown_term
            if pattern.predicate_column:
                predicates |= pattern.predicate_column
                has_repeats |= (pattern.uses & joins).bit_count() > 1
        self.joins, self.cycles = joins, shared and links - len(self.patterns) - shared.bit_count() + 1
        is_too_long = len(self.patterns) > MAX_PATTERNS or joins.bit_count() > _MOST_JOINS
        self.can_prune = not (predicates & joins or (has_repeats and self.cycles) or is_too_long)

    @property
    def atoms(self) -> Array:
        return np.array([pattern.atoms for pattern in self.patterns], np.int32)

    def place_of(self, column: int) -> int:
        """Among the variables of its pruning."""
        return (self.joins & column - 1).bit_count()

    # Exact results. Each is None where only tables of rows can give it.

    def total(self, evaluation: Evaluation, enough: float = math.inf) -> float | None:
        if not self.patterns:
            return self.factors[0].operator.total(evaluation, enough)
        if not self.factors and len(self.patterns) == 1:
            return self.patterns[0].size
        if not self.factors and evaluation.meter.work_limit == math.inf and len(self.patterns) <= MAX_PATTERNS:
            count = 0 if self.is_empty else evaluation.graph.count_patterns(self.atoms, evaluation.meter.deadline)
            return float(min(count, CEILING))
        pruning, status = self.pruned(evaluation)
        if pruning is None or status != FINISHED:
            return 0.0 if status == EMPTY else None
        total = pruning.sum_trees()
        return self._count_core(evaluation, pruning) if self.cycles else total

    def weights(self, evaluation: Evaluation, terms: Array) -> Array | None:
        """Its count given each of the distinct terms in the context."""
        if not self.patterns:
            return self.factors[0].operator.weights(evaluation, self.context, terms)
        if not self.factors and len(self.patterns) == 1 and self.patterns[0].prefers_lookups(self.context, len(terms)):
            return self.patterns[0].weights(evaluation, self.context, terms)
        pruning, status = (None, TOO_LARGE) if self.cycles else self.pruned(evaluation, terms)
        if pruning is None or status != FINISHED:
            return np.zeros(len(terms)) if status == EMPTY else None
        pruning.sum_trees(1 << (place := self.place_of(self.context)))
        return pruning.weights_of_first(place, len(terms))

    def listed(self, evaluation: Evaluation) -> Listing | None:
        """Its count for each term of its one outward column."""
        pruning, status = (None, TOO_LARGE) if self.cycles else self.pruned(evaluation)
        if pruning is None or status != FINISHED:
            return Listing(_NO_TERMS) if status == EMPTY else None
        pruning.sum_trees(1 << (place := self.place_of(self.outward)))
        return Listing(pruning.candidates(place), pruning.weights(place))

    def pruned(self, evaluation: Evaluation, seeds: Array | None = None) -> tuple[Pruning | None, int]:
        """Read all patterns and weigh all candidates. The status is FINISHED, EMPTY or TOO_LARGE."""
        if self.is_empty:
            return None, EMPTY
        if not self.can_prune:
            return None, TOO_LARGE
        meter, outer, work_left = evaluation.meter, evaluation.pruning, evaluation.meter.work_left
        if seeds is None and work_left < 2 * self._failed_with:
            raise OutOfWorkError
        meter.spend(STEP_WORK)
        kernels, workspace = evaluation.graph.pruning_kernels, evaluation.setting.workspace
        pruning = evaluation.pruning = Pruning(kernels, workspace, self.atoms, columns_of(self.joins), meter, outer)
        try:
            if seeds is not None and not pruning.restrict(self.place_of(self.context), seeds):
                return None, TOO_LARGE
            return pruning, self._read(evaluation, pruning, math.inf if seeds is None else len(seeds))
        except OutOfWorkError:
            self._failed_with = work_left if seeds is None else self._failed_with
            raise
        finally:
            evaluation.pruning = outer

    def _read(self, evaluation: Evaluation, pruning: Pruning, seeds: float) -> int:
        """Pruning goes as far as it can for the price of a listing, before that is made. The other weights are asked
        for last, of the fewest candidates.
        """
        meter, unweighed, status = evaluation.meter, list(self.factors), UNFINISHED
        for work, factor in self._listable(evaluation, seeds):
            if work > _LISTED_AT_ONCE:
                status = pruning.advance(min(_HEAD_START * work, meter.work_left))[0]
                if status in (FINISHED, EMPTY):
                    break
            if 0 <= pruning.candidate_count(self.place_of(factor.column)) * factor.operator.term_work < work:
                self._ask(evaluation, pruning, factor)
            elif not self._list(evaluation, pruning, factor, work):
                continue
            unweighed.remove(factor)
        if status not in (FINISHED, EMPTY):
            status = pruning.advance(meter.work_left)[0]
        if status == UNFINISHED:
            raise OutOfWorkError
        if len(unweighed) > 1:
            unweighed.sort(key=lambda factor: GROW if factor.operator.turn is None else factor.operator.turn)
        for factor in unweighed if status == FINISHED else ():
            if not self._ask(evaluation, pruning, factor):
                return EMPTY
        return status

    def _listable(self, evaluation: Evaluation, seeds: float) -> list[tuple[float, Factor]]:
        """The factors that can be listed, each with that work, from the least."""
        listable, rival = [], 0.0
        for factor in self.factors:
            if factor.operator.can_list:
                rival = rival or _SCAN_WORK * min(seeds, *[pattern.size for pattern in self.patterns])
                if (work := factor.operator.listing_work(evaluation, factor.column, self.patterns, rival)) < math.inf:
                    listable.append((work, factor))
        return sorted(listable, key=lambda own: own[0]) if len(listable) > 1 else listable

    def _list(self, evaluation: Evaluation, pruning: Pruning, factor: Factor, work: float) -> bool:
        column, operator = factor
        if work > evaluation.meter.work_left:
            return False
        if operator.is_listing_certain:
            listing: Listing | None = operator.listed(evaluation, column, self.patterns)
        else:
            listing = evaluation.within(
                _LISTING_OVERRUN * work, lambda own: operator.listed(own, column, self.patterns)
            )
        return listing is not None and pruning.restrict(self.place_of(column), listing.terms, listing.weights)

    def _ask(self, evaluation: Evaluation, pruning: Pruning, factor: Factor) -> int:
        """Returns how many of the variable's candidates are left."""
        terms = pruning.candidates(place := self.place_of(factor.column))
        return len(terms) and pruning.scale(place, factor.operator.weights(evaluation, factor.column, terms))

    def _count_core(self, evaluation: Evaluation, pruning: Pruning) -> float:
        meter, core = evaluation.meter, build_core(pruning.workspace, pruning.progress)
        weights = pruning.workspace.weights.take(core.candidates)
        if not weights.max(initial=0) < EXACT_BELOW:
            raise BeyondFloatError
        if not len(weights):
            return 0.0
        pruning.charge()
        allowed = int(min(max(meter.work_left, 0), _UNLIMITED))
        work_left = np.array([allowed])
        with work_ends_at(meter.deadline, work_left):
            count = count_core(core, weights.astype(np.int64), 0, 0, work_left)
        if count == GAVE_UP and meter.work_limit == math.inf and meter.deadline != NO_DEADLINE:
            raise OutOfTimeError
        meter.work += allowed - max(work_left.item(), 0)
        if count == GAVE_UP:
            self._failed_with = math.inf  # A beam is as quick where the count is cheap, and better where it is not.
            raise OutOfWorkError
        return float(count)

    def joined(self, evaluation: Evaluation, table: Table) -> Iterator[Table] | None:
        """The table joined with the block, if that can be done exactly."""
        if self.context:
            groups, firsts = group_rows(table.ids, columns := columns_of(self.context))
            evaluation.spend(ROW_WORK * table.size)
            terms = table.ids[firsts, columns[0]]
            weights = evaluation.exactly(lambda exact: self.weights(exact, terms))
            return None if weights is None else iter([table.times(weights.take(groups))])
        if self.outward.bit_count() > 1:
            return None
        if not self.outward:
            total = evaluation.exactly(self.total)
            return None if total is None else iter([table.weighted(table.weights * total)] if total else [])
        listing = self._listing = self._listing or evaluation.exactly(self.listed)
        return listing and bind_each(evaluation, table, self.outward, listing)
