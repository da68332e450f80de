"""Score the candidate on the test split, and add the scores to the table `evaluations`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.config.limits import ALL_SHAPES
from gnce.estimator.model import Model
from gnce.evaluation.metrics import score
from gnce.evaluation.scoring import answer_columns
from gnce.evaluation.whole_scoring import score_by_whole_shape
from gnce.matching.bounds import EXACT_BELOW
from gnce.matching.graph import Graph
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.calibrate import CANDIDATE
from gnce.pipeline.whole_queries import whole_example_files
from gnce.storage.facts import EvaluateFacts
from gnce.storage.workdir import TESTED
from gnce.training.whole_examples import WholeExample, read_whole_examples

_MOST_QUERIES, _MOST_KEPT = 100_000, 10_000
EVALUATIONS = (
    "time timestamp, candidate string, estimator string, workload string, n long, mean double, median double, "
    "p95 double, p99 double, max double, exact double, coverage double, geometric_mean double, "
    "failed long, seconds double"
)


def keep_queries(resources: Resources, queries: pa.Table) -> None:
    """As text, so that plots need no Spark. The counts that a float has rounded are read from the labels."""
    workdir, rows = resources.workdir, queries.slice(0, _MOST_KEPT).to_pylist()
    graph, counts = Graph.open(workdir.index(), arrays=()), {row["id"]: row["count"] for row in rows}
    if rounded := [row["id"] for row in rows if row["count"] >= EXACT_BELOW]:
        labels = resources.tables.read("labels").where(F.col("id").isin(rounded) & F.col("count").isNotNull())
        counts |= {label["id"]: label["count"] for label in labels.collect()}
    kept = [
        {"query": graph.decode(row["patterns"]).to_sparql(), "y": int(counts[row["id"]]), "shape": row["shape"]}
        for row in rows
    ]
    workdir.write(TESTED, {"graph": workdir.state.graph_signature, "queries": kept})


def score_on_test_split(
    folder: Path, examples: DataFrame, whole: Sequence[WholeExample]
) -> tuple[pa.Table, dict[str, dict[str, Any]]]:
    """The test queries, and the model's scores by shape. `all` is of basic graph patterns alone."""
    tests = examples.where((F.col("split") == "test") & ~F.col("is_open"))
    queries: pa.Table = tests.select("id", "shape", "count", "patterns").orderBy("id").limit(_MOST_QUERIES).toArrow()
    model = Model.open(folder)
    columns = answer_columns(model, queries).values()
    groups = {shape: np.array(queries["shape"]) == shape for shape in ALL_SHAPES} | {"all": np.full(len(queries), True)}
    scores = {name: score(*(column[rows] for column in columns)) for name, rows in groups.items() if rows.any()}
    return queries, scores | score_by_whole_shape(model.whole_queries, [e for e in whole if e.split == "test"])


@dataclass(frozen=True)
class EvaluateStage(Stage):
    name, needs = "evaluate", ("calibrate", "featurize")

    def run(self, resources: Resources, attempt: Attempt) -> Result:
        tables = resources.tables
        whole = read_whole_examples(whole_example_files(resources), ["test"])
        queries, scores = score_on_test_split(resources.store.fetch(CANDIDATE), tables.read("examples"), whole)
        common = {"time": datetime.now(UTC), "candidate": resources.state.signature("calibrate"), "estimator": "gnce"}
        rows = [common | {"workload": f"test/{shape}"} | own for shape, own in scores.items()]
        tables.append("evaluations", tables.frame(rows, EVALUATIONS), "candidate", "workload")
        keep_queries(resources, queries)
        return Result(len(queries), EvaluateFacts(scores=scores))
