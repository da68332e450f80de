"""The network for whole queries: what it reads of a `Sample`, and the correction and spread that it gives.

The network is a layer over each step, a mean over the steps, and a head that also reads the query's features. A test
holds it equal to the PyTorch model's. Training and serving both get the features from here. Stored models rest on their
meaning and order, so a change needs a new WHOLE_QUERIES_FORMAT.
"""

from math import log, log1p

import numpy as np

from gnce.execute.samples import OPERATORS, Sample
from gnce.numeric import CEILING, Array

STEP_FEATURES = (
    *(f"is_{name}" for name in OPERATORS),
    "rows_in",
    "rows_out",
    "growth",
    "subsampling",
    "is_after_subsampling",
)
QUERY_FEATURES = (
    "has_hits",
    "hits",
    "rounds",
    "is_cut_short",
    "log_scale",
    "baseline",
    "bound_over_baseline",
    "baseline_over_lower_bound",
    "has_lower_bound",
    "steps",
    "has_needle",
    "needle",
    "needle_without_hits",
)
_ONE_HOT = {name: [float(name == other) for other in OPERATORS] for name in OPERATORS}
_MAX_STEPS = 64
"""How many of a sample's last steps the network reads. More shows it more of a long query, and takes longer."""


def baseline_of(sample: Sample) -> float:
    """Return the logarithm of the sample's estimate, which the network corrects."""
    return log(min(max(sample.estimate, 1.0), CEILING))


def step_features(sample: Sample) -> list[float]:
    """Return the STEP_FEATURES of each of the last steps, end to end. A sample with no step gets one of zeros."""
    features: list[float] = []
    is_after_subsampling = 0.0
    for operator, rows_in, rows_out, subsampling in sample.steps[-_MAX_STEPS:]:
        before, after = log1p(rows_in), log1p(rows_out)
        log_subsampling = log(min(subsampling, 1e13)) if subsampling > 1 else 0.0
        features += _ONE_HOT[operator]
        features += (before / 5, after / 5, (after - before) / 3, log_subsampling / 5, is_after_subsampling)
        if log_subsampling:
            is_after_subsampling = 1.0
    return features or [0.0] * len(STEP_FEATURES)


def query_features(sample: Sample) -> list[float]:
    """Return the sample's QUERY_FEATURES. Sizes are scaled logarithms."""
    baseline, needle = baseline_of(sample), log1p(min(sample.needle, 40)) / 2
    return [
        1.0 if sample.hits else 0.0,
        log1p(sample.hits) / 5,
        min(sample.rounds, 12) / 4,
        1.0 if sample.is_cut_short else 0.0,
        log(sample.standard_error) / 2,
        min(baseline, 50.0) / 10,
        min(log1p(sample.upper_bound) - baseline, 30.0) / 10,
        min(baseline - log1p(min(sample.lower_bound, CEILING)), 30.0) / 10,
        1.0 if sample.lower_bound else 0.0,
        log1p(len(sample.steps)) / 2,
        1.0 if sample.needle else 0.0,
        needle,
        0.0 if sample.hits else needle,
    ]


class WholeQueryNetwork:
    def __init__(self, weights: dict[str, Array]) -> None:
        self.weights = weights
        self._layers = [
            (np.array(weights[f"{name}.weight"].T, np.float64, order="C"), weights[f"{name}.bias"].astype(np.float64))
            for name in ("step", "hidden", "output")
        ]

    def outputs(self, sample: Sample) -> list[float]:
        """Return the correction and the logarithm of its spread, both in standard errors."""
        (step, step_bias), (hidden, hidden_bias), (output, output_bias) = self._layers
        steps = np.array(step_features(sample)).reshape(-1, len(STEP_FEATURES))
        pooled = np.add.reduce(np.maximum(steps.dot(step) + step_bias, 0.0)) / len(steps)
        head = np.maximum(np.concatenate((pooled, query_features(sample))).dot(hidden) + hidden_bias, 0.0)
        return (head.dot(output) + output_bias).tolist()
