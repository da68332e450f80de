"""The stage `evaluate`: score the candidate on the test split, and add the scores to the table `evaluations`."""

from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from gnce.config.limits import ALL_SHAPES
from gnce.estimator.model import Model
from gnce.evaluation.metrics import score
from gnce.evaluation.scoring import answer_columns, score_by_whole_shape
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Result, Stage
from gnce.pipeline.stages.publish import CANDIDATE
from gnce.pipeline.whole_queries import whole_example_files
from gnce.storage.facts import EvaluateFacts
from gnce.storage.parquet import first_rows
from gnce.storage.workdir import TESTED
from gnce.training.whole_examples import WholeExample, read_whole_examples

_MAX_QUERIES = 100_000
"""The test queries that are scored. More steady the highest percentiles, and take more of the driver's time."""
_MAX_KEPT = 10_000
"""Those that are saved for plots. More give fuller plots, and a slower report."""
_FIGURES = ("mean", "median", "p95", "p99", "max", "exact", "coverage", "geometric_mean")
EVALUATIONS = pa.schema(
    {"time": pa.timestamp("us", "UTC"), "candidate": pa.string(), "estimator": pa.string(), "workload": pa.string()}
    | {"n": pa.int64(), **dict.fromkeys(_FIGURES, pa.float64()), "failed": pa.int64(), "seconds": pa.float64()}
)


def keep_queries(resources: Resources, queries: pa.Table) -> None:
    """Save test queries as text, so that plots need no Spark. Their counts come from `labels`, where they are exact."""
    workdir, rows = resources.workdir, queries.slice(0, _MAX_KEPT).to_pylist()
    graph, kept = resources.open_dictionary(), []
    is_kept = pc.field("id").isin([row["id"] for row in rows])
    labels, drawn = (
        {own["id"]: own for own in resources.tables.rows(table, where=is_kept).to_pylist()}
        for table in ("labels", "queries")
    )
    for row in rows:
        label, patterns = labels[row["id"]], drawn[row["id"]]["patterns"]  # An example's may be colours.
        kept.append({"query": graph.decode(patterns).to_sparql(), "y": int(label["count"] or row["count"])})
        kept[-1] |= {"shape": row["shape"]} | ({} if label["count"] else {"standard_error": label["standard_error"]})
    workdir.write(TESTED, {"graph": workdir.state.graph_signature, "queries": kept})


def score_on_test_split(
    folder: Path, example_files: Sequence[str], whole: Sequence[WholeExample]
) -> tuple[pa.Table, dict[str, dict[str, Any]]]:
    """Return the test queries, and the model's scores by shape. The key `all` covers only basic graph patterns."""
    is_test = (pc.field("split") == "test") & ~pc.field("is_open")
    queries = first_rows(example_files, is_test, _MAX_QUERIES, ["id", "shape", "count", "patterns"])
    model = Model.open(folder, verify=False)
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
        queries, scores = score_on_test_split(resources.store.fetch(CANDIDATE), tables.files("examples"), whole)
        common = {"time": datetime.now(UTC), "candidate": resources.state.signature("calibrate"), "estimator": "gnce"}
        rows = [common | {"workload": f"test/{shape}"} | own for shape, own in scores.items()]
        tables.append_rows("evaluations", EVALUATIONS, rows, "candidate", "workload")
        keep_queries(resources, queries)
        return Result(len(queries), EvaluateFacts(scores=scores))
