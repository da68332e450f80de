"""Weighted samples of joins. Each is made from the sample of a join with one pattern fewer, at one lookup a row.

This is index-based join sampling (Leis et al., CIDR 2017). It is rougher than the probe, but a planner's many
subqueries share nearly all their work.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.bgp.outcomes import capped
from gnce.bgp.structure import patterns_by_join_variable
from gnce.index.arrays import no_rows
from gnce.index.hashing import hash_patterns, uniform
from gnce.index.orders import (
    FREE,
    OBJECT,
    OPS,
    RANGE_END,
    RANGE_START,
    SPO,
    SUBJECT,
    Index,
    find_bound,
    prefetch_offsets,
    prefetch_rows,
    resolve,
    value_at,
)
from gnce.jit.compiling import bind, copy_into, inline, kernel, loop, types_of
from gnce.logical_plan.nodes import members
from gnce.numeric import Array
from gnce.optimizer.join_graph import JoinGraph

_MOST_ROWS = 256
"""The rows that a sample keeps. More of them lower its variance, and each costs a lookup in every join."""


class JoinedSample(NamedTuple):
    """Weighted rows of a join. A row's weight is the number of solutions that it stands for."""

    size: float
    """The sum of the weights: an unbiased estimate of the join's solutions."""
    variance: float
    """That estimate's variance, divided by its square."""
    is_exhaustive: bool
    """Whether no solution was left out."""
    bindings: Array
    """int32 (rows, variables). A variable that occurs only once stays FREE, and its values count in the weight."""
    weights: Array
    """float64 (rows,)."""


def _sample_of_no_patterns(variables: int) -> JoinedSample:
    return JoinedSample(1.0, 0.0, True, np.full((1, variables), FREE, np.int32), np.ones(1))


@inline
def _binds(atoms: Array, uses: Array, bindings: Array, position: int) -> bool:
    """Return whether a pattern has, at a position, a join variable that one row of bindings leaves FREE."""
    atom = atoms[position]
    return atom < 0 and uses[-1 - atom] != 0 and bindings[-1 - atom] == FREE


@inline
def _bind_row(index: Index, atoms: Array, uses: Array, row: int, bindings: Array) -> bool:
    """Write into one row of bindings the terms that a row of the index gives a pattern's free join variables.

    Returns False where a variable repeats in the pattern, and the index's row has two different terms there.
    """
    for position in range(3):
        if _binds(atoms, uses, bindings, position):
            value = bindings[-1 - atoms[position]] = value_at(index, row, atoms, atoms[position])
            if value == FREE:
                return False
    return True


@inline
def _prefetch(index: Index, atoms: Array, bindings: Array) -> None:
    """Start to load the index's rows that a pattern's lookups will read, for all bindings (rows, variables)."""
    order, atom = (SPO, atoms[SUBJECT]) if resolve(atoms[SUBJECT], bindings[0]) != FREE else (OPS, atoms[OBJECT])
    if atom < 0 and bindings[0, -1 - atom] != FREE:
        for term in bindings[:, -1 - atom]:
            prefetch_offsets(index, order, term)
        for term in bindings[:, -1 - atom]:
            prefetch_rows(index, order, term)


@loop
def _look_up(index: Index, patterns: Array, pattern: int, sample: JoinedSample, ranges: Array) -> tuple[float, float]:
    """Write the matches of a pattern for each of the sample's rows into `ranges`, int64 (rows, 2).

    Returns the extended join's size, sum(weight * matches), and what the step adds to the relative variance: the sum
    over the rows of (share of the size after - share before)^2, or infinity if no row matches.
    """
    size, added, hits = 0.0, 0.0, 0
    _prefetch(index, patterns[pattern], sample.bindings)
    for row in range(len(ranges)):
        start, end = find_bound(index, patterns, pattern, sample.bindings[row])
        ranges[row, RANGE_START], ranges[row, RANGE_END] = start, end
        size, hits = size + sample.weights[row] * (end - start), hits + (end > start)
    for row in range(len(ranges) if hits else 0):
        matches = ranges[row, RANGE_END] - ranges[row, RANGE_START]
        added += (sample.weights[row] * (matches / size - 1 / sample.size)) ** 2
    return capped(size), added if hits else np.inf


@loop
def _take_all(index: Index, atoms: Array, uses: Array, sample: JoinedSample, ranges: Array, into: JoinedSample) -> int:
    """Write into `into` each of the sample's rows extended by each match in its range. Returns the number of rows."""
    count = 0
    for row in range(len(ranges)):
        for match in range(ranges[row, RANGE_START], ranges[row, RANGE_END]):
            copy_into(sample.bindings[row], into.bindings[count])
            into.weights[count] = sample.weights[row]
            count += _bind_row(index, atoms, uses, match, into.bindings[count])
    return count


