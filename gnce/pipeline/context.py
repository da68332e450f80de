"""What a stage is, and what it is given."""

import os
import shutil
import tempfile
import uuid
import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

from pyspark import SparkFiles
from pyspark.sql import SparkSession

from gnce.config.settings import Settings
from gnce.pipeline.backends import Engine
from gnce.pipeline.backends.choice import choose_engine, executor_resources, index_bytes
from gnce.pipeline.backends.indexed import IndexBackend
from gnce.pipeline.backends.join import JoinBackend
from gnce.pipeline.progress import Progress
from gnce.pipeline.session import open_session
from gnce.pipeline.sources import Source, guess_triples
from gnce.pipeline.tables import Tables
from gnce.storage.local import link_or_copy
from gnce.storage.locations import is_on_s3
from gnce.storage.workdir import Workdir

_LIGHT_ROWS = 1_000_000


@dataclass(frozen=True)
class Result:
    rows: int
    facts: dict[str, Any] = field(default_factory=dict)
    """Kept in the work directory's record, for later stages and the summary."""
    signature: str | None = None
    """Of the content, where a stage can tell it. If it is unchanged, later stages stay up to date."""


@dataclass(frozen=True)
class Stage:
    name: str
    run: Callable[["Context"], Result]
    needs: tuple[str, ...] = ()
    tables: tuple[str, ...] = ()
    """The Delta tables that it replaces."""
    depends_on: Callable[["Context"], Any] = lambda context: None
    """All else that its result depends on, as JSON: settings, and files from outside."""


@dataclass(frozen=True)
class ShippedIndex:
    """Finds the index's files on an executor. Spark copies them to each node once."""

    prefix: str

    def __call__(self, name: str) -> Path:
        return Path(SparkFiles.get(self.prefix + name))


class Context:
    def __init__(
        self, workdir: Workdir, settings: Settings, spark: SparkSession | None, cleanup: ExitStack, command: str
    ) -> None:
        self.workdir, self.store, self.settings, self.command = workdir, workdir.store, settings, command
        self.progress, self.run_id = Progress(), uuid.uuid4().hex
        self.sources: list[Source] = []
        self.source_names: list[str] | None = None
        """As the user gave them, for a later run to follow. A DataFrame has none."""
        self.changes: list[Source] = []
        self.downloads: dict[str, tuple[Path, str]] = {}
        self.query_seed = settings.seed
        self.start_from: int | None = None
        """The version whose weights training goes on from."""
        self.replaced: dict[str, Any] = {}
        """The facts of the running stage's last result, unless a run was killed in it since."""
        self.fingerprint = ""
        """Of the running stage's inputs and settings."""
        self._given_spark, self._cleanup = spark, cleanup

    @cached_property
    def spark(self) -> SparkSession:
        """Started on first use, so that a run with nothing to do starts no JVM."""
        files = [*self.sources, *self.changes]
        triples = self.workdir.state["stages"].get("ingest", {}).get("rows", 0)
        is_light = max(triples, guess_triples(files), self.settings.sample.queries) < _LIGHT_ROWS
        needs = {"uses_s3": any(map(is_on_s3, [str(self.store), *(file.name for file in files)])), "is_light": is_light}
        session = open_session(
            self._given_spark, self.settings.spark, self.log("spark"), self.temporary_folder(), **needs
        )
        return self._cleanup.enter_context(session)

    @cached_property
    def engine_choice(self) -> tuple[str, str]:
        """The engine's name, and why. A choice holds while the graph does, whatever cluster a later run has."""
        if self.settings.engine != "auto":
            return self.settings.engine, "the setting engine says so"
        state = self.workdir.state
        graph = state["stages"]["statistics"]["signature"]
        if state.get("engine", {}).get("graph") != graph:
            needed = index_bytes(self.facts("statistics")["triples"], self.facts("encode")["terms"])
            name, reason = choose_engine(needed, lambda: executor_resources(self.spark))
            state["engine"] = {"graph": graph, "name": name, "reason": reason}
        return state["engine"]["name"], state["engine"]["reason"]

    @cached_property
    def engine(self) -> Engine:
        files = self.workdir.index(), self.shipped_index
        return JoinBackend(self.tables, *files) if self.engine_choice[0] == "join" else IndexBackend(*files)

    @cached_property
    def tables(self) -> Tables:
        return Tables(self.spark, self.store)

    @property
    def partitions(self) -> int:
        """For compiled work: enough that one slow task does not leave cores idle."""
        return 4 * self.spark.sparkContext.defaultParallelism

    @property
    def split_seed(self) -> int:
        """The seed with which the directory's first queries were drawn."""
        return int(self.workdir.state.setdefault("split_seed", self.settings.seed))

    def facts(self, stage: str) -> dict[str, Any]:
        return dict(self.workdir.state["stages"][stage]["facts"])

    def log(self, name: str) -> Path:
        folder = self.store.root / "logs"
        folder.mkdir(exist_ok=True)
        return folder / f"{name}.log"

    def temporary_folder(self) -> Path:
        """On local disk, until the run ends."""
        return Path(tempfile.mkdtemp(prefix="", dir=self._temporary_root))

    @cached_property
    def _temporary_root(self) -> str:
        # Named after the work directory, so that the next run there can clear what a killed one left.
        prefix = f"gnce-{zlib.crc32(os.fsencode(str(self.store))):08x}-"
        for left in Path(tempfile.gettempdir()).glob(f"{prefix}*"):
            if left.lstat().st_uid == os.getuid():
                shutil.rmtree(left, ignore_errors=True)
        return self._cleanup.enter_context(tempfile.TemporaryDirectory(prefix=prefix, ignore_cleanup_errors=True))

    @cached_property
    def shipped_index(self) -> ShippedIndex:
        # Spark knows a file by its name, for as long as the session lives, and reads it whenever a node asks.
        folder, spark = self.workdir.index(), self.spark
        shipped = ShippedIndex(f"gnce-{Path(self.workdir.state['index']).name}-")
        for file in folder.iterdir():
            named = Path(SparkFiles.getRootDirectory()).with_name("gnce") / (shipped.prefix + file.name)
            if not named.exists():
                named.parent.mkdir(exist_ok=True)
                link_or_copy(file, named)
                spark.sparkContext.addFile(str(named))
        return shipped
