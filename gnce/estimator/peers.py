"""A query with new entities, counted with peers in their place: terms of the graph that have the same role in it."""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import pattern_sizes
from gnce.bgp.canonical import canonical_components
from gnce.bgp.probe.effort import Budget
from gnce.bgp.probe.rounds import probe
from gnce.bgp.structure import select, set_size, variable_count
from gnce.estimator.features import clipped
from gnce.estimator.graph_view import GraphView
from gnce.estimator.open_world import free_new_entities
from gnce.index.hashing import below, hash_patterns, uniform
from gnce.index.orders import FREE, SUBJECT, Index, find, find_bound, term_at
from gnce.index.statistics import is_new
from gnce.jit.compiling import copy_into, inline, kernel, loop
from gnce.numeric import Array

_DRAWS, _WALKS_A_DRAW, _TRIES_AT_A_START = 9, 24, 8
_ROUGH = Budget(16, 1 << 14)


class PeerFeatures(NamedTuple):
    """A gap is log(the count with peers / the baseline), in units of the scale."""

    mean_gap: float
    median_gap: float
    least_gap: float
    largest_gap: float
    deviation: float
    log_count: float
    left_out: float
    """How many patterns a draw could not match, in the mean. Its count is of the others."""


@inline
def _first_row(index: Index, atoms: Array, first: int, end: int, random: Array) -> int:
    """About uniform over the pattern's subjects, and not over its triples."""
    row = first + below(random, end - first)
    for _ in range(_TRIES_AT_A_START):
        start, stop = find(index, term_at(index, row, SUBJECT), atoms[1], atoms[2])
        if uniform(random) * (stop - start) < 1:
            break
        row = first + below(random, end - first)
    return row


@inline
def _most_bound(patterns: Array, tried: int, bindings: Array) -> int:
    """Of the patterns not yet tried. -1 if none has a bound variable."""
    chosen, most = -1, 0
    for pattern in range(len(patterns)):
        bound = 0
        for atom in patterns[pattern]:
            bound += atom < 0 and bindings[-1 - atom] != FREE
        if bound > most and not tried >> pattern & 1:
            chosen, most = pattern, bound
    return chosen


@loop
def _walk(index: Index, patterns: Array, start: int, bindings: Array, random: Array) -> int:
    """Bind the variables by one random triple a pattern. Returns the set of the patterns that had one."""
    bindings[:], pattern, tried, matched = FREE, start, 0, 0
    while pattern >= 0:
        (first, end), atoms = find_bound(index, patterns, pattern, bindings), patterns[pattern]
        if end > first:
            row = first + below(random, end - first) if matched else _first_row(index, atoms, first, end, random)
            for position in range(3):
                if atoms[position] < 0:
                    bindings[-1 - atoms[position]] = term_at(index, row, position)
            matched |= 1 << pattern
        tried |= 1 << pattern
        pattern = _most_bound(patterns, tried, bindings)
    return matched


@kernel
def _draw_peers(view: GraphView, patterns: Array, freed: Array, random: Array) -> Array:
    """The most patterns that one of some walks matches, with that walk's terms for the new entities."""
    index, bindings, narrowest = view.triples, np.empty(variable_count(freed), np.int64), 0
    best, kept, sizes = 0, bindings.copy(), pattern_sizes(index, freed)
    for pattern in range(len(freed)):
        narrowest = pattern if 0 < sizes[pattern] < sizes[narrowest] else narrowest
    for walk in range(_WALKS_A_DRAW):
        matched = _walk(index, freed, narrowest if walk % 3 else below(random, len(freed)), bindings, random)
        if set_size(matched) > set_size(best):
            best = matched
            copy_into(bindings, kept)
        if set_size(best) == len(freed):
            break
    with_peers = patterns.copy()
    for place in range(patterns.size):
        if is_new(view.statistics, patterns.flat[place]):
            with_peers.flat[place] = max(kept[-1 - freed.flat[place]], 0)
    return select(with_peers, best)


@kernel
def describe_peers(view: GraphView, patterns: Array, baseline: float, scale: float) -> PeerFeatures:
    freed, random = free_new_entities(view.statistics, patterns)[0], np.full(1, hash_patterns(patterns), np.int64)
    logs, total, squares, left_out = np.zeros(_DRAWS), 0.0, 0.0, 0
    for draw in range(_DRAWS):
        with_peers, log_count, place = _draw_peers(view, patterns, freed, random), 0.0, draw
        for part in canonical_components(with_peers):
            count = probe(view.triples, view.statistics, view.workspace, part, _ROUGH).estimate
            log_count += math.log(min(max(count, 1.0), 1e300))
        while place and logs[place - 1] > log_count:  # numba's own sort takes seconds to compile.
            logs[place], place = logs[place - 1], place - 1
        logs[place], left_out = log_count, left_out + len(patterns) - len(with_peers)
        total, squares = total + log_count, squares + log_count**2
    mean = total / _DRAWS
    return PeerFeatures(
        mean_gap=clipped((mean - baseline) / scale, 10.0),
        median_gap=clipped((logs[_DRAWS // 2] - baseline) / scale, 10.0),
        least_gap=clipped((logs[0] - baseline) / scale, 10.0),
        largest_gap=clipped((logs[-1] - baseline) / scale, 10.0),
        deviation=min(math.sqrt(max(squares / _DRAWS - mean**2, 0.0)), 10.0) / scale,
        log_count=min(mean, 50.0) / 5,
        left_out=min(left_out / _DRAWS, 3.0),
    )