@loop
def _take_some(
    index: Index, atoms: Array, uses: Array, sample: JoinedSample, ranges: Array, into: JoinedSample, offset: float
) -> int:
    """Write into `into` a systematic sample of _MOST_ROWS extended rows, drawn in proportion to their weights.

    The draws lie one stride, into.size / _MOST_ROWS, apart, from `offset` strides on, with `offset` in [0, 1). Each row
    gets the stride as its weight. Returns the number of rows.
    """
    stride, count = into.size / _MOST_ROWS, 0
    point = offset * stride
    for row in range(len(ranges)):
        weight, matches = sample.weights[row], ranges[row, RANGE_END] - ranges[row, RANGE_START]
        while point < weight * matches and count < _MOST_ROWS:
            copy_into(sample.bindings[row], into.bindings[count])
            into.weights[count], match = stride, ranges[row, RANGE_START] + min(int(point / weight), matches - 1)
            count += _bind_row(index, atoms, uses, match, into.bindings[count])
            point += stride
        point -= weight * matches
    return count


@loop
def _reweigh(sample: JoinedSample, ranges: Array, into: JoinedSample) -> int:
    """For a pattern that binds no join variable, write into `into` each row with weight * matches as its weight.

    Rows with no match are dropped. Returns the number of rows.
    """
    count = 0
    for row in range(len(ranges)):
        copy_into(sample.bindings[row], into.bindings[count])
        into.weights[count] = capped(sample.weights[row] * (ranges[row, RANGE_END] - ranges[row, RANGE_START]))
        count += into.weights[count] > 0
    return count


@kernel
def _join_pattern(
    index: Index, patterns: Array, uses: Array, random: Array, sample: JoinedSample, pattern: int
) -> JoinedSample:
    """Return the sample of the join of `sample` with patterns[pattern], subsampled to _MOST_ROWS rows.

    `uses` is int64 (variables,), from `patterns_by_join_variable`: it is 0 for a variable that joins nothing in the
    whole query, which is then counted and never bound.
    """
    if len(sample.weights) == 0:
        return sample
    ranges, atoms, binds, matches = np.empty((len(sample.weights), 2), np.int64), patterns[pattern], False, 0
    size, added = _look_up(index, patterns, pattern, sample, ranges)
    for position in range(3):
        binds |= _binds(atoms, uses, sample.bindings[0], position)
    for start, end in ranges:
        matches += end - start
    room, is_subsampled = min(matches, _MOST_ROWS) if binds else len(ranges), binds and matches > _MOST_ROWS
    into = JoinedSample(size, 0.0, False, np.empty((room, len(uses)), np.int32), np.empty(room))
    if is_subsampled:
        count = _take_some(index, atoms, uses, sample, ranges, into, uniform(random))
    else:
        count = _take_all(index, atoms, uses, sample, ranges, into) if binds else _reweigh(sample, ranges, into)
    variance = 0.0 if sample.is_exhaustive else sample.variance + added
    if binds and count < room:  # A repeated variable refused some matches.
        size = into.weights[:count].sum()
        variance += 1 / count - 1 / room if is_subsampled else 0.0
    return JoinedSample(
        size, variance, sample.is_exhaustive and not is_subsampled, into.bindings[:count], into.weights[:count]
    )


@functools.cache
def _compiled_join() -> Callable[..., JoinedSample]:
    """Return `_join_pattern` without numba's dispatcher, which would take longer than the join."""
    index, patterns, integers = no_rows(Index), np.empty((1, 3), np.int32), np.empty(1, np.int64)
    return bind(_join_pattern, then=types_of(index, patterns, integers, integers, _sample_of_no_patterns(1), 0))


class SharedSamples:
    """The samples of one query's subqueries. A subquery is a set of patterns, with a bit for each."""

    def __init__(self, index: Index, patterns: Array, joins: JoinGraph) -> None:
        uses, self._joins = patterns_by_join_variable(patterns), joins
        self._query = index, patterns, uses, np.full(1, hash_patterns(patterns), np.int64)
        self._samples = {0: _sample_of_no_patterns(len(uses))}
        self._coarseness = {0: 0.0}
        self._join = _compiled_join()
        self._sizes = [self._extend(0, position).size for position in range(len(patterns))]

    def of(self, subset: int) -> JoinedSample:
        """Return a subquery's sample, by extending the finest known sample with one pattern fewer, if there is one.

        A sample that lost every solution on the way has no rows, and is not exhaustive.
        """
        if subset in self._samples:
            return self._samples[subset]
        coarseness = self._coarseness
        if known := [
            (coarseness[part], last) for last in members(subset) if (part := subset ^ 1 << last) in coarseness
        ]:
            last = min(known)[1]
            return self._extend(subset ^ 1 << last, last)
        joined = 0
        while joined != subset:
            for position in self._joins.smallest_first(subset & ~joined, self._sizes):
                if joined | 1 << position not in self._samples:
                    self._extend(joined, position)
                joined |= 1 << position
        return self._samples[subset]

    def _extend(self, subset: int, position: int) -> JoinedSample:
        sample = self._samples[subset | 1 << position] = self._join(*self._query, self._samples[subset], position)
        self._coarseness[subset | 1 << position] = _coarseness(sample)
        return sample


def _coarseness(sample: JoinedSample) -> float:
    """Return how many solutions each row stands for, raised by the variance. The lower, the better to extend."""
    if sample.is_exhaustive or not len(sample.weights):
        return 0.0 if sample.is_exhaustive else math.inf
    return sample.size / len(sample.weights) * (1 + 10 * sample.variance)
