"""What a comparison or a study is given."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import SparkSession

from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import LabelledWorkload, read_each
from gnce.lifecycle.runs import Run, open_amended
from gnce.pipeline.sources import names_of
from gnce.storage.locations import Location

Table = list[list[str]]


class Study(NamedTuple):
    run: Run
    estimator: Estimator
    """The live model."""
    workloads: dict[str, LabelledWorkload]
    only: list[str] | None

    def pooled(self) -> LabelledWorkload:
        """The workloads end to end."""
        parts = self.workloads.values()
        queries, shapes = [q for part in parts for q in part.queries], [s for part in parts for s in part.shapes]
        return LabelledWorkload(queries, np.concatenate([part.counts for part in parts]), shapes)


@contextmanager
def open_study(
    location: Location,
    queries: Location | Iterable[Location],
    only: Iterable[str] | None,
    overrides: Mapping[str, Any],
    spark: SparkSession | None = None,
    prefixes: Mapping[str, str] | None = None,
) -> Iterator[Study]:
    names = None if only is None else list(dict.fromkeys(map(str.strip, [only] if isinstance(only, str) else only)))
    with open_amended(location, overrides, spark) as run:
        estimator = run.current_estimator(prefixes)
        yield Study(run, estimator, read_each(names_of(queries), estimator.prefixes), names)
