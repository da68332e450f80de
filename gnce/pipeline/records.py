"""Run a stage if it is out of date, and record it as it ends."""

import hashlib
import json
import time
import uuid
from datetime import UTC, datetime
from typing import Any

from py4j.protocol import Py4JError
from pydantic import BaseModel

from gnce.errors import GnceError
from gnce.pipeline.context import Context, Stage
from gnce.pipeline.tables import latest_version

_RUNS_SCHEMA = (
    "run string, stage string, started timestamp, seconds double, rows long, seed long, "
    "settings string, inputs map<string, long>, outputs map<string, long>"
)


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=BaseModel.model_dump)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


def is_up_to_date(context: Context, stage: Stage) -> bool:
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


def bring_up_to_date(context: Context, stage: Stage) -> bool:
    """Returns whether the stage had to run."""
    if is_up_to_date(context, stage):
        return False
    workdir, records = context.workdir, context.workdir.state["stages"]
    context.replaced = records.get(stage.name, {}).get("facts", {})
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
    entry = [context.run_id, stage.name, started.isoformat(), record["seconds"], result.rows, context.settings.seed]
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


def record_runs(context: Context) -> None:
    """One write for the whole run, since each takes seconds. What a killed run did is written by the next."""
    state = context.workdir.state
    if entries := state.get("unrecorded_runs"):
        rows = [[*entry[:2], datetime.fromisoformat(entry[2]), *entry[3:]] for entry in entries]
        key = () if all(row[0] == context.run_id for row in rows) else ("run", "stage")
        context.tables.append("runs", context.tables.frame(rows, _RUNS_SCHEMA), *key)
        state["unrecorded_runs"] = []
        context.workdir.save()
