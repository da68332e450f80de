"""A model with no triples: the network corrects a baseline from each pattern's size, distinct values and degrees."""

import math
from functools import partial

import numpy as np

from gnce.bgp.bounds import degree_bound, log_independence_estimate, profile_patterns
from gnce.estimator.features import Features, kind_of, settled, write_features
from gnce.estimator.graph_view import GraphView
from gnce.estimator.open_world import holds_new
from gnce.estimator.preset import Preset
from gnce.estimator.presets import correcting
from gnce.estimator.presets.correcting import (
    LARGEST_LOG,
    UNSETTLED,
    PatternFeatures,
    QueryFeatures,
    count_from_profiles,
    describe_patterns,
    describe_query,
)
from gnce.index.statistics import Degrees
from gnce.jit.compiling import kernel
from gnce.numeric import Array

# Format 1 gave this network the probe's columns too, which are always 0.
_QUERY_FEATURES = (*QueryFeatures._fields, *(f"unused_{number}" for number in range(16)))
_QUERY_WIDTH = len(_QUERY_FEATURES)


@kernel
def featurize(view: GraphView, patterns: Array) -> Features:
    """Return a connected query's features, from statistics alone.

    The baseline is the logarithm of the geometric mean of `degree_bound` and the independence estimate, with the latter
    kept between 1 and that bound. The scale is 1.
    """
    statistics = view.statistics
    is_open = holds_new(statistics, patterns)
    profiles = profile_patterns(view.triples, statistics, view.degrees, patterns)
    count = count_from_profiles(patterns, profiles, is_open)
    if count != UNSETTLED:
        return settled(count)
    bound, independence = degree_bound(patterns, profiles), log_independence_estimate(statistics, patterns, profiles)
    log_bound = min(math.log(bound), LARGEST_LOG)
    baseline = (max(min(independence, log_bound), 0.0) + log_bound) / 2
    of_query = np.zeros(_QUERY_WIDTH, np.float32)
    write_features(describe_query(patterns, is_open, baseline, bound, independence), of_query, 0)
    of_patterns = describe_patterns(statistics, patterns, profiles)
    return Features(False, bound, False, baseline, 1.0, kind_of(patterns, is_open), of_patterns, of_query)


PRESET = Preset(
    arrays=(Degrees,),
    featurize=featurize,
    pattern_features=PatternFeatures._fields,
    query_features=_QUERY_FEATURES,
    statistical_features=("baseline", "bound_over_baseline", "independence_over_baseline"),
    architecture=partial(correcting.architecture, "sum", _QUERY_WIDTH),
    losses=correcting.losses,
    defaults={"train": {"epochs": 40, "batch_size": 256, "learning_rate": 2e-3, "width": 96, "layers": 3}},
    has_schedule=True,
    # With no index, an empty query looks like one with solutions, and learning it would drag their estimates down.
    learns_empty_queries=False,
    learns_new_entities=True,
)
