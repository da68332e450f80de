"""What a comparison or a study is given."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from pyspark.sql import SparkSession

from gnce.estimator.estimator import Estimator
from gnce.evaluation.labelled import LabelledWorkload, read_each
from gnce.lifecycle.updating import current_model, open_amended
from gnce.pipeline.context import Context
from gnce.pipeline.sources import names_of
from gnce.storage.locations import Location

Table = list[list[str]]


class Study(NamedTuple):
    context: Context
    model: Estimator
    workloads: dict[str, LabelledWorkload]
    only: list[str] | None
    choices: dict[str, Any]
    """The directory's settings, as they were amended for this run."""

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
    choices: Mapping[str, Any],
    spark: SparkSession | None = None,
    prefixes: Mapping[str, str] | None = None,
) -> Iterator[Study]:
    names = None if only is None else list(dict.fromkeys(map(str.strip, [only] if isinstance(only, str) else only)))
    with open_amended(location, choices, spark, "study") as context:
        model = current_model(context, prefixes)
        workloads = read_each(names_of(queries), model._prefixes)
        yield Study(context, model, workloads, names, context.workdir.state["settings"] | dict(choices))
