"""The Spark session of a run: the caller's, which is used as it is, or an embedded one that binds to loopback."""

import logging
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import pyspark
from py4j.protocol import Py4JError
from pyspark import SparkConf, SparkContext
from pyspark.sql import SparkSession

from gnce.config.settings import SparkSettings
from gnce.errors import GnceError
from gnce.pipeline.jars import find_jars, find_java
from gnce.pipeline.spark_internals import hadoop_configuration, has_java_class, is_jvm_started, start_jvm, stop_jvm
from gnce.storage.locations import s3_endpoint, s3_region

_log = logging.getLogger(__name__)

_SPARK_VERSION = 4, 1
"""The major and minor version for which gnce and its jars are made."""
_DELTA = {
    "spark.sql.extensions": "io.delta.sql.DeltaSparkSessionExtension",
    "spark.sql.catalog.spark_catalog": "org.apache.spark.sql.delta.catalog.DeltaCatalog",
}
_NEEDED_CLASSES = {"Delta": "io.delta.tables.DeltaTable", "GraphFrames": "org.graphframes.GraphFrame"}
_S3_CLASS = {"Hadoop's S3 client": "org.apache.hadoop.fs.s3a.S3AFileSystem"}
_S3_VARIABLES = ("AWS_PROFILE", "AWS_EC2_METADATA_DISABLED")
_S3_PROVIDERS = (
    "org.apache.hadoop.fs.s3a.TemporaryAWSCredentialsProvider",
    "org.apache.hadoop.fs.s3a.SimpleAWSCredentialsProvider",
    "software.amazon.awssdk.auth.credentials.DefaultCredentialsProvider",
)


class Spark:
    """A context and its session. The session starts on first use, which spares other jobs the seconds that takes."""

    def __init__(self, context: SparkContext, session: SparkSession | None = None) -> None:
        self.context, self._session = context, session

    @property
    def session(self) -> SparkSession:
        self._session = self._session or SparkSession.builder.getOrCreate()
        return self._session

    @contextmanager
    def tagging_jobs(self, tag: str) -> Iterator[None]:
        """Tag the jobs that this thread starts within the block, so that they can be cancelled together."""
        self.context.addJobTag(tag)
        try:
            yield
        finally:
            with suppress(Py4JError, ConnectionError):
                self.context.removeJobTag(tag)

    def cancel_jobs(self, tag: str) -> None:
        with suppress(Py4JError, ConnectionError):
            self.context.cancelJobsWithTag(tag)


def check_spark(given: SparkSession | None) -> None:
    """Refuse a Spark that the pipeline cannot run on, and warn of an untested version. It starts no JVM."""
    session = given or SparkSession.getActiveSession()
    is_remote = "SPARK_REMOTE" in os.environ or "SPARK_CONNECT_MODE_ENABLED" in os.environ
    if ".connect." in type(session).__module__ or (session is None and is_remote):
        raise GnceError(
            "This is a Spark Connect session, but the pipeline needs a SparkContext. Use spark-submit with --master, "
            "and no SPARK_REMOTE; on Databricks, use a cluster with dedicated access."
        )
    version, needed = session.version if session else pyspark.__version__, "{}.{}".format(*_SPARK_VERSION)
    found = tuple(map(int, version.split(".")[:2]))
    if found[0] < _SPARK_VERSION[0]:
        raise GnceError(
            f"This is Spark {version}, but the pipeline needs Spark {needed}, as in Databricks Runtime 18. "
            "For one machine, run in a clone of gnce: pip install '.[spark]'"
        )
    if found != _SPARK_VERSION:
        _log.warning(f"this is Spark {version}, but gnce and the jars of `gnce jars` are made for Spark {needed}.")


def is_embedded_spark(given: SparkSession | None) -> bool:
    """Return whether Spark runs on this machine alone, or will do so once the run has started it."""
    session = given or SparkSession.getActiveSession()
    return str(session.sparkContext.master).startswith("local") if session else "PYSPARK_GATEWAY_PORT" not in os.environ


