"""The report's figures, for notebooks. Each makes a matplotlib Figure.

They take the table from `answers`, the result of `gnce.compare`, or a work directory.
"""

# ruff: noqa: E402
from gnce.errors import require_extras

require_extras("plots")

from gnce.evaluation.figures import (
    accuracy_against_time,
    answers,
    estimate_against_truth,
    interval_coverage,
    q_error,
    signed_q_error,
    signed_q_error_by_estimator,
    stage_times,
    training_curve,
)

__all__ = [
    "accuracy_against_time",
    "answers",
    "estimate_against_truth",
    "interval_coverage",
    "q_error",
    "signed_q_error",
    "signed_q_error_by_estimator",
    "stage_times",
    "training_curve",
]
