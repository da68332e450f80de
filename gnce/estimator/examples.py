"""Features for many training queries at once."""

from typing import NamedTuple

import numpy as np

from gnce.estimator.evidence import PAPER, Evidence
from gnce.estimator.features import PATTERN_FEATURES, QUERY_FEATURES, featurize
from gnce.graph.compiling import Array, kernel
from gnce.graph.hashing import hash_patterns, mix

FIGURES = ("is_settled", "upper_bound", "baseline", "scale", "kind")


class FeatureTable(NamedTuple):
    figures: Array
    """A row a query: FIGURES."""
    of_patterns: Array
    of_queries: Array


@kernel
def hide_entities(patterns: Array, offsets: Array, terms: int, were_hidden: Array) -> None:
    """Make new entities of some of each query's subjects and objects, as an open world would bring them."""
    for query in range(len(offsets) - 1):
        part = patterns[offsets[query] : offsets[query + 1]]
        seed, hidden = hash_patterns(part), 0
        for pattern in range(len(part)):
            for position in (0, 2):
                atom = part[pattern, position]
                if 0 <= atom < terms and (hidden == 0 or mix(seed, atom) & 1):
                    for other in range(len(part)):
                        for end in (0, 2):
                            part[other, end] = terms + hidden if part[other, end] == atom else part[other, end]
                    hidden += 1
        were_hidden[query] = hidden > 0


@kernel
def featurize_each(evidence: Evidence, patterns: Array, offsets: Array) -> FeatureTable:
    """Each query is connected. A settled one's features are zero."""
    queries, has_features = len(offsets) - 1, evidence.preset != PAPER
    figures = np.empty((queries, len(FIGURES)))
    of_patterns = np.zeros((len(patterns), PATTERN_FEATURES * has_features), np.float32)
    of_queries = np.zeros((queries, QUERY_FEATURES * has_features), np.float32)
    for query in range(queries):
        found = featurize(evidence, patterns[offsets[query] : offsets[query + 1]])
        for column, figure in enumerate(
            (1.0 * found.is_settled, found.upper_bound, found.baseline, found.scale, float(found.kind))
        ):
            figures[query, column] = figure
        for (pattern, column), feature in np.ndenumerate(found.of_patterns):
            of_patterns[offsets[query] + pattern, column] = feature
        for column, feature in enumerate(found.of_query):
            of_queries[query, column] = feature
    return FeatureTable(figures, of_patterns, of_queries)
