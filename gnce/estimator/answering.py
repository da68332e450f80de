"""From a query's patterns to its estimate, interval and bound, all compiled."""

import math
from typing import NamedTuple

import numpy as np

from gnce.estimator.evidence import PROBE, Evidence
from gnce.estimator.features import OPEN_WORLD, Features, featurize
from gnce.estimator.forward import Network, forward
from gnce.graph.compiling import Array, kernel
from gnce.graph.dictionary import has_unknown
from gnce.matching.bounds import EXACT_BELOW, rounded_up
from gnce.matching.canonical import canonical_components

VALUE, LOW, HIGH, UPPER_BOUND, STATUS = range(5)
ESTIMATED, EXACT, HAS_UNKNOWN_TERMS = 0.0, 1.0, 2.0
_LOG_CEILING = math.log(1e300)
# An entity that poses as new in training still has its triples in the graph, so the correction carries over in part.
_OPEN_WORLD_TRUST = 0.5


class Model(NamedTuple):
    evidence: Evidence
    network: Network
    widths: Array
    """Half the interval's width in spreads, for each kind of query."""


@kernel
def _predict(model: Model, patterns: Array, features: Features) -> tuple[float, float]:
    """The logarithm of the estimate, between those of 1 and the bound, and its spread."""
    statistics, baseline, scale = model.evidence.statistics, features.baseline, features.scale
    correction, log_spread = forward(model.network, statistics, patterns, features.of_patterns, features.of_query)
    if features.kind == OPEN_WORLD and model.evidence.preset == PROBE:
        correction *= _OPEN_WORLD_TRUST
    log_value = max(min(baseline + scale * correction, math.log(features.upper_bound), _LOG_CEILING), 0.0)
    return log_value, scale * math.exp(max(min(log_spread, 10.0), -10.0))


@kernel
def answer(model: Model, patterns: Array) -> tuple[float, float, float, float, float]:
    """(VALUE, LOW, HIGH, UPPER_BOUND, STATUS). Parts that share no variable multiply."""
    if has_unknown(patterns):
        return 0.0, 0.0, 0.0, 0.0, HAS_UNKNOWN_TERMS
    value = low = high = bound = 1.0
    status = EXACT
    for part in canonical_components(patterns):
        features = featurize(model.evidence, part)
        if features.upper_bound == 0:
            return 0.0, 0.0, 0.0, 0.0, EXACT
        bound = rounded_up(bound * features.upper_bound)
        if features.is_settled:
            value, low, high = (
                value * features.upper_bound,
                low * features.upper_bound,
                high * features.upper_bound,
            )
            continue
        log_value, spread = _predict(model, part, features)
        status, margin = ESTIMATED, spread * model.widths[features.kind]
        value *= min(math.exp(log_value), features.upper_bound)
        high *= min(math.exp(log_value + margin), features.upper_bound)
        low = min(low, 1e300) * (math.exp(log_value - margin) if log_value > margin else 1.0 * features.has_solutions)
    value = min(value, 1e300)
    return value, min(low, value), high, bound, status if value < EXACT_BELOW else ESTIMATED


@kernel
def answer_each(model: Model, patterns: Array, offsets: Array) -> Array:
    answers = np.empty((len(offsets) - 1, 5))
    for query in range(len(answers)):
        for column, figure in enumerate(answer(model, patterns[offsets[query] : offsets[query + 1]])):
            answers[query, column] = figure
    return answers


@kernel
def score_each(model: Model, patterns: Array, offsets: Array, log_counts: Array) -> Array:
    """Each connected, unsettled query's error in spreads."""
    scores = np.empty(len(log_counts))
    for query in range(len(scores)):
        part = patterns[offsets[query] : offsets[query + 1]]
        log_value, spread = _predict(model, part, featurize(model.evidence, part))
        scores[query] = abs(log_value - log_counts[query]) / spread
    return scores
