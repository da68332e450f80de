"""The Spark session: the caller's as it is, or an embedded one that binds to loopback."""

import os
import signal
import sys
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from py4j.protocol import Py4JError
from pyspark import SparkContext
from pyspark.sql import SparkSession

from gnce.errors import GnceError
from gnce.pipeline.jars import find_jars, find_java
from gnce.settings import SparkSettings

_DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_NEEDED_CLASSES = {"Delta": "io.delta.tables.DeltaTable", "GraphFrames": "org.graphframes.GraphFrame"}


@contextmanager
def open_session(given: SparkSession | None, settings: SparkSettings, log: Path) -> Iterator[SparkSession]:
    spark = given or SparkSession.getActiveSession()
    if spark is None and ("PYSPARK_GATEWAY_PORT" in os.environ or SparkContext._gateway is not None):
        # spark-submit, or the caller, has started the JVM and chosen its master and jars.
        spark = SparkSession.builder.config(map={**_DELTA, "spark.log.level": "ERROR"}).getOrCreate()
    if spark is not None:
        _check_libraries(spark)
        yield spark
        return
    with tempfile.TemporaryDirectory(prefix="gnce-spark-") as scratch:
        spark = _start(settings, Path(scratch), log)
        try:
            _check_libraries(spark)
            yield spark
        finally:
            _stop(spark)


def _check_libraries(spark: SparkSession) -> None:
    loader = spark.sparkContext._jvm.Thread.currentThread().getContextClassLoader()  # type: ignore[union-attr]
    for library, name in _NEEDED_CLASSES.items():
        try:
            loader.loadClass(name)
        except Py4JError:
            raise GnceError(f'The Spark session lacks {library}. Start it with: --jars "$(gnce jars)"') from None


def _start(settings: SparkSettings, scratch: Path, log: Path) -> SparkSession:
    cores = os.cpu_count() or 1
    # With few cores, the JVM's optimising compiler takes more of them than it gives back.
    quick_compiler = " -XX:TieredStopAtLevel=1" if cores <= 4 else ""
    options = _DELTA | {
        "spark.app.name": "gnce",
        "spark.master": "local[*]",
        "spark.driver.memory": settings.memory,
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraClassPath": os.pathsep.join(map(str, find_jars(settings.jars))),
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC" + quick_compiler,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.warehouse.dir": str(scratch),
        "spark.sql.shuffle.partitions": str(2 * cores),
        "spark.databricks.delta.snapshotPartitions": "1",
    }
    variables = {
        "JAVA_HOME": str(find_java()),
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    with _environment(variables), _output_to(log), _interrupt_handler_kept():
        return SparkSession.builder.config(map=dict(options)).getOrCreate()


def _stop(spark: SparkSession) -> None:
    """End the JVM as well, which `stop` leaves running."""
    gateway = SparkContext._gateway
    try:
        spark.stop()
    finally:
        SparkContext._gateway = SparkContext._jvm = None
        if gateway is not None:
            gateway.shutdown()
            gateway.proc.stdin.close()
            gateway.proc.wait()


@contextmanager
def _interrupt_handler_kept() -> Iterator[None]:
    """pyspark's own handler turns Ctrl-C into a Py4JError, and would outlive the session."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    previous = {name: os.environ.get(name) for name in variables}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in previous.items():
            if value is None:
                del os.environ[name]
            else:
                os.environ[name] = value


@contextmanager
def _output_to(log: Path) -> Iterator[None]:
    """Processes started meanwhile inherit the log as their standard output and error."""
    sys.stdout.flush()
    sys.stderr.flush()
    saved = {descriptor: os.dup(descriptor) for descriptor in (1, 2)}
    try:
        with log.open("ab") as file:
            for descriptor in saved:
                os.dup2(file.fileno(), descriptor)
        yield
    finally:
        for descriptor, copy in saved.items():
            os.dup2(copy, descriptor)
            os.close(copy)
