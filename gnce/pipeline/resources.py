"""What stages work with: the locked work directory, Spark, the tables and local scratch space."""

import math
import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

from pyspark import SparkContext
from pyspark.sql import SparkSession

from gnce.config.settings import Settings
from gnce.errors import GnceError
from gnce.execute.graph import Graph
from gnce.index.opening import Locate
from gnce.pipeline import jobs
from gnce.pipeline.backends import Backend
from gnce.pipeline.backends.choice import CHOSEN_BY_SETTING, choose_backend, executor_room, index_needs
from gnce.pipeline.backends.indexed import IndexBackend
from gnce.pipeline.backends.join import JoinBackend
from gnce.pipeline.diagnostics import RunLogs, explained
from gnce.pipeline.jobs import Job
from gnce.pipeline.migration import migrate
from gnce.pipeline.progress import Progress
from gnce.pipeline.session import Spark, check_spark, is_embedded_spark, open_spark
from gnce.pipeline.tables import Tables
from gnce.storage.facts import EncodeFacts, StatisticsFacts
from gnce.storage.local import DOWNLOADS, PARTIAL, SCRATCH, Store
from gnce.storage.locations import is_on_s3
from gnce.storage.locking import locked
from gnce.storage.parquet import uncompressed_bytes
from gnce.storage.state import BackendChoice, State
from gnce.storage.workdir import REPORT, STATE, Workdir

_OWN_FOLDERS = {SCRATCH, DOWNLOADS, REPORT, "baselines", "studies", "summaries", "candidate", "checkpoints"}
_OWN_FOLDERS |= {"index", "models", "tables", "weights"}
_LIGHT_ROWS = 20_000_000
"""Below this many rows, an embedded Spark is tuned to start quickly. Above it, the tuning for throughput pays."""
_ROWS_A_QUERY = 20
"""As how many rows a training query counts towards that limit. More tunes for throughput at fewer queries."""
_QUERIES_A_TASK = 5000
"""More queries in a task spare overhead for each task, and let one slow task hold up a stage for longer."""
_MAX_TASKS = 10_000
"""In one Spark stage. More keep a larger cluster busy, and cost the driver scheduling time and the tables files."""


class SparkNeeds(NamedTuple):
    """What a run needs of Spark: the caller's session, if there is one, and what an embedded one must be set up for."""

    given: SparkSession | None = None
    triples_to_read: int = 0
    reads_s3: bool = False


