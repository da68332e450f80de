"""A store on the local disk."""

import json
import os
import shutil
import sys
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

from gnce.storage.locations import Location

PARTIAL = ".gnce-partial"
"""The suffix of a file or folder that is still being written."""
SCRATCH = "scratch"
"""The folder of a work directory that lasts for one run."""
DOWNLOADS = "downloads"
"""The folder that keeps downloads until a run succeeds, so that a failed one can resume them."""


def link_or_copy(source: Location, target: Location) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def partial_name(name: str) -> str:
    """A unique, hidden name for a file or folder while it is being written."""
    return f".{name}.{uuid.uuid4().hex[:8]}{PARTIAL}"


@contextmanager
def written_atomically(target: Path, *, race_ok: bool = False) -> Iterator[Path]:
    """Yield a temporary path at which to create a file or a folder, which then replaces `target`.

    The target appears whole or not at all, even if the power fails. If the block raises, what it wrote is removed.
    With `race_ok`, it is no error if another process puts its own folder in place first.
    """
    target.parent.mkdir(parents=True, exist_ok=True)
    partial = target.with_name(partial_name(target.name))
    try:
        yield partial
        if partial.is_dir():
            flush_files(partial)
            _remove(target)  # A rename cannot replace a folder that has files.
        else:
            _flush(partial)
        with suppress(OSError) if race_ok else nullcontext():
            partial.replace(target)
    finally:
        _remove(partial)


def flush_files(folder: Path) -> None:
    """Flush the files that lie directly in the folder to the disk."""
    for path in filter(Path.is_file, folder.iterdir()):
        _flush(path)


def _flush(path: Path) -> None:
    with path.open("r+b" if sys.platform == "win32" else "rb") as file:  # Windows flushes only a writable file.
        os.fsync(file.fileno())


def _remove(path: Path) -> None:
    path.unlink() if path.is_file() else shutil.rmtree(path, ignore_errors=True)


class Store:
    """A folder in which a file or subfolder appears whole or not at all."""

    is_local = True

    def __init__(self, root: Path) -> None:
        self.root = root

    def __str__(self) -> str:
        return str(self.root)

    def fence(self) -> None:
        """Raise if this run may no longer change the store."""

    def uri(self, name: str) -> str:
        """Return the location as Spark reads it. Hadoop's paths are not percent-encoded."""
        return f"file:{self.root / name}"

    def read(self, name: str) -> bytes | None:
        """Return a file's content, or None if there is no such file."""
        try:
            return (self.root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, document: dict[str, Any]) -> None:
        self.write_text(name, json.dumps(document, indent=2))

    def write_text(self, name: str, text: str) -> None:
        self.write_bytes(name, text.encode())

    def write_bytes(self, name: str, content: bytes | memoryview) -> None:
        with written_atomically(self.root / name) as partial:
            partial.write_bytes(content)

    def names(self, folder: str) -> list[str]:
        """List a folder. A missing one is empty."""
        path = self.root / folder
        return sorted(child.name for child in path.iterdir()) if path.is_dir() else []

    def move(self, name: str, new_name: str) -> None:
        """Rename a file."""
        (self.root / new_name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).rename(self.root / new_name)

    def put(self, source: Path, name: str, originals: Mapping[str, str] | None = None) -> None:
        """Copy a local folder into the store, replacing any of that name. Its files may be linked, so they must not
        change.

        `originals` maps files that the store already has to the folders that hold them, so that they need no upload.
        """
        with written_atomically(self.root / name) as partial:
            shutil.copytree(source, partial, copy_function=link_or_copy)
            partial.chmod(partial.parent.stat().st_mode)

    def put_file(self, source: Path, name: str) -> None:
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        link_or_copy(source, self.root / name)

    def fetch(self, name: str) -> Path:
        """Return a local path that holds the folder."""
        return self.root / name

    def remove(self, name: str) -> None:
        _remove(self.root / name)
