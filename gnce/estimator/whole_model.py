"""From a whole query's `Sample` to its estimate and interval.

Each kind of sample, under each budget, is answered in the first of three ways that the model has for it: by the network
with a calibrated width, by the sample's own estimate with a calibrated width, or by that with the shipped width.
"""

import copy
import math
from collections.abc import Mapping
from pathlib import Path

from safetensors.numpy import save

from gnce.bgp.probe.effort import ADAPTIVE
from gnce.estimator.intervals import LOG_CEILING, interval, log_estimate
from gnce.estimator.model_directory import WHOLE_WEIGHTS, read_weights
from gnce.estimator.presets import preset_named
from gnce.estimator.whole_network import WholeQueryNetwork, baseline_of
from gnce.estimator.whole_widths import INDEX_WIDTHS, SUMMARY_WIDTHS
from gnce.execute.samples import OPERATORS, Sample
from gnce.storage.manifest import (
    SUMMARY_WHOLE_FORMATS,
    WHOLE_QUERIES_FORMAT,
    Manifest,
    WholeQueryIntervals,
    WholeWidths,
)

WHOLE_KINDS = ("pattern", "union", "filter", "optional", "negation", "path", "group", "no hits", "cut short")
"""From the easiest to the hardest. Each kind's interval is calibrated by itself."""
WHOLE_BUDGETS = tuple(work for work in INDEX_WIDTHS if work != ADAPTIVE)
"""The amounts of work that have widths of their own, in ascending order."""
_NO_HITS, _TRUNCATED = WHOLE_KINDS.index("no hits"), WHOLE_KINDS.index("cut short")
_COUNTS_AS = {"values": "union", "bind": "union", "slice": "group"}
_KIND_OF_OPERATOR = {name: WHOLE_KINDS.index(_COUNTS_AS.get(name, name)) for name in OPERATORS}


def whole_kind(sample: Sample) -> int:
    """Return a sample's place in WHOLE_KINDS: that of its hardest operator, unless it is truncated or has no hits."""
    if sample.is_cut_short:
        return _TRUNCATED
    if not sample.hits:
        return _NO_HITS
    return max([_KIND_OF_OPERATOR[step.operator] for step in sample.steps], default=0)


def whole_log_estimate(sample: Sample, network: WholeQueryNetwork | None) -> tuple[float, float]:
    """Return the estimate's logarithm and its spread. With no network, they come from the sample alone."""
    (correction, log_spread), scale = network.outputs(sample) if network else (0.0, 0.0), sample.standard_error
    return log_estimate(baseline_of(sample), scale, correction, log_spread, sample.lower_bound, sample.upper_bound)


def usable_intervals(manifest: Manifest) -> WholeQueryIntervals | None:
    """Return what a model has learned of whole queries, unless that describes samples with another meaning."""
    formats = SUMMARY_WHOLE_FORMATS if preset_named(manifest.preset).has_summary else (WHOLE_QUERIES_FORMAT,)
    stored = manifest.whole_queries
    return stored if stored and stored.format_version in formats else None


class WholeQueryModel:
    """The intervals' widths for whole queries, and perhaps a network. Any number of threads may share one."""

    def __init__(
        self,
        has_summary: bool = False,
        network: WholeQueryNetwork | None = None,
        calibrated: Mapping[int, WholeWidths] | None = None,
    ) -> None:
        """`calibrated` has the model's own widths, by the budget of work."""
        self.has_summary, self.network, self.calibrated = has_summary, network, dict(calibrated or {})
        self._by_work: dict[int, list[tuple[WholeQueryNetwork | None, float]]] = {}
        for work, shipped in (SUMMARY_WIDTHS if has_summary else INDEX_WIDTHS).items():
            own = self.calibrated.get(work, WholeWidths())
            self._by_work[work] = [
                (network, own.interval_widths[kind])
                if network and kind in own.interval_widths
                else (None, own.plain_widths.get(kind, width))
                for kind, width in zip(WHOLE_KINDS, shipped, strict=True)
            ]
        self._by_kind = self._by_work[ADAPTIVE]

    @classmethod
    def open(cls, folder: Path, manifest: Manifest) -> "WholeQueryModel":
        has_summary = preset_named(manifest.preset).has_summary
        if (stored := usable_intervals(manifest)) is None:
            return cls(has_summary)
        network = WholeQueryNetwork(read_weights(folder, WHOLE_WEIGHTS)) if stored.has_network else None
        return cls(has_summary, network, {ADAPTIVE: stored} | {int(w): own for w, own in stored.under_work.items()})

    def save(self, folder: Path) -> WholeQueryIntervals | None:
        """Write the network, if it is used, into a model's folder. Returns what the manifest is to say."""
        if not self.calibrated:
            return None
        default = self.calibrated.get(ADAPTIVE, WholeWidths())
        stored = WholeQueryIntervals(
            interval_widths=default.interval_widths,
            plain_widths=default.plain_widths,
            under_work={str(work): own for work, own in self.calibrated.items() if work != ADAPTIVE},
        )
        if self.network and stored.has_network:
            (folder / WHOLE_WEIGHTS).write_bytes(save(self.network.weights))  # save_file would let only its owner read.
        return stored

    def with_work(self, work: int) -> "WholeQueryModel":
        """Return the model for samples under a budget of work. It takes the widths of the nearest that has some."""
        if work == ADAPTIVE or self.has_summary:
            return self
        model = copy.copy(self)
        model._by_kind = self._by_work[min(WHOLE_BUDGETS, key=lambda own: abs(math.log(own / work)))]  # noqa: SLF001
        return model

    def predict(self, sample: Sample) -> tuple[float, float, float]:
        """Return the value and the interval's ends, within the sample's bounds and before OFFSET and LIMIT."""
        if sample.is_exact:
            return sample.estimate, sample.estimate, sample.estimate
        network, width = self._by_kind[whole_kind(sample)]
        log_value, spread = whole_log_estimate(sample, network)
        return interval(log_value, spread * width, sample.lower_bound, sample.upper_bound, LOG_CEILING)
