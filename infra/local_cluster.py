"""A Spark standalone cluster on loopback: a master and its workers, each a process of its own.

python infra/local_cluster.py start FOLDER [--workers N]
spark-submit --properties-file FOLDER/spark.conf jobs/pipeline.py GRAPH --workdir DIR
python infra/local_cluster.py stop FOLDER

Executors get gnce as the wheel that `start` builds. Any user of this machine can run code on the cluster.
"""

import argparse
import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pyspark
from hatchling.builders.wheel import WheelBuilder

from gnce.pipeline.jars import find_jars, find_java

_HOST, _PROCESSES = "127.0.0.1", "processes.json"
_LIGHT_JVM = "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC"  # All the processes share one machine's cores.
_PATIENCE_SECONDS = 90
"""How long the workers may take to register. More suits a busy machine, and reports a failure later."""


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind((_HOST, 0))
        return int(probe.getsockname()[1])


def _launch(folder: Path, name: str, main_class: str, *arguments: str) -> int:
    variables = {
        "JAVA_HOME": str(find_java()),
        "SPARK_HOME": str(Path(pyspark.__file__).parent),
        "SPARK_SCALA_VERSION": "2.13",
        "SPARK_LOCAL_IP": _HOST,
        "SPARK_LOCAL_DIRS": str(folder / name),
        "SPARK_DAEMON_JAVA_OPTS": f"{_LIGHT_JVM} -Dspark.master.rest.enabled=false -Dgnce.cluster={_mark(folder)}",
    }
    command = [f"{variables['SPARK_HOME']}/bin/spark-class", f"org.apache.spark.deploy.{main_class}"]
    with (folder / f"{name}.log").open("wb") as log:
        return subprocess.Popen(
            [*command, "--host", _HOST, "--webui-port", str(_free_port()), *arguments],
            env=os.environ | variables,
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=log,
            stderr=log,
            start_new_session=True,
        ).pid


def _mark(folder: Path) -> str:
    """Return a text that identifies the cluster, for its processes' command lines."""
    return f"{folder.stat().st_dev}-{folder.stat().st_ino}"


def _is_running(folder: Path, process: int) -> bool:
    """Return whether a process of this cluster still runs. Its id may have gone to another process since."""
    listed = subprocess.run(["ps", "-ww", "-o", "args=", "-p", str(process)], capture_output=True, text=True)
    return f"gnce.cluster={_mark(folder)} " in listed.stdout


def _write_properties(folder: Path, master: str, workers: int, for_s3: bool) -> None:
    wheel = next(WheelBuilder(str(Path(__file__).parents[1])).build(directory=str(folder), versions=["standard"]))
    jars = os.pathsep.join(map(str, find_jars(for_s3=for_s3)))
    properties = {
        "spark.master": master,
        "spark.submit.pyFiles": Path(shutil.copyfile(wheel, folder / "gnce.zip")).as_uri(),  # Spark ignores a .whl.
        "spark.pyspark.python": sys.executable,
        "spark.driver.host": _HOST,
        "spark.driver.bindAddress": _HOST,
        "spark.ui.enabled": "false",
        "spark.ui.showConsoleProgress": "false",
        "spark.default.parallelism": workers,
        "spark.sql.shuffle.partitions": 2 * workers,
        "spark.databricks.delta.snapshotPartitions": 1,
        "spark.executor.memory": "2g",
    }
    for role in ("driver", "executor"):
        properties |= {f"spark.{role}.extraClassPath": jars, f"spark.{role}.extraJavaOptions": _LIGHT_JVM}
    (folder / "spark.conf").write_text("".join(f"{key} {value}\n" for key, value in properties.items()), "utf-8")


def start(folder: Path, workers: int, for_s3: bool) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    if (folder / _PROCESSES).exists():
        sys.exit(f"{folder} already has a cluster. Stop it first, or give another folder.")
    port = _free_port()
    master = f"spark://{_HOST}:{port}"
    _write_properties(folder, master, workers, for_s3)
    processes = {"master": _launch(folder, "master", "master.Master", "--port", str(port))}
    for name in (f"worker{number}" for number in range(1, workers + 1)):
        options = "--cores", "1", "--memory", "2g", "--work-dir", str(folder / name)
        processes[name] = _launch(folder, name, "worker.Worker", *options, master)
    (folder / _PROCESSES).write_text(json.dumps(processes))
    deadline = time.monotonic() + _PATIENCE_SECONDS
    while (folder / "master.log").read_text().count("Registering worker") < workers:
        if time.monotonic() > deadline:
            stop(folder)
            sys.exit(f"The cluster did not start in {_PATIENCE_SECONDS} seconds. Its logs are in {folder}.")
        time.sleep(0.2)
    print(master)


def stop(folder: Path) -> None:
    if not (folder / _PROCESSES).exists():
        sys.exit(f"{folder} has no cluster. Give the folder that `start` was given.")
    processes = json.loads((folder / _PROCESSES).read_text()).values()
    for ending in (signal.SIGTERM, signal.SIGKILL):
        deadline = time.monotonic() + 10
        for process in processes:
            if _is_running(folder, process):
                with suppress(ProcessLookupError):
                    os.killpg(process, ending)
        while any(_is_running(folder, process) for process in processes) and time.monotonic() < deadline:
            time.sleep(0.2)
    (folder / _PROCESSES).unlink()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("action", choices=["start", "stop"])
    parser.add_argument("folder", type=lambda name: Path(name).absolute(), help="for the logs and the workers' files")
    parser.add_argument("--workers", type=int, default=2, help="each has one core")
    parser.add_argument("--s3", action="store_true", help="add Hadoop's S3 client")
    arguments = parser.parse_args()
    if arguments.action == "start":
        start(arguments.folder, arguments.workers, arguments.s3)
    else:
        stop(arguments.folder)


if __name__ == "__main__":
    main()
