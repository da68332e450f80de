"""q-errors, their summary, and how they and other measurements are printed."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from gnce.numeric import Array

Numbers = Sequence[float] | Array
SHOWN = ("mean", "median", "p95", "p99", "max")


def q_errors(estimates: Numbers, counts: Numbers) -> Array:
    """Return max(estimate / count, count / estimate), with both raised to at least 1.

    >>> q_errors([50, 0], [200, 3]).tolist()
    [4.0, 3.0]
    """
    ratios = np.maximum(np.asarray(estimates, np.float64), 1) / np.maximum(np.asarray(counts, np.float64), 1)
    return np.maximum(ratios, 1 / ratios)


def summarize(errors: Array) -> dict[str, Any]:
    median, p95, p99 = np.percentile(errors, [50, 95, 99]).tolist()
    return {
        "n": len(errors),
        "mean": float(errors.mean()),
        "geometric_mean": float(np.exp(np.log(errors).mean())),
        "median": median,
        "p95": p95,
        "p99": p99,
        "max": float(errors.max()),
    }


def score(counts: Array, values: Array, lows: Array, highs: Array, is_exact: Array) -> dict[str, Any]:
    """Return the q-errors' summary, the share of exact answers, and how often the others' interval holds the count."""
    is_covered = ((lows <= counts) & (counts <= highs))[~is_exact]
    return summarize(q_errors(values, counts)) | {
        "exact": float(is_exact.mean()),
        "coverage": float(is_covered.mean()) if len(is_covered) else None,
    }


def by_magnitude(counts: Array) -> Array:
    """Return the least k for which each count is below 5^k, from 1 up.

    >>> by_magnitude(np.array([0, 4, 5, 124, 125])).tolist()
    [1, 1, 2, 3, 4]
    """
    return np.searchsorted(5.0 ** np.arange(1, 430), counts, side="right") + 1


def duration(seconds: float) -> str:
    """Format a time in the unit that suits it.

    >>> duration(0.0000412), duration(0.0123), duration(4.21), duration(301.2)
    ('41 µs', '12 ms', '4.2 s', '301 s')
    """
    if seconds < 1e-3:
        value, unit = seconds * 1e6, "µs"
    elif seconds < 1:
        value, unit = seconds * 1e3, "ms"
    else:
        value, unit = seconds, "s"
    return f"{value:.1f} {unit}" if value < 10 else f"{value:,.0f} {unit}"


def rounded(value: float | None) -> str:
    """Format an estimate or a count. None is how JSON holds infinity.

    >>> rounded(1234.6), rounded(2e20), rounded(None)
    ('1,235', '2.00e+20', 'inf')
    """
    value = math.inf if value is None else value
    return f"{value:,.0f}" if value < 1e15 else f"{value:.2e}"


def figure(value: float) -> str:
    """Format a q-error, with the digits that matter.

    >>> figure(1.0234), figure(12.345), figure(1234.5), figure(5e9)
    ('1.023', '12.3', '1,234', '5.0e+09')
    """
    if value < 10:
        return f"{value:.3f}"
    if value < 1000:
        return f"{value:.1f}"
    return f"{value:,.0f}" if value < 1e6 else f"{value:.1e}"
