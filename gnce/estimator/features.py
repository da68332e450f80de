"""What a preset makes of one connected query. Training and serving both get it from the preset's `featurize`.

Stored models rest on the features' meaning and order: a change needs a new model format,
with these kept for old models.
"""

from typing import Any, NamedTuple

import numpy as np

from gnce.graph.compiling import Array, inline, kernel
from gnce.matching.structure import cycle_count, patterns_by_join_variable

KINDS = (
    "small star",
    "star",
    "small tree",
    "tree",
    "small cyclic",
    "cyclic",
    "no hits",
    "open world",
    "large",
    "pruned",
    "searched",
    "dense",
)
"""Queries that differ in difficulty. Each kind's interval is calibrated by itself."""
SMALL_STAR, STAR, SMALL_TREE, TREE, SMALL_CYCLIC, CYCLIC, NO_HITS, OPEN_WORLD = range(8)
LARGE, PRUNED, SEARCHED, DENSE = range(8, len(KINDS))
"""DENSE is a beam over many cycles. Its own error is reliable and its examples are few, so no network corrects it."""
_MOST_PATTERNS_OF_SMALL = 3


class Features(NamedTuple):
    """The network's estimate is exp(baseline + scale * its first output)."""

    is_settled: bool
    """Whether the count is known, so that no network is asked. `upper_bound` is then the count."""
    upper_bound: float
    has_solutions: bool
    """Whether one was found."""
    baseline: float
    scale: float
    kind: int
    of_patterns: Array
    """float32 (patterns, the preset's pattern features)."""
    of_query: Array
    """float32 (the preset's query features)."""


@kernel
def settled(count: float) -> Features:
    nothing = np.empty((0, 0), np.float32)
    return Features(True, count, count > 0, 0.0, 0.0, 0, nothing, nothing.reshape(0))


@kernel
def kind_of(patterns: Array, is_open: bool) -> int:
    if is_open:
        return OPEN_WORLD
    is_small, join_variables = len(patterns) <= _MOST_PATTERNS_OF_SMALL, 0
    for uses in patterns_by_join_variable(patterns):
        join_variables += uses != 0
    if cycle_count(patterns):
        return SMALL_CYCLIC if is_small else CYCLIC
    if join_variables > 1:
        return SMALL_TREE if is_small else TREE
    return SMALL_STAR if is_small else STAR


@inline
def write_features(named: Any, columns: Array, first: int) -> int:
    """Copy a named tuple of floats into columns[first:]. Returns the next free column."""
    for place in range(len(named)):
        columns[first + place] = named[place]
    return first + len(named)


@inline
def clipped(value: float, limit: float) -> float:
    return max(-limit, min(value, limit))
