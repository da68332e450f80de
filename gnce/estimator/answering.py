"""From a query's patterns to its estimate, interval and bound, all compiled."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from gnce.bgp.bounds import rounded_up
from gnce.bgp.canonical import canonical_components
from gnce.bgp.probe.effort import Budget
from gnce.estimator.features import DENSE, OPEN_WORLD, Features
from gnce.estimator.forward import Network, forward
from gnce.estimator.graph_view import GraphView
from gnce.index.dictionary import has_unknown
from gnce.index.statistics import Statistics
from gnce.jit.compiling import copy_into, kernel
from gnce.numeric import CEILING, EXACT_BELOW, Array

VALUE, LOW, HIGH, UPPER_BOUND, STATUS = range(5)
"""The columns of an answer."""
ESTIMATED, EXACT, HAS_UNKNOWN_TERMS = 0.0, 1.0, 2.0
_LOG_CEILING = math.log(CEILING)

Answer = tuple[float, float, float, float, float]


class ModelArrays(NamedTuple):
    network: Network
    widths: Array
    """float64 (KINDS): half the interval's width, in spreads."""
    open_world_trust: float


class FeatureTable(NamedTuple):
    """The Features of many queries. Each array has a row a query, but for `of_patterns`, which has one a pattern."""

    is_settled: Array
    upper_bound: Array
    baseline: Array
    scale: Array
    kind: Array
    of_patterns: Array
    of_queries: Array


class PresetKernels(NamedTuple):
    """Of many queries, query i is patterns[offsets[i]:offsets[i + 1]]."""

    answer: Callable[[ModelArrays, GraphView, Array], Answer]
    answer_each: Callable[[ModelArrays, GraphView, Array, Array], Array]
    featurize_each: Callable[[GraphView, Array, Array], FeatureTable]


@kernel
def _predict(model: ModelArrays, statistics: Statistics, patterns: Array, features: Features) -> tuple[float, float]:
    """(baseline + scale * correction, scale * exp(log spread)), the first kept between log 1 and the log bound."""
    baseline, scale, correction, log_spread = features.baseline, features.scale, 0.0, 0.0
    if features.kind != DENSE:
        correction, log_spread = forward(model.network, statistics, patterns, features.of_patterns, features.of_query)
    if features.kind == OPEN_WORLD:
        correction *= model.open_world_trust
    log_value = max(min(baseline + scale * correction, math.log(features.upper_bound), _LOG_CEILING), 0.0)
    return log_value, scale * math.exp(max(min(log_spread, 10.0), -10.0))


@kernel
def errors_in_spreads(
    model: ModelArrays, statistics: Statistics, patterns: Array, offsets: Array, table: FeatureTable, log_counts: Array
) -> Array:
    """|log estimate - log count| / spread, of each connected query. 0 for one that is settled."""
    errors = np.zeros(len(log_counts))
    for query in range(len(errors)):
        if table.is_settled[query]:
            continue
        first, last = offsets[query], offsets[query + 1]
        features = Features(
            False,
            table.upper_bound[query],
            False,
            table.baseline[query],
            table.scale[query],
            np.int64(table.kind[query]),  # type: ignore[arg-type]
            table.of_patterns[first:last],
            table.of_queries[query],
        )
        log_value, spread = _predict(model, statistics, patterns[first:last], features)
        errors[query] = abs(log_value - log_counts[query]) / spread
    return errors


@kernel
def _share_of(view: GraphView, share: float) -> GraphView:
    budget = Budget(view.budget.rows, math.ceil(view.budget.work * share))
    return GraphView(budget, view.statistics, view.degrees, view.triples, view.workspace, view.summary)


def compile_preset(
    featurize: Callable[[GraphView, Array], Features], pattern_width: int, query_width: int
) -> PresetKernels:
    """The kernels around one preset's `featurize`. Each is compiled when it is first called."""

    @kernel
    def answer(model: ModelArrays, view: GraphView, patterns: Array) -> Answer:
        """Parts that share no variable multiply. A part's interval is exp(log value +- width * spread)."""
        if has_unknown(patterns):
            return 0.0, 0.0, 0.0, 0.0, HAS_UNKNOWN_TERMS
        value = low = high = bound = 1.0
        status = EXACT
        for part in canonical_components(patterns):
            features = featurize(_share_of(view, len(part) / len(patterns)), part)
            most = features.upper_bound
            if most == 0:
                return 0.0, 0.0, 0.0, 0.0, EXACT
            bound = rounded_up(bound * most)
            if features.is_settled:
                value, low, high = value * most, low * most, high * most
                continue
            log_value, spread = _predict(model, view.statistics, part, features)
            status, margin = ESTIMATED, spread * model.widths[features.kind]
            value *= min(math.exp(log_value), most)
            high *= min(math.exp(log_value + margin), most)
            least = 1.0 if features.has_solutions else 0.0
            low = min(low, CEILING) * (math.exp(log_value - margin) if log_value > margin else least)
        value = min(value, CEILING)
        return value, min(low, value), high, bound, status if value < EXACT_BELOW else ESTIMATED

    @kernel
    def answer_each(model: ModelArrays, view: GraphView, patterns: Array, offsets: Array) -> Array:
        answers = np.empty((len(offsets) - 1, STATUS + 1))
        for query in range(len(answers)):
            for column, number in enumerate(answer(model, view, patterns[offsets[query] : offsets[query + 1]])):
                answers[query, column] = number
        return answers

    @kernel
    def featurize_each(view: GraphView, patterns: Array, offsets: Array) -> FeatureTable:
        """Each query is connected. A settled one's features are zero."""
        queries = len(offsets) - 1
        table = FeatureTable(
            np.empty(queries, np.bool_),
            np.empty(queries),
            np.empty(queries),
            np.empty(queries),
            np.empty(queries, np.int32),
            np.zeros((len(patterns), pattern_width), np.float32),
            np.zeros((queries, query_width), np.float32),
        )
        for query in range(queries):
            found = featurize(view, patterns[offsets[query] : offsets[query + 1]])
            table.is_settled[query], table.upper_bound[query] = found.is_settled, found.upper_bound
            table.baseline[query], table.scale[query], table.kind[query] = found.baseline, found.scale, found.kind
            for pattern in range(len(found.of_patterns)):
                copy_into(found.of_patterns[pattern], table.of_patterns[offsets[query] + pattern])
            copy_into(found.of_query, table.of_queries[query])
        return table

    return PresetKernels(answer, answer_each, featurize_each)
