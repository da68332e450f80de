"""The exact number of a query's solutions, however large."""

import math

import numba
import numpy as np

from gnce.bgp.binding_order import NONE, SizedQuery, cheapest_order, narrowest_variable, pattern_sizes
from gnce.bgp.bounds import degree_bound, profile_patterns
from gnce.bgp.candidates.workspace import can_prune
from gnce.bgp.counting.arithmetic import GAVE_UP, PRIME_BITS, SATURATED, WORD, join_residues, prime, times, total_of
from gnce.bgp.counting.cycles import count_by_matrices, suits_matrices
from gnce.bgp.counting.pruned import count_by_pruning
from gnce.bgp.counting.scratch import Scratch, new_scratch
from gnce.bgp.counting.search import count_by_search
from gnce.bgp.counting.trees import weigh_root
from gnce.bgp.structure import (
    component_of,
    cycle_count,
    first_patterns,
    is_plain,
    patterns_by_join_variable,
    patterns_by_variable,
    select,
)
from gnce.bgp.work import work_ends_at
from gnce.index.arrays import no_rows
from gnce.index.dictionary import has_unknown
from gnce.index.opening import Locate, map_arrays
from gnce.index.orders import Index, triple_count
from gnce.index.statistics import Degrees, Statistics
from gnce.jit.compiling import bind, kernel
from gnce.metering import OutOfTimeError
from gnce.numeric import Array

UNLIMITED = 1 << 62
_WORK_WITHOUT_CLOCK = 1 << 18
"""What a count with a deadline tries first, with no thread to watch the clock. More spares more counts the start of
that thread, and is wasted on those that need longer."""
_SEARCH_SHARE = 10
"""Before matrices are used, a search may try for the work of one pass over the patterns, divided by this. Less lets
more selective queries end early, and wastes more on the others."""


@kernel
def _count_connected(
    index: Index, statistics: Statistics, scratch: Scratch, patterns: Array, modulus: int, work_left: Array
) -> int:
    """Return a connected query's count, or GAVE_UP, by the method that suits its shape.

    A lone pattern is its size, and a plain tree goes to `weigh_root`. A cyclic query that `suits_matrices` gets a short
    search and then `count_by_matrices`, and any other that `can_prune` goes to `count_by_pruning`. `count_by_search`
    takes the rest.
    """
    uses, sizes = patterns_by_join_variable(patterns), pattern_sizes(index, patterns)
    root = narrowest_variable(statistics, patterns, uses, sizes)
    if root == NONE:
        return sizes[0]
    query, is_tree = SizedQuery(patterns, uses, sizes), cycle_count(patterns) == 0
    has_matrices = not is_tree and is_plain(patterns) and sizes.sum() < work_left[0] and suits_matrices(scratch, query)
    if not is_tree and not has_matrices and can_prune(patterns, uses):
        count = count_by_pruning(index, statistics, scratch.workspace, patterns, uses, modulus, work_left)
        if count != GAVE_UP or work_left[0] < 0:
            return count
    steps = cheapest_order(statistics, patterns, uses, sizes, root)
    if is_tree and is_plain(patterns):
        weights = weigh_root(index, patterns, steps, scratch, modulus, work_left)[1]
        return total_of(weights, modulus) if work_left[0] >= 0 else GAVE_UP
    if not has_matrices:
        return count_by_search(index, patterns, steps, scratch.cache, scratch.stamp, modulus, work_left)
    # Matrices cost about a pass over the patterns. Constants often let a search end far sooner, so it goes first.
    trial = np.full(1, sizes.sum() // _SEARCH_SHARE, np.int64)
    count = count_by_search(index, patterns, steps, scratch.cache, scratch.stamp, modulus, trial)
    work_left[0] -= sizes.sum() // _SEARCH_SHARE - trial[0]
    return count_by_matrices(index, statistics, scratch, query, modulus, work_left) if count == GAVE_UP else count


@kernel
def count_in_int64(
    index: Index, statistics: Statistics, scratch: Scratch, patterns: Array, modulus: int, work_left: Array
) -> int:
    """Return the product of the counts of a query's connected parts, or GAVE_UP.

    It is saturated or reduced by `modulus`, as `arithmetic` says. Every term must be one of the graph's.
    """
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
    work: Array,
) -> Array:
    """Return int64 (queries,): `count_in_int64` of each patterns[offsets[i]:offsets[i + 1]], or 0 if a term is unknown.

    `work` is int64 (2,): the work that the current query has left, and the work with which each query starts.
    """
    counts = np.zeros(len(offsets) - 1, np.int64)
    for query in range(len(counts)):
        part = patterns[offsets[query] : offsets[query + 1]]
        if not has_unknown(part):
            work[0] = work[1]
            counts[query] = count_in_int64(index, statistics, scratch, part, modulus, work)
    return counts


