"""From a whole query's `Sample` to its estimate and interval.

The network is a layer over each step, a mean over the steps, and a head that also reads the query's features.
A test holds it equal to the PyTorch model's.
"""

import math
from collections.abc import Mapping, Sequence
from math import log, log1p
from pathlib import Path

import numpy as np
from safetensors.numpy import save

from gnce.estimator.intervals import calibrate
from gnce.estimator.model_directory import WHOLE_WEIGHTS, read_weights
from gnce.execute.samples import OPERATORS, Sample
from gnce.numeric import Array
from gnce.rdf.values.value import value_of
from gnce.sparql.algebra import Call, Group, Select
from gnce.sparql.scopes import descendants, subexpressions
from gnce.storage.manifest import WHOLE_QUERIES_FORMAT, Manifest, WholeQueryIntervals

# MERGED: What the network for whole queries reads of a `Sample`. Training and serving both get it from here.
#
# Stored models rest on the features' meaning and order: a change needs a new WHOLE_QUERIES_FORMAT.

STEP_FEATURES = (
    *(f"is_{name}" for name in OPERATORS),
    "rows_in",
    "rows_out",
    "growth",
    "thinning",
    "is_after_thinning",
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
_NO_HITS, _CUT_SHORT = WHOLE_KINDS.index("no hits"), WHOLE_KINDS.index("cut short")
_COUNTS_AS = {"values": "union", "bind": "union", "slice": "group"}
_KIND_OF_OPERATOR = {name: WHOLE_KINDS.index(_COUNTS_AS.get(name, name)) for name in OPERATORS}
_ONE_HOT = {name: [float(name == other) for other in OPERATORS] for name in OPERATORS}
_TEXT_TESTS = ("CONTAINS", "STRSTARTS", "STRENDS", "REGEX")
_MOST_STEPS = 64
_LARGEST = 1e300


def whole_kind(sample: Sample) -> int:
    """Its place in WHOLE_KINDS: that of the hardest operator, unless the sample itself is the trouble."""
    if sample.is_cut_short:
        return _CUT_SHORT
    if not sample.hits:
        return _NO_HITS
    return max([_KIND_OF_OPERATOR[step.operator] for step in sample.steps], default=0)


def longest_needle(select: Select) -> int:
    filters = (own for part in descendants(select) if isinstance(part, Group) for own in part.filters)
    needles = (own.arguments[1] for own in subexpressions(filters) if isinstance(own, Call) and own.name in _TEXT_TESTS)
    return max((len(value_of(own).lexical) for own in needles if isinstance(own, str) and own[0] == '"'), default=0)


def baseline_of(sample: Sample) -> float:
    """The logarithm that the network corrects."""
    return log(min(max(sample.estimate, 1.0), _LARGEST))


def step_features(sample: Sample) -> list[float]:
    """STEP_FEATURES of each of the last steps, end to end. A sample with no step has one of zeros."""
    features: list[float] = []
    is_after_thinning = 0.0
    for operator, rows_in, rows_out, thinning in sample.steps[-_MOST_STEPS:]:
        before, after = log1p(rows_in), log1p(rows_out)
        log_thinning = log(min(thinning, 1e13)) if thinning > 1 else 0.0
        features += _ONE_HOT[operator]
        features += (before / 5, after / 5, (after - before) / 3, log_thinning / 5, is_after_thinning)
        if log_thinning:
            is_after_thinning = 1.0
    return features or [0.0] * len(STEP_FEATURES)


def query_features(sample: Sample) -> list[float]:
    """QUERY_FEATURES. Sizes are scaled logarithms."""
    baseline, needle = baseline_of(sample), log1p(min(sample.needle, 40)) / 2
    return [
        1.0 if sample.hits else 0.0,
        log1p(sample.hits) / 5,
        min(sample.rounds, 12) / 4,
        1.0 if sample.is_cut_short else 0.0,
        log(sample.standard_error) / 2,
        min(baseline, 50.0) / 10,
        min(log1p(sample.upper_bound) - baseline, 30.0) / 10,
        min(baseline - log1p(min(sample.lower_bound, _LARGEST)), 30.0) / 10,
        1.0 if sample.lower_bound else 0.0,
        log1p(len(sample.steps)) / 2,
        1.0 if sample.needle else 0.0,
        needle,
        0.0 if sample.hits else needle,
    ]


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

Samples that are cut short are too rare to measure well, and may be biased, so their width is a cautious choice.
"""
_LOG_CEILING = math.log(1e300)


class WholeQueryModel:
    """Any number of threads may share one. With no weights it corrects nothing, and a spread is a standard error."""

    def __init__(self, weights: dict[str, Array] | None = None, widths: Mapping[str, float] = DEFAULT_WIDTHS) -> None:
        self.weights, self.widths = weights, [widths[kind] for kind in WHOLE_KINDS]
        self._layers = [
            (np.array(weights[f"{name}.weight"].T, np.float64, order="C"), weights[f"{name}.bias"].astype(np.float64))
            for name in ("step", "hidden", "output")
            if weights
        ]

    @classmethod
    def open(cls, folder: Path, manifest: Manifest) -> "WholeQueryModel":
        """A network of another format is passed over, as it is by releases that know of none."""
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
        """The value, and the interval's ends, within the sample's bounds and before OFFSET and LIMIT."""
        if sample.is_exact:
            return sample.estimate, sample.estimate, sample.estimate
        least, most = sample.lower_bound, sample.upper_bound
        log_value, spread = self._log_estimate(sample)
        margin = spread * self.widths[whole_kind(sample)]
        value = max(min(math.exp(log_value), most), least, 1.0)
        low = math.exp(log_value - margin) if log_value > margin else 0.0
        high = math.exp(min(log_value + margin, _LOG_CEILING))
        return value, min(max(low, least), value), max(min(high, most), value)

    def outputs(self, sample: Sample) -> list[float]:
        """The correction, and the logarithm of its spread. Both are in standard errors."""
        if not self._layers:
            return [0.0, 0.0]
        (step, step_bias), (hidden, hidden_bias), (output, output_bias) = self._layers
        steps = np.array(step_features(sample)).reshape(-1, len(STEP_FEATURES))
        pooled = np.add.reduce(np.maximum(steps.dot(step) + step_bias, 0.0)) / len(steps)
        head = np.maximum(np.concatenate((pooled, query_features(sample))).dot(hidden) + hidden_bias, 0.0)
        return (head.dot(output) + output_bias).tolist()

    def calibrated(self, samples: Sequence[Sample], counts: Sequence[float]) -> "WholeQueryModel":
        """The same network, with intervals sized on samples that are not exact and that it was not trained on."""
        log_values, spreads = np.array([self._log_estimate(sample) for sample in samples]).reshape(-1, 2).T
        scores = np.abs(log_values - np.log(np.maximum(counts, 1.0))) / spreads
        kinds = np.array([whole_kind(sample) for sample in samples])
        return WholeQueryModel(self.weights, calibrate(scores, kinds, WHOLE_KINDS))

    def _log_estimate(self, sample: Sample) -> tuple[float, float]:
        """(baseline + scale * correction, scale * exp(log spread)), the first kept between the bounds' logarithms."""
        (correction, log_spread), scale = self.outputs(sample), sample.standard_error
        least, most = math.log(max(sample.lower_bound, 1.0)), math.log(max(sample.upper_bound, 1.0))
        log_value = min(max(baseline_of(sample) + scale * correction, least), most, _LOG_CEILING)
        return log_value, scale * math.exp(max(min(log_spread, 10.0), -10.0))
