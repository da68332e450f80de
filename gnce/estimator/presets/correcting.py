"""What the presets share whose network corrects a baseline: the features from statistics, the network and its loss."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gnce.bgp.bounds import DISTINCT_OBJECTS, DISTINCT_SUBJECTS, MOST, MOST_PER_OBJECT, MOST_PER_SUBJECT, SIZE
from gnce.bgp.structure import cycle_count, is_repeated
from gnce.estimator.features import VARIABLE_NUMBER, clipped, write_features
from gnce.estimator.intervals import COVERAGE
from gnce.index.statistics import IN_SQUARES, OBJECTS, OUT_SQUARES, SUBJECTS, TRIPLES, Statistics, predicate_row
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.storage.manifest import Architecture

if TYPE_CHECKING:
    from torch import Tensor

UNSETTLED = -1.0
LARGEST_LOG = 700.0
MOST_PATTERNS_OF_USUAL = 8
_HUBER_LIMIT = 2.0


class PatternFeatures(NamedTuple):
    """Each is a scaled logarithm."""

    size: float
    largest_size: float
    distinct_subjects: float
    distinct_objects: float
    most_per_subject: float
    most_per_object: float
    predicate_triples: float
    predicate_subjects: float
    predicate_objects: float
    weighted_out_degree: float
    """The predicate's mean degree, where a node counts as often as it has triples."""
    weighted_in_degree: float
    rows_per_subject: float
    rows_per_object: float


class QueryFeatures(NamedTuple):
    has_new_entities: float
    cycles: float
    patterns: float
    baseline: float
    bound_over_baseline: float
    independence_over_baseline: float


_PATTERN_WIDTH = len(PatternFeatures._fields)


@inline
def _scaled_log(count: float) -> float:
    return math.log1p(count) / 10


@kernel
def describe_patterns(statistics: Statistics, patterns: Array, profiles: Array) -> Array:
    """float32 (patterns, PatternFeatures)."""
    features = np.empty((len(patterns), _PATTERN_WIDTH), np.float32)
    _describe_patterns(statistics, patterns, profiles, features)
    return features


@loop
def _describe_patterns(statistics: Statistics, patterns: Array, profiles: Array, features: Array) -> None:
    for pattern in range(len(patterns)):
        profile, predicate = profiles[pattern], statistics.predicates[predicate_row(statistics, patterns[pattern, 1])]
        named = PatternFeatures(
            size=_scaled_log(profile[SIZE]),
            largest_size=_scaled_log(profile[MOST]),
            distinct_subjects=_scaled_log(profile[DISTINCT_SUBJECTS]),
            distinct_objects=_scaled_log(profile[DISTINCT_OBJECTS]),
            most_per_subject=_scaled_log(profile[MOST_PER_SUBJECT]),
            most_per_object=_scaled_log(profile[MOST_PER_OBJECT]),
            predicate_triples=_scaled_log(predicate[TRIPLES]),
            predicate_subjects=_scaled_log(predicate[SUBJECTS]),
            predicate_objects=_scaled_log(predicate[OBJECTS]),
            weighted_out_degree=_scaled_log(predicate[OUT_SQUARES] / predicate[TRIPLES]),
            weighted_in_degree=_scaled_log(predicate[IN_SQUARES] / predicate[TRIPLES]),
            rows_per_subject=math.log(profile[SIZE] / max(profile[DISTINCT_SUBJECTS], 1.0)) / 3,
            rows_per_object=math.log(profile[SIZE] / max(profile[DISTINCT_OBJECTS], 1.0)) / 3,
        )
        write_features(named, features[pattern], 0)


@inline
def describe_query(patterns: Array, is_open: bool, baseline: float, bound: float, independence: float) -> QueryFeatures:
    """`baseline` and `independence` are logarithms."""
    return QueryFeatures(
        has_new_entities=1.0 if is_open else 0.0,
        cycles=min(cycle_count(patterns), 3) / 2,
        patterns=math.log(len(patterns)) / 2,
        baseline=min(baseline, 50.0) / 10,
        bound_over_baseline=min(min(math.log(bound), LARGEST_LOG) - baseline, 30.0) / 10,
        independence_over_baseline=clipped(independence - baseline, 30.0) / 10,
    )


@loop
def count_from_profiles(patterns: Array, profiles: Array, is_open: bool) -> float:
    """The count, where the patterns' profiles tell it. Otherwise UNSETTLED."""
    for pattern in range(len(patterns)):
        if profiles[pattern, MOST] == 0:
            return 1.0 if is_open else 0.0  # The graph cannot disprove what is said of a new entity.
    is_plain_pattern = len(patterns) == 1 and not is_repeated(patterns, 0, 0) and not is_repeated(patterns, 0, 1)
    has_free_end = min(patterns[0, 0], patterns[0, 2]) < 0
    return profiles[0, SIZE] if is_plain_pattern and has_free_end and not is_open else UNSETTLED


def architecture(
    pooling: str, query_features: int, dimensions: int, width: int, layers: int, pattern_features: int = _PATTERN_WIDTH
) -> Architecture:
    """Half of a node's width is its term: the projected vector, and the scalars before VARIABLE_NUMBER."""
    return Architecture(
        is_paper=False,
        vector_width=width // 2 - VARIABLE_NUMBER,
        node_width=width,
        edge_width=width // 2 + pattern_features,
        layers=[[width, width] for _ in range(layers)],
        pooling=pooling,
        query_features=query_features,
        head=[width, width, 2],
    )


def losses(errors: "Tensor", scales: "Tensor", outputs: "Tensor") -> tuple["Tensor", "Tensor"]:
    """For the estimate, (|e| + Huber(e)) / scale. For the spread, the pinball loss of log(|e| / scale) at COVERAGE.

    Near 0 the first is the q-error less 1, and further out it grows too slowly for one example to rule a batch. It is
    in units of the scale, or the few uncertain examples would drown what is to be learned of the rest.
    """
    sizes = errors.abs()
    within = sizes.clamp(max=_HUBER_LIMIT)
    huber = within.square() / 2 + _HUBER_LIMIT * (sizes - within)
    shortfall = (sizes.detach() / scales + 0.02).log() - outputs[:, 1]
    return (sizes + huber) / scales, (COVERAGE * shortfall).maximum((COVERAGE - 1) * shortfall)
