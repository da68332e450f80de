"""The exact number of a query's solutions, however large."""

import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from gnce.graph.arrays import map_arrays
from gnce.graph.compiling import Array, kernel
from gnce.graph.counting.arithmetic import GAVE_UP, SATURATED, times
from gnce.graph.counting.search import count_by_search
from gnce.graph.counting.trees import count_tree, is_plain_tree
from gnce.graph.dictionary import has_unknown
from gnce.graph.index import Index
from gnce.graph.plans import NONE, cheapest_plan, narrowest_variable, pattern_sizes
from gnce.graph.statistics import Statistics
from gnce.graph.structure import (
    component_of,
    first_patterns,
    patterns_by_join_variable,
    patterns_by_variable,
    select,
)

UNLIMITED = 1 << 62
_CACHE_ENTRIES = 1 << 18


class Scratch(NamedTuple):
    """Memory that one thread reuses from count to count."""

    slots: Array
    cache: Array
    stamp: Array


def new_scratch(index: Index) -> Scratch:
    slots = np.zeros(index.offsets.shape[1], np.int32)
    return Scratch(slots, np.zeros((_CACHE_ENTRIES, 3), np.int64), np.zeros(1, np.int64))


@kernel
def _count_connected(
    index: Index, statistics: Statistics, scratch: Scratch, patterns: Array, modulus: int, work_left: Array
) -> int:
    uses, sizes = patterns_by_join_variable(patterns), pattern_sizes(index, patterns)
    root = narrowest_variable(statistics, patterns, uses, sizes)
    if root == NONE:
        return sizes[0]
    steps = cheapest_plan(statistics, patterns, uses, sizes, root)
    if is_plain_tree(patterns):
        return count_tree(index, patterns, steps, scratch.slots, modulus, work_left)
    return count_by_search(index, patterns, steps, scratch.cache, scratch.stamp, modulus, work_left)


@kernel
def count_in_int64(
    index: Index, statistics: Statistics, scratch: Scratch, patterns: Array, modulus: int, work_limit: int
) -> int:
    """The count in the sense of `arithmetic`, or GAVE_UP."""
    work_left = np.full(1, work_limit, np.int64)
    uses, remaining, total = patterns_by_variable(patterns), first_patterns(len(patterns)), 1
    while remaining and total:
        component = component_of(uses, remaining)
        remaining &= ~component
        count = _count_connected(index, statistics, scratch, select(patterns, component), modulus, work_left)
        if count == GAVE_UP:
            return GAVE_UP
        total = times(total, count, modulus)
    return total


@kernel
def _count_each(
    index: Index,
    statistics: Statistics,
    scratch: Scratch,
    patterns: Array,
    offsets: Array,
    modulus: int,
    work_limit: int,
) -> Array:
    counts = np.zeros(len(offsets) - 1, np.int64)
    for query in range(len(counts)):
        part = patterns[offsets[query] : offsets[query + 1]]
        if not has_unknown(part):
            counts[query] = count_in_int64(index, statistics, scratch, part, modulus, work_limit)
    return counts


def _primes() -> Iterator[int]:
    for candidate in range((1 << 31) - 1, 0, -2):
        if np.all(candidate % np.arange(3, math.isqrt(candidate) + 1, 2)):
            yield candidate


class Counter:
    """Counts on one graph. Each thread needs its own."""

    def __init__(self, index: Index, statistics: Statistics, work_limit: int = UNLIMITED) -> None:
        self._graph = index, statistics, new_scratch(index)
        self._work_limit = work_limit

    def count(self, patterns: Array) -> int | None:
        """None where the work limit ran out."""
        count = self._count_modulo(patterns, 0, self._work_limit)
        return None if count == GAVE_UP else self._count_beyond_int64(patterns) if count == SATURATED else count

    def count_each(self, patterns: Array, offsets: Array) -> tuple[Array, dict[int, int]]:
        """Count patterns[offsets[i]:offsets[i + 1]] for each i.

        Returns int64 counts, which may be GAVE_UP or SATURATED, and the true count of each saturated one.
        """
        counts = _count_each(*self._graph, patterns, offsets, 0, self._work_limit)
        return counts, {
            query: self._count_beyond_int64(patterns[offsets[query] : offsets[query + 1]])
            for query in np.flatnonzero(counts == SATURATED).tolist()
        }

    def _count_modulo(self, patterns: Array, modulus: int, work_limit: int) -> int:
        offsets = np.array([0, len(patterns)], np.int64)
        return int(_count_each(*self._graph, patterns, offsets, modulus, work_limit)[0])

    def _count_beyond_int64(self, patterns: Array) -> int:
        """Count modulo primes until their product passes a bound, and join the residues (Chinese remainders)."""
        sizes = (self._count_modulo(pattern[None], 0, UNLIMITED) for pattern in patterns)
        bound = math.prod(sizes)
        count, product, primes = 0, 1, _primes()
        while product <= bound:
            prime = next(primes)
            residue = self._count_modulo(patterns, prime, UNLIMITED)
            count += product * ((residue - count) * pow(product, -1, prime) % prime)
            product *= prime
        return count


def open_counter(locate: Path | Callable[[str], Path], work_limit: int = UNLIMITED) -> Counter:
    return Counter(map_arrays(Index, locate), map_arrays(Statistics, locate), work_limit)
