"""A model of a few bytes a triple: counts passed over a summary of colours give the baseline."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from gnce.bgp.bounds import degree_bound, log_independence_estimate, profile_patterns
from gnce.estimator.features import LARGE, NO_HITS, Features, clipped, kind_of, settled, write_features
from gnce.estimator.graph_view import GraphView
from gnce.estimator.open_world import holds_new
from gnce.estimator.preset import Preset
from gnce.estimator.presets import correcting
from gnce.estimator.presets.correcting import (
    MAX_USUAL_PATTERNS,
    UNSETTLED,
    PatternFeatures,
    QueryFeatures,
    count_from_profiles,
    describe_patterns,
    describe_query,
)
from gnce.index.statistics import Statistics, predicate_row
from gnce.jit.compiling import copy_into, inline, kernel, loop
from gnce.numeric import Array
from gnce.summary.counting import ALL_VARIABLES, SummaryEstimate, estimate_count, log_count
from gnce.summary.links import NO_GROUP, Summary, find_group, triples_to
from gnce.summary.passing import BEFORE, KEPT, MATCHES, VARIANCE, WIDTH
from gnce.summary.trees import CHILD, CLOSING, CONSTANT, NO_VARIABLE, UNCOLOURED, Tree, has_colour


class BranchFeatures(NamedTuple):
    """What a pattern did to the nodes of the variable on which it hangs."""

    hangs_on_object: float
    is_seed: float
    is_vague: float
    is_closing: float
    kept: float
    variance: float
    matches: float
    colours: float
    nodes_before: float
    constant_peers: float
    """The terms of its constant's colour that have the predicate."""
    constant_degree: float
    twins: float
    """The other patterns with its predicate on the same side of that variable."""
    leads_back: float
    """Whether the variable was reached by such a pattern."""


class SummaryFeatures(NamedTuple):
    """What the pass over the summary found. A gap is the logarithm of another estimate, less the baseline."""

    expected_gap: float
    nested_gap: float
    nested_expected_gap: float
    roots: float
    skew: float
    variance: float
    nested_variance: float
    is_subsampled: float
    is_sampled: float
    tree_gap: float
    aligned_gap: float
    closing_hits: float
    closing_matches: float


_PATTERN_FEATURES = (*PatternFeatures._fields, *BranchFeatures._fields)
_QUERY_FEATURES = (*QueryFeatures._fields, *SummaryFeatures._fields)
_PATTERN_WIDTH, _QUERY_WIDTH = len(_PATTERN_FEATURES), len(_QUERY_FEATURES)
_FIRST_OF_BRANCH, _FIRST_OF_SUMMARY = len(PatternFeatures._fields), len(QueryFeatures._fields)


@inline
def _twins(tree: Tree, pattern: int) -> tuple[float, float]:
    """Return a pattern's `twins` and `leads_back`, as `BranchFeatures` defines them. The first is capped and scaled."""
    twins = leads_back = 0.0
    for other in range(len(tree.kinds)):
        twins += (
            other != pattern and tree.near[other] == tree.near[pattern] and tree.lists[other] == tree.lists[pattern]
        )
        if tree.kinds[other] == CHILD and tree.far[other] == -1 - tree.near[pattern]:
            leads_back = 1.0 if tree.lists[other] ^ 1 == tree.lists[pattern] else 0.0
    return min(twins, 4.0) / 2, leads_back


@inline
def _describe_branch(summary: Summary, tree: Tree, pattern: int, notes: Array) -> BranchFeatures:
    """Return a pattern's `BranchFeatures`, from the sums that the pass over the summary noted for it in `notes`."""
    peers, degree, kept = 1.0, 1.0, notes[KEPT] + 1e-30
    if tree.kinds[pattern] == CONSTANT and tree.near[pattern] != NO_VARIABLE:
        group = find_group(summary, tree.lists[pattern] ^ 1, tree.far[pattern])
        peers, degree = float(summary.holders[group]), summary.triples[group] / summary.holders[group]
    twins, leads_back = _twins(tree, pattern)
    return BranchFeatures(
        hangs_on_object=float(tree.lists[pattern] & 1),
        is_seed=1.0 if pattern == tree.seed else 0.0,
        is_vague=1.0 if tree.kinds[pattern] == UNCOLOURED else 0.0,
        is_closing=1.0 if tree.kinds[pattern] == CLOSING else 0.0,
        kept=clipped(math.log(kept / (notes[BEFORE] + 1e-30)), 15.0) / 3,
        variance=notes[VARIANCE] / kept,
        matches=min(math.log((notes[MATCHES] + 1e-30) / kept), 30.0) / 3,
        colours=math.log1p(notes[WIDTH]) / 4,
        nodes_before=clipped(math.log(notes[BEFORE] + 1e-30), 20.0) / 5,
        constant_peers=math.log(peers) / 3,
        constant_degree=math.log(degree) / 3,
        twins=twins,
        leads_back=leads_back,
    )


