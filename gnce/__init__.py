"""Learned cardinality estimation for SPARQL over knowledge graphs.

The names in `__all__`, `gnce.engines`, `gnce.plots` and the `gnce` command are the public interface.
The other modules are not.
"""

import importlib
from collections.abc import Iterable, Mapping
from typing import TYPE_CHECKING, Any

from gnce.config.version import VERSION
from gnce.errors import GnceError, QueryError, require_extras
from gnce.storage.locations import Location

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

    from gnce.estimator.estimate import Estimate
    from gnce.estimator.estimator import Estimator
    from gnce.evaluation.baselines.base import Baseline
    from gnce.optimizer.planner import Plan
    from gnce.optimizer.subqueries import Estimates
    from gnce.pipeline.sources import GraphSource
    from gnce.sparql.query import QueryLike

__version__ = VERSION
__all__ = [
    "Estimate",
    "Estimator",
    "GnceError",
    "Plan",
    "QueryError",
    "compare",
    "finetune",
    "load",
    "load_baseline",
    "plan",
    "retrain",
    "run",
    "update",
]


def load(
    path: Location,
    *,
    probe_budget: int | None = None,
    time_budget: float | None = None,
    work_budget: int | None = None,
    verify: bool = True,
    prefixes: Mapping[str, str] | None = None,
) -> "Estimator":
    """Open a model directory, or the model that a work directory has published.

    By default a `probe` model gives each query the effort that it needs. Give at most one of these to change that:
    `time_budget`, the seconds that an estimate may take, which is turned into work now; `work_budget`, that work
    itself, with which estimates can be repeated; or `probe_budget`, which scales the default effort.
    `verify=False` skips the checksums, which read the whole model once.
    `prefixes`, such as {"foaf": "http://xmlns.com/foaf/0.1/"}, hold in queries that do not declare them.

    Examples:
        >>> gnce.load("work", prefixes={"": "http://example.org/"}).estimate("SELECT * { ?paper a :Paper }").value
        32.0
    """
    from gnce.estimator.estimator import Estimator

    return Estimator(
        path,
        probe_budget=probe_budget,
        time_budget=time_budget,
        work_budget=work_budget,
        verify=verify,
        prefixes=prefixes,
    )


def plan(estimator: "Estimates", query: "QueryLike", *, cautious: bool = False, open_world: bool = False) -> "Plan":
    """Choose the left-deep join order with the least sum of intermediate results.

    Each group of a whole query is ordered, given what is bound by then. Any object with `estimate_many` can be the
    estimator. `cautious` plans on the intervals' upper ends.

    Examples:
        >>> query = "PREFIX : <http://example.org/> SELECT * { ?paper :author ?who . ?who :name 'Researcher 3' }"
        >>> gnce.plan(gnce.load("work"), query).order
        (1, 0)
    """
    from gnce.optimizer import planner

    return planner.plan_of(planner.order_of(estimator, query, cautious, open_world))


def run(
    graph: "GraphSource",
    workdir: Location,
    *,
    spark: "SparkSession | None" = None,
    preset: str | None = None,
    config: Location | None = None,
    settings: Mapping[str, Any] | None = None,
    exclude: Location | Iterable[Location] = (),
    force: bool = False,
) -> "Estimator":
    """Learn a graph, publish the model in `workdir`, and return it. Stages that are up to date are skipped.

    `graph` is files, folders or globs, a Delta table, "table:NAME", an endpoint's URL, or a DataFrame.
    A session that the caller has is used as it is, and left running. `settings`, such as
    {"sample.queries": 20_000}, override the TOML file `config`. Queries isomorphic to those in the workload
    files `exclude` are kept out of training.

    A directory keeps its preset, and the settings that say what its model holds, unless others are given.
    A source that has lost more than `update.max_shrink` of its triples raises GnceError. `force` accepts it,
    and ends a rollback.

    Examples:
        >>> gnce.run("graph.nt", "work", settings={"sample.queries": 20_000})  # doctest: +SKIP
        <gnce.Estimator: preset probe, version 4>
    """
    require_extras("spark", "train")
    from gnce.lifecycle.building import run_stages
    from gnce.pipeline.settings import gather_overrides

    run_stages(graph, workdir, gather_overrides(config, settings or {}, preset, exclude), spark=spark, force=force)
    return load(workdir)


