"""The kernels that turn a basic graph pattern into its estimate, interval and bounds.

Where a kernel takes `patterns` and `offsets`, query i is patterns[offsets[i]:offsets[i + 1]].
"""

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
from gnce.estimator.intervals import interval, log_estimate
from gnce.index.dictionary import has_unknown
from gnce.index.statistics import Statistics
from gnce.jit.compiling import copy_into, inline, kernel
from gnce.numeric import CEILING, EXACT_BELOW, Array

VALUE, LOW, HIGH, UPPER_BOUND, LOWER_BOUND, STATUS = range(6)
"""The columns of an answer."""
ESTIMATED, EXACT, HAS_UNKNOWN_TERMS = 0.0, 1.0, 2.0
"""The values of STATUS."""
_ROUNDED_DOWN = 1 - 1e-12
"""Keeps a product of counts a lower bound where float64 may have rounded it up, as `rounded_up` does an upper one."""

Answer = tuple[float, float, float, float, float, float]

_log_estimate, _interval = inline(log_estimate), inline(interval)


class ModelArrays(NamedTuple):
    """What the kernels need of a model, apart from its graph."""

    network: Network
    widths: Array
    """float64 (KINDS): half the interval's width, in spreads."""
    open_world_trust: float
    """The share of the network's correction that is applied to a query with new entities."""


class FeatureTable(NamedTuple):
    """The `Features` of many queries, with a row for each query or, in `of_patterns`, for each pattern."""

    is_settled: Array
    upper_bound: Array
    baseline: Array
    scale: Array
    kind: Array
    of_patterns: Array
    of_queries: Array


class PresetKernels(NamedTuple):
    """The kernels of one preset, as `compile_preset` makes them."""

    answer: Callable[[ModelArrays, GraphView, Array], Answer]
    answer_each: Callable[[ModelArrays, GraphView, Array, Array], Array]
    featurize_each: Callable[[GraphView, Array, Array], FeatureTable]


@kernel
def _predict(model: ModelArrays, statistics: Statistics, patterns: Array, features: Features) -> tuple[float, float]:
    """Run the network on a connected query's features, and return `log_estimate`: the log value and its spread.

    A query of the kind DENSE keeps its baseline and its scale, with no network.
    """
    correction = log_spread = 0.0
    if features.kind != DENSE:
        correction, log_spread = forward(model.network, statistics, patterns, features.of_patterns, features.of_query)
    if features.kind == OPEN_WORLD:
        correction *= model.open_world_trust
    return _log_estimate(features.baseline, features.scale, correction, log_spread, 0.0, features.upper_bound)


@kernel
def errors_in_spreads(
    model: ModelArrays, statistics: Statistics, patterns: Array, offsets: Array, table: FeatureTable, log_counts: Array
) -> Array:
    """Return float64 (queries,): each connected query's |log estimate - log count| / spread, or 0 if it is settled.

    These are the scores on which intervals are calibrated. `table` has the queries' features.
    """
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
    """Return the view with a share of its work budget, for one connected part. An ADAPTIVE budget stays so."""
    budget = Budget(view.budget.rows, math.ceil(view.budget.work * share))
    return GraphView(budget, view.statistics, view.degrees, view.triples, view.workspace, view.summary)


def compile_preset(
    featurize: Callable[[GraphView, Array], Features], pattern_width: int, query_width: int
) -> PresetKernels:
    """Return the kernels around one preset's `featurize`. Each is compiled when it is first called."""

    @kernel
    def answer(model: ModelArrays, view: GraphView, patterns: Array) -> Answer:
        """Return a query's answer, from VALUE to STATUS. Each figure is a product over its connected parts.

        A settled part contributes its count, and any other exp(log value -+ its kind's width * spread), within its
        bounds. Its lower bound is 1 if a solution was seen. The parts share a work budget by their numbers of patterns.
        """
        if has_unknown(patterns):
            return 0.0, 0.0, 0.0, 0.0, 0.0, HAS_UNKNOWN_TERMS
        value = low = high = bound = least = 1.0
        status = EXACT
        for part in canonical_components(patterns):
            features = featurize(_share_of(view, len(part) / len(patterns)), part)
            part_bound = features.upper_bound
            if part_bound == 0:
                return 0.0, 0.0, 0.0, 0.0, 0.0, EXACT
            bound = rounded_up(bound * part_bound)
            if features.is_settled:
                value, low, high = value * part_bound, low * part_bound, high * part_bound
                least = min(least * part_bound, CEILING)
                continue
            log_value, spread = _predict(model, view.statistics, part, features)
            status, margin = ESTIMATED, spread * model.widths[features.kind]
            lower_bound = 1.0 if features.has_solutions else 0.0
            part_value, part_low, part_high = _interval(log_value, margin, lower_bound, part_bound, math.inf)
            value, low, high = value * part_value, min(low, CEILING) * part_low, high * part_high
            least *= lower_bound
        value = min(value, CEILING)
        if least >= EXACT_BELOW:
            least *= _ROUNDED_DOWN
        return value, min(low, value), high, bound, least, status if value < EXACT_BELOW else ESTIMATED

    @kernel
    def answer_each(model: ModelArrays, view: GraphView, patterns: Array, offsets: Array) -> Array:
        """Return float64 (queries, 6): each query's `answer`."""
        answers = np.empty((len(offsets) - 1, STATUS + 1))
        for query in range(len(answers)):
            for column, number in enumerate(answer(model, view, patterns[offsets[query] : offsets[query + 1]])):
                answers[query, column] = number
        return answers

    @kernel
    def featurize_each(view: GraphView, patterns: Array, offsets: Array) -> FeatureTable:
        """Return the features of many queries, each of which must be connected.

        A settled query has its count in `upper_bound`, and 0 for its baseline, scale, kind and network inputs.
        """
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
