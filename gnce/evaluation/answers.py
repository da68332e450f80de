"""A model's answers beside the true counts, as the table from which its figures are drawn."""

import pandas as pd

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import read_labelled
from gnce.evaluation.metrics import q_errors
from gnce.storage.locations import Location
from gnce.storage.workdir import TESTED, Workdir


def is_tested(workdir: Workdir, estimator: Estimator) -> bool:
    """Whether the kept test queries were counted on the model's graph."""
    return (workdir.read(TESTED) or {}).get("graph") == estimator.model.manifest.graph.signature


def answers(workdir: Location, queries: Location | None = None) -> pd.DataFrame:
    """The live model's answers to a labelled workload or, with none, to the queries that it was last tested on."""
    estimator = Estimator(workdir)
    if queries is None:
        opened = Workdir.open(workdir)
        if not is_tested(opened, estimator):
            raise GnceError(
                "The test split was counted on another graph than the live model has. "
                f"Give a labelled workload, or run: gnce retrain --workdir {workdir}"
            )
        queries = f"{opened.store}/{TESTED}"
    return answers_of(estimator, queries)


def answers_of(estimator: Estimator, queries: Location) -> pd.DataFrame:
    workload = read_labelled(queries, estimator.prefixes)
    table = pd.DataFrame(
        {"query": query.to_sparql(), "shape": shape or "all", "patterns": len(query.patterns), "count": count}
        | {name: getattr(estimate, name) for name in ("value", "low", "high", "exact")}
        for query, count, shape, estimate in zip(*workload, estimator.estimate_many(workload.queries), strict=True)
    )
    return table.assign(q_error=q_errors(table["value"].to_numpy(), table["count"].to_numpy()))
