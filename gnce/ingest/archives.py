"""Unpacking zip and tar archives, with limits against those that expand without end."""

import logging
import lzma
import stat
import tarfile
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import IO

from gnce.errors import GnceError
from gnce.rdf.files import open_bytes
from gnce.storage.locations import local_path
from gnce.storage.remote import open_filesystem

_log = logging.getLogger(__name__)

_MAX_RATIO, _ALWAYS_ALLOWED_BYTES, _MAX_DEPTH = 500, 1 << 28, 3
"""How far an archive may expand and nest. Higher limits admit more archives, and let a bad one fill more disk."""
_BYTES_PER_MEMBER = 4096
"""Charged for each member beside its content, so that empty ones count toward the limit too."""
_BLOCK = 1 << 20
"""The bytes unpacked at a time. More need fewer calls, and more memory."""
_DAMAGE = (tarfile.TarError, zipfile.BadZipFile, EOFError, zlib.error, lzma.LZMAError)

_Members = Iterator[tuple[str, IO[bytes] | None]]
"""Each member's name and content. A link or a device has no content."""


def _zip_members(name: str) -> _Members:
    path = local_path(name)
    files, within = open_filesystem(name)
    with path.open("rb") if path else files.open_input_file(within) as file, zipfile.ZipFile(file) as archive:
        if "[Content_Types].xml" in archive.namelist():
            raise GnceError(f"{name} is a spreadsheet or another office document. Save its sheet as CSV.")
        for member in archive.infolist():
            if member.flag_bits & 1:
                raise GnceError(f"{name} is encrypted. Unpack it with its password.")
            if not member.is_dir():
                with archive.open(member) as content:
                    yield (
                        member.filename.replace("\\", "/"),
                        None if stat.S_ISLNK(member.external_attr >> 16) else content,
                    )


def _tar_members(name: str, file: IO[bytes]) -> _Members:
    ended = []

    class Header(tarfile.TarInfo):
        """tarfile takes a header that is cut off or damaged for the archive's end."""

        @classmethod
        def fromtarfile(cls, archive: tarfile.TarFile) -> "Header":
            try:
                return super().fromtarfile(archive)
            except tarfile.EOFHeaderError:  # type: ignore[attr-defined]
                ended.append(True)
                raise

    with tarfile.open(fileobj=file, mode="r|", tarinfo=Header) as archive:
        for member in archive:
            if not member.isdir():
                yield member.name, archive.extractfile(member) if member.isfile() else None
    file.read(_BLOCK)  # A compression's checksum comes last.
    if not ended:
        raise EOFError("it has no end mark")


def members_of(name: str) -> _Members:
    """Yield an archive's files. Iterate and read them within `checked`."""
    with open_bytes(name, may_be_archive=True) as (file, compressions):
        is_zip = file.peek(4).startswith((b"PK\x03\x04", b"PK\x05\x06"))
        if is_zip and compressions:
            raise GnceError(f"{name} is a zip archive within {compressions[0]}. Undo that compression first.")
        yield from _zip_members(name) if is_zip else _tar_members(name, file)


@contextmanager
def checked(name: str) -> Iterator[None]:
    """Turn the errors of a damaged archive into a GnceError that names it."""
    try:
        yield
    except _DAMAGE as error:
        raise GnceError(f"{name} is a cut-off or damaged archive ({error}). Fetch it again.") from None
    except NotImplementedError as error:
        raise GnceError(f"{name} cannot be opened: {error}. Unpack it with another tool.") from None


class Unpacker:
    """Unpacks one archive and those nested in it, under one limit on their total size."""

    def __init__(self, name: str, size: int) -> None:
        self._name, self._limit, self._written = name, max(_MAX_RATIO * size, _ALWAYS_ALLOWED_BYTES), 0

    def _charge(self, size: int) -> None:
        self._written += size
        if self._written > self._limit:
            raise GnceError(
                f"{self._name} unpacks to over {self._limit:,} bytes, and may have no end. The limit is {_MAX_RATIO} "
                "times an archive's size. If you trust it, unpack it yourself."
            )

    def unpack(self, archive: str, folder: Path, depth: int) -> None:
        if depth > _MAX_DEPTH:
            raise GnceError(f"{self._name} has archives nested more than {_MAX_DEPTH} deep. Unpack it yourself.")
        folder.mkdir(parents=True, exist_ok=True)
        with checked(archive):
            for name, content in members_of(archive):
                self._charge(_BYTES_PER_MEMBER)
                path = PurePosixPath(name)
                if path.is_absolute() or ".." in path.parts or not path.parts:
                    raise GnceError(f"{archive} has a file {name[:200]!r}, which is outside its folder. Pack it again.")
                if content is None:
                    _log.info("Skipped %s/%s, which is a link or a device.", archive, path)
                else:
                    self._write(content, folder / path)

    def _write(self, content: IO[bytes], target: Path) -> None:
        target.parent.mkdir(parents=True, exist_ok=True)
        while target.exists():  # Two of one name, or of names that this file system takes for one.
            target = target.with_name(f"again-{target.name}")
        with target.open("wb") as file:
            while block := content.read(_BLOCK):
                self._charge(len(block))
                file.write(block)