@contextmanager
def open_spark(
    given: SparkSession | None,
    settings: SparkSettings,
    log: Path,
    scratch: Path,
    *,
    uses_s3: bool = False,
    is_light: bool = True,
) -> Iterator[Spark]:
    """Yield the given or active session. If there is none, start an embedded Spark, and stop it afterwards.

    `scratch` is an empty local folder that outlives the session. `is_light` says that the jobs will be short.
    """
    session, options = given or SparkSession.getActiveSession(), _DELTA | (_s3_options() if uses_s3 else {})
    is_own = session is None
    if session is None and ("PYSPARK_GATEWAY_PORT" in os.environ or is_jvm_started()):
        # spark-submit, or the caller, has started the JVM and chosen its master and jars.
        session = SparkSession.builder.config(map={**options, "spark.log.level": "ERROR"}).getOrCreate()
    with ExitStack() as stopping:
        for logger in map(logging.getLogger, ("root", "py4j.clientserver", "py4j.java_gateway")):
            logger.addFilter(_is_not_from_py4j)
            stopping.callback(logger.removeFilter, _is_not_from_py4j)
        if session is None:
            stopping.callback(stop_jvm)
            context = _start(options | _tuning(settings, is_light), find_jars(settings.jars, uses_s3), scratch, log)
        else:
            context = session.sparkContext
        _check_libraries(context, uses_s3)
        if is_own and uses_s3:
            _widen_credentials(context)
        yield Spark(context, session)


def _is_not_from_py4j(record: logging.LogRecord) -> bool:
    """Drop py4j's log records. It logs a traceback for each Ctrl-C and lost connection, and raises it as well."""
    return Path(record.pathname).parent.name != "py4j"


def _s3_options() -> dict[str, str]:
    """Return the options that give Hadoop's S3 client the server and region that pyarrow reads from the environment."""
    options = {"endpoint": s3_endpoint(), "endpoint.region": s3_region()}
    if s3_endpoint():
        options |= {"endpoint.region": s3_region() or "us-east-1", "path.style.access": "true"}
    named = {f"spark.hadoop.fs.s3a.{key}": value for key, value in options.items()}
    named |= {f"spark.executorEnv.{name}": os.environ.get(name) for name in _S3_VARIABLES}
    return {key: value for key, value in named.items() if value}


def _widen_credentials(context: SparkContext) -> None:
    """Let Hadoop use AWS profiles and web identity, as pyarrow does, unless the user has listed other providers."""
    hadoop, key = hadoop_configuration(context), "fs.s3a.aws.credentials.provider"
    if list(hadoop.getPropertySources(key) or []) in ([], ["core-default.xml"]):
        hadoop.set(key, ",".join(_S3_PROVIDERS))


def _check_libraries(context: SparkContext, uses_s3: bool) -> None:
    for library, name in (_NEEDED_CLASSES | (_S3_CLASS if uses_s3 else {})).items():
        if not has_java_class(context, name):
            jars = "gnce jars --s3" if uses_s3 else "gnce jars"
            raise GnceError(f'The Spark session lacks {library}. Start it with: --jars "$({jars})"')


def _tuning(settings: SparkSettings, is_light: bool) -> dict[str, str]:
    """Return an embedded Spark's options for speed. A light run favours a quick start, and any other throughput."""
    cores = os.cpu_count() or 1
    # In a short run on few cores, the JVM's optimising compiler takes more of them than it gives back.
    quick_compiler = " -XX:TieredStopAtLevel=1" if is_light and cores <= 4 else ""
    large_pages = " -XX:+UseTransparentHugePages" if sys.platform == "linux" else ""
    return {
        "spark.buffer.size": "1048576",
        "spark.shuffle.compress": str(not is_light).lower(),
        "spark.driver.memory": settings.memory,
        "spark.driver.extraJavaOptions": "-XX:+UseParallelGC -XX:MetaspaceSize=256m" + large_pages + quick_compiler,
        "spark.sql.shuffle.partitions": str((2 if is_light else 16) * cores),
        "spark.databricks.delta.snapshotPartitions": "1",
    }


def _start(given: dict[str, str], jars: list[Path], scratch: Path, log: Path) -> SparkContext:
    options = given | {
        "spark.app.name": "gnce",
        "spark.master": "local[*]",
        "spark.driver.bindAddress": "127.0.0.1",
        "spark.driver.host": "127.0.0.1",
        "spark.driver.extraClassPath": os.pathsep.join(map(str, jars)),
        "spark.python.daemon.module": "gnce.pipeline.daemon",
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.sql.warehouse.dir": str(scratch / "warehouse"),
        "spark.local.dir": str(scratch),
    }
    variables = {
        "JAVA_HOME": str(find_java()),
        "PYSPARK_PYTHON": sys.executable,
        "SPARK_LOCAL_IP": "127.0.0.1",
    }
    with environment(variables), log.open("ab") as output, _interrupt_handler_kept():
        return start_jvm(SparkConf(False).setAll(list(options.items())), output)


@contextmanager
def _interrupt_handler_kept() -> Iterator[None]:
    """Restore the handler of Ctrl-C afterwards. pyspark's own raises a Py4JError, and would outlive the session."""
    handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    finally:
        if handler is not None and threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGINT, handler)


@contextmanager
def environment(variables: dict[str, str]) -> Iterator[None]:
    """Set environment variables within the block, for the child processes that a library starts."""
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
