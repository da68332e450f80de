"""Run a stage if it is out of date, and record it as it ends."""

import hashlib
import json
import logging
import time
import uuid
from datetime import UTC, datetime
from functools import partial
from typing import Any

import pyarrow as pa
from py4j.protocol import Py4JError
from pydantic import BaseModel

from gnce.config.settings import Settings
from gnce.errors import GnceError
from gnce.pipeline.resources import Resources
from gnce.pipeline.stage import Attempt, Stage
from gnce.storage.delta import latest_version
from gnce.storage.state import StageRecord, StageRun

_log = logging.getLogger(__name__)
_VERSIONS = pa.map_(pa.string(), pa.int64())
_RUNS_SCHEMA = pa.schema(
    {"run": pa.string(), "stage": pa.string(), "started": pa.timestamp("us", "UTC"), "seconds": pa.float64()}
    | {"rows": pa.int64(), "seed": pa.int64(), "settings": pa.string(), "inputs": _VERSIONS, "outputs": _VERSIONS}
)


def _digest(value: Any) -> str:
    text = json.dumps(value, sort_keys=True, default=BaseModel.model_dump)
    return hashlib.sha256(text.encode()).hexdigest()[:20]


class Runner:
    """Runs stages, and keeps their records in the work directory's state.

    A stage is up to date if its outputs exist and its fingerprint is the recorded one. The fingerprint is a hash of its
    name, of the signatures of the stages that it needs, and of what its `depends_on` returns. A stage may also find its
    record obsolete.
    """

    def __init__(self, resources: Resources, settings: Settings) -> None:
        """The settings are only written to the table `runs`. Each stage brings those that it uses."""
        self._resources, self._settings, self._records = resources, settings, resources.state.stages

    def is_up_to_date(self, stage: Stage) -> bool:
        return self._has_result(stage, self._fingerprint(stage))

    def bring_up_to_date(self, stage: Stage) -> bool:
        """Run the stage unless it is up to date, and return whether it ran."""
        resources, fingerprint = self._resources, self._fingerprint(stage)
        if self._has_result(stage, fingerprint):
            return False
        attempt = Attempt(fingerprint, partial(self._remove_record, stage))
        if not stage.checks_first:
            attempt.start_writing()
        started, clock = datetime.now(UTC), time.monotonic()
        with resources.progress.stage(stage.name, self._spark_tasks):
            result = stage.run(resources, attempt)
        record = self._records[stage.name] = StageRecord(
            fingerprint=fingerprint,
            signature=result.signature or uuid.uuid4().hex[:20],
            tables={table: latest_version(resources.store, table) for table in (*stage.tables, *result.more_tables)},
            rows=result.rows,
            seconds=round(time.monotonic() - clock, 2),
            facts=result.facts.to_json() if result.facts else {},
        )
        resources.state.unrecorded_runs.append(self._describe_run(stage, record, started))
        resources.workdir.save()
        _log.info(f"{stage.name:<11}{record.seconds:5.0f} s  done, {result.rows:,} rows")
        return True

    def record_runs(self) -> None:
        """Append the stages that have run to the table `runs`, in one commit. Those of a killed run are included."""
        resources, runs = self._resources, self._resources.state.unrecorded_runs
        if runs:
            rows = [run._asdict() | {"started": datetime.fromisoformat(run.started)} for run in runs]
            key = () if all(run.run == resources.run_id for run in runs) else ("run", "stage")
            resources.tables.append_rows("runs", _RUNS_SCHEMA, rows, *key)
            runs.clear()
            resources.workdir.save()

    def _remove_record(self, stage: Stage) -> None:
        if self._records.pop(stage.name, None):
            self._resources.workdir.save()

    def _fingerprint(self, stage: Stage) -> str:
        store = self._resources.store
        if any(name not in self._records for name in stage.needs):
            raise GnceError(f"{store} has no graph yet. Run: gnce ingest GRAPH --workdir {store}")
        inputs = [self._records[name].signature for name in stage.needs]
        return _digest([stage.name, inputs, stage.depends_on(self._resources)])

    def _has_result(self, stage: Stage, fingerprint: str) -> bool:
        record, store = self._records.get(stage.name), self._resources.store
        return (
            record is not None
            and record.fingerprint == fingerprint
            and not stage.is_obsolete(record)
            and all(latest_version(store, table) is not None for table in (*stage.tables, *record.tables))
            and ("folder" not in record.facts or bool(store.names(record.facts["folder"])))
        )

    def _describe_run(self, stage: Stage, record: StageRecord, started: datetime) -> StageRun:
        return StageRun(
            run=self._resources.run_id,
            stage=stage.name,
            started=started.isoformat(),
            seconds=record.seconds,
            rows=record.rows,
            seed=self._settings.seed,
            settings=self._settings.model_dump_json(),
            inputs={table: version for name in stage.needs for table, version in self._records[name].tables.items()},
            outputs=dict(record.tables),
        )

    def _spark_tasks(self) -> str:
        if not self._resources.has_spark:
            return ""
        try:
            tracker = self._resources.context.statusTracker()
            active = [info for info in map(tracker.getStageInfo, tracker.getActiveStageIds()) if info]
        except (Py4JError, ConnectionError):  # The stage itself will report a lost JVM.
            return ""
        done, tasks = sum(info.numCompletedTasks for info in active), sum(info.numTasks for info in active)
        return f"Spark tasks {done}/{tasks}" if tasks else ""
