"""Basic graph patterns with new entities, whose own triples the graph does not have.

The baseline comes from the other patterns and from statistics. The network also sees the query counted with peers in
the new entities' place: terms of the graph that have the same role in it.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import pattern_sizes
from gnce.bgp.bounds import log_independence_estimate, profile_patterns
from gnce.bgp.canonical import canonical_components
from gnce.bgp.probe.effort import Budget
from gnce.bgp.probe.rounds import probe
from gnce.bgp.structure import first_patterns, select, set_size, variable_count
from gnce.estimator.features import clipped
from gnce.estimator.graph_view import GraphView
from gnce.index.hashing import below, hash_patterns, mix, uniform
from gnce.index.orders import FREE, SUBJECT, Index, find, find_bound, term_at
from gnce.index.statistics import (
    Statistics,
    degree_squares,
    distinct_nodes,
    is_known,
    is_new,
    predicate_count,
    predicate_row,
    predicate_triples,
)
from gnce.jit.compiling import copy_into, inline, kernel, loop
from gnce.numeric import CEILING, Array

_DRAWS = 9
"""How many sets of peers are counted. More steadies their features, at a probe each."""
_WALKS_PER_DRAW = 24
"""The most walks in search of peers that match every pattern. More leaves fewer patterns out, at a lookup for each
pattern of each walk."""
_START_TRIES = 8
"""The most rejections at a walk's start. More draws subjects more evenly, at a lookup each."""
_ROUGH = Budget(16, 1 << 14)
"""The probe's budget for each set of peers. More lessens the noise in their counts, and is paid _DRAWS times."""


class PeerFeatures(NamedTuple):
    """The counts of a query with peers. A gap is log(such a count) - the baseline, in units of the scale."""

    mean_gap: float
    median_gap: float
    least_gap: float
    largest_gap: float
    deviation: float
    log_count: float
    left_out: float
    """How many patterns a draw could not match, in the mean. Its count is of the others."""


@inline
def holds_new(statistics: Statistics, patterns: Array) -> bool:
    """Return whether any atom of the query is a new entity."""
    found = False
    for atom in patterns.flat:
        found |= is_new(statistics, atom)
    return found


