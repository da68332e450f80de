"""A model's answers to the pipeline's labelled examples, which are encoded already, and its scores on them."""

from typing import Any

import numpy as np
import pyarrow as pa

from gnce.estimator.answering import EXACT, HIGH, LOW, STATUS, VALUE
from gnce.estimator.model import Model
from gnce.evaluation.metrics import score
from gnce.numeric import Array
from gnce.storage.parquet import flat_patterns


def answer_columns(model: Model, queries: pa.Table) -> dict[str, Array]:
    """Return the true counts and the answers, in the order that `score` takes. The queries have `patterns`
    and `count`.
    """
    answers = model.answer_each(*flat_patterns(queries["patterns"]))
    columns = {"value": answers[:, VALUE], "low": answers[:, LOW], "high": answers[:, HIGH]}
    return {"count": np.array(queries["count"]), **columns, "exact": answers[:, STATUS] == EXACT}


def score_model(model: Model, queries: pa.Table) -> dict[str, Any]:
    return score(*answer_columns(model, queries).values())