def update(
    workdir: Location,
    *,
    add: "GraphSource" = (),
    remove: "GraphSource" = (),
    force: bool = False,
    spark: "SparkSession | None" = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Follow the source, apply the changes, and publish the live weights over the new graph. Returns the decision.

    A source that has lost more than `update.max_shrink` of its triples raises GnceError. So does one that is missing
    or was a DataFrame, unless there is a change to apply. `force` goes on in both cases.

    Examples:
        >>> decision = gnce.update("work", add="graph.nt")
        >>> decision["outcome"], decision["graph"]
        ('unchanged', {'added': 0, 'removed': 0, 'triples': 508})
    """
    require_extras("spark")
    from gnce.config.overrides import merge_overrides
    from gnce.lifecycle import updating

    return updating.update(workdir, add, remove, merge_overrides(settings or {}), spark, force).to_json()


def retrain(
    workdir: Location,
    *,
    add: "GraphSource" = (),
    remove: "GraphSource" = (),
    force: bool = False,
    spark: "SparkSession | None" = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Update, and train again if the model has drifted or with `force`. Returns the decision.

    Its `outcome` is "unchanged", "updated", "published" or "refused". It checks the source as `update` does, and
    `force` overrides that check too.

    Examples:
        >>> gnce.retrain("work", add="graph.nt")["outcome"]
        'unchanged'
    """
    require_extras("spark", "train")
    from gnce.config.overrides import merge_overrides
    from gnce.lifecycle import retraining

    return retraining.retrain(workdir, add, remove, force, merge_overrides(settings or {}), spark).to_json()


def finetune(
    workdir: Location,
    queries: Location,
    *,
    spark: "SparkSession | None" = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, Any]:
    """Label a query log, train on it, and publish if that helps on a held-back part. Returns the decision.

    Its `outcome` is "published", "refused" or "unchanged".

    Examples:
        >>> gnce.finetune("work", "access.log")["outcome"]  # doctest: +SKIP
        'published'
    """
    require_extras("spark", "train")
    from gnce.config.overrides import merge_overrides
    from gnce.lifecycle import finetuning

    return finetuning.finetune(workdir, queries, merge_overrides(settings or {}), spark, {}).to_json()


def compare(
    workdir: Location,
    queries: Location | Iterable[Location],
    *,
    only: Iterable[str] | None = None,
    rows: bool = False,
    spark: "SparkSession | None" = None,
    settings: Mapping[str, Any] | None = None,
) -> dict[str, dict[str, Any]]:
    """Score the live model, as "gnce", and every baseline or `only` some, on workloads with true counts.

    With `rows`, those are the numbers of rows that the queries return, after DISTINCT, grouping, LIMIT and OFFSET.

    Examples:
        >>> list(gnce.compare("work", "work/tested.json", only=["cset"]))  # doctest: +SKIP
        ['gnce', 'cset']
    """
    require_extras("spark")
    from gnce.config.overrides import merge_overrides
    from gnce.studies import comparing
    from gnce.studies.study import open_study

    with open_study(workdir, queries, only, merge_overrides(settings or {}), spark, rows=rows) as study:
        return comparing.compare(study)


def load_baseline(workdir: Location, name: str, *, prefixes: Mapping[str, str] | None = None) -> "Baseline":
    """Another estimator over the same graph, with `estimate` and `estimate_many`. `compare` trains the learned ones.

    Examples:
        >>> round(gnce.load_baseline("work", "independence").estimate("SELECT * { ?s ?p ?o }").value)
        508
    """
    from gnce.evaluation.baselines.catalog import open_baseline
    from gnce.storage.workdir import Workdir

    return open_baseline(Workdir.open(workdir), name, load(workdir, prefixes=prefixes)).baseline


def __getattr__(name: str) -> Any:
    # On first use, so that `gnce --help` does not wait for numba.
    modules = {"Estimate": "estimator.estimate", "Estimator": "estimator.estimator", "Plan": "optimizer.planner"}
    if name in modules:
        return getattr(importlib.import_module(f"gnce.{modules[name]}"), name)
    raise AttributeError(f"module 'gnce' has no attribute {name!r}")
