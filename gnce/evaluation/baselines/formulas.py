"""Three of gnce's own parts, each with nothing learned on top."""

import math
from collections.abc import Callable

from gnce.bgp.bounds import SIZE, log_independence_estimate, profile_patterns
from gnce.config.baselines import Options
from gnce.estimator.estimator import Estimator
from gnce.estimator.graph_view import GraphView, view_of
from gnce.estimator.presets.probe import featurize
from gnce.evaluation.baselines.base import Baseline, TimedOutError, for_patterns
from gnce.execute.counting import CountTimeoutError, count_query
from gnce.execute.graph import Graph
from gnce.execute.sampling import sample_rows
from gnce.index.arrays import no_rows
from gnce.index.orders import Index
from gnce.index.statistics import Degrees, Statistics
from gnce.jit.compiling import kernel
from gnce.logical_plan.lowering import lower
from gnce.numeric import CEILING, Array
from gnce.sparql.algebra import WholeQuery
from gnce.sparql.query import Query

_MOST_SECONDS = 10.0
"""Of one exact count. More lets harder queries finish, and makes a comparison take longer."""


@kernel
def _assume_independence(index: Index, statistics: Statistics, degrees: Degrees, patterns: Array) -> float:
    """Return exp(`log_independence_estimate`), capped so that a float holds it, or 0 if a pattern has no match."""
    profiles = profile_patterns(index, statistics, degrees, patterns)
    if profiles[:, SIZE].min() == 0:
        return 0.0
    return math.exp(min(log_independence_estimate(statistics, patterns, profiles), 690.0))


@kernel
def _probe_alone(view: GraphView, patterns: Array) -> float:
    """Return a connected query's count if the probe settles it, and otherwise its baseline, up to its upper bound."""
    features = featurize(view, patterns)
    return features.upper_bound if features.is_settled else min(math.exp(features.baseline), features.upper_bound)


class Independence(Baseline):
    """The product of the patterns' exact sizes, over all but the least count of distinct values at each variable."""

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_assume_independence, self._graph.index, self._graph.statistics, no_rows(Degrees))


class ProbeAlone(Baseline):
    """The same runs as the model's probe makes, on the same budget."""

    def __init__(self, graph: Graph, options: Options, rival: Estimator) -> None:
        self._budget = rival.model.budget
        super().__init__(graph, options, {}, rival.prefixes)

    def _counter(self) -> Callable[[Array], float]:
        return for_patterns(_probe_alone, view_of(self._graph, self._budget))

    def _estimate_whole(self, query: WholeQuery, rows: bool) -> float:
        sample = sample_rows(self._graph, lower(query, rows), self._budget)
        return sample.window.kept_of(sample.estimate)


class ExactCount(Baseline):
    """The strongest rival: no error at all, and often little more time."""

    def _counter(self) -> Callable[[Array], float]:
        return float  # Never called, since the graph counts a whole query at once.

    def _estimate_basic(self, query: Query) -> float:
        return self._estimate_whole(query, rows=False)

    def _estimate_whole(self, query: Query | WholeQuery, rows: bool) -> float:
        try:
            return float(min(count_query(self._graph, query, rows, _MOST_SECONDS), CEILING))
        except CountTimeoutError as error:
            raise TimedOutError(str(error)) from None
