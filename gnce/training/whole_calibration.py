"""Sizing the intervals of whole queries, and deciding where their network is used: by kind, for each budget of work."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gnce.bgp.probe.effort import ADAPTIVE
from gnce.estimator.intervals import COVERAGE, MIN_EXAMPLES_PER_KIND, conformal_quantile
from gnce.estimator.whole_model import WHOLE_KINDS, WholeQueryModel, whole_kind, whole_log_estimate
from gnce.estimator.whole_network import WholeQueryNetwork
from gnce.estimator.whole_widths import INDEX_WIDTHS
from gnce.execute.samples import LEAST_ERROR
from gnce.numeric import Array
from gnce.storage.manifest import WholeWidths
from gnce.training.whole_examples import WholeExample

CALIBRATING_SPLITS = ("train", "validation", "calibration")
"""Nothing is fitted to a sample's own estimate, so all of these size its interval. The last sizes the network's."""
_LEAST_GAIN = 2.0
"""In standard errors, for the network to be used. More forgoes small gains, and less mistakes chance for one."""


class Errors(NamedTuple):
    """How far some examples' estimates are from their counts."""

    errors: Array
    """|log estimate - log count|"""
    spreads: Array

    @classmethod
    def of(cls, examples: Sequence[WholeExample], network: WholeQueryNetwork | None = None) -> "Errors":
        log_values, spreads = np.array([whole_log_estimate(example.sample, network) for example in examples]).T
        return cls(np.abs(log_values - np.log([max(example.solutions, 1.0) for example in examples])), spreads)

    def width(self) -> float:
        """Return the half-width, in spreads, that holds COVERAGE of the counts."""
        return conformal_quantile(self.errors / self.spreads, COVERAGE)

    def losses(self) -> Array:
        """Return each example's error plus its interval's quantile loss, which is least for the true quantile."""
        margins = self.width() * self.spreads
        return self.errors + np.maximum(COVERAGE * (self.errors - margins), (1 - COVERAGE) * (margins - self.errors))


def by_kind(examples: Sequence[WholeExample]) -> dict[str, list[WholeExample]]:
    grouped: dict[str, list[WholeExample]] = {kind: [] for kind in WHOLE_KINDS}
    for example in examples:
        grouped[WHOLE_KINDS[whole_kind(example.sample)]].append(example)
    return grouped


def with_own_error(examples: Sequence[WholeExample]) -> list[WholeExample]:
    """Without those whose standard error was raised to the least. Any width holds them, so they would narrow it."""
    return [example for example in examples if example.sample.standard_error > LEAST_ERROR]


def _kind_widths(examples: Sequence[WholeExample], network: WholeQueryNetwork | None = None) -> dict[str, float]:
    """Return the width of each kind that has enough examples."""
    grouped = by_kind(examples).items()
    return {kind: Errors.of(own, network).width() for kind, own in grouped if len(own) >= MIN_EXAMPLES_PER_KIND}


def _helps(network: WholeQueryNetwork, held_out: Sequence[WholeExample]) -> bool:
    if len(held_out) < MIN_EXAMPLES_PER_KIND:
        return False
    gains = Errors.of(held_out).losses() - Errors.of(held_out, network).losses()
    return bool(gains.mean() > _LEAST_GAIN * gains.std() / math.sqrt(len(gains)))


def _index_widths(network: WholeQueryNetwork | None, examples: Sequence[WholeExample], work: int) -> WholeWidths:
    """The kinds' errors have different causes, so none borrows another's examples."""
    plain = _kind_widths(with_own_error(examples))
    if work == ADAPTIVE:
        # These queries are too costly to count, so most labels come from longer samples. Those share any bias of the
        # estimate, and the hardest queries get none. The shipped widths were measured against exact counts.
        shipped = dict(zip(WHOLE_KINDS, INDEX_WIDTHS[work], strict=True))
        plain = {kind: max(width, shipped[kind]) for kind, width in plain.items()}
    held_out = by_kind([example for example in examples if example.split == "calibration"])
    learned = {
        kind: Errors.of(own, network).width() for kind, own in held_out.items() if network and _helps(network, own)
    }
    return WholeWidths(interval_widths=learned, plain_widths=plain)


def _summary_widths(network: WholeQueryNetwork | None, examples: Sequence[WholeExample]) -> WholeWidths:
    """A summary's errors depend more on its size and its graph than on the kind. A rare kind takes the width of all."""

    def widths(chosen: Sequence[WholeExample], used: WholeQueryNetwork | None) -> dict[str, float]:
        return dict.fromkeys(WHOLE_KINDS, Errors.of(chosen, used).width()) | _kind_widths(chosen, used)

    held_out = [example for example in examples if example.split == "calibration"]
    if network and _helps(network, held_out):
        return WholeWidths(interval_widths=widths(held_out, network))
    return WholeWidths(plain_widths=widths(examples, None) if len(examples) >= MIN_EXAMPLES_PER_KIND else {})


def calibrated(
    has_summary: bool, weights: dict[str, Array] | None, examples: Sequence[WholeExample]
) -> WholeQueryModel:
    """Return a model whose widths fit the examples. It has these weights' network only if that helps somewhere."""
    network, widths = WholeQueryNetwork(weights) if weights else None, {}
    inexact = [example for example in examples if example.split in CALIBRATING_SPLITS and not example.sample.is_exact]
    for work in sorted({example.work for example in inexact}):
        own = [example for example in inexact if example.work == work]
        found = _summary_widths(network, own) if has_summary else _index_widths(network, own, work)
        if found != WholeWidths():
            widths[work] = found
    return WholeQueryModel(
        has_summary, network if any(own.interval_widths for own in widths.values()) else None, widths
    )
