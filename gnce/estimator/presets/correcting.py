"""The features from statistics, the architecture and the loss of the presets whose network corrects a baseline."""

import math
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from gnce.bgp.bounds import DISTINCT_OBJECTS, DISTINCT_SUBJECTS, MAX_PER_OBJECT, MAX_PER_SUBJECT, MAX_SIZE, SIZE
from gnce.bgp.structure import cycle_count, is_repeated
from gnce.estimator.features import VARIABLE_NUMBER, clipped, write_features
from gnce.estimator.intervals import COVERAGE
from gnce.index.statistics import Statistics, degree_squares, distinct_nodes, predicate_row, predicate_triples
from gnce.jit.compiling import inline, kernel, loop
from gnce.numeric import Array
from gnce.storage.manifest import Architecture

if TYPE_CHECKING:
    from torch import Tensor

UNSETTLED = -1.0
"""Stands for a count that the profiles do not tell."""
LARGEST_LOG = 700.0
"""A logarithm whose exponential a float still holds."""
MAX_USUAL_PATTERNS = 8
"""A query with more is of the kind LARGE. More leaves that kind fewer examples, and the others less alike ones."""
_HUBER_LIMIT = 2.0
"""The error past which the loss grows linearly. More works harder on outliers, at the cost of the usual query."""


class PatternFeatures(NamedTuple):
    """A pattern's profile and its predicate's statistics. Each is a scaled logarithm."""

    size: float
    largest_size: float
    distinct_subjects: float
    distinct_objects: float
    max_per_subject: float
    max_per_object: float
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
    """Return ln(1 + count) / 10, which keeps a count of any usual size near the range 0 to 2."""
    return math.log1p(count) / 10


@kernel
def describe_patterns(statistics: Statistics, patterns: Array, profiles: Array) -> Array:
    """Return float32 (patterns, fields of PatternFeatures): each pattern's `PatternFeatures`, from its profile."""
    features = np.empty((len(patterns), _PATTERN_WIDTH), np.float32)
    _describe_patterns(statistics, patterns, profiles, features)
    return features


@loop
def _describe_patterns(statistics: Statistics, patterns: Array, profiles: Array, features: Array) -> None:
    """Write each pattern's `PatternFeatures` into its row of `features`."""
    for pattern in range(len(patterns)):
        profile, row = profiles[pattern], predicate_row(statistics, patterns[pattern, 1])
        triples = predicate_triples(statistics, row)
        named = PatternFeatures(
            size=_scaled_log(profile[SIZE]),
            largest_size=_scaled_log(profile[MAX_SIZE]),
            distinct_subjects=_scaled_log(profile[DISTINCT_SUBJECTS]),
            distinct_objects=_scaled_log(profile[DISTINCT_OBJECTS]),
            max_per_subject=_scaled_log(profile[MAX_PER_SUBJECT]),
            max_per_object=_scaled_log(profile[MAX_PER_OBJECT]),
            predicate_triples=_scaled_log(triples),
            predicate_subjects=_scaled_log(distinct_nodes(statistics, row, 0)),
            predicate_objects=_scaled_log(distinct_nodes(statistics, row, 1)),
            weighted_out_degree=_scaled_log(degree_squares(statistics, row, 0) / triples),
            weighted_in_degree=_scaled_log(degree_squares(statistics, row, 1) / triples),
            rows_per_subject=math.log(profile[SIZE] / max(profile[DISTINCT_SUBJECTS], 1.0)) / 3,
            rows_per_object=math.log(profile[SIZE] / max(profile[DISTINCT_OBJECTS], 1.0)) / 3,
        )
        write_features(named, features[pattern], 0)


@inline
def describe_query(patterns: Array, is_open: bool, baseline: float, bound: float, independence: float) -> QueryFeatures:
    """Return a connected query's `QueryFeatures`. `baseline` and `independence` are logarithms, and `bound` is not."""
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
    """Return the count if the patterns' profiles tell it, and otherwise UNSETTLED.

    They do for a query with an empty pattern, and for a single pattern with a free end and no repeated variable.
    `is_open` says that the query has new entities.
    """
    for pattern in range(len(patterns)):
        if profiles[pattern, MAX_SIZE] == 0:
            return 1.0 if is_open else 0.0  # The graph cannot disprove what is said of a new entity.
    is_plain_pattern = len(patterns) == 1 and not is_repeated(patterns, 0, 0) and not is_repeated(patterns, 0, 1)
    has_free_end = min(patterns[0, 0], patterns[0, 2]) < 0
    return profiles[0, SIZE] if is_plain_pattern and has_free_end and not is_open else UNSETTLED


def architecture(
    pooling: str, query_features: int, dimensions: int, width: int, layers: int, pattern_features: int = _PATTERN_WIDTH
) -> Architecture:
    """Return the network's shape. A term's projected vector and first three scalars fill half of a node's width."""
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
    """Return each example's two losses: (|e| + Huber(e)) / scale, and the pinball loss of log(|e| / scale) at COVERAGE.

    Near 0 the first is the q-error less 1, and further out it grows too slowly for one example to rule a batch. It is
    in units of the scale, or the few uncertain examples would drown what is to be learned of the rest.
    """
    sizes = errors.abs()
    within = sizes.clamp(max=_HUBER_LIMIT)
    huber = within.square() / 2 + _HUBER_LIMIT * (sizes - within)
    shortfall = (sizes.detach() / scales + 0.02).log() - outputs[:, 1]
    return (sizes + huber) / scales, (COVERAGE * shortfall).maximum((COVERAGE - 1) * shortfall)
