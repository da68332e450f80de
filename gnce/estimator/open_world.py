"""Queries with new entities, whose own triples the graph does not have."""

import math

import numpy as np

from gnce.bgp.bounds import log_independence_estimate, profile_patterns
from gnce.bgp.probe.rounds import probe
from gnce.bgp.structure import first_patterns, select, variable_count
from gnce.estimator.graph_view import GraphView
from gnce.index.hashing import hash_patterns, mix
from gnce.index.statistics import (
    IN_SQUARES,
    OUT_SQUARES,
    SUBJECTS,
    TRIPLES,
    Statistics,
    is_known,
    is_new,
    predicate_row,
)
from gnce.jit.compiling import inline, kernel
from gnce.numeric import Array


@inline
def holds_new(statistics: Statistics, patterns: Array) -> bool:
    found = False
    for atom in patterns.flat:
        found |= is_new(statistics, atom)
    return found


@kernel
def free_new_entities(statistics: Statistics, patterns: Array) -> tuple[Array, float]:
    """Make a variable of each new entity. Also returns the logarithm of how many values those can take."""
    freed, variables, log_values = patterns.copy(), variable_count(patterns), 0.0
    for pattern in range(len(patterns)):
        row = statistics.predicates[predicate_row(statistics, patterns[pattern, 1])]
        for position in range(3):
            atom = freed[pattern, position]
            if is_new(statistics, atom):
                variables += 1
                values = len(statistics.predicates) - 2.0 if position == 1 else row[SUBJECTS + position // 2]
                log_values += math.log(max(values, 1.0))
                for place in range(freed.size):
                    if freed.flat[place] == atom:
                        freed.flat[place] = -variables
    return freed, log_values


@kernel
def log_open_estimate(view: GraphView, patterns: Array) -> float:
    """The count of the other patterns, times the share of its predicate's triples that a new entity may have.

    Queries name an entity about as often as triples do, so that share is the degree-weighted mean. Several new entities
    at one variable mostly go together, and the most selective stands for all.
    """
    statistics, rest = view.statistics, first_patterns(len(patterns))
    log_shares, least_degree = np.zeros(variable_count(patterns) + 1), np.inf
    for pattern in range(len(patterns)):
        row = statistics.predicates[predicate_row(statistics, patterns[pattern, 1])]
        for position in (0, 2):
            if is_new(statistics, patterns[pattern, position]) and is_known(statistics, patterns[pattern, 1]):
                triples, other = max(row[TRIPLES], 1.0), max(-patterns[pattern, 2 - position], 0)
                degree = max(row[IN_SQUARES if position else OUT_SQUARES] / triples, 1.0)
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
    """Make new entities of some of each query's subjects and objects, as an open world would bring them."""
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
