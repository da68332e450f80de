"""Sizes of a query's parts, each from the sample of a part with one pattern fewer."""

import math
from collections.abc import Callable

import numba
import numpy as np

from gnce.graph.compiling import Array
from gnce.graph.hashing import hash_patterns
from gnce.graph.index import Index
from gnce.matching.joined_samples import JoinedSample, join_pattern, sample_of_no_patterns
from gnce.matching.structure import patterns_by_join_variable
from gnce.planning.join_graph import JoinGraph, members

_COMPILED: list[Callable[..., JoinedSample]] = []


def _compiled_join(*arguments: object) -> Callable[..., JoinedSample]:
    """The compiled function itself: numba's dispatcher would take longer than the join."""
    if not _COMPILED:
        _COMPILED.append(join_pattern.compile(tuple(map(numba.typeof, arguments))))  # type: ignore[attr-defined]
    return _COMPILED[0]


class SharedSamples:
    def __init__(self, index: Index, patterns: Array, joins: JoinGraph) -> None:
        uses, self._joins = patterns_by_join_variable(patterns), joins
        self._query = index, patterns, uses, np.full(1, hash_patterns(patterns), np.int64)
        self._samples = {0: sample_of_no_patterns(len(uses))}
        self._doubts = {0: 0.0}
        self._join = _compiled_join(*self._query, self._samples[0], 0)
        self._sizes = [self._extend(0, position).size for position in range(len(patterns))]

    def of(self, subset: int) -> JoinedSample:
        """It has no rows, though it is not whole, where the sample lost every solution on the way."""
        if subset in self._samples:
            return self._samples[subset]
        doubts = self._doubts
        if known := [(doubts[part], last) for last in members(subset) if (part := subset ^ 1 << last) in doubts]:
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
        self._doubts[subset | 1 << position] = _doubt(sample)
        return sample


def _doubt(sample: JoinedSample) -> float:
    """A sample is the better, the fewer solutions each of its rows stands for."""
    if sample.is_whole or not len(sample.weights):
        return 0.0 if sample.is_whole else math.inf
    return sample.size / len(sample.weights) * (1 + 10 * sample.variance)
