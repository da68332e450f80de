"""A run: the work directory locked, the stages brought up to date, and a summary."""

import shutil
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

from pyspark.sql import DataFrame, SparkSession

from gnce.config.overrides import merge_choices, read_config, resolve_settings
from gnce.errors import GnceError
from gnce.lifecycle.tracking import check_tracking, track_live_model
from gnce.pipeline.backends.choice import check_preset
from gnce.pipeline.context import Context
from gnce.pipeline.failures import explained
from gnce.pipeline.progress import Progress
from gnce.pipeline.publishing import leave_report
from gnce.pipeline.records import bring_up_to_date, is_up_to_date, record_runs
from gnce.pipeline.sources import DOWNLOADS, GraphSource, find_sources, names_of
from gnce.pipeline.stages import STAGES
from gnce.pipeline.summary import print_summary
from gnce.pipeline.tables import SCRATCH
from gnce.sparql.workloads import read_workload
from gnce.storage.local import PARTIAL, Store
from gnce.storage.locations import Location
from gnce.storage.locking import locked
from gnce.storage.stores import open_store
from gnce.storage.workdir import REPORT, STATE, Workdir
from gnce.training.readiness import check_training_libraries

STAGE_NAMES = tuple(stage.name for stage in STAGES)
_OWN_FOLDERS = {
    SCRATCH,
    DOWNLOADS,
    REPORT,
    "baselines",
    "studies",
    "candidate",
    "checkpoints",
    "index",
    "models",
    "tables",
    "weights",
}


def gather_choices(
    config: Location | None,
    overrides: Mapping[str, Any],
    preset: str | None,
    exclude: Location | Iterable[Location],
) -> dict[str, Any]:
    choices = merge_choices(read_config(config) if config else {}, overrides, {"preset": preset} if preset else {})
    listed = choices.get("sample.exclude", [])
    if excluded := names_of([*map(str, listed if isinstance(listed, list | tuple) else [listed]), *names_of(exclude)]):
        choices["sample.exclude"] = excluded
    return choices


@contextmanager
def open_run(store: Store, choices: Mapping[str, Any], spark: SparkSession | None, command: str) -> Iterator[Context]:
    settings = resolve_settings(choices)
    check_tracking(settings)
    _check_folder(store)
    with ExitStack() as cleanup, explained(store):
        cleanup.enter_context(locked(store))
        context = Context(Workdir(store), settings, spark, cleanup, command)
        _clear_leftovers(store)
        yield context
        record_runs(context)
        track_live_model(context.workdir, settings, context.progress.say)
        store.remove(SCRATCH)
        shutil.rmtree(store.root / DOWNLOADS, ignore_errors=True)


def session_of(spark: SparkSession | None, *graphs: GraphSource | None) -> SparkSession | None:
    return spark or next((graph.sparkSession for graph in graphs if isinstance(graph, DataFrame)), None)


def run_stages(
    graph: GraphSource | None,
    location: Location,
    choices: Mapping[str, Any],
    *,
    names: Sequence[str] = STAGE_NAMES,
    spark: SparkSession | None = None,
) -> Workdir:
    """Bring the named stages up to date. Those before them must be so already.

    For a part of the pipeline, `choices` amend the work directory's settings. Only ingest needs the graph.
    """
    store, stages = open_store(location), [stage for stage in STAGES if stage.name in names]
    if len(stages) < len(STAGES):
        earlier_run = Workdir.open(location) if graph is None else Workdir(store)
        choices = earlier_run.state["settings"] | dict(choices)
    settings = resolve_settings(choices)
    source_names = None if graph is None or isinstance(graph, DataFrame) else names_of(graph)
    if source_names == []:
        raise GnceError("No graph was given. Name one or more files, a table or an endpoint.")
    sources = [] if graph is None else find_sources(source_names or graph, settings.ingest, Progress().say)
    for workload in settings.sample.exclude if "sample" in names else []:
        read_workload(workload, settings.query.prefixes)  # A fault in it should not wait for the stages before.
    if "featurize" in names:
        check_preset(settings.preset, settings.engine, "the setting engine says so")
    if "train" in names:
        check_training_libraries()
    with open_run(store, choices, session_of(spark, graph), "run") as context:
        context.sources, context.source_names = sources, source_names
        for earlier in STAGES[1 : STAGES.index(stages[0])]:
            if not is_up_to_date(context, earlier):
                raise GnceError(
                    f"The stage {earlier.name} must be up to date before {stages[0].name}. "
                    f"Run: gnce stage {earlier.name} --workdir {location}"
                )
        context.workdir.state["settings"] = dict(choices)
        context.workdir.save()
        ran = {stage.name for stage in stages if bring_up_to_date(context, stage)}
        if "publish" in names and (ran or REPORT not in store.names("")):
            leave_report(context)
    print_summary(context.workdir, names, ran)
    return context.workdir


def _check_folder(store: Store) -> None:
    names = set(store.names(""))
    if STATE not in names and names & _OWN_FOLDERS:
        raise GnceError(
            f"{store} is not a work directory, and gnce would replace its {', '.join(sorted(names & _OWN_FOLDERS))}. "
            "Give a new or empty folder."
        )


def _clear_leftovers(store: Store) -> None:
    """Remove what a killed run was in the middle of writing."""
    store.remove(SCRATCH)
    for folder in (".", "models"):
        for name in store.names(folder):
            if name.endswith(PARTIAL):
                store.remove(f"{folder}/{name}")
