"""A model's answers beside the true counts, as the table from which its figures are drawn."""

import pandas as pd

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import AnyQuery, answered
from gnce.evaluation.metrics import q_errors
from gnce.sparql.algebra import Triple
from gnce.sparql.query import Query
from gnce.sparql.scopes import descendants
from gnce.sparql.writer import write_query
from gnce.storage.locations import Location
from gnce.storage.workdir import TESTED, Workdir
from gnce.workload.files import read_workload


def is_tested(workdir: Workdir, estimator: Estimator) -> bool:
    """Return whether the kept test queries were counted on the model's graph."""
    return (workdir.read(TESTED) or {}).get("graph") == estimator.model.manifest.graph.signature


def answers(workdir: Location, queries: Location | None = None, *, rows: bool = False) -> pd.DataFrame:
    """The live model's answers to a labelled workload or, with none, to the queries that it was last tested on.

    With `rows`, the workload's counts are of the rows that its queries return. Those of the test split always are.
    """
    estimator = Estimator(workdir)
    if queries is None:
        opened = Workdir.open(workdir)
        if not is_tested(opened, estimator):
            raise GnceError(
                "The test split was counted on another graph than the live model has. "
                f"Give a labelled workload, or run: gnce retrain --workdir {workdir}"
            )
        queries, rows = f"{opened.store}/{TESTED}", True
    return answers_of(estimator, queries, rows)


def answers_of(estimator: Estimator, queries: Location, rows: bool) -> pd.DataFrame:
    """Return a row for each query of a labelled workload: its text, shape, size, count, answer and q-error."""
    entries = read_workload(queries, estimator.prefixes, rows)
    workload, estimates = answered(estimator, entries, queries, open_world=False, rows=rows)
    table = pd.DataFrame(
        {"query": _text(query), "shape": shape or "all", "patterns": _pattern_count(query), "count": count}
        | {name: getattr(estimate, name) for name in ("value", "low", "high", "exact")}
        for query, count, shape, estimate in zip(*workload, estimates, strict=True)
    )
    return table.assign(q_error=q_errors(table["value"].to_numpy(), table["count"].to_numpy()))


def _text(query: AnyQuery) -> str:
    return query.to_sparql() if isinstance(query, Query) else write_query(query)


def _pattern_count(query: AnyQuery) -> int:
    if isinstance(query, Query):
        return len(query.patterns)
    return sum(isinstance(part, Triple) for part in descendants(query.select))