@dataclass(frozen=True)
class Resources:
    """What one run's stages share. Each resource is made on first use, so a run with nothing to do starts no JVM."""

    workdir: Workdir
    _settings: Settings
    _needs: SparkNeeds
    _cleanup: ExitStack
    logs: RunLogs
    progress: Progress = field(default_factory=Progress)
    run_id: str = field(default_factory=lambda: uuid.uuid4().hex)

    @property
    def store(self) -> Store:
        return self.workdir.store

    @property
    def state(self) -> State:
        return self.workdir.state

    @property
    def spark(self) -> SparkSession:
        return self._spark.session

    @property
    def context(self) -> SparkContext:
        return self._spark.context

    @cached_property
    def _spark(self) -> Spark:
        known_triples = self.state.stages["ingest"].rows if "ingest" in self.state.stages else 0
        rows = max(known_triples, self._needs.triples_to_read, _ROWS_A_QUERY * self._settings.sample.queries)
        session = open_spark(
            self._needs.given,
            self._settings.spark,
            self.logs.path("spark"),
            self.temporary_folder(),
            uses_s3=self._needs.reads_s3 or is_on_s3(str(self.store)),
            is_light=self._settings.engine != "join" and rows < _LIGHT_ROWS,
        )
        with self.progress.activity("starting Spark"):
            spark = self._cleanup.enter_context(session)
        self._cleanup.enter_context(spark.tagging_jobs(self.run_id))
        return spark

    def cancel_jobs(self) -> None:
        """Cancel this run's Spark jobs, from any thread. Other jobs of a caller's session go on."""
        if self.has_spark:
            self._spark.cancel_jobs(self.run_id)

    @property
    def has_spark(self) -> bool:
        return "_spark" in vars(self)

    @cached_property
    def tables(self) -> Tables:
        return Tables(lambda: self.spark, self.store)

    def job(self, rows: int) -> Job:
        """Return a job that is sized for about this many triples. If they fit in one task, it runs without Spark."""
        if rows <= jobs.ROWS_A_PART:
            return Job(None, 1)
        context, parts = self.context, math.ceil(rows / jobs.ROWS_A_PART)
        cores = min(context.defaultParallelism, 4 * parts)
        return Job(context, cores * math.ceil(parts / cores), is_on_s3(str(self.store)))

    def tasks(self, work: float, a_core: int = 1) -> int:
        """Return into how many tasks to divide a job that has enough `work` for so many, with at least `a_core` a core.

        The number does not depend on the present cores alone, since dynamic allocation adds executors only once tasks
        wait.
        """
        return max(a_core * self.context.defaultParallelism, min(math.ceil(work), _MAX_TASKS))

    @property
    def partitions(self) -> int:
        """The number of tasks for queries that take unequal times: enough that a slow one does not leave cores idle."""
        return self.tasks(self._queries / _QUERIES_A_TASK, a_core=4)

    @property
    def even_partitions(self) -> int:
        """The number of tasks for queries that all take about as long."""
        return self.tasks(self._queries / _QUERIES_A_TASK / 5)

    @property
    def _queries(self) -> int:
        return max(self._settings.sample.queries, 20 * self._settings.sample.whole_query_count)

    def backend_choice(self) -> BackendChoice:
        """Return the back end and the reason for it. The choice holds until the graph changes, on any cluster."""
        state, graph = self.state, self.state.signature("statistics") or ""
        if self._settings.engine != "auto":
            return BackendChoice(graph=graph, name=self._settings.engine, reason=CHOSEN_BY_SETTING)
        if state.engine is None or state.engine.graph != graph:
            text_bytes = uncompressed_bytes(self.tables.files("terms"))
            needed = index_needs(state.facts(StatisticsFacts).triples, state.facts(EncodeFacts).terms, text_bytes)
            is_embedded = is_embedded_spark(self._needs.given)
            name, reason = choose_backend(needed, lambda: executor_room(self.context), is_embedded)
            state.engine = BackendChoice(graph=graph, name=name, reason=reason)
        return state.engine

    @cached_property
    def backend(self) -> Backend:
        """The chosen back end. The stage `index` must be up to date."""
        files = self.workdir.index(), self.shipped_index
        return JoinBackend(self.tables, *files) if self.backend_choice().name == "join" else IndexBackend(*files)

    @property
    def shipped_index(self) -> Locate:
        """A function with which a task finds the index. Each node fetches it from the work directory once."""
        return partial(self.store.fetch, self.state.index or "")

    def open_dictionary(self) -> Graph:
        """Open the graph on the driver with its dictionary alone, which is enough to encode and decode queries."""
        return Graph.open(self.workdir.index(), arrays=())

    def temporary_folder(self) -> Path:
        """Make an empty folder on local disk, which is removed when the run ends."""
        return Path(tempfile.mkdtemp(prefix="", dir=self._temporary_root))

    def is_temporary(self, path: Path) -> bool:
        return path.is_relative_to(self._temporary_root)

    @cached_property
    def _temporary_root(self) -> str:
        # Named after the work directory, so that the next run there can clear what a killed one left.
        prefix = f"gnce-{zlib.crc32(os.fsencode(str(self.store))):08x}-"
        for left in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            if left.lstat().st_uid == os.getuid():
                shutil.rmtree(left, ignore_errors=True)
        return self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True))


@contextmanager
def open_resources(store: Store, settings: Settings, needs: SparkNeeds) -> Iterator[Resources]:
    """Lock a work directory, clean up after a killed run, migrate it, and yield the resources for one run."""
    check_spark(needs.given)
    _check_folder(store)
    logs, opened = RunLogs(store), list[Resources]()

    def cancel_jobs() -> None:
        for own in opened:
            own.cancel_jobs()

    with logs.kept(), ExitStack() as cleanup, explained(store, logs):
        cleanup.enter_context(locked(store, cancel_jobs))
        opened.append(resources := Resources(Workdir(store), settings, needs, cleanup, logs))
        _clear_leftovers(store)
        migrate(resources.workdir)
        resources.workdir.remove_other_indexes()
        yield resources
        store.remove(SCRATCH)
        shutil.rmtree(store.root / DOWNLOADS, ignore_errors=True)


def _check_folder(store: Store) -> None:
    """Refuse a folder that is no work directory, but has entries that a run would overwrite."""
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
