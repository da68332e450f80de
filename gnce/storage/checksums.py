"""Checksums of a folder in the cache, which are verified each time that it is opened.

Some damage, such as a disk's, leaves no trace in a file's metadata, and only reading finds it. So a file is read whole,
unless it is very large. Then a random sample of its blocks is read, or all of them if its metadata has changed.
"""

import json
import os
import random
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import xxhash

from gnce.storage.local import Store

CHECKSUMS = "checksums.json"
_BLOCK_BYTES = 1 << 24
"""The bytes under one checksum. Larger blocks make the record shorter, and a sample of blocks coarser."""
_MOST_BLOCKS_READ = 64
"""The blocks sampled from a large file. More find damage sooner, and slow each start. This is 1 GiB, which takes about
a twentieth of a second from memory.
"""
_BUFFER_BYTES = 1 << 18
"""The bytes read at once. More need fewer system calls, but no longer fit in the processor's cache."""


def _stamp(status: os.stat_result) -> list[int]:
    """Return metadata that any write changes. A program can set a file's mtime back, but not its ctime."""
    return [status.st_ino, status.st_mtime_ns, status.st_ctime_ns]


def _blocks(size: int) -> range:
    return range(-(-size // _BLOCK_BYTES))


def _checksum(path: Path, block: int) -> str:
    digest, buffer, left = xxhash.xxh3_64(), memoryview(bytearray(_BUFFER_BYTES)), _BLOCK_BYTES
    with path.open("rb", buffering=0) as file:
        file.seek(block * _BLOCK_BYTES)
        while count := file.readinto(buffer[:left]):
            digest.update(buffer[:count])
            left -= count
    return digest.hexdigest()


def record_checksums(folder: Path) -> None:
    """Record the checksums of every file in and below the folder."""
    files = {}
    for path in filter(Path.is_file, folder.rglob("*")):
        status = path.stat()
        checksums = [_checksum(path, block) for block in _blocks(status.st_size)]
        files[path.relative_to(folder).as_posix()] = {
            "size": status.st_size,
            "stamp": _stamp(status),
            "xxh3": checksums,
        }
    Store(folder).write(CHECKSUMS, files)


def is_intact(folder: Path, names: Iterable[str], *, reads_all: bool = False) -> bool:
    """Whether the named files exist and match their checksums. With `reads_all`, a large file is not just sampled."""
    try:
        files = json.loads((folder / CHECKSUMS).read_bytes())
        return all(_file_is_intact(folder, name, files, reads_all) for name in names)
    except (OSError, ValueError, LookupError, TypeError):
        return False


def _file_is_intact(folder: Path, name: str, files: dict[str, Any], reads_all: bool) -> bool:
    status, recorded = (folder / name).stat(), files[name]
    blocks, is_touched = list(_blocks(status.st_size)), _stamp(status) != recorded["stamp"]
    is_large = len(blocks) > _MOST_BLOCKS_READ
    if is_large and not is_touched and not reads_all:
        blocks = sorted(random.SystemRandom().sample(blocks, _MOST_BLOCKS_READ))
    if status.st_size != recorded["size"]:
        return False
    if any(_checksum(folder / name, block) != recorded["xxh3"][block] for block in blocks):
        return False
    if is_large and is_touched:  # It was only copied or linked, and need not be read whole again.
        recorded["stamp"] = _stamp(status)
        with suppress(OSError):
            Store(folder).write(CHECKSUMS, files)
    return True
