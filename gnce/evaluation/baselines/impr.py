"""IMPR (Chen and Lui): count the matches that each window of a random walk can see."""

from collections.abc import Callable

import numpy as np

from gnce.bgp.structure import is_repeated, variable_count
from gnce.evaluation.baselines.base import UNSUPPORTED, Baseline, for_patterns
from gnce.evaluation.baselines.walking import has_variable_predicate, relation_size, relation_sizes
from gnce.index.hashing import below, hash_patterns
from gnce.index.orders import (
    FREE,
    OBJECT,
    PREDICATE,
    RANGE_END,
    RANGE_START,
    SUBJECT,
    Index,
    find,
    find_bound,
    resolve,
    term_at,
    value_at,
)
from gnce.jit.compiling import as_int64, inline, kernel, loop
from gnce.numeric import Array

_MOST_VERTICES = 5
"""The largest query that the method takes. The paths to try grow exponentially with it."""
_STEPS = 16
"""The length of a walk. Longer ones give more windows a step, which are more alike. Each starts on a uniform edge, so
it is stationary from its first step, even where the graph is in pieces."""
# The columns of a walk, int64 (_STEPS + 1, 3): a vertex, the label of the arc taken from it (2 * predicate, plus 1
# if backwards), and its number of arcs.
_VERTEX, _LABEL, _DEGREE = range(3)


@kernel
def _distinct(values: Array) -> Array:
    """Return the distinct values of a small array as int64, in the order of their first appearance."""
    kept, found = np.empty(values.size, np.int64), 0
    for value in values.flat:
        kept[found], place = value, 0
        while kept[place] != value:
            place += 1
        if place == found:
            found += 1
    return kept[:found]


@inline
def _tail(patterns: Array, arc: int) -> int:
    """Return the atom at which an arc starts. An arc is 2 * pattern, plus 1 if backwards, and ends at the tail of arc ^
    1.
    """
    return patterns[arc >> 1, 2 * (arc & 1)]


@kernel
def _simple_paths(patterns: Array, length: int) -> Array:
    """Return int64 (paths, length): each ordered path of `length` arcs through distinct vertices of the query."""
    arcs, found = 2 * len(patterns), 0
    paths = np.empty((arcs**length, length), np.int64)
    for code in range(len(paths)):
        path, is_simple = paths[found], True
        for step in range(length):
            path[step] = code // arcs**step % arcs
            is_simple &= step == 0 or _tail(patterns, path[step]) == _tail(patterns, path[step - 1] ^ 1)
            for earlier in range(step + 1):
                is_simple &= _tail(patterns, path[step] ^ 1) != _tail(patterns, path[earlier])
        if is_simple:
            found += 1
    return paths[:found]


@loop
def _step(index: Index, predicates: Array, ranges: Array, vertex: int, random: Array) -> tuple[int, int, int, int]:
    """Draw a uniform arc out of a vertex, or out of any for FREE, along one of the `predicates` in either direction.

    Returns its tail, its label, its head, and the number of arcs drawn from, which must not be 0. `ranges`, int64 (2 *
    predicates, 2), is scratch space.
    """
    degree = 0
    for kind in range(2 * len(predicates)):
        subject, target = (FREE, vertex) if kind & 1 else (vertex, FREE)
        ranges[kind, RANGE_START], ranges[kind, RANGE_END] = find(index, subject, predicates[kind >> 1], target)
        degree += ranges[kind, RANGE_END] - ranges[kind, RANGE_START]
    kind, place = 0, below(random, degree)
    while place >= ranges[kind, RANGE_END] - ranges[kind, RANGE_START]:
        place -= ranges[kind, RANGE_END] - ranges[kind, RANGE_START]
        kind += 1
    row, back = ranges[kind, RANGE_START] + place, kind & 1
    tail = term_at(index, row, 2 * back) if vertex == FREE else vertex
    return tail, 2 * predicates[kind >> 1] + back, term_at(index, row, 2 - 2 * back), degree


