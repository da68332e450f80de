"""A Ray cluster on Spark's executors, for as long as training lasts."""

import functools
import os
import secrets
import signal
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, redirect_stderr, redirect_stdout
from pathlib import Path

from pyspark.sql import SparkSession

from gnce.config.settings import TrainSettings
from gnce.errors import GnceError, StageError
from gnce.pipeline.session import environment
from gnce.storage.locations import cache_folder
from gnce.storage.remote import own_credentials
from gnce.training.launching import OBJECT_STORE_BYTES, is_on_this_machine, ray_environment


@functools.cache
def _own_token() -> str:
    """Return this process's token for Ray. It never changes, since Ray reads its token only once."""
    return secrets.token_hex(32)


def _node_environment(is_local: bool) -> dict[str, str]:
    """Return the environment for Ray on the calling machine. Ray on Spark looks for the command `ray` on the PATH."""
    variables = ray_environment(cache_folder("ray-home"), is_local)
    variables["PATH"] = os.pathsep.join([str(Path(sys.executable).parent), *os.get_exec_path()])
    variables["RAY_GRACEFUL_SHUTDOWN_DRAIN_TIMEOUT_S"] = "0"  # Or nodes would outlive the run by half a minute.
    return variables


@contextmanager
def ray_on_spark(spark: SparkSession, settings: TrainSettings, log: Path) -> Iterator[str]:
    """Start the cluster and yield its address. It has a node for each worker or, with no number given, for each GPU."""
    is_local = is_on_this_machine(spark.conf.get("spark.driver.host") or "")
    if is_local and any(not name.startswith("lo") for _, name in socket.if_nameindex()):
        raise GnceError(
            "ray.address is spark, but this Spark is bound to loopback, and Ray on Spark would listen on the machine's "
            "network too. Use ray.address=local, or a Spark cluster."
        )
    context, uses_gpus = spark.sparkContext, settings.device != "cpu" and _has_gpus(spark)
    token = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": os.environ.get("RAY_AUTH_TOKEN") or _own_token()}
    variables, slots = _node_environment(is_local) | token, context.defaultParallelism
    of_nodes = context.parallelize([is_local] * slots, slots).map(_node_environment).collect()
    paths = dict.fromkeys(folder for own in of_nodes for folder in own["PATH"].split(os.pathsep))
    on_executors = of_nodes[0] | {"PATH": os.pathsep.join(paths)} | token | own_credentials()
    with ExitStack() as undo:
        undo.enter_context(environment(variables))
        undo.callback(setattr, spark.sparkContext, "environment", spark.sparkContext.environment)
        spark.sparkContext.environment = spark.sparkContext.environment | on_executors
        if threading.current_thread() is threading.main_thread() and signal.getsignal(signal.SIGTERM) is not None:
            undo.callback(signal.signal, signal.SIGTERM, signal.getsignal(signal.SIGTERM))
        output = log.open("a", buffering=1)  # Left open: Ray's loggers and threads keep it.
        with redirect_stdout(output), redirect_stderr(output):
            from ray.util import spark as ray_spark  # Only now, since Ray reads its environment on import.

            try:
                address, _ = ray_spark.setup_ray_cluster(
                    max_worker_nodes=settings.workers or (ray_spark.MAX_NUM_WORKER_NODES if uses_gpus else 1),
                    object_store_memory_worker_node=OBJECT_STORE_BYTES,
                    head_node_options={"include_dashboard": False},
                    **_one_worker_a_node(spark, uses_gpus),
                )
            except (RuntimeError, ValueError) as error:
                cause = str(error.__cause__ or error).strip().splitlines()[0]
                raise StageError(f"Ray did not start on Spark ({cause}). Its output is in {log}.") from error
        undo.callback(ray_spark.shutdown_ray_cluster)
        yield address


def _has_gpus(spark: SparkSession) -> bool:
    return float(spark.conf.get("spark.executor.resource.gpu.amount", "0") or 0) >= 1


def _one_worker_a_node(spark: SparkSession, uses_gpus: bool) -> dict[str, int]:
    """Return the options that limit a node to one core. Ray would take all cores, which an executor may not have."""
    if not str(spark.sparkContext.master).startswith(("spark://", "yarn")):
        return {}
    return {"num_cpus_worker_node": 1, "num_gpus_worker_node": int(uses_gpus)}