class Counter:
    """Counts queries on one graph. Each thread needs its own.

    `work_limit` applies to each count. With `shares_work`, the counts share neighbour lists, in up to 1 GiB.
    """

    def __init__(
        self, index: Index, statistics: Statistics, work_limit: int = UNLIMITED, shares_work: bool = True
    ) -> None:
        self._graph = index, statistics, new_scratch(index, shares_work)
        self._work_limit, self._work = work_limit, np.empty(2, np.int64)
        queries = numba.int32[:, ::1], numba.int64[::1], numba.int64, numba.int64[::1]
        self._count_each = bind(_count_each, *self._graph, then=queries)

    def count(self, patterns: Array) -> int | None:
        """Return the number of solutions, or None if the work limit ran out."""
        count = self._count_modulo(patterns, 0, self._work_limit)
        return None if count == GAVE_UP else self._count_beyond_int64(patterns) if count == SATURATED else count

    def count_until(self, patterns: Array, deadline: float) -> int:
        """Return the count, or raise OutOfTimeError at the deadline. The counter must have no work limit."""
        count = self._count_modulo(patterns, 0, _WORK_WITHOUT_CLOCK)
        if count in (GAVE_UP, SATURATED):
            with work_ends_at(deadline, self._work):
                found = self.count(patterns)
            count = GAVE_UP if found is None else found
        if count == GAVE_UP:
            raise OutOfTimeError
        return count

    def count_each(self, patterns: Array, offsets: Array) -> tuple[Array, dict[int, int]]:
        """Count patterns[offsets[i]:offsets[i + 1]] for each i.

        Returns int64 counts, which may be GAVE_UP or SATURATED, and the true count of each saturated one.
        """
        counts = self._counts(patterns, offsets, 0, self._work_limit)
        return counts, {
            query: self._count_beyond_int64(patterns[offsets[query] : offsets[query + 1]])
            for query in np.flatnonzero(counts == SATURATED).tolist()
        }

    def _counts(self, patterns: Array, offsets: Array, modulus: int, work_limit: int) -> Array:
        queries = np.ascontiguousarray(patterns, np.int32), np.ascontiguousarray(offsets, np.int64)
        self._work[1] = work_limit
        return self._count_each(*queries, modulus, self._work)

    def _count_modulo(self, patterns: Array, modulus: int, work_limit: int) -> int:
        return int(self._counts(patterns, np.array([0, len(patterns)]), modulus, work_limit)[0])

    def _count_beyond_int64(self, patterns: Array) -> int:
        """Count under several moduli whose product exceeds an upper bound, and join the residues."""
        index, statistics, _ = self._graph
        bound = degree_bound(patterns, profile_patterns(index, statistics, no_rows(Degrees), patterns))
        bits = min(math.log2(bound), len(patterns) * math.log2(triple_count(index))) + 1
        moduli = [WORD, *map(prime, range(math.ceil((bits - math.log2(WORD)) / PRIME_BITS)))]
        residues = [self._count_modulo(patterns, modulus, UNLIMITED) for modulus in moduli]
        if GAVE_UP in residues:  # Only a deadline ends unlimited work.
            raise OutOfTimeError
        return int(join_residues(zip(residues, moduli, strict=True)))


def open_counter(locate: Locate, work_limit: int = UNLIMITED, shares_work: bool = True) -> Counter:
    """Return a `Counter` on the index in a folder."""
    return Counter(map_arrays(Index, locate), map_arrays(Statistics, locate), work_limit, shares_work)