@loop
def _lay_path(patterns: Array, path: Array, window: Array, bindings: Array) -> bool:
    """Return whether a path of the query's arcs fits a window of the walk, by its labels and its constants.

    If so, `bindings` has the window's vertices for the path's variables. `window` is the walk's rows from some step on.
    """
    for step in range(len(path)):
        if window[step, _LABEL] != 2 * as_int64(patterns[path[step] >> 1, PREDICATE]) + (path[step] & 1):
            return False
    bindings[:] = FREE
    for step in range(len(path) + 1):
        atom = _tail(patterns, path[step] if step < len(path) else path[step - 1] ^ 1)
        if atom < 0:
            bindings[-1 - atom] = window[step, _VERTEX]
        elif atom != window[step, _VERTEX]:
            return False
    return True


@loop
def _completions(index: Index, patterns: Array, bindings: Array) -> tuple[int, int]:
    """Return how many values of the one free variable complete a match under the bindings, and the work that took.

    It scans the smallest range that has the variable. The work is the patterns plus the rows scanned.
    """
    narrowest, first, last, free, holders, work = -1, 0, 0, 0, 0, 0
    for pattern in range(len(patterns)):
        start, end = find_bound(index, patterns, pattern, bindings)
        work += 1
        if start == end:
            return 0, work
        for position in (SUBJECT, OBJECT):
            if resolve(patterns[pattern, position], bindings) == FREE:
                free, holders = patterns[pattern, position], holders + 1
                if narrowest < 0 or end - start < last - first:
                    narrowest, first, last = pattern, start, end
    if holders == 0:
        return 1, work
    if holders == 1 and not is_repeated(patterns, narrowest, SUBJECT):
        return last - first, work
    count = 0
    for row in range(first, last):
        bindings[-1 - free] = value_at(index, row, patterns[narrowest], free)
        fits = bindings[-1 - free] != FREE
        for pattern in range(len(patterns)):
            if (
                fits
                and pattern != narrowest
                and (patterns[pattern, SUBJECT] == free or patterns[pattern, OBJECT] == free)
            ):
                start, end = find_bound(index, patterns, pattern, bindings)
                fits = start < end
        if fits:
            count += 1
    return count, work + last - first


@kernel
def _count(index: Index, ratio: float, runs: int, patterns: Array) -> float:
    """Return the mean, over the windows of random walks, of

        matches * arcs * product of the degrees of the window's inner vertices / paths

    A window has all but one of the query's vertices, and `matches` counts the solutions that hold it along one of the
    query's `paths`. `arcs` is twice the number of triples with the query's predicates. It walks until it has done
    runs * ratio * `relation_sizes` lookups and rows. A query that the method cannot take gives UNSUPPORTED.
    """
    length, bindings = len(_distinct(patterns[:, ::2])) - 2, np.full(variable_count(patterns), FREE, np.int64)
    if len(patterns) == 1 and not is_repeated(patterns, 0, SUBJECT) and patterns[0, PREDICATE] >= 0:
        start, end = find_bound(index, patterns, 0, bindings)
        return 1.0 * (end - start)
    if has_variable_predicate(patterns) or not 1 <= length <= _MOST_VERTICES - 2:
        return UNSUPPORTED
    paths, predicates, arcs = _simple_paths(patterns, length), _distinct(patterns[:, PREDICATE]), 0
    for predicate in predicates:
        arcs += 2 * relation_size(index, predicate)
    if len(paths) == 0 or arcs == 0:
        return UNSUPPORTED if arcs else 0.0
    random, ranges = np.full(1, hash_patterns(patterns), np.int64), np.empty((2 * len(predicates), 2), np.int64)
    walk, total, windows = np.empty((_STEPS + 1, 3), np.int64), 0.0, 0
    work_left = runs * max(ratio * relation_sizes(index, patterns), 1.0)
    while work_left > 0:
        head = FREE
        for step in range(_STEPS):
            walk[step, _VERTEX], walk[step, _LABEL], head, walk[step, _DEGREE] = _step(
                index, predicates, ranges, head, random
            )
        walk[_STEPS, _VERTEX], work_left = head, work_left - _STEPS * len(ranges)
        for first in range(_STEPS + 1 - length):
            weight, windows = 1.0 * arcs / len(paths), windows + 1
            for interior in range(first + 1, first + length):
                weight *= walk[interior, _DEGREE]
            for number in range(len(paths)):
                if _lay_path(patterns, paths[number], walk[first:], bindings):
                    matches, work = _completions(index, patterns, bindings)
                    total, work_left = total + weight * matches, work_left - work
    return total / windows


class Impr(Baseline):
    is_slow = True

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_count, self._graph.index, self._options.ratio, self._options.runs)
