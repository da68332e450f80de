"""A connected query's features. Training and serving both get them here.

Stored models rest on their meaning: a change needs a new model format, with this one kept for old models.
"""

import math
from typing import NamedTuple

import numpy as np

from gnce.estimator.evidence import PAPER, PROBE, Evidence
from gnce.estimator.open_world import holds_new, log_open_estimate
from gnce.graph.compiling import Array, inline, kernel, loop
from gnce.graph.statistics import (
    IN_SQUARES,
    OBJECTS,
    OUT_SQUARES,
    SUBJECTS,
    TRIPLES,
    Statistics,
    predicate_row,
)
from gnce.matching.bounds import (
    DISTINCT_OBJECTS,
    DISTINCT_SUBJECTS,
    EXACT_BELOW,
    MOST,
    SIZE,
    degree_bound,
    log_independence_estimate,
    occurrence_bound,
    profile_patterns,
)
from gnce.matching.probe.rounds import Findings, probe
from gnce.matching.structure import cycle_count, is_repeated, patterns_by_join_variable

PATTERN_FEATURES = 13
QUERY_FEATURES = 22

KINDS = ("small star", "star", "small tree", "tree", "small cyclic", "cyclic", "no hits", "open world")
"""Queries that differ in difficulty. Each kind's interval is calibrated by itself."""
_NO_HITS, OPEN_WORLD = KINDS.index("no hits"), KINDS.index("open world")
_SMALL = 3


class Features(NamedTuple):
    """The network's estimate is exp(baseline + scale * its output)."""

    is_settled: bool
    """Whether the count is known, so that no network is asked. `upper_bound` is then the count."""
    upper_bound: float
    has_solutions: bool
    """Whether one was found."""
    baseline: float
    scale: float
    kind: int
    of_patterns: Array
    of_query: Array


@inline
def _log(count: float) -> float:
    return math.log1p(count) / 10


@inline
def _clip(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))


@kernel
def _kind(patterns: Array, is_open: bool) -> int:
    if is_open:
        return OPEN_WORLD
    join_variables = 0
    for uses in patterns_by_join_variable(patterns):
        join_variables += uses != 0
    return (4 if cycle_count(patterns) else 2 if join_variables > 1 else 0) + (len(patterns) > _SMALL)


@loop
def _describe_patterns(statistics: Statistics, patterns: Array, profiles: Array, features: Array) -> None:
    for pattern in range(len(patterns)):
        row, out = statistics.predicates[predicate_row(statistics, patterns[pattern, 1])], features[pattern]
        for column in range(profiles.shape[1]):
            out[column] = _log(profiles[pattern, column])
        out[6], out[7], out[8] = _log(row[TRIPLES]), _log(row[SUBJECTS]), _log(row[OBJECTS])
        out[9], out[10] = _log(row[OUT_SQUARES] / row[TRIPLES]), _log(row[IN_SQUARES] / row[TRIPLES])
        out[11] = math.log(profiles[pattern, SIZE] / max(profiles[pattern, DISTINCT_SUBJECTS], 1.0)) / 3
        out[12] = math.log(profiles[pattern, SIZE] / max(profiles[pattern, DISTINCT_OBJECTS], 1.0)) / 3


@loop
def _describe_findings(findings: Findings, scale: float, out: Array) -> None:
    out[0], out[1], out[2] = findings.estimate > 0, findings.rounds / 4, math.log(scale) / 2
    centre = math.log(max(findings.estimate, 1.0))
    out[3] = _clip((math.log(max(findings.largest, 1.0)) - centre) / scale, 6.0) / 2
    for first, outcome in ((4, findings.best), (10, findings.other)):
        gap = math.log(outcome.estimate) - centre if outcome.estimate > 0 else 0.0
        out[first], out[first + 1], out[first + 2] = (
            outcome.estimate > 0,
            _clip(gap, 8.0) / 2,
            _clip(gap / scale, 6.0) / 2,
        )
        out[first + 3] = math.log(min(outcome.variance, 4.0) + 1e-4) / 4
        out[first + 4], out[first + 5] = (
            min(outcome.sampled_steps, 8) / 4,
            min(outcome.log_thinning, 30.0) / 10,
        )


@kernel
def _settled(count: float) -> Features:
    nothing = np.empty((0, 0), np.float32)
    return Features(True, count, count > 0, 0.0, 0.0, 0, nothing, nothing.reshape(0))


@kernel
def featurize(evidence: Evidence, patterns: Array) -> Features:
    """The patterns are one connected part of a query, in canonical form."""
    statistics = evidence.statistics
    is_open = holds_new(statistics, patterns)
    if evidence.preset == PAPER:
        of_patterns = np.empty((len(patterns), 0), np.float32)
        bound = occurrence_bound(statistics, patterns)
        return Features(False, bound, False, 0.0, 1.0, _kind(patterns, is_open), of_patterns, of_patterns.reshape(0))

    of_query = np.zeros(QUERY_FEATURES, np.float32)
    baseline, scale, has_solutions = 0.0, 1.0, False
    if evidence.preset == PROBE and is_open:
        baseline, scale = max(min(log_open_estimate(evidence, patterns), 700.0), 0.0), 2.0
    elif evidence.preset == PROBE:
        findings = probe(evidence.graph, statistics, patterns, evidence.budget)
        if findings.is_settled and findings.estimate < EXACT_BELOW:
            return _settled(findings.estimate)
        has_solutions, baseline = findings.estimate > 0, math.log(max(findings.estimate, 1.0))
        scale = max(min(findings.standard_error, 2.0), 1e-6 if findings.is_settled else 0.01)
        _describe_findings(findings, scale, of_query[6:])

    profiles = profile_patterns(evidence.graph, statistics, evidence.degrees, patterns)
    if profiles[:, MOST].min() == 0:
        return _settled(1.0 if is_open else 0.0)  # The graph cannot disprove what is said of a new entity.
    is_plain_pattern = len(patterns) == 1 and not is_repeated(patterns, 0, 0) and not is_repeated(patterns, 0, 1)
    if is_plain_pattern and not is_open and min(patterns[0, 0], patterns[0, 2]) < 0:
        return _settled(profiles[0, SIZE])

    bound, guess = degree_bound(patterns, profiles), log_independence_estimate(statistics, patterns, profiles)
    log_bound = min(math.log(bound), 700.0)
    if evidence.preset != PROBE:
        baseline = (max(min(guess, log_bound), 0.0) + log_bound) / 2
    of_query[0], of_query[1], of_query[2] = (
        is_open,
        min(cycle_count(patterns), 3) / 2,
        math.log(len(patterns)) / 2,
    )
    of_query[3], of_query[4] = min(baseline, 50.0) / 10, min(log_bound - baseline, 30.0) / 10
    of_query[5] = _clip(guess - baseline, 30.0) / 10
    of_patterns = np.empty((len(patterns), PATTERN_FEATURES), np.float32)
    _describe_patterns(statistics, patterns, profiles, of_patterns)
    kind = _NO_HITS if evidence.preset == PROBE and not has_solutions and not is_open else _kind(patterns, is_open)
    return Features(False, bound, has_solutions, baseline, scale, kind, of_patterns, of_query)
