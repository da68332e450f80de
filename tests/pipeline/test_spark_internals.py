"""pyspark still has the private names that gnce uses."""

import pkgutil
import re
from operator import attrgetter
from pathlib import Path

import pyspark
import pytest

import gnce

FENCE = Path(gnce.__file__).parent / "pipeline/spark_internals.py"
OF_MODULES = [
    "pyspark.daemon:manager",  # For gnce/pipeline/daemon.py, which must import nothing of pyspark before it.
    "pyspark.java_gateway:launch_gateway",
    "pyspark.sql.pandas.types:to_arrow_schema",
    "pyspark:SparkContext._active_spark_context",
    "pyspark:SparkContext._gateway",
    "pyspark:SparkContext._jvm",
    "pyspark.sql:SparkSession._instantiatedSession",
]
OF_A_SESSION = [
    "_jsparkSession",
    "sparkContext._accumulatorServer.handle_error",
    "sparkContext._gateway.proc.stdin",
    "sparkContext._gateway.shutdown",
    "sparkContext._jsc.hadoopConfiguration",
    "sparkContext._jvm",
]


def moved(name):
    return f"pyspark {pyspark.__version__} no longer has {name}. Find its new place, and change {FENCE.name}."


@pytest.mark.parametrize("name", OF_MODULES)
def test_a_module_has_the_name(name):
    try:
        pkgutil.resolve_name(name)
    except (AttributeError, ImportError):
        pytest.fail(moved(name), pytrace=False)


@pytest.mark.parametrize("name", OF_A_SESSION)
def test_a_session_has_the_name(spark, name):
    try:
        attrgetter(name)(spark)
    except AttributeError:
        pytest.fail(moved(f"SparkSession().{name}"), pytrace=False)


def test_every_private_name_in_use_is_listed_here():
    listed = re.findall(r"\b_\w+", " ".join(OF_MODULES + OF_A_SESSION))
    assert set(re.findall(r"\.(_\w+)", FENCE.read_text())) == set(listed)


def test_no_other_module_imports_from_pysparks_internal_modules():
    """ruff finds the uses of private attributes, but not imports."""
    internal = re.compile(r"^\s*(from|import) pyspark(\.java_gateway|\.sql\.pandas|.*\b_)", re.MULTILINE)
    assert [path for path in FENCE.parents[1].rglob("*.py") if internal.search(path.read_text())] == [FENCE]
