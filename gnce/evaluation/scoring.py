"""A model's answers to the pipeline's labelled examples, which are encoded already, and its scores on them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from gnce.estimator.answering import EXACT, HIGH, LOW, STATUS, VALUE
from gnce.estimator.model import Model
from gnce.estimator.whole_model import WholeQueryModel
from gnce.evaluation.metrics import score
from gnce.numeric import Array
from gnce.storage.manifest import Scores
from gnce.storage.parquet import flat_patterns
from gnce.training.whole_examples import WholeExample
from gnce.workload.whole.drawing import WHOLE_SHAPES


def answer_columns(model: Model, queries: pa.Table) -> dict[str, Array]:
    """Return the true counts and the answers, in the order that `score` takes. The queries have `patterns`
    and `count`.
    """
    answers = model.answer_each(*flat_patterns(queries["patterns"]))
    columns = {"value": answers[:, VALUE], "low": answers[:, LOW], "high": answers[:, HIGH]}
    return {"count": np.array(queries["count"]), **columns, "exact": answers[:, STATUS] == EXACT}


def score_model(model: Model, queries: pa.Table) -> dict[str, Any]:
    return score(*answer_columns(model, queries).values())


def whole_answer_columns(model: WholeQueryModel, examples: Sequence[WholeExample]) -> dict[str, Array]:
    """Return `answer_columns` for whole queries, which are counted and sampled already."""
    values, lows, highs = np.array([model.predict(example.sample) for example in examples]).reshape(-1, 3).T
    counts = np.array([example.solutions for example in examples])
    is_exact = np.array([example.sample.is_exact for example in examples], np.bool_)
    return {"count": counts, "value": values, "low": lows, "high": highs, "exact": is_exact}


def score_by_whole_shape(model: WholeQueryModel, examples: Sequence[WholeExample]) -> dict[str, Scores]:
    """Return scores under `whole/SHAPE` and `whole/all`, which can stand beside those of basic graph patterns."""
    columns, shapes = whole_answer_columns(model, examples).values(), np.array([e.shape for e in examples], str)
    groups = {shape: shapes == shape for shape in WHOLE_SHAPES} | {"all": np.full(len(examples), True)}
    return {
        f"whole/{name}": score(*(column[rows] for column in columns)) for name, rows in groups.items() if rows.any()
    }