@kernel
def free_new_entities(statistics: Statistics, patterns: Array) -> tuple[Array, float]:
    """Return the patterns with a fresh variable for each new entity, and the logarithm of those variables' values.

    That is the sum, over the new entities, of ln(the distinct terms at the position of its first pattern).
    """
    freed, variables, log_values = patterns.copy(), variable_count(patterns), 0.0
    for pattern in range(len(patterns)):
        row = predicate_row(statistics, patterns[pattern, 1])
        for position in range(3):
            atom = freed[pattern, position]
            if is_new(statistics, atom):
                variables += 1
                values = distinct_nodes(statistics, row, position // 2)
                if position == 1:
                    values = float(predicate_count(statistics))
                log_values += math.log(max(values, 1.0))
                for place in range(freed.size):
                    if freed.flat[place] == atom:
                        freed.flat[place] = -variables
    return freed, log_values


@kernel
def log_open_estimate(view: GraphView, patterns: Array) -> float:
    """Return the logarithm of the baseline for a query with new entities.

        estimate = the count of the patterns with no new entity * product over the variables of share
        share    = the predicate's degree-weighted mean degree / its triples

    Queries name an entity about as often as triples do, hence the weighted mean. Several new entities at one variable
    mostly go together, so the least share stands for all. If the other patterns have no solution, their independence
    estimate replaces their count.
    """
    statistics, rest = view.statistics, first_patterns(len(patterns))
    log_shares, least_degree = np.zeros(variable_count(patterns) + 1), np.inf
    for pattern in range(len(patterns)):
        row = predicate_row(statistics, patterns[pattern, 1])
        for position in (0, 2):
            if is_new(statistics, patterns[pattern, position]) and is_known(statistics, patterns[pattern, 1]):
                triples, other = max(predicate_triples(statistics, row), 1.0), max(-patterns[pattern, 2 - position], 0)
                degree = max(degree_squares(statistics, row, position // 2) / triples, 1.0)
                log_shares[other] = min(log_shares[other], math.log(degree / triples))
                rest, least_degree = rest & ~(1 << pattern), min(least_degree, degree if other else 1.0)
    if not rest:
        return math.log(least_degree)
    freed, log_values = free_new_entities(statistics, select(patterns, rest))
    count = probe(view.triples, statistics, view.workspace, freed, view.budget).estimate
    if count > 0:
        return math.log(count) - log_values + log_shares.sum()
    # What the graph lacks now, the new entities may bring.
    profiles = profile_patterns(view.triples, statistics, view.degrees, freed)
    return log_independence_estimate(statistics, freed, profiles) - log_values + log_shares.sum()


@kernel
def hide_entities(patterns: Array, offsets: Array, terms: int, were_hidden: Array) -> None:
    """Turn some of each query's subjects and objects into new entities in place, to make training examples.

    Query i is patterns[offsets[i]:offsets[i + 1]]. Its first such term is hidden, and about half of the others, by ids
    from `terms` on. were_hidden[i] is set to whether it had any.
    """
    for query in range(len(offsets) - 1):
        part = patterns[offsets[query] : offsets[query + 1]]
        seed, hidden = hash_patterns(part), 0
        for pattern in range(len(part)):
            for position in (0, 2):
                atom = part[pattern, position]
                if 0 <= atom < terms and (hidden == 0 or mix(seed, atom) & 1):
                    for other in range(len(part)):
                        for end in (0, 2):
                            part[other, end] = terms + hidden if part[other, end] == atom else part[other, end]
                    hidden += 1
        were_hidden[query] = hidden > 0


@inline
def _first_row(index: Index, atoms: Array, first: int, end: int, random: Array) -> int:
    """Return a random row of a pattern's range [first, end), about uniform over its subjects and not over its triples.

    A row is accepted with the probability 1 / its subject's rows, in up to _START_TRIES tries.
    """
    row = first + below(random, end - first)
    for _ in range(_START_TRIES):
        start, stop = find(index, term_at(index, row, SUBJECT), atoms[1], atoms[2])
        if uniform(random) * (stop - start) < 1:
            break
        row = first + below(random, end - first)
    return row


@inline
def _most_bound(patterns: Array, tried: int, bindings: Array) -> int:
    """Return the pattern outside the set `tried` that has the most bound variables, or -1 if none has any."""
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
    """Fill `bindings` by a random walk from the pattern `start`, which takes one matching triple for each pattern.

    Returns the set of the patterns that had a match.
    """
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
    """Return the query with peers in place of its new entities, and with only the patterns that those peers match.

    The peers come from the best of up to _WALKS_PER_DRAW walks over `freed`, which is from `free_new_entities`. Two
    walks in three start at the smallest pattern.
    """
    index, bindings, narrowest = view.triples, np.empty(variable_count(freed), np.int64), 0
    best, kept, sizes = 0, bindings.copy(), pattern_sizes(index, freed)
    for pattern in range(len(freed)):
        narrowest = pattern if 0 < sizes[pattern] < sizes[narrowest] else narrowest
    for walk in range(_WALKS_PER_DRAW):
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
    """Probe the query with each of _DRAWS sets of peers, and summarize the logarithms of those counts.

    `baseline` and `scale` are as in `Features`. The draws are seeded from the patterns.
    """
    freed, random = free_new_entities(view.statistics, patterns)[0], np.full(1, hash_patterns(patterns), np.int64)
    logs, total, squares, left_out = np.zeros(_DRAWS), 0.0, 0.0, 0
    for draw in range(_DRAWS):
        with_peers, log_count, place = _draw_peers(view, patterns, freed, random), 0.0, draw
        for part in canonical_components(with_peers):
            count = probe(view.triples, view.statistics, view.workspace, part, _ROUGH).estimate
            log_count += math.log(min(max(count, 1.0), CEILING))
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
