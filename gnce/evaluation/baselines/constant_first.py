"""WanderJoin that starts from the most selective constant, and walks for as long as gnce takes."""

import time
from collections.abc import Callable

import numba
import numpy as np

from gnce.bgp.structure import first_patterns, is_repeated, patterns_by_variable, variable_count
from gnce.config.baselines import Options
from gnce.estimator.estimate import Estimate
from gnce.estimator.estimator import Estimator
from gnce.evaluation.baselines.base import PATTERNS, Baseline, point_estimate
from gnce.evaluation.baselines.walking import share_a_variable, take_row
from gnce.execute.graph import Graph
from gnce.index.hashing import below, hash_patterns, mix
from gnce.index.orders import FREE, OBJECT, PREDICATE, RANGE_END, RANGE_START, SUBJECT, Index, find_bound, resolve
from gnce.jit.compiling import bind, inline, kernel, loop
from gnce.numeric import Array
from gnce.sparql.parsing import parse_any
from gnce.sparql.query import Query, QueryLike

_FIRST_WALKS = 8


@inline
def _needs_a_draw(patterns: Array, pattern: int, uses: Array, others: int, bindings: Array) -> bool:
    """Whether a free variable of the pattern occurs anywhere else."""
    found = False
    for position in range(3):
        atom = patterns[pattern, position]
        if resolve(atom, bindings) == FREE:
            found |= uses[-1 - atom] & others != 0 or is_repeated(patterns, pattern, position)
    return found


@loop
def _walk(
    index: Index, patterns: Array, uses: Array, first: int, bindings: Array, ranges: Array, random: Array
) -> tuple[float, bool]:
    """One walk's value, and whether it left anything to chance.

    It always goes on to the smallest range next to what is bound, and its value is the product of those ranges' sizes.
    `ranges`, int64 (patterns, 2), is room for them.
    """
    bindings[:], value, is_random = FREE, 1.0, False
    remaining, reached, chosen = first_patterns(len(patterns)), 0, first
    ranges[first, RANGE_START], ranges[first, RANGE_END] = find_bound(index, patterns, first, bindings)
    while chosen >= 0:
        size, atoms, last = ranges[chosen, RANGE_END] - ranges[chosen, RANGE_START], patterns[chosen], chosen
        remaining &= ~(1 << chosen)
        value *= size
        if size == 0:
            return 0.0, is_random
        has_drawn = _needs_a_draw(patterns, chosen, uses, remaining, bindings)
        if has_drawn:
            is_random |= size > 1
            looked_up = (
                resolve(atoms[SUBJECT], bindings),
                resolve(atoms[PREDICATE], bindings),
                resolve(atoms[OBJECT], bindings),
            )
            if not take_row(index, atoms, ranges[chosen, RANGE_START] + below(random, size), looked_up, bindings):
                return 0.0, is_random
        chosen, fewest = -1, 1 << 62
        for pattern in range(len(patterns)):
            if remaining >> pattern & 1:
                if has_drawn and share_a_variable(patterns, pattern, last):
                    reached |= 1 << pattern
                    ranges[pattern, RANGE_START], ranges[pattern, RANGE_END] = find_bound(
                        index, patterns, pattern, bindings
                    )
                if reached >> pattern & 1 and ranges[pattern, RANGE_END] - ranges[pattern, RANGE_START] < fewest:
                    chosen, fewest = pattern, ranges[pattern, RANGE_END] - ranges[pattern, RANGE_START]
    return value, is_random


@kernel
def _walk_on(index: Index, patterns: Array, done: int, walks: int) -> tuple[float, bool]:
    """The sum of so many more walks, and whether they were all the same for certain."""
    random, ranges = np.full(1, mix(hash_patterns(patterns), done), np.int64), np.empty((len(patterns), 2), np.int64)
    uses, bindings = patterns_by_variable(patterns), np.full(variable_count(patterns), FREE, np.int64)
    first, fewest, total = 0, 1 << 62, 0.0
    for pattern in range(len(patterns)):
        start, end = find_bound(index, patterns, pattern, bindings)
        if end - start < fewest:
            first, fewest = pattern, end - start
    for _ in range(walks):
        value, is_random = _walk(index, patterns, uses, first, bindings, ranges, random)
        if not is_random:
            return value * walks, True
        total += value
    return total, False


class ConstantFirstWanderJoin(Baseline):
    def __init__(self, graph: Graph, options: Options, rival: Estimator) -> None:
        super().__init__(graph, options, {}, rival.prefixes)
        self._rival = rival

    def _counter(self) -> Callable[[Array, int, int], tuple[float, bool]]:
        return bind(_walk_on, self._graph.index, then=(PATTERNS, numba.int64, numba.int64))

    def estimate(self, query: QueryLike, *, open_world: bool = False, rows: bool = False) -> Estimate:
        query = query if isinstance(query, str | tuple) else list(query)
        started = time.thread_time()
        self._rival.estimate(query, rows=rows)
        return self.estimate_within(query, time.thread_time() - started, rows)

    def estimate_within(self, query: QueryLike, seconds: float, rows: bool = False) -> Estimate:
        """All of the time goes to walks. Reading the query comes on top, though gnce's own time includes that."""
        parsed = parse_any(query, self.prefixes, rows)
        if not isinstance(parsed, Query):
            return point_estimate(self._estimate_whole(parsed, rows))
        value = 1.0 if (parts := self._parts(parsed)) is not None else 0.0
        deadline = time.thread_time() + seconds
        for left, part in reversed(list(enumerate(parts or [], 1))):
            started, total, done, walks = time.thread_time(), 0.0, 0, _FIRST_WALKS
            share = (deadline - started) / left
            while walks > 0:
                more, is_exact = self._count(part, done, walks)
                total, done, spent = total + more, done + walks, max(time.thread_time() - started, 1e-7)
                walks = 0 if is_exact else int(done * (share - spent) / spent)
            value = min(value * min(total / done, 1e300), 1e300)
        return point_estimate(value)
