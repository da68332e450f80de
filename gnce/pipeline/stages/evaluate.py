"""Score the candidate on the test split, and add the scores to the table `evaluations`."""

from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.limits import SHAPES
from gnce.estimator.model_directory import open_model, read_manifest
from gnce.evaluation.metrics import score
from gnce.evaluation.scoring import answer_columns
from gnce.graph.arrays import map_arrays
from gnce.graph.dictionary import Dictionary, atom_texts
from gnce.pipeline.context import Context, Result, Stage
from gnce.pipeline.stages.calibrate import CANDIDATE
from gnce.sparql.query import Query
from gnce.storage.workdir import FORMAT_VERSION, TESTED

_MOST_QUERIES, _MOST_KEPT = 100_000, 10_000
EVALUATIONS = (
    "time timestamp, candidate string, estimator string, workload string, n long, mean double, median double, "
    "p95 double, p99 double, max double, exact double, coverage double, geometric_mean double, "
    "failed long, seconds double"
)


def keep_queries(context: Context, queries: pa.Table) -> None:
    """As text, so that plots need no Spark."""
    dictionary, graph = map_arrays(Dictionary, context.workdir.index()), context.workdir.state["stages"]["ingest"]
    kept = [
        {
            "query": Query(atom_texts(dictionary, np.array(row["patterns"]))).to_sparql(),
            "y": int(row["count"]),
            "shape": row["shape"],
        }
        for row in queries.slice(0, _MOST_KEPT).to_pylist()
    ]
    context.store.write(TESTED, {"format_version": FORMAT_VERSION, "graph": graph["signature"], "queries": kept})


def score_on_test_split(folder: Path, examples: DataFrame) -> tuple[pa.Table, dict[str, dict[str, Any]]]:
    """The test queries, and the model's scores by shape."""
    tests = examples.where((F.col("split") == "test") & ~F.col("is_open"))
    queries: pa.Table = tests.select("id", "shape", "count", "patterns").orderBy("id").limit(_MOST_QUERIES).toArrow()
    columns = answer_columns(open_model(folder, read_manifest(folder)), queries).values()
    groups = {shape: np.array(queries["shape"]) == shape for shape in SHAPES} | {"all": np.full(len(queries), True)}
    return queries, {name: score(*(column[rows] for column in columns)) for name, rows in groups.items() if rows.any()}


def _run(context: Context) -> Result:
    queries, scores = score_on_test_split(context.store.fetch(CANDIDATE), context.tables.read("examples"))
    candidate = context.workdir.state["stages"]["calibrate"]["signature"]
    common = {"time": datetime.now(UTC), "candidate": candidate, "estimator": "gnce"}
    rows = [common | {"workload": f"test/{name}"} | figures for name, figures in scores.items()]
    context.tables.append("evaluations", context.tables.frame(rows, EVALUATIONS), "candidate", "workload")
    keep_queries(context, queries)
    return Result(len(queries), {"scores": scores})


STAGE = Stage("evaluate", _run, needs=("calibrate", "featurize"))
