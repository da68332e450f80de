"""Which back end a graph and a cluster call for."""

import os
import shutil
from collections.abc import Callable
from pathlib import Path

from pyspark import SparkContext

from gnce.errors import GnceError
from gnce.estimator.presets import preset_named
from gnce.storage.locations import cache_folder

_FITS_ANYWHERE = 1 << 28
_GIB = 1 << 30
_MEMORY_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def index_bytes(triples: int, terms: int) -> int:
    """Of the rows, the offsets, and the terms' counts: what kernels read at random."""
    return 32 * triples + 64 * terms


def _node_resources(_: object) -> tuple[int, int]:
    limits = [Path(name).read_text().strip() for name in _MEMORY_LIMITS if Path(name).exists()]
    memory = min(
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *map(int, filter(str.isdigit, limits)), 1 << 62
    )
    return memory, shutil.disk_usage(cache_folder("graphs")).free


def executor_resources(context: SparkContext) -> tuple[int, int]:
    """The least memory, and the least free disk, of the nodes that a task on every core reaches."""
    tasks = context.defaultParallelism
    memories, disks = zip(*context.range(tasks, numSlices=tasks).map(_node_resources).collect(), strict=True)
    return min(memories), min(disks)


def choose_backend(needed: int, resources: Callable[[], tuple[int, int]]) -> tuple[str, str]:
    """The back end, and why. The other half of a node's memory is left to Spark.

    >>> choose_backend(40 << 30, lambda: (64 << 30, 500 << 30))
    ('join', 'the index would take 40.0 GiB, and an executor has 64 GiB of memory and 500 GiB of free disk')
    """
    if needed < _FITS_ANYWHERE:
        return "index", f"the index takes only {-(-needed >> 20)} MiB"
    memory, disk = resources()
    name, verb = ("index", "takes") if 2 * needed <= min(memory, disk) else ("join", "would take")
    has = f"{memory / _GIB:.0f} GiB of memory and {disk / _GIB:.0f} GiB of free disk"
    return name, f"the index {verb} {needed / _GIB:.1f} GiB, and an executor has {has}"


def check_preset(preset: str, backend: str, reason: str) -> None:
    if backend == "join" and preset_named(preset).needs_index:
        raise GnceError(
            f"The preset {preset} needs the index, but the back end is join, since {reason}. "
            "Use --preset summary, or --set engine=index."
        )
