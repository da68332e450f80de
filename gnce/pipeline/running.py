"""Run the stages that are out of date, and record each as it ends."""

import hashlib
import json
import os
import time
import uuid
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from datetime import UTC, datetime
from typing import Any

from py4j.protocol import Py4JError
from pydantic import BaseModel
from pyspark.sql import DataFrame, SparkSession

from gnce.errors import GnceError
from gnce.pipeline.context import Context, Stage
from gnce.pipeline.engines.choice import check_preset
from gnce.pipeline.failures import explained
from gnce.pipeline.locking import locked
from gnce.pipeline.sources import check_files
from gnce.pipeline.stages import STAGES
from gnce.pipeline.summary import print_summary
from gnce.pipeline.tables import SCRATCH, latest_version
from gnce.rdf.workloads import read_workload
from gnce.settings import merge_choices, read_config, resolve_settings
from gnce.storage import PARTIAL, Location, Store, local_path, open_store
from gnce.workdir import STATE, Workdir

STAGE_NAMES = tuple(stage.name for stage in STAGES)
_OWN_FOLDERS = {SCRATCH, "candidate", "checkpoints", "index", "models", "tables", "weights"}
_RUNS_SCHEMA = (
    "run string, stage string, started timestamp, seconds double, rows long, seed long, "
    "settings string, inputs map<string, long>, outputs map<string, long>"
)


def _as_list(locations: Location | Iterable[Location]) -> list[str]:
    listed = [locations] if isinstance(locations, str | os.PathLike) else locations
    return list(dict.fromkeys(str(local_path(location) or location) for location in listed))


def gather_choices(
    config: Location | None,
    overrides: Mapping[str, Any],
    preset: str | None,
    exclude: Location | Iterable[Location],
) -> dict[str, Any]:
    choices = merge_choices(read_config(config) if config else {}, overrides, {"preset": preset} if preset else {})
    listed = choices.get("sample.exclude", [])
    if excluded := _as_list([*map(str, listed if isinstance(listed, list | tuple) else [listed]), *_as_list(exclude)]):
        choices["sample.exclude"] = excluded
    return choices


def run_stages(
    graph: Location | Iterable[Location] | DataFrame | None,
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
    source = graph if isinstance(graph, DataFrame) else _as_list(graph or [])
    session = spark or (graph.sparkSession if isinstance(graph, DataFrame) else None)
    if graph is not None and not isinstance(source, DataFrame):
        check_files(source)
    for workload in settings.sample.exclude if "sample" in names else []:
        read_workload(workload)  # A fault in it should not wait for the stages before.
    if "featurize" in names:
        check_preset(settings.preset, settings.engine, "the setting engine says so")
    _check_folder(store)
    with ExitStack() as cleanup, explained(store):
        cleanup.enter_context(locked(store))
        context = Context(Workdir(store), settings, source, session, cleanup)
        for earlier in STAGES[1 : STAGES.index(stages[0])]:
            if not _is_up_to_date(context, earlier):
                raise GnceError(
                    f"The stage {earlier.name} must be up to date before {stages[0].name}. "
                    f"Run: gnce stage {earlier.name} --workdir {location}"
                )
        context.workdir.state["settings"] = dict(choices)
        context.workdir.save()
        _clear_leftovers(store)
        run = uuid.uuid4().hex
        ran = {stage.name for stage in stages if _bring_up_to_date(context, stage, run)}
        _record_runs(context)
        store.remove(SCRATCH)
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


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=BaseModel.model_dump)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def _is_up_to_date(context: Context, stage: Stage) -> bool:
    """Also leaves the stage's fingerprint in the context."""
    records = context.workdir.state["stages"]
    if any(name not in records for name in stage.needs):
        raise GnceError(f"{context.store} has no graph yet. Run: gnce ingest GRAPH --workdir {context.store}")
    inputs = [records[name]["signature"] for name in stage.needs]
    context.fingerprint = _digest([stage.name, inputs, stage.depends_on(context)])
    record = records.get(stage.name)
    return (
        record is not None
        and record["fingerprint"] == context.fingerprint
        and all(latest_version(context.store, table) is not None for table in stage.tables)
        and ("folder" not in record["facts"] or bool(context.store.names(record["facts"]["folder"])))
    )


def _bring_up_to_date(context: Context, stage: Stage, run: str) -> bool:
    """Returns whether the stage had to run."""
    if _is_up_to_date(context, stage):
        return False
    workdir, records = context.workdir, context.workdir.state["stages"]
    if records.pop(stage.name, None):  # Its outputs are about to change, and a kill may leave them half done.
        workdir.save()
    started, clock = datetime.now(UTC), time.monotonic()
    _ = context.spark  # Starting it redirects the output for a moment, so not under a live display.
    with context.progress.stage(stage.name, lambda: _spark_tasks(context)):
        result = stage.run(context)
    tables = {table: latest_version(context.store, table) for table in stage.tables}
    record = records[stage.name] = {
        "fingerprint": context.fingerprint,
        "signature": result.signature or uuid.uuid4().hex[:20],
        "tables": tables,
        "rows": result.rows,
        "seconds": round(time.monotonic() - clock, 2),
        "facts": result.facts,
    }
    inputs = {table: version for name in stage.needs for table, version in records[name]["tables"].items()}
    entry = [run, stage.name, started.isoformat(), record["seconds"], result.rows, context.settings.seed]
    workdir.state.setdefault("unrecorded_runs", []).append([*entry, context.settings.model_dump_json(), inputs, tables])
    workdir.save()
    context.progress.say(f"{stage.name:<11}{record['seconds']:5.0f} s  done, {result.rows:,} rows")
    return True


def _spark_tasks(context: Context) -> str:
    try:
        tracker = context.spark.sparkContext.statusTracker()
        active = [info for info in map(tracker.getStageInfo, tracker.getActiveStageIds()) if info]
    except (Py4JError, ConnectionError):  # The stage itself will report a lost JVM.
        return ""
    done, tasks = sum(info.numCompletedTasks for info in active), sum(info.numTasks for info in active)
    return f"Spark tasks {done}/{tasks}" if tasks else ""


def _record_runs(context: Context) -> None:
    """One write for the whole run, since each takes seconds. What a killed run did is written by the next."""
    state = context.workdir.state
    if entries := state.get("unrecorded_runs"):
        rows = [[*entry[:2], datetime.fromisoformat(entry[2]), *entry[3:]] for entry in entries]
        context.tables.append("runs", context.spark.createDataFrame(rows, _RUNS_SCHEMA), "run", "stage")
        state["unrecorded_runs"] = []
        context.workdir.save()
