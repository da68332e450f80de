"""Learned cardinality estimation for SPARQL over knowledge graphs.

The names in `__all__` and the `gnce` command are the public interface. The modules below are not.
"""

import importlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gnce.errors import GnceError, QueryError, require_extras
from gnce.storage import Location

if TYPE_CHECKING:
    from pyspark.sql import DataFrame, SparkSession

    from gnce.estimator.estimator import Estimate, Estimator

__version__ = "0.1.0"
__all__ = ["Estimate", "Estimator", "GnceError", "QueryError", "load", "run"]


def load(path: Location, *, probe_budget: int | None = None, verify: bool = True) -> "Estimator":
    """Open a model directory, or the model that a work directory has published.

    `probe_budget` replaces the budget that a `probe` model was trained with: less is quicker, more is closer.
    `verify=False` skips the checksums, which read the whole model once.
    """
    from gnce.estimator.estimator import Estimator

    return Estimator(path, probe_budget=probe_budget, verify=verify)


def run(
    graph: "Location | Iterable[Location] | DataFrame",
    workdir: Location,
    *,
    spark: "SparkSession | None" = None,
    preset: str | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    exclude: Location | Iterable[Location] = (),
) -> "Estimator":
    """Learn a graph, publish the model in `workdir`, and return it. Stages that are up to date are skipped.

    `graph` is one or more N-Triples files, or a DataFrame of subject, predicate and object in N-Triples form.
    A session that the caller has is used as it is, and left running. `settings`, such as
    {"sample.queries": 20_000}, override the TOML file `config`. Queries isomorphic to those in the workload
    files `exclude` are kept out of training.
    """
    require_extras("spark", "train")
    from gnce.pipeline.running import gather_choices, run_stages

    run_stages(graph, workdir, gather_choices(config, settings or {}, preset, exclude), spark=spark)
    return load(workdir)


def __getattr__(name: str) -> Any:
    # On first use, so that `gnce --help` does not wait for numba.
    if name in ("Estimate", "Estimator"):
        return getattr(importlib.import_module("gnce.estimator.estimator"), name)
    raise AttributeError(f"module 'gnce' has no attribute {name!r}")
