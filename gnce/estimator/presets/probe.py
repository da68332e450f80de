"""The default: a sample of the index gives the baseline, and the network corrects it and sizes its error."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gnce.bgp.binding_order import SizedQuery
from gnce.bgp.bounds import SIZE, degree_bound, log_independence_estimate, profile_patterns
from gnce.bgp.candidates.workspace import Progress
from gnce.bgp.outcomes import BEAMS, SEARCHES, Outcome, ProbeResult, exact_result
from gnce.bgp.probe.rounds import MANY_CYCLES, probe
from gnce.bgp.probe.series import Start
from gnce.bgp.structure import cycle_count
from gnce.estimator.features import (
    DENSE,
    LARGE,
    NO_HITS,
    OPEN_WORLD,
    PRUNED,
    SEARCHED,
    Features,
    clipped,
    kind_of,
    settled,
    write_features,
)
from gnce.estimator.graph_view import GraphView
from gnce.estimator.open_world import PeerFeatures, describe_peers, holds_new, log_open_estimate
from gnce.estimator.preset import Preset
from gnce.estimator.presets import correcting
from gnce.estimator.presets.correcting import (
    LARGEST_LOG,
    MAX_USUAL_PATTERNS,
    UNSETTLED,
    PatternFeatures,
    QueryFeatures,
    count_from_profiles,
    describe_patterns,
    describe_query,
)
from gnce.index.orders import Index
from gnce.jit.compiling import inline, kernel, loop
from gnce.jit.precompiling import Call
from gnce.numeric import EXACT_BELOW, Array


class ProbeFeatures(NamedTuple):
    """The features of the probe's result as a whole."""

    has_hits: float
    rounds: float
    log_scale: float
    largest_gap: float
    """How far the highest run lies above the estimate, in units of the scale."""


class RunFeatures(NamedTuple):
    """The features of one of the two runs that were pooled. Its gap is log(its estimate) - the baseline."""

    has_hits: float
    gap: float
    gap_in_scales: float
    log_variance: float
    sampled_steps: float
    log_subsampling: float


_QUERY_FEATURES = (
    *QueryFeatures._fields,
    *ProbeFeatures._fields,
    *(f"{run}_run_{name}" for run in ("best", "other") for name in RunFeatures._fields),
    *(f"peers_{name}" for name in PeerFeatures._fields),  # They stay last, since earlier networks read none.
)
_QUERY_WIDTH, _FIRST_OF_PROBE = len(_QUERY_FEATURES), len(QueryFeatures._fields)
_FIRST_OF_PEERS = _QUERY_WIDTH - len(PeerFeatures._fields)
_OPEN_WORLD_SCALE = 2.0
"""The scale for new entities, which have no standard error. More lets the network move further, and less finely."""
_FEW_PER_ROW = 10
"""A search is of the kind SEARCHED up to this many solutions for each row of the smallest pattern. More gives that
kind more examples, whose standard errors are less reliable."""


@inline
def _describe_run(outcome: Outcome, baseline: float, scale: float) -> RunFeatures:
    """Return one run's `RunFeatures`, clipped and scaled. `baseline` and `scale` are as in `Features`."""
    gap = math.log(outcome.estimate) - baseline if outcome.estimate > 0 else 0.0
    return RunFeatures(
        has_hits=1.0 if outcome.estimate > 0 else 0.0,
        gap=clipped(gap, 8.0) / 2,
        gap_in_scales=clipped(gap / scale, 6.0) / 2,
        log_variance=math.log(min(outcome.variance, 4.0) + 1e-4) / 4,
        sampled_steps=min(outcome.sampled_steps, 8) / 4,
        log_subsampling=min(outcome.log_subsampling, 30.0) / 10,
    )


@loop
def _describe_probe(result: ProbeResult, baseline: float, scale: float, of_query: Array) -> None:
    """Write the `ProbeFeatures`, and then the `RunFeatures` of the best and the other run, into `of_query`."""
    named = ProbeFeatures(
        has_hits=1.0 if result.estimate > 0 else 0.0,
        rounds=result.rounds / 4,
        log_scale=math.log(scale) / 2,
        largest_gap=clipped((math.log(max(result.largest, 1.0)) - baseline) / scale, 6.0) / 2,
    )
    column = write_features(named, of_query, _FIRST_OF_PROBE)
    column = write_features(_describe_run(result.best, baseline, scale), of_query, column)
    write_features(_describe_run(result.other, baseline, scale), of_query, column)


@kernel
def _kind(patterns: Array, profiles: Array, result: ProbeResult) -> int:
    """Return a probed query's place in KINDS: by how it was sampled where that says more, and otherwise by its shape.

    A search's own error is the more reliable, the fewer solutions each of its draws can lead to.
    """
    if result.estimate == 0:
        return NO_HITS
    if result.method == BEAMS:
        return DENSE if cycle_count(patterns) >= MANY_CYCLES else PRUNED
    if result.method == SEARCHES and result.estimate <= _FEW_PER_ROW * profiles[:, SIZE].min():
        return SEARCHED
    return LARGE if len(patterns) > MAX_USUAL_PATTERNS else kind_of(patterns, False)


