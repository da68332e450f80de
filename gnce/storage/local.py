"""A store on the local disk."""

import json
import os
import shutil
import sys
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gnce.storage.locations import Location

PARTIAL = ".gnce-partial"
SCRATCH = "scratch"
"""The folder of a work directory that lasts for one run."""


def link_or_copy(source: Location, target: Location) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copyfile(source, target)


def flush_files(folder: Path) -> None:
    """To the disk, so that a folder which is then renamed is whole even if the power fails."""
    for path in filter(Path.is_file, folder.iterdir()):
        with path.open("r+b" if sys.platform == "win32" else "rb") as file:  # Windows flushes only a writable file.
            os.fsync(file.fileno())


class Store:
    """A folder in which a file or subfolder appears whole or not at all."""

    is_local = True

    def __init__(self, root: Path) -> None:
        self.root = root

    def __str__(self) -> str:
        return str(self.root)

    def fence(self) -> None:
        """Raises if this run may no longer change the store."""

    def uri(self, name: str) -> str:
        """The location as Spark reads it. Hadoop paths are not percent-encoded."""
        return f"file:{self.root / name}"

    def read(self, name: str) -> bytes | None:
        try:
            return (self.root / name).read_bytes()
        except (FileNotFoundError, NotADirectoryError):
            return None

    def write(self, name: str, document: dict[str, Any]) -> None:
        self.write_text(name, json.dumps(document, indent=2))

    def write_text(self, name: str, text: str) -> None:
        self.write_bytes(name, text.encode())

    def write_bytes(self, name: str, content: bytes | memoryview) -> None:
        target = self.root / name
        partial = self._partial(target)
        try:
            with partial.open("wb") as file:
                file.write(content)
                file.flush()
                os.fsync(file.fileno())
            partial.replace(target)
        except BaseException:
            partial.unlink(missing_ok=True)
            raise

    def names(self, folder: str) -> list[str]:
        path = self.root / folder
        return sorted(child.name for child in path.iterdir()) if path.is_dir() else []

    def move(self, name: str, new_name: str) -> None:
        """Of a file."""
        (self.root / new_name).parent.mkdir(parents=True, exist_ok=True)
        (self.root / name).rename(self.root / new_name)

    def put(self, source: Path, name: str, originals: Mapping[str, str] | None = None) -> None:
        """Bring a local folder in, replacing any of that name. Its files may be linked, and so must never change.

        `originals` says in which of the store's folders some of the files are already, so that they need no upload.
        """
        target = self.root / name
        partial = self._partial(target)
        try:
            shutil.copytree(source, partial, copy_function=link_or_copy)
            partial.chmod(target.parent.stat().st_mode)
            flush_files(partial)
            self.remove(name)
            partial.rename(target)
        finally:
            shutil.rmtree(partial, ignore_errors=True)

    def put_file(self, source: Path, name: str) -> None:
        (self.root / name).parent.mkdir(parents=True, exist_ok=True)
        link_or_copy(source, self.root / name)

    def fetch(self, name: str) -> Path:
        """A local path that holds the folder."""
        return self.root / name

    def remove(self, name: str) -> None:
        path = self.root / name
        path.unlink() if path.is_file() else shutil.rmtree(path, ignore_errors=True)

    @staticmethod
    def _partial(target: Path) -> Path:
        target.parent.mkdir(parents=True, exist_ok=True)
        return target.with_name(f".{target.name}.{uuid.uuid4().hex[:8]}{PARTIAL}")
