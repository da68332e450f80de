"""A run's logs, and the one line that says why it failed, where the cause lies with the machine or the cluster."""

import re
import shutil
import tempfile
import threading
import traceback
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import cast

from py4j.protocol import Py4JError
from pyspark.errors import PySparkException

from gnce.errors import GnceError, StageError
from gnce.pipeline.spark_internals import is_jvm_lost
from gnce.storage.local import Store
from gnce.storage.remote import RemoteStore

_LOGS = "logs"
_COPY_SECONDS = 30
"""Between copies to a remote store. A shorter pause loses less of a log when the driver dies, and writes more."""
_MAX_LOG_BYTES = 1 << 23
"""How much of each log's end is copied. More reaches further back, and makes every copy larger."""
_RUNS_KEPT = 20
"""The runs whose logs a remote store keeps. More give a longer history, and take more space."""
_RUN_AGAIN = "Run the same command again: finished stages are kept."
_NEARLY_FULL = 1 << 20
"""With fewer free bytes a disk is blamed for a failure. More would blame it for other faults too."""
_CAUSE = re.compile(r"^(?:Caused by)?:? ?([\w.$]+(?:Error|Exception): .+)$", re.MULTILINE)


class RunLogs:
    """The log files of one run. They are copied to a remote work directory, as the driver's disk may not last."""

    def __init__(self, store: Store) -> None:
        """Each remote run has a folder of its own, so that a retry does not replace the logs of the failure."""
        own = f"{_LOGS}/{datetime.now(UTC):%Y%m%dT%H%M%S}-{uuid.uuid4().hex[:4]}"
        self._store, self._name = store, _LOGS if store.is_local else own
        self._folder, self._copied = store.root / self._name, dict[str, int]()

    def path(self, name: str) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        return self._folder / f"{name}.log"

    @contextmanager
    def kept(self) -> Iterator[None]:
        """Copy the logs to a remote store while the block runs and when it ends. An error then names a log's copy."""
        if self._store.is_local:
            yield
            return
        finished = threading.Event()

        def keep_copying() -> None:
            while not finished.wait(_COPY_SECONDS):
                self._copy()

        copier = threading.Thread(target=keep_copying, daemon=True)
        copier.start()
        try:
            try:
                yield
            finally:
                finished.set()
                copier.join()
                if is_copied := self._copy():
                    shutil.rmtree(self._folder, ignore_errors=True)
        except StageError as error:
            if is_copied:
                error.args = (str(error).replace(str(self._folder), f"{self._store}/{self._name}"),)
            raise

    def _copy(self) -> bool:
        """Upload the end of each log that has grown, and return whether the store accepted them."""
        with suppress(OSError, GnceError):
            store = cast(RemoteStore, self._store).unfenced()
            for log in self._folder.glob("*.log"):
                if (size := log.stat().st_size) > self._copied.get(log.name, 0):
                    for old in [] if self._copied else store.names(_LOGS)[: 1 - _RUNS_KEPT]:
                        store.remove(f"{_LOGS}/{old}")
                    with log.open("rb") as file:
                        file.seek(max(size - _MAX_LOG_BYTES, 0))
                        store.write_bytes(f"{self._name}/{log.name}", file.read(_MAX_LOG_BYTES))
                    self._copied[log.name] = size
            return True
        return False


@contextmanager
def explained(store: Store, logs: RunLogs) -> Iterator[None]:
    """Turn an error of Spark or of the file system into a StageError of one line, and write its traceback to a log."""
    try:
        yield
    except (OSError, Py4JError, PySparkException, StageError) as error:
        details, folders = _details(error), [store.root, Path(tempfile.gettempdir())]
        full = [folder for folder in folders if folder.exists() and shutil.disk_usage(folder).free < _NEARLY_FULL]
        if full or re.search("No space left on device|Disk quota exceeded", details):
            where = " and ".join(map(str, full)) or f"{store}, {folders[1]} and the executors' local folders"
            raise StageError(f"The disk is full. Make room in {where}. {_RUN_AGAIN}") from error
        if isinstance(error, StageError):
            raise
        where = ""
        with suppress(OSError):
            logs.path("failure").write_text(details)
            where = f" The details are in {logs.path('failure')}."
        raise StageError(f"{_summary(error, details)}{where} {_RUN_AGAIN}") from error


def _details(error: BaseException) -> str:
    try:
        return "".join(traceback.format_exception(error))
    except (Py4JError, OSError):  # A Java exception gets its text from the JVM, which may be gone.
        return type(error).__name__


def _summary(error: Exception, details: str) -> str:
    if "OutOfMemoryError" in details:
        return "Spark ran out of memory. Raise spark.memory or, on a cluster, the executors' memory."
    if isinstance(error, ConnectionError) or (isinstance(error, Py4JError) and is_jvm_lost()):
        return "The connection to Spark was lost."
    if isinstance(error, OSError):
        return f"A file could not be read or written: {error}."
    causes = _CAUSE.findall(details)
    return f"Spark failed: {(causes[-1] if causes else type(error).__name__)[:300].rstrip('.')}."