@kernel
def describe(view: GraphView, patterns: Array, result: ProbeResult, is_open: bool) -> Features:
    """Return a connected query's features, from the probe's result and the patterns' profiles.

    The baseline is the logarithm of the probe's estimate, and the scale is its standard error, between 0.01 and 2. With
    new entities (`is_open`), `result` only holds a guess, and the runs' features stay 0.
    """
    statistics, of_query = view.statistics, np.zeros(_QUERY_WIDTH, np.float32)
    profiles = profile_patterns(view.triples, statistics, view.degrees, patterns)
    count = count_from_profiles(patterns, profiles, is_open)
    if count != UNSETTLED:
        return settled(count)
    has_solutions, baseline = result.estimate > 0 and not is_open, math.log(max(result.estimate, 1.0))
    scale = _OPEN_WORLD_SCALE
    if not is_open:
        scale = max(min(result.standard_error, 2.0), 1e-6 if result.is_settled else 0.01)
        _describe_probe(result, baseline, scale, of_query)
    # The feature keeps the bound that stored networks were trained on.
    bound, independence = degree_bound(patterns, profiles), log_independence_estimate(statistics, patterns, profiles)
    write_features(describe_query(patterns, is_open, baseline, bound, independence), of_query, 0)
    kind = OPEN_WORLD if is_open else _kind(patterns, profiles, result)
    of_patterns = describe_patterns(statistics, patterns, profiles)
    return Features(False, min(bound, result.upper_bound), has_solutions, baseline, scale, kind, of_patterns, of_query)


@kernel
def featurize(view: GraphView, patterns: Array) -> Features:
    """Probe a connected query, and return its count if that is exact, and otherwise its features.

    With new entities, the baseline comes from `log_open_estimate`, and the features of peers are added.
    """
    if holds_new(view.statistics, patterns):
        guess = exact_result(math.exp(min(log_open_estimate(view, patterns), LARGEST_LOG)), 0)
        features = describe(view, patterns, guess, True)
        if not features.is_settled:
            peers = describe_peers(view, patterns, features.baseline, features.scale)
            write_features(peers, features.of_query, _FIRST_OF_PEERS)
        return features
    result = probe(view.triples, view.statistics, view.workspace, patterns, view.budget)
    if result.is_settled and result.estimate < EXACT_BELOW:
        return settled(result.estimate)
    return settled(0.0) if result.upper_bound < 1 else describe(view, patterns, result, False)


def _precompiled(view: GraphView) -> list[Call]:
    """List the runs first, as the largest part, and then the rest backwards, so that the two processes meet."""
    graph, patterns, row = (view.triples, view.statistics), np.zeros((2, 3), np.int32), np.zeros(2, np.int64)
    query, table, outcome = SizedQuery(patterns, row, row), np.zeros((2, 2), np.int64), Outcome(0.0, 0.0, 0, 0.0, 0)
    result = ProbeResult(False, 0.0, 0.0, 0, outcome, outcome, 0.0, 0.0, 0, 0)
    progress = Progress(row, table, np.zeros(2), table, table, row)
    return [
        Call.like("gnce.bgp.probe.series:first_runs.twin", *graph, query, Start(0, 0), row),
        Call.like(f"{__name__}:describe.twin", view, patterns, result, False),
        Call.like("gnce.bgp.probe.samples:prune_a_sample.twin", *graph, patterns, view.workspace, progress, 0, row),
        Call.like("gnce.bgp.sequence_bound:sequence_bound.twin", graph[1], patterns, view.workspace, progress),
        Call.like("gnce.bgp.probe.searches:search_run.twin", *graph, query, 0, 0, row),
    ]


PRESET = Preset(
    arrays=(Index,),
    featurize=featurize,
    precompiled=_precompiled,
    pattern_features=PatternFeatures._fields,
    query_features=_QUERY_FEATURES,
    statistical_features=("bound_over_baseline", "independence_over_baseline"),
    # What is left after the probe does not grow with the query, and a mean holds for sizes never trained on.
    architecture=partial(correcting.architecture, "mean", _QUERY_WIDTH),
    losses=correcting.losses,
    defaults={
        "train": {"epochs": 15, "batch_size": 256, "learning_rate": 2e-3, "width": 32, "layers": 2},
        # Beside the probe, the vectors count for little, and better ones for no more.
        "walk": {"per_term": 2},
        "embed": {"epochs": 1},
    },
    has_schedule=True,
    learns_empty_queries=True,
    learns_new_entities=True,
    learns_hard_queries=True,
)
