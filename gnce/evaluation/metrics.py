"""q-errors and their summary."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from gnce.graph.compiling import Array

Numbers = Sequence[float] | Array


def q_errors(estimates: Numbers, counts: Numbers) -> Array:
    """max(a / b, b / a), with both raised to at least 1.

    >>> q_errors([50, 0], [200, 3]).tolist()
    [4.0, 3.0]
    """
    ratios = np.maximum(np.asarray(estimates, np.float64), 1) / np.maximum(np.asarray(counts, np.float64), 1)
    return np.maximum(ratios, 1 / ratios)


def score(counts: Array, values: Array, lows: Array, highs: Array, is_exact: Array) -> dict[str, Any]:
    """The q-errors' summary, the share of exact answers, and how often the others' interval holds the count."""
    errors = q_errors(values, counts)
    median, p95, p99 = np.percentile(errors, [50, 95, 99]).tolist()
    is_covered = ((lows <= counts) & (counts <= highs))[~is_exact]
    return {
        "n": len(errors),
        "mean": float(errors.mean()),
        "geometric_mean": float(np.exp(np.log(errors).mean())),
        "median": median,
        "p95": p95,
        "p99": p99,
        "max": float(errors.max()),
        "exact": float(is_exact.mean()),
        "coverage": float(is_covered.mean()) if len(is_covered) else None,
    }


def figure(value: float) -> str:
    """A q-error, with the digits that matter.

    >>> figure(1.0234), figure(12.345), figure(1234.5), figure(5e9)
    ('1.023', '12.3', '1,234', '5.0e+09')
    """
    return (
        f"{value:.3f}"
        if value < 10
        else f"{value:.1f}"
        if value < 1000
        else f"{value:,.0f}"
        if value < 1e6
        else f"{value:.1e}"
    )
