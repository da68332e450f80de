"""The choice of a back end: `index` if every executor has room for the index, and otherwise `join`."""

import os
import re
import shutil
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from pyspark import SparkContext

from gnce.errors import GnceError
from gnce.estimator.presets import preset_named
from gnce.storage.locations import cache_folder

CHOSEN_BY_SETTING = "the setting engine says so"
_MIB, _GIB = 1 << 20, 1 << 30
_FITS_ANY_MACHINE, _FITS_ANY_CONTAINER = 256 * _MIB, 16 * _MIB
"""A smaller index is assumed to fit, on one machine or on a cluster.

Higher limits spare more runs the Spark job that measures the nodes, at the risk of running out of memory.
"""
_GROUPS = Path("/sys/fs/cgroup")
_LEAST_OVERHEAD = 384 * _MIB
"""Spark's own minimum for spark.executor.memoryOverhead."""


class Room(NamedTuple):
    """The bytes that the index needs, or that a node has for it."""

    memory: float
    disk: float
    advice: str = ""


def index_needs(triples: int, terms: int, text_bytes: int) -> Room:
    """Return the room for an index: memory for what kernels read at random, and disk for it packed and unpacked."""
    memory = 32 * triples + 64 * terms
    return Room(memory, memory + 28 * triples + 48 * terms + 1.5 * text_bytes)


def _memory_limit() -> int:
    """Return the machine's memory, or the lowest limit of this process's control groups if that is less."""
    limits, files = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")], []
    with suppress(OSError):
        for controller, own in re.findall(
            r"^\d+:(memory|):/(.*)$", Path("/proc/self/cgroup").read_text(), re.MULTILINE
        ):
            name = "memory.limit_in_bytes" if controller else "memory.max"
            files += [_GROUPS / controller / group / name for group in (Path(own), *Path(own).parents)]
    for file in files:
        with suppress(OSError, ValueError):
            limits.append(int(file.read_text()))
    return min(limits)


def _node_room(_: object) -> tuple[int, int]:
    return _memory_limit(), shutil.disk_usage(cache_folder("graphs")).free


def _bytes(amount: str) -> int:
    """Parse one of Spark's memory settings, such as "4g". A bare number is in MiB."""
    number, unit = re.findall(r"(\d+)\s*([a-z]?)", amount.lower())[0]
    return int(number) << 10 * "bkmgtp".index(unit or "m")


def _container_memory(conf: Mapping[str, str]) -> float:
    """Return the bytes that each Python worker may map under YARN, which counts a shared page once for each process.

    >>> _container_memory({"spark.executor.memory": "40g", "spark.executor.cores": "4"}) / 2**30
    1.0
    """
    heap, factor = _bytes(conf.get("spark.executor.memory", "1g")), conf.get("spark.executor.memoryOverheadFactor", 0.1)
    given = conf.get("spark.executor.memoryOverhead")
    overhead = _bytes(given) if given else max(float(factor) * heap, _LEAST_OVERHEAD)
    workers = max(int(conf.get("spark.executor.cores", 1)) // int(conf.get("spark.task.cpus", 1)), 1)
    return (overhead + _bytes(conf.get("spark.executor.pyspark.memory", "0"))) / workers


def executor_room(context: SparkContext) -> Room:
    """Run a task on every core, and return the least memory and free disk that any of them finds."""
    tasks = context.defaultParallelism
    memory, disk = map(min, zip(*context.range(tasks, numSlices=tasks).map(_node_room).collect(), strict=True))
    if context.master != "yarn":
        return Room(memory, disk)
    advice = ", under YARN, where spark.executor.memoryOverhead gives each task more"
    return Room(min(memory, _container_memory(dict(context.getConf().getAll()))), disk, advice)


def choose_backend(needed: Room, room: Callable[[], Room], is_embedded: bool) -> tuple[str, str]:
    """Return the back end's name and the reason for it.

    The index may take half of the memory, which leaves the rest to Spark, and half of the disk, which leaves the rest
    to the graph's next version.

    >>> choose_backend(Room(40 << 30, 90 << 30), lambda: Room(64 << 30, 500 << 30), False)[1]
    'the index would take 40.0 GiB of memory and 90.0 of disk, and an executor has 64.0 and 500.0'
    """
    if needed.memory < (_FITS_ANY_MACHINE if is_embedded else _FITS_ANY_CONTAINER):
        return "index", f"the index takes only {-(-needed.memory // _MIB):.0f} MiB"
    has = room()
    fits = 2 * needed.memory <= has.memory and 2 * needed.disk <= has.disk
    takes = f"{'takes' if fits else 'would take'} {needed.memory / _GIB:.1f} GiB of memory and {needed.disk / _GIB:.1f}"
    reason = f"the index {takes} of disk, and an executor has {has.memory / _GIB:.1f} and {has.disk / _GIB:.1f}"
    return "index" if fits else "join", reason + has.advice


def check_preset(preset: str, backend: str, reason: str) -> None:
    """Refuse a preset that needs the index where the back end is `join`."""
    if backend == "join" and preset_named(preset).needs_index:
        raise GnceError(
            f"The preset {preset} needs the index, but the back end is join, since {reason}. "
            "Use --preset summary, or --set engine=index."
        )
