"""The study of speed: each estimator's time for an estimate by the query's size, and its time to prepare by atom."""

from typing import Any

import numpy as np
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from gnce.evaluation.baselines.catalog import baseline_class
from gnce.evaluation.labelled import AnyQuery, LabelledWorkload
from gnce.evaluation.metrics import duration
from gnce.sparql.query import Query
from gnce.storage.facts import StatisticsFacts
from gnce.studies.comparing import FOR_EXAMPLES, FOR_THE_INDEX, baseline_examples, score_all, stage_seconds
from gnce.studies.study import Study, Table, with_basic_patterns

_QUERIES_A_SIZE = 200
"""The queries that are timed for each number of patterns. More steady the times, and take longer."""
_STEPS = {"graph": "graph, per atom", "embedding": "embedding, per term", "training": "training, per query atom"}


def _by_size(study: Study[Query]) -> dict[str, LabelledWorkload[Query]]:
    queries, counts, _ = study.pooled()
    sizes, groups = np.array([len(query.patterns) for query in queries]), {}
    for size in np.unique(sizes):
        rows = np.random.default_rng(0).permutation(np.flatnonzero(sizes == size))[:_QUERIES_A_SIZE]
        groups[str(size)] = LabelledWorkload([queries[row] for row in rows], counts[rows], [None] * len(rows))
    return groups


def _atoms(examples: DataFrame) -> int:
    return int(examples.where(F.col("split") == "train").select(F.sum(F.size("patterns"))).collect()[0][0] or 1)


def _preparation(study: Study[Query], name: str, seconds: float) -> dict[str, float]:
    """Return an estimator's seconds for each step of its preparation, by atom or term.

    Labelling, which all learned estimators share, is left out, as in the paper.
    """
    state = study.run.workdir.state
    graph_atoms = 3 * state.facts(StatisticsFacts).triples
    index = {"graph": stage_seconds(state, FOR_THE_INDEX) / graph_atoms}
    if name == "gnce":
        embedding = stage_seconds(state, ["walk", "embed"]) / state.stages["embed"].rows
        atoms = _atoms(study.run.resources.tables.read("examples").where("is_learned"))
        return index | {"embedding": embedding, "training": stage_seconds(state, ["featurize", "train"]) / atoms}
    if baseline_class(name).is_learned:
        return index | {
            "training": (seconds - stage_seconds(state, FOR_EXAMPLES)) / _atoms(baseline_examples(study.run))
        }
    return {"graph": seconds / graph_atoms}


def run(given: Study[AnyQuery]) -> dict[str, Any]:
    study = with_basic_patterns(given)
    return {
        name: {
            "seconds_by_size": {size: scores["seconds"] for size, scores in row["workloads"].items()},
            "failed_by_size": {size: scores["failed"] / scores["n"] for size, scores in row["workloads"].items()},
            "seconds_per_atom": _preparation(study, name, row["preparation_seconds"]),
        }
        for name, row in score_all(study._replace(workloads=_by_size(study))).items()
    }


def tables(result: dict[str, Any]) -> list[Table]:
    times = [
        [
            name,
            *("-" if row["failed_by_size"][size] == 1 else duration(s) for size, s in row["seconds_by_size"].items()),
        ]
        for name, row in result.items()
    ]
    preparations = [
        [
            name,
            *(duration(row["seconds_per_atom"][step]) if step in row["seconds_per_atom"] else "-" for step in _STEPS),
        ]
        for name, row in result.items()
    ]
    return [
        [["patterns", *result["gnce"]["seconds_by_size"]], *times],
        [["preparation", *_STEPS.values()], *preparations],
    ]
