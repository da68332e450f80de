"""The network for whole queries: what it reads of a `Sample`, and the estimate and interval that it gives.

The network is a layer over each step, a mean over the steps, and a head that also reads the query's features. A test
holds it equal to the PyTorch model's. Training and serving both get the features from here. Stored models rest on their
meaning and order, so a change needs a new WHOLE_QUERIES_FORMAT.
"""

from collections.abc import Mapping, Sequence
from math import log, log1p
from pathlib import Path

import numpy as np
from safetensors.numpy import save

from gnce.estimator.intervals import LOG_CEILING, calibrate, interval, log_estimate
from gnce.estimator.model_directory import WHOLE_WEIGHTS, read_weights
from gnce.execute.samples import OPERATORS, Sample
from gnce.numeric import CEILING, Array
from gnce.storage.manifest import WHOLE_QUERIES_FORMAT, Manifest, WholeQueryIntervals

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
WHOLE_KINDS = ("pattern", "union", "filter", "optional", "negation", "path", "group", "no hits", "cut short")
"""From the easiest to the hardest. Each kind's interval is calibrated by itself."""
DEFAULT_WIDTHS = {
    "pattern": 1.35,
    "union": 1.55,
    "filter": 1.2,
    "optional": 1.35,
    "negation": 1.4,
    "path": 1.6,
    "group": 1.35,
    "no hits": 1.8,
    "cut short": 4.0,
}
"""Half the interval's width, in standard errors, where there is no network. `benchmarks.whole_widths` measures them.

Truncated samples ("cut short") are too rare to measure well, and may be biased, so their width is a cautious choice.
"""
_NO_HITS, _TRUNCATED = WHOLE_KINDS.index("no hits"), WHOLE_KINDS.index("cut short")
_COUNTS_AS = {"values": "union", "bind": "union", "slice": "group"}
_KIND_OF_OPERATOR = {name: WHOLE_KINDS.index(_COUNTS_AS.get(name, name)) for name in OPERATORS}
_ONE_HOT = {name: [float(name == other) for other in OPERATORS] for name in OPERATORS}
_MAX_STEPS = 64
"""How many of a sample's last steps the network reads. More shows it more of a long query, and takes longer."""


def whole_kind(sample: Sample) -> int:
    """Return a sample's place in WHOLE_KINDS: that of its hardest operator, unless it is truncated or has no hits."""
    if sample.is_cut_short:
        return _TRUNCATED
    if not sample.hits:
        return _NO_HITS
    return max([_KIND_OF_OPERATOR[step.operator] for step in sample.steps], default=0)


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


class WholeQueryModel:
    """The network and the interval widths for whole queries. Any number of threads may share one.

    With no weights it corrects nothing, and a spread is a standard error.
    """

    def __init__(self, weights: dict[str, Array] | None = None, widths: Mapping[str, float] = DEFAULT_WIDTHS) -> None:
        self.weights, self.widths = weights, [widths[kind] for kind in WHOLE_KINDS]
        self._layers = [
            (np.array(weights[f"{name}.weight"].T, np.float64, order="C"), weights[f"{name}.bias"].astype(np.float64))
            for name in ("step", "hidden", "output")
            if weights
        ]

    @classmethod
    def open(cls, folder: Path, manifest: Manifest) -> "WholeQueryModel":
        """Read a model's network. One of another format is ignored, as it is by releases that know of none."""
        stored = manifest.whole_queries
        if stored is None or stored.format_version != WHOLE_QUERIES_FORMAT:
            return cls()
        return cls(read_weights(folder, WHOLE_WEIGHTS), stored.interval_widths)

    def save(self, folder: Path) -> WholeQueryIntervals | None:
        """Write the network, if there is one, into a model's folder. Returns what the manifest is to say of it."""
        if self.weights is None:
            return None
        (folder / WHOLE_WEIGHTS).write_bytes(save(self.weights))  # save_file would let only its owner read it.
        return WholeQueryIntervals(interval_widths=dict(zip(WHOLE_KINDS, self.widths, strict=True)))

    def predict(self, sample: Sample) -> tuple[float, float, float]:
        """Return the value and the interval's ends, within the sample's bounds and before OFFSET and LIMIT."""
        if sample.is_exact:
            return sample.estimate, sample.estimate, sample.estimate
        log_value, spread = self._log_estimate(sample)
        margin = spread * self.widths[whole_kind(sample)]
        return interval(log_value, margin, sample.lower_bound, sample.upper_bound, LOG_CEILING)

    def outputs(self, sample: Sample) -> list[float]:
        """Return the correction and the logarithm of its spread, both in standard errors."""
        if not self._layers:
            return [0.0, 0.0]
        (step, step_bias), (hidden, hidden_bias), (output, output_bias) = self._layers
        steps = np.array(step_features(sample)).reshape(-1, len(STEP_FEATURES))
        pooled = np.add.reduce(np.maximum(steps.dot(step) + step_bias, 0.0)) / len(steps)
        head = np.maximum(np.concatenate((pooled, query_features(sample))).dot(hidden) + hidden_bias, 0.0)
        return (head.dot(output) + output_bias).tolist()

    def calibrated(self, samples: Sequence[Sample], counts: Sequence[float]) -> "WholeQueryModel":
        """Return the same network with new widths, from samples that are not exact and that it was not trained on."""
        log_values, spreads = np.array([self._log_estimate(sample) for sample in samples]).reshape(-1, 2).T
        scores = np.abs(log_values - np.log(np.maximum(counts, 1.0))) / spreads
        kinds = np.array([whole_kind(sample) for sample in samples])
        return WholeQueryModel(self.weights, calibrate(scores, kinds, WHOLE_KINDS))

    def _log_estimate(self, sample: Sample) -> tuple[float, float]:
        (correction, log_spread), scale = self.outputs(sample), sample.standard_error
        return log_estimate(baseline_of(sample), scale, correction, log_spread, sample.lower_bound, sample.upper_bound)
