"""One run of a command on a work directory, which is opened under the directory's lock and recorded when it ends."""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from pyspark.sql import SparkSession

from gnce.config.logs import messages_shown
from gnce.config.settings import Settings
from gnce.errors import GnceError
from gnce.estimator.estimator import Estimator
from gnce.lifecycle.failures import marked_under_way
from gnce.lifecycle.stored_settings import amended
from gnce.lifecycle.tracking import check_tracking, track_live_model
from gnce.lifecycle.versions import upgraded
from gnce.pipeline.resources import Resources, SparkNeeds, open_resources
from gnce.pipeline.runner import Runner
from gnce.pipeline.settings import resolve_settings
from gnce.storage.decisions import record_killed_run
from gnce.storage.local import Store
from gnce.storage.locations import Location
from gnce.storage.workdir import STATE, Workdir


@dataclass(frozen=True)
class Run:
    """The resources, the stage runner and the settings of one run."""

    resources: Resources
    runner: Runner
    overrides: Mapping[str, Any]
    settings: Settings

    @property
    def workdir(self) -> Workdir:
        return self.resources.workdir

    def current_estimator(self, prefixes: Mapping[str, str] | None = None) -> Estimator:
        """Return the live model, and refuse one whose graph is not that of the directory's index and tables."""
        estimator, store = Estimator(self.workdir.published_model(), prefixes=prefixes), self.workdir.store
        if estimator.model.manifest.graph.signature != self.workdir.state.graph_signature:
            raise GnceError(
                f"Model {estimator.version} has another graph than the tables of {store}. "
                f"Bring it up to date: gnce update --workdir {store}"
            )
        return estimator

    def write_report(self) -> None:
        from gnce.evaluation.report import write_report  # matplotlib takes a second to import.

        with self.resources.progress.stage("report"):
            write_report(self.workdir)


@contextmanager
def open_run(store: Store, overrides: Mapping[str, Any], needs: SparkNeeds, command: str | None) -> Iterator[Run]:
    """Lock a work directory and yield a run. Afterwards, record its stages, and the live model in MLflow.

    `command` is the name under which the history lists the run if it is killed. A run that only reads needs none.
    """
    settings = resolve_settings(overrides)
    check_tracking(settings)
    with messages_shown(), open_resources(store, settings, needs) as resources:
        workdir, runner = upgraded(resources.workdir), Runner(resources, settings)
        if store.read(STATE) is None:  # It shows that whatever else a first run writes is gnce's own.
            workdir.save()
        record_killed_run(workdir)
        with marked_under_way(workdir, command) if command else nullcontext():
            yield Run(resources, runner, overrides, settings)
        runner.record_runs()
        track_live_model(workdir, settings)


def open_amended(
    location: Location, overrides: Mapping[str, Any], spark: SparkSession | None, command: str | None = None
) -> AbstractContextManager[Run]:
    """Open a run with the directory's settings, which `overrides` amend for this run alone."""
    workdir = upgraded(Workdir.open(location))
    return open_run(workdir.store, amended(workdir.state.settings, overrides), SparkNeeds(spark), command)
