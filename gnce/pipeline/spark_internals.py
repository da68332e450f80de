"""Every use of pyspark's private names. It has no public way to reach the JVM, or to end it.

tests/pipeline/test_spark_internals.py lists the names, and says which one a new version of pyspark has moved.
"""

from contextlib import suppress
from typing import IO, Any, cast

import pyarrow as pa
from py4j.protocol import Py4JError
from pyspark import SparkConf, SparkContext
from pyspark.java_gateway import launch_gateway
from pyspark.sql import SparkSession
from pyspark.sql.pandas.types import to_arrow_schema
from pyspark.sql.types import StructType


def start_jvm(conf: SparkConf, output: IO[bytes]) -> SparkContext:
    """Start a JVM that writes to `output` and not to the terminal, and return a context in it."""
    context = SparkContext(conf=conf, gateway=launch_gateway(conf, {"stdout": output, "stderr": output}))
    # This server would print a traceback if the JVM died, which the running stage reports by itself.
    context._accumulatorServer.handle_error = lambda *_: None  # type: ignore[method-assign]
    return context


def stop_jvm() -> None:
    """Stop Spark, and end the JVM, which `stop` leaves running. Spark may be only half started, or lost already."""
    gateway, spark = SparkContext._gateway, SparkSession._instantiatedSession or SparkContext._active_spark_context
    try:
        with suppress(Py4JError, ConnectionError):
            if spark is not None:
                spark.stop()
    finally:
        SparkContext._gateway = SparkContext._jvm = None
        if gateway is not None:
            gateway.shutdown()
            gateway.proc.stdin.close()
            gateway.proc.wait()


def is_jvm_started() -> bool:
    """Return whether this process has connected to a JVM, with or without a session."""
    return SparkContext._gateway is not None


def is_jvm_lost() -> bool:
    """Return whether a trivial call to the JVM fails.

    The first error does not tell: py4j reports an unanswered call in many ways, even as a method that does not exist.
    """
    try:
        return SparkContext._jvm is None or not SparkContext._jvm.System.currentTimeMillis()
    except (Py4JError, OSError):
        return True


def has_java_class(context: SparkContext, name: str) -> bool:
    """Return whether the driver can load a class, from Spark's jars or from those that were added to it."""
    loader = context._jvm.Thread.currentThread().getContextClassLoader()  # type: ignore[union-attr]
    try:
        loader.loadClass(name)
    except Py4JError:
        return False
    return True


def hadoop_configuration(context: SparkContext) -> Any:
    """Return the context's `org.apache.hadoop.conf.Configuration`, a Java object."""
    return context._jsc.hadoopConfiguration()


def vacuum_delta_table(spark: SparkSession, uri: str, hours: float) -> None:
    """Run Delta's VACUUM, which deletes the files that the table has not held in the last `hours`."""
    tables = spark.sparkContext._jvm.io.delta.tables.DeltaTable  # type: ignore[union-attr]
    tables.forPath(spark._jsparkSession, uri).vacuum(float(hours))


def parse_schema(ddl: str) -> tuple[StructType, pa.Schema]:
    """Return a schema such as "id long, text string" as Spark's type and as Arrow's. It needs a running session."""
    fields = cast(StructType, StructType.fromDDL(ddl))
    return fields, to_arrow_schema(fields)
