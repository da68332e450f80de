"""Score the candidate on the test split, and add the scores to the table `evaluations`."""

from datetime import UTC, datetime

import numpy as np
import pyarrow as pa
from pyspark.sql import functions as F

from gnce.estimator.answering import EXACT, HIGH, LOW, STATUS, VALUE, answer_each
from gnce.estimator.model_directory import open_model, read_manifest
from gnce.evaluation.metrics import score
from gnce.graph.sampling.queries import SHAPES
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.stages.calibrate import CANDIDATE
from gnce.training.parquet import flat_patterns

_MOST_QUERIES = 100_000
_SCHEMA = (
    "time timestamp, candidate string, estimator string, workload string, "
    "n long, mean double, median double, p95 double, p99 double, max double, exact double, coverage double"
)


def _run(context: Context) -> Result:
    folder = context.store.fetch(CANDIDATE)
    model = open_model(folder, read_manifest(folder))
    tests = context.tables.read("examples").where((F.col("split") == "test") & ~F.col("is_open"))
    queries: pa.Table = tests.select("id", "shape", "count", "patterns").orderBy("id").limit(_MOST_QUERIES).toArrow()
    answers, counts = answer_each(model, *flat_patterns(queries["patterns"])), np.array(queries["count"])
    values, lows, highs, is_exact = answers[:, VALUE], answers[:, LOW], answers[:, HIGH], answers[:, STATUS] == EXACT
    groups = {shape: np.array(queries["shape"]) == shape for shape in SHAPES} | {"all": np.full(len(queries), True)}
    scores = {
        name: score(counts[rows], values[rows], lows[rows], highs[rows], is_exact[rows])
        for name, rows in groups.items()
        if rows.any()
    }
    common = {
        "time": datetime.now(UTC),
        "candidate": context.workdir.state["stages"]["calibrate"]["signature"],
        "estimator": "gnce",
    }
    rows = [common | {"workload": f"test/{name}"} | figures for name, figures in scores.items()]
    context.tables.append("evaluations", context.spark.createDataFrame(rows, _SCHEMA), "candidate", "workload")
    return Result(len(queries), {"scores": scores})


STAGE = Stage("evaluate", _run, needs=("calibrate", "featurize"))
