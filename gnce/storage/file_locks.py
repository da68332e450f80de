"""Locks between the processes of one machine. The operating system releases those of a killed process.

filelock locks a file that gnce has opened. Its `FileLock` is not used: on a file system without locks, that falls back
on marker files, which outlive a killed process.
"""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO


def lock_file(file: IO[str], *, blocking: bool) -> bool:
    """Lock the file until it is closed. Without `blocking`, returns False if another process holds the lock."""
    import filelock  # A start that finds everything in the cache takes no lock.

    return filelock.lock_descriptor(file.fileno(), blocking=blocking)


@contextmanager
def in_turn(lock: Path) -> Iterator[None]:
    """Let one process at a time run the block, for work that one can do for all.

    Some network file systems have no locks. There, each process goes ahead without one.
    """
    with lock.open("a") as file:
        with suppress(OSError):
            lock_file(file, blocking=True)
        yield