@inline
def _describe_summary(found: SummaryEstimate, baseline: float) -> SummaryFeatures:
    """Return the `SummaryFeatures` of a pass over the summary, clipped and scaled. `baseline` is a logarithm."""
    tree, nested, closure = found.independent, found.nested, found.closure
    return SummaryFeatures(
        expected_gap=clipped(found.expected - baseline, 15.0) / 3,
        nested_gap=clipped(log_count(nested) - log_count(tree), 6.0),
        nested_expected_gap=clipped(nested.expected - tree.expected, 15.0) / 3,
        roots=clipped(tree.nodes, 20.0) / 5,
        skew=min(tree.skew, 15.0) / 3,
        variance=tree.variance / 2,
        nested_variance=nested.variance / 2,
        is_subsampled=1.0 if found.is_subsampled else 0.0,
        is_sampled=1.0 if CLOSING in found.tree.kinds and not closure.is_exhaustive else 0.0,
        tree_gap=clipped(log_count(tree) - baseline, 20.0) / 5,
        aligned_gap=clipped(closure.aligned - baseline, 15.0) / 3 if closure.hits else 0.0,
        closing_hits=math.log1p(closure.hits) / 3,
        closing_matches=clipped(closure.matches, 15.0) / 5 if closure.hits else 0.0,
    )


@loop
def _lacks_link(summary: Summary, statistics: Statistics, atoms: Array) -> bool:
    """Return whether the summary disproves a pattern between two terms: its predicate never links their colours."""
    if not (has_colour(summary, atoms[0]) and has_colour(summary, atoms[2])):
        return False
    own_list = 2 * predicate_row(statistics, atoms[1])
    group = find_group(summary, own_list, atoms[0])
    return group == NO_GROUP or triples_to(summary, own_list, group, atoms[2]) == 0


@loop
def _spans_query(tree: Tree, patterns: Array) -> bool:
    """Return whether the tree reaches every pattern with a variable end.

    It does not where only a variable predicate joins two parts.
    """
    for pattern in range(len(patterns)):
        if tree.near[pattern] == NO_VARIABLE and min(patterns[pattern, 0], patterns[pattern, 2]) < 0:
            return False
    return True


@kernel
def featurize(view: GraphView, patterns: Array) -> Features:
    """Return a connected query's features, from a pass over the summary.

    The baseline is the logarithm of the summary's estimate, given that there is a solution, and the scale is 1. A query
    that the summary disproves is settled at 0. No other count with a term as subject or object is called exact, since
    the summary may have mistaken that term for another.
    """
    statistics, summary, is_open = view.statistics, view.summary, holds_new(view.statistics, patterns)
    profiles = profile_patterns(view.triples, statistics, view.degrees, patterns)
    count, free_ends, is_disproved = count_from_profiles(patterns, profiles, is_open), 0, False
    for atoms in patterns:
        free_ends += (atoms[0] < 0) + (atoms[2] < 0)
        is_disproved |= _lacks_link(summary, statistics, atoms)
    if count != UNSETTLED and (count == 0 or is_open or free_ends == 2):
        return settled(count)
    of_patterns, of_query = np.zeros((len(patterns), _PATTERN_WIDTH), np.float32), np.zeros(_QUERY_WIDTH, np.float32)
    bound, independence = degree_bound(patterns, profiles), log_independence_estimate(statistics, patterns, profiles)
    baseline, kind = (
        0.0,
        LARGE if len(patterns) > MAX_USUAL_PATTERNS and not is_open else kind_of(patterns, is_open),
    )
    if free_ends:
        found = estimate_count(summary, statistics, patterns, ALL_VARIABLES)
        is_disproved |= found.is_empty
        if not found.is_empty:
            guess = found.given_one if _spans_query(found.tree, patterns) else independence
            baseline = max(min(guess, math.log(bound)), 0.0)
            write_features(_describe_summary(found, baseline), of_query, _FIRST_OF_SUMMARY)
            for pattern in range(len(patterns)):
                branch = _describe_branch(summary, found.tree, pattern, found.sums[pattern])
                write_features(branch, of_patterns[pattern], _FIRST_OF_BRANCH)
            kind = NO_HITS if CLOSING in found.tree.kinds and not (found.closure.hits or is_open) else kind
    if is_disproved and not is_open:
        return settled(0.0)
    for pattern, described in enumerate(describe_patterns(statistics, patterns, profiles)):
        copy_into(described, of_patterns[pattern])
    write_features(describe_query(patterns, is_open, baseline, bound, independence), of_query, 0)
    return Features(False, bound, False, baseline, 1.0, kind, of_patterns, of_query)


PRESET = Preset(
    arrays=(),
    has_summary=True,
    featurize=featurize,
    pattern_features=_PATTERN_FEATURES,
    query_features=_QUERY_FEATURES,
    statistical_features=("bound_over_baseline", "independence_over_baseline"),
    architecture=partial(correcting.architecture, "mean", _QUERY_WIDTH, pattern_features=_PATTERN_WIDTH),
    losses=correcting.losses,
    defaults={
        "train": {"epochs": 15, "batch_size": 256, "learning_rate": 3e-3, "width": 64, "layers": 2},
        "walk": {"per_term": 4},
        "embed": {"epochs": 2},
    },
    has_schedule=True,
    # An empty query that the summary does not disprove looks like one with solutions.
    learns_empty_queries=False,
    learns_new_entities=True,
    learns_hard_queries=True,
)
