"""The input of a comparison or a study: an open run, its live model, and workloads with true counts."""

import logging
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, Generic, NamedTuple

import numpy as np
from pyspark.sql import SparkSession

from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import AnyQuery, LabelledWorkload, QueryKind, read_each
from gnce.ingest.sources import names_of
from gnce.lifecycle.runs import Run, open_amended
from gnce.sparql.query import Query
from gnce.storage.locations import Location

logger = logging.getLogger(__name__)

Table = list[list[str]]


class Study(NamedTuple, Generic[QueryKind]):
    run: Run
    estimator: Estimator
    """The live model."""
    workloads: dict[str, LabelledWorkload[QueryKind]]
    only: list[str] | None
    """The baselines or presets to include, or None for the usual ones."""
    rows: bool = False
    """Whether the counts are of the rows that the queries return."""

    def pooled(self) -> LabelledWorkload[QueryKind]:
        """Return all the workloads as one."""
        parts = self.workloads.values()
        queries, shapes = [q for part in parts for q in part.queries], [s for part in parts for s in part.shapes]
        return LabelledWorkload(queries, np.concatenate([part.counts for part in parts]), shapes)


def with_basic_patterns(study: Study[AnyQuery]) -> Study[Query]:
    """Return the study with only its basic graph patterns, and warn of how many queries that leaves out."""
    workloads = {}
    for name, (queries, counts, shapes) in study.workloads.items():
        kept = {place: query for place, query in enumerate(queries) if isinstance(query, Query)}
        if others := len(queries) - len(kept):
            logger.warning(
                "%s: left out %d of %d queries, as this study is of basic graph patterns", name, others, len(queries)
            )
        if kept:
            workloads[name] = LabelledWorkload(list(kept.values()), counts[list(kept)], [shapes[at] for at in kept])
    if not workloads:
        raise GnceError("This study is of basic graph patterns, but no query is one. `gnce compare` takes any query.")
    return Study(study.run, study.estimator, workloads, study.only)


@contextmanager
def open_study(
    location: Location,
    queries: Location | Iterable[Location],
    only: Iterable[str] | None,
    overrides: Mapping[str, Any],
    spark: SparkSession | None = None,
    prefixes: Mapping[str, str] | None = None,
    rows: bool = False,
) -> Iterator[Study[AnyQuery]]:
    """Lock the work directory, read the workloads, and yield the study."""
    names = None if only is None else list(dict.fromkeys(map(str.strip, [only] if isinstance(only, str) else only)))
    with open_amended(location, overrides, spark) as run:
        estimator = run.current_estimator(prefixes)
        yield Study(run, estimator, read_each(names_of(queries), estimator.prefixes, rows), names, rows)
